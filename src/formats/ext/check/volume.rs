//! What concerns the whole volume: the superblock and the journal's content.

use std::sync::Arc;

use super::Checker;
use super::findings::Findings;
use crate::cache::Phase;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::ext::Ext;
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::hash::Algorithm;
use crate::formats::ext::disk::inode::{EXTENT_MAGIC, FULL_EXTRA_SIZE, Flags, Inode, MAP_SIZE};
use crate::formats::ext::disk::superblock::STATE_CLEAN;
use crate::formats::ext::disk::{Ino, le16, le32};
use crate::formats::ext::open::{best_backup, read_primary};
use crate::formats::ext::volume::Safety;
use crate::formats::ext::{inodes, journal, orphans};
use crate::fs::{Kind, Options, Progress, Severity};

/// Whether a superblock's numbers lead to a whole volume with a root directory.
fn is_convincing(fs: &Ext) -> bool {
    fs.vol.truncation().is_none()
        && fs.vol.groups.first_fault().is_none()
        && inodes::load(&fs.vol, Ino::ROOT).is_ok_and(|root| root.is_dir())
}

/// The volume under its best superblock, and what was wrong with the primary one.
fn read(device: &Arc<dyn Device>, options: &Options) -> Result<(Ext, Option<String>)> {
    let primary = Ext::read(device.clone(), options);
    // No tool turns `sparse_super` off, and without it the backups would claim blocks of files.
    let stands = |backup: &Geometry| {
        let lost_sparseness =
            |fs: &Ext| (backup.features - fs.vol.geo.features).contains(Features::SPARSE_SUPER);
        primary.as_ref().is_ok_and(|(fs, _)| is_convincing(fs) && !lost_sparseness(fs))
    };
    if let Some((sb, geo, group)) = best_backup(&**device, &read_primary(&**device)?)
        && !stands(&geo)
&& let Ok(fs) = Ext::assemble(device.clone(), sb, geo, options)
        && geo.features.require_readable().is_ok()
        && is_convincing(&fs)
        // A feature that we lack is no damage.
&& primary.as_ref().err().is_none_or(Error::is_damage)
    {
        return Ok((
            fs,
            Some(format!("the superblock does not fit the volume, but {group} has a good copy")),
        ));
    }
    primary
}

impl<'a> Checker<'a> {
    pub(super) fn open(
        device: Arc<dyn Device>,
        options: &Options,
        progress: &'a dyn Progress,
    ) -> Result<Self> {
        let (fs, flaw) = read(&device, options)?;
        fs.vol.geo.features.require_checkable()?;
        let (findings, nodes) = (Findings::default(), Default::default());
        let mut checker =
            Self { fs, findings, nodes, progress, did_chores: false, lost_journal: false };
        if let Some(flaw) = &flaw {
            checker.findings.add(
                "superblock",
                Severity::Unsafe,
                None,
                format!("{flaw}; repair writes a good one"),
            );
        }
        if checker.fs.vol.truncation().is_none() {
            checker.mend_descriptors()?;
            if checker.replay_journal(&*device, flaw.is_some())? {
                checker.fs = read(&device, options)?.0;
                checker.find_journal()?;
            }
        }
        checker.fs.vol.safety = Safety::None;
        Ok(checker)
    }

