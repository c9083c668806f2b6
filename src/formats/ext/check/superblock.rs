//! The superblock: which copy to believe, and its own fields.

use std::sync::Arc;

use zerocopy::IntoBytes;

use super::Checker;
use super::findings::Problem;
use crate::cache::Phase;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::hash::Algorithm;
use crate::formats::ext::disk::inode::FULL_EXTRA_SIZE;
use crate::formats::ext::disk::superblock::{OLD_FIRST_INODE, OLD_INODE_SIZE, STATE_CLEAN};
use crate::formats::ext::disk::{Group, Ino};
use crate::formats::ext::open::{best_backup, read_primary};
use crate::formats::ext::volume::Safety;
use crate::formats::ext::{Ext, inodes, orphans};
use crate::fs::{Options, Progress, Severity};

/// The largest descriptor that the field may name, even where the volume does not use it.
const MAX_DESCRIPTOR_SIZE: u16 = 1024;

/// Where the superblock in use comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Primary,
    /// What changes while a volume is mounted is stale in it.
    Backup,
    /// The primary one, though its checksum is wrong.
    Unverified,
}

/// Whether a superblock's numbers lead to a whole volume with a root directory.
fn is_convincing(fs: &Ext) -> bool {
    fs.vol.truncation().is_none()
        && fs.vol.groups.first_fault().is_none()
        && inodes::load(&fs.vol, Ino::ROOT).is_ok_and(|root| root.is_dir())
}