    /// Makes the feature, the inode number and the inode agree on a journal, if there is one to be had.
    fn find_journal(&mut self) -> Result<()> {
        let (before, fs) = (self.fs.vol.sb.clone(), &mut self.fs);
        let (flagged, numbered) =
            (fs.vol.sb.has(Features::HAS_JOURNAL), fs.vol.sb.journal_inode.get() != 0);
        if !flagged && !numbered
            || fs.vol.sb.has_external_journal()
            || flagged && journal::locate_log(&fs.vol).is_ok()
        {
            return Ok(());
        }
        fs.vol.sb.set_feature(Features::HAS_JOURNAL, true);
        if journal::locate_log(&fs.vol).is_err() {
            fs.vol.sb.journal_inode.set(Ino::JOURNAL.0);
        }
        if flagged && journal::locate_log(&fs.vol).is_err() && fs.vol.sb.journal_backup_type == 1 {
            let (map, size) = fs.vol.sb.journal_backup.split_at(MAP_SIZE);
            let mut inode = Inode::new(
                &fs.vol.geo,
                Ino::JOURNAL,
                Kind::File.mode_bits() | 0o600,
                fs.vol.options.clock.now(),
            );
            inode.links.set(1);
            inode.map.copy_from_slice(map);
            inode.set_size(u64::from(le32(size, 0)) << 32 | u64::from(le32(size, 4)));
            inode.set_flag(Flags::EXTENTS, le16(map, 0) == EXTENT_MAGIC);
            inodes::store(&fs.vol, &mut inode)?;
        }
        if !flagged && journal::read_log(&fs.vol).is_err() {
            fs.vol.sb = before;
            fs.vol.sb.journal_inode.set(0);
        }
        let message = "the superblock and the journal's inode do not lead to a journal; repair restores what it can";
        self.findings.add("journal", Severity::Unsafe, None, message);
        Ok(())
    }

    /// Returns whether it wrote blocks behind the cache.
    fn replay_journal(&mut self, device: &dyn Device, from_backup: bool) -> Result<bool> {
        self.find_journal()?;
        self.did_chores = self.fs.vol.sb.has(Features::NEEDS_RECOVERY);
        let mut report =
            |message: String| self.findings.add("journal", Severity::Unsafe, None, message);
        let mut log = match journal::read_log(&self.fs.vol) {
            Ok(Some(log)) => log,
            Err(error) if error.is_damage() => {
                report(format!("{error}; repair makes a new journal"));
                self.lost_journal = true;
                return Ok(false);
            }
            other => return other.map(|_| false),
        };
        if log.records_an_error() {
            report(
                "the journal records that its last user met an error; repair clears that".into(),
            );
            log.store(device)?;
        }
        if !log.is_started() {
            return Ok(false);
        } else if !self.did_chores && !from_backup {
            report(
                "the journal holds changes that the superblock denies; repair replays them".into(),
            );
        }
        let pending = log.scan(device)?;
        if let Some(flaw) = pending.flaw {
            report(format!("{flaw}; repair replays what is sound"));
        }
        self.fs.vol.cache.flush()?;
        self.did_chores = true;
        log.replay(device, &pending).map(|()| true)
    }

    /// Fields that are out of range, and features that contradict each other.
    fn mend_settings(&mut self) {
        let (sb, geo) = (&mut self.fs.vol.sb, self.fs.vol.geo);
        let mut wrong = |is_wrong: bool, what: &str| {
            if is_wrong {
                self.findings.add(
                    "superblock",
                    Severity::Harmless,
                    None,
                    format!("{what}; repair corrects that"),
                );
            }
            is_wrong
        };
        if wrong(
            sb.reserved_blocks() > sb.blocks() / 2,
            "more than half of the blocks are reserved",
        ) {
            sb.set_reserved_blocks(sb.blocks() / 20);
        }
        if wrong(
            geo.has(Features::DIR_INDEX) && Algorithm::from_code(sb.hash_version).is_none(),
            "the default directory hash is unknown",
        ) {
            sb.hash_version = Algorithm::HalfMd4 as u8;
        }
        if wrong(geo.seed.is_some() && sb.checksum_type != 1, "the type of checksum is unknown") {
            sb.checksum_type = 1;
        }
        wrong(sb.clear_stray_fields(), "it names a journal or quota files that the volume has not");
        if wrong(sb.log_groups_per_flex > 31, "the size of flexible groups is impossible") {
            sb.log_groups_per_flex = 4;
        }
        for extra in [&mut sb.min_extra_inode_size, &mut sb.wanted_extra_inode_size] {
            let fits =
                extra.get().is_multiple_of(4) && usize::from(extra.get()) + 128 <= geo.inode_size;
            if wrong(
                geo.inode_size > 128 && !fits,
                "the size of the inodes' extra fields is impossible",
            ) {
                extra.set(FULL_EXTRA_SIZE);
            }
        }
        for (feature, barred) in [
            (Features::RESIZE_INODE, geo.has(Features::META_BG)),
            (Features::UNINIT_BG, geo.seed.is_some()),
            (Features::METADATA_CSUM_SEED, geo.seed.is_none()),
        ] {
            if wrong(
                barred && sb.has(feature),
                &format!("the feature {} does not go with the others", feature.names().concat()),
            ) {
                sb.set_feature(feature, false);
            }
        }
        let unowned = sb.reserved_descriptor_blocks.get() > 0 && !sb.has(Features::RESIZE_INODE);
        if wrong(unowned, "descriptor blocks are reserved, but no resize inode holds them") {
            sb.reserved_descriptor_blocks.set(0);
        }
    }

    /// Keeps the feature if, and only if, the superblock names a true orphan file.
    fn find_orphan_file(&mut self) {
        let flagged = self.fs.vol.sb.has(Features::ORPHAN_FILE);
        if flagged || self.fs.vol.sb.orphan_file_inode.get() != 0 {
            self.fs.vol.sb.set_feature(Features::ORPHAN_FILE, true);
            let found = orphans::orphan_file(&self.fs.vol).is_ok();
            if !found {
                self.fs.vol.sb.set_feature(Features::ORPHAN_FILE, false);
                self.fs.vol.sb.orphan_file_inode.set(0);
            }
            if !(found && flagged) {
                let message = "the superblock is wrong about the orphan file; repair corrects that";
                self.findings.add("superblock", Severity::Unsafe, None, message);
            }
        }
    }

    pub(super) fn mend_superblock(&mut self) -> Result<()> {
        if !self.fs.vol.sb.is_clean() {
            let message = "the volume was not cleanly unmounted, or is marked for checking; repair clears the mark";
            self.findings.add("dirty", Severity::Harmless, None, message);
        }
        self.mend_settings();
        self.find_orphan_file();
        if self.lost_journal {
            self.fs.vol.sb.set_feature(Features::HAS_JOURNAL, false);
            self.fs.vol.sb.journal_inode.set(0);
        }
        if !self.findings.is_empty() {
            // The geometry follows the features.
            self.settle()?;
            let geo = Geometry::new(&self.fs.vol.sb)
                .map_err(|flaw| Error::damage("the superblock", flaw))?;
            self.fs = Ext::assemble(
                self.fs.vol.cache.device().clone(),
                self.fs.vol.sb.clone(),
                geo,
                &self.fs.vol.options,
            )?;
            self.fs.vol.safety = Safety::None;
        }
        if orphans::has_old_orphans(&self.fs.vol) {
            if !self.did_chores {
                let message = "files were still open when they were deleted; repair frees them";
                self.findings.add("orphan-list", Severity::Harmless, None, message);
            }
            // Whatever this cannot do, the stages after it find.
            if let Err(error @ Error::Io { .. }) = self.fs.clear_old_orphans() {
                return Err(error);
            }
            self.did_chores = true;
            self.fs.orphans.clear();
            self.fs.vol.sb.last_orphan.set(0);
            self.fs.vol.sb.set_feature(Features::ORPHAN_PRESENT, false);
        }
        let counted = (self.fs.vol.sb.free_blocks(), u64::from(self.fs.vol.sb.free_inodes.get()));
        if !self.did_chores
            && counted
                != (self.fs.vol.groups.free(Pool::Blocks), self.fs.vol.groups.free(Pool::Inodes))
        {
            let message =
                "the superblock's free counts are not the sums of the groups'; repair counts again";
            self.findings.add("counter", Severity::Harmless, None, message);
        }
        Ok(())
    }

    /// Blanks a slot of the inode table.
    pub(super) fn clear_inode(&self, inode: &Inode) -> Result<()> {
        let at = inodes::offset_of(&self.fs.vol, inode.ino)?;
        self.fs.vol.cache.amend(at, &vec![0; self.fs.vol.geo.inode_size], Phase::Inode)
    }

    pub(super) fn finish(&mut self) -> Result<()> {
        if self.findings.is_empty() && !self.did_chores {
            return Ok(());
        }
        self.fs.vol.sb.state.set(STATE_CLEAN);
        self.fs.vol.sb.check_time.set(self.fs.vol.options.clock.now().secs as u32);
        self.fs.vol.sb.mount_count.set(0);
        self.fs.vol.write_superblocks()
    }
}