/// The volume under the superblock that fits it, and what was wrong with the primary one.
fn read_fitting(device: &Arc<dyn Device>, options: &Options) -> Result<(Ext, Option<String>)> {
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

/// The volume under its best superblock, and what was wrong with the primary one.
fn read(device: &Arc<dyn Device>, options: &Options) -> Result<(Ext, Source, Option<String>)> {
    let (mut fs, flaw) = read_fitting(device, options)?;
    let primary = read_primary(&**device)?;
    let mut source = match &flaw {
        None => Source::Primary,
        Some(_) if primary.as_bytes() == fs.vol.sb.as_bytes() => Source::Unverified,
        Some(_) => Source::Backup,
    };
    // A backup from before the volume grew would drop the files of the new groups.
    if let Ok(geo) = Geometry::new(&primary)
        && geo.groups > fs.vol.geo.groups
        && geo.blocks_per_group == fs.vol.geo.blocks_per_group
        && let Ok(grown) = Ext::assemble(device.clone(), primary, geo, options)
        && grown.vol.truncation().is_none()
        && let last = Group(geo.groups - 1)
        && grown.vol.groups.get(last).metadata(&geo, last).is_some()
    {
        fs = grown;
        source = if fs.vol.sb.checksum_is_right() { Source::Primary } else { Source::Unverified };
    }
    fs.vol.safety = Safety::None;
    Ok((fs, source, flaw.filter(|_| source != Source::Primary)))
}

impl<'a> Checker<'a> {
    /// Finds the superblock, and replays the journal.
    pub(super) fn open(
        device: Arc<dyn Device>,
        options: &Options,
        progress: &'a dyn Progress,
    ) -> Result<Self> {
        let (fs, source, flaw) = read(&device, options)?;
        fs.vol.geo.features.require_checkable()?;
        let mut checker = Self {
            fs,
            source,
            findings: Default::default(),
            nodes: Default::default(),
            policies: Default::default(),
            bad_blocks: Default::default(),
            doubted_groups: Default::default(),
            progress,
            did_chores: false,
            lost_journal: false,
            lost_project_quotas: false,
            obstacle: None,
        };
        if let Some(flaw) = &flaw {
            let message = format!("{flaw}; repair writes a good one");
            checker.findings.add(Problem::Superblock, Severity::Unsafe, None, message);
        }
        if checker.fs.vol.truncation().is_none() && checker.replay_journal(&device)? {
            (checker.fs, checker.source, _) = read(&device, options)?;
            checker.fs.vol.geo.features.require_checkable()?;
            checker.find_journal()?;
        }
        Ok(checker)
    }

    /// Whether files lie among the inodes that the superblock reserves beyond the usual ones.
    fn reserves_files(&self) -> bool {
        let (vol, usual) = (&self.fs.vol, OLD_FIRST_INODE);
        (usual..vol.geo.first_inode.0.min(usual + 64))
            .any(|ino| inodes::load(vol, Ino(ino)).is_ok_and(|inode| inode.links.get() > 0))
    }

    /// Fields that are out of range, and features that contradict each other.
    fn mend_settings(&mut self) {
        let reserves_files = self.reserves_files();
        let (sb, geo) = (&mut self.fs.vol.sb, self.fs.vol.geo);
        let mut wrong = |is_wrong: bool, what: &str| {
            if is_wrong {
                self.findings.add(
                    Problem::Superblock,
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
        if wrong(reserves_files, "it reserves inodes that files have") {
            sb.first_inode.set(OLD_FIRST_INODE);
        }
        let size = sb.descriptor_size.get();
        if wrong(
            size.count_ones() > 1 || size > MAX_DESCRIPTOR_SIZE,
            "the size of descriptors is impossible",
        ) {
            sb.descriptor_size.set(0);
        }
        let lacks_extents = geo.features.intersects(Features::_64BIT | Features::BIGALLOC)
            && !geo.has(Features::EXTENT);
        if wrong(lacks_extents, "the other features need the feature extent") {
            sb.set_feature(Features::EXTENT, true);
        }
        let awaits_nothing = sb.has(Features::NEEDS_RECOVERY) && !sb.has(Features::HAS_JOURNAL);
        wrong(awaits_nothing, "it awaits the replay of a journal that the volume has not");
        wrong(sb.clear_stray_fields(), "it names a journal or quota files that the volume has not");
        if wrong(sb.log_groups_per_flex > 31, "the size of flexible groups is impossible") {
            sb.log_groups_per_flex = 4;
        }
        let old_size = usize::from(OLD_INODE_SIZE);
        for extra in [&mut sb.min_extra_inode_size, &mut sb.wanted_extra_inode_size] {
            let fits = extra.get().is_multiple_of(4)
                && usize::from(extra.get()) + old_size <= geo.inode_size;
            if wrong(
                geo.inode_size > old_size && !fits,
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
                self.findings.add(Problem::Superblock, Severity::Unsafe, None, message);
            }
        }
    }

    pub(super) fn mend_superblock(&mut self) -> Result<()> {
        if !self.fs.vol.sb.is_clean() {
            let message = "the volume was not cleanly unmounted, or is marked for checking; repair clears the mark";
            self.findings.add(Problem::Dirty, Severity::Harmless, None, message);
        }
        self.mend_settings();
        self.find_orphan_file();
        self.find_quota_files();
        if self.lost_journal {
            self.fs.vol.sb.set_feature(Features::HAS_JOURNAL, false);
            self.fs.vol.sb.journal_inode.set(0);
        }
        if !self.findings.is_empty() {
            // The geometry follows the features.
            self.flush()?;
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
        // The kernel reports an error on record daily, until a repair clears it.
        let has_errors = self.fs.vol.sb.error_record != [0; _];
        let counted = (self.fs.vol.sb.free_blocks(), u64::from(self.fs.vol.sb.free_inodes.get()));
        if !self.did_chores
            && !orphans::has_old_orphans(&self.fs.vol)
            && counted != (self.fs.vol.groups.free_blocks(), self.fs.vol.groups.free(Pool::Inodes))
        {
            let message =
                "the superblock's free counts are not the sums of the groups'; repair counts again";
            self.findings.add(Problem::Counter, Severity::Harmless, None, message);
        }
        // Times in the future come from a wrong clock, and are no fault either.
        let (now, sb) = (self.fs.vol.options.clock.now().secs as u32, &mut self.fs.vol.sb);
        for time in [&mut sb.mount_time, &mut sb.write_time] {
            self.did_chores |= time.get() > now;
            time.set(time.get().min(now));
        }
        self.did_chores |= has_errors;
        Ok(())
    }

    pub(super) fn release_orphans(&mut self) -> Result<()> {
        if !orphans::has_old_orphans(&self.fs.vol) {
            return Ok(());
        } else if !self.fs.vol.sb.has(Features::NEEDS_RECOVERY) {
            let message = "files were still open when they were deleted; repair frees them";
            self.findings.add(Problem::OrphanList, Severity::Harmless, None, message);
        }
        // Whatever this does not do, the stages after it find.
        if self.source == Source::Primary
            && let Err(error @ Error::Io { .. }) =
                self.counting_usage(|checker| checker.fs.clear_old_orphans())
        {
            return Err(error);
        }
        self.did_chores = true;
        self.fs.orphans.clear();
        self.fs.vol.sb.last_orphan.set(0);
        self.fs.vol.sb.set_feature(Features::ORPHAN_PRESENT, false);
        Ok(())
    }

    /// Blanks a slot of the inode table.
    pub(super) fn clear_inode(&self, ino: Ino) -> Result<()> {
        let at = inodes::offset_of(&self.fs.vol, ino)?;
        self.fs.vol.cache.amend(at, &vec![0; self.fs.vol.geo.inode_size], Phase::Inode)
    }

    pub(super) fn finish(&mut self) -> Result<()> {
        if self.findings.is_empty() && !self.did_chores {
            return Ok(());
        }
        self.fs.vol.sb.state.set(STATE_CLEAN);
        self.fs.vol.sb.check_time.set(self.fs.vol.options.clock.now().secs as u32);
        self.fs.vol.sb.mount_count.set(0);
        self.fs.vol.sb.error_record.fill(0);
        self.fs.vol.write_superblocks()
    }
}
