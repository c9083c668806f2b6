//! What concerns the whole volume: the superblock, the journal's content and the descriptors.

use std::sync::Arc;

use super::Checker;
use super::findings::Findings;
use crate::allocator::Run;
use crate::cache::Phase;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::ext::Ext;
use crate::ext::commit::Safety;
use crate::ext::disk::descriptor::{Descriptor, Pool};
use crate::ext::disk::features::Features;
use crate::ext::disk::hash::Algorithm;
use crate::ext::disk::inode::{FULL_EXTRA_SIZE, Inode};
use crate::ext::disk::superblock::{OLD_INODE_SIZE, STATE_CLEAN};
use crate::ext::disk::{Group, Ino};
use crate::ext::open::backups;
use crate::vfs::{Options, Progress, Severity};

/// Whether a superblock's numbers lead to a whole volume with a root directory.
fn is_convincing(fs: &Ext) -> bool {
    fs.truncation().is_none() && fs.load(Ino::ROOT).is_ok_and(|root| root.is_dir())
}

/// The volume under its best superblock, and what was wrong with the primary one.
fn read(device: &Arc<dyn Device>, options: &Options) -> Result<(Ext, Option<String>)> {
    let primary = Ext::read(device.clone(), options);
    if !primary.as_ref().is_ok_and(|(fs, _)| is_convincing(fs))
        && let Some((sb, geo, group)) = backups(&**device).next()
        && let Ok(fs) = Ext::assemble(device.clone(), sb, geo, options)
        && geo.features.require_readable().is_ok()
        && is_convincing(&fs)
        // A feature that we lack, or a volume that was made over an older one, is no damage.
        && primary.as_ref().map_or_else(Error::is_damage, |(old, _)| old.sb.mkfs_time == fs.sb.mkfs_time)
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
        fs.geo.features.require_checkable()?;
        let (findings, nodes) = (Findings::default(), Default::default());
        let mut checker =
            Self { fs, findings, nodes, progress, replayed: false, lost_journal: false };
        if let Some(flaw) = &flaw {
            checker.findings.add(
                "superblock",
                Severity::Unsafe,
                None,
                format!("{flaw}; repair writes a good one"),
            );
        }
        if checker.fs.truncation().is_none() {
            checker.mend_descriptors()?;
            if checker.replay_journal(&*device, flaw.is_some())? {
                checker.fs = read(&device, options)?.0;
            }
        }
        checker.fs.safety = Safety::None;
        Ok(checker)
    }

    /// Returns whether it wrote blocks behind the cache.
    fn replay_journal(&mut self, device: &dyn Device, from_backup: bool) -> Result<bool> {
        self.replayed = self.fs.sb.has(Features::NEEDS_RECOVERY);
        let mut report =
            |message: String| self.findings.add("journal", Severity::Unsafe, None, message);
        let mut log = match self.fs.read_log() {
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
        } else if !self.replayed && !from_backup {
            report(
                "the journal holds changes that the superblock denies; repair replays them".into(),
            );
        }
        let pending = log.scan(device)?;
        if let Some(flaw) = pending.flaw {
            report(format!("{flaw}; repair replays what is sound"));
        }
        self.fs.cache.flush()?;
        self.replayed = true;
        log.replay(device, &pending).map(|()| true)
    }

    pub(super) fn mend_superblock(&mut self) -> Result<()> {
        let (sb, geo) = (&mut self.fs.sb, self.fs.geo);
        let mut report =
            |kind, message: &str| self.findings.add(kind, Severity::Harmless, None, message);
        if !sb.is_clean() {
            report(
                "dirty",
                "the volume was not cleanly unmounted, or is marked for checking; repair clears the mark",
            );
        }
        if sb.reserved_blocks() > sb.blocks() / 2 {
            report("superblock", "more than half of the blocks are reserved; repair reserves 5%");
            sb.set_reserved_blocks(sb.blocks() / 20);
        }
        if geo.has(Features::DIR_INDEX) && Algorithm::from_code(sb.hash_version).is_none() {
            report("superblock", "the default directory hash is unknown; repair picks half_md4");
            sb.hash_version = Algorithm::HalfMd4 as u8;
        }
        if sb.clear_stray_fields() {
            report(
                "superblock",
                "it names a journal or quota files that the volume has not; repair clears that",
            );
        }
        let room = geo.inode_size.saturating_sub(OLD_INODE_SIZE.into());
        for size in [&mut sb.min_extra_inode_size, &mut sb.wanted_extra_inode_size] {
            if room > 0 && (usize::from(size.get()) > room || !size.get().is_multiple_of(4)) {
                report(
                    "superblock",
                    "the size that it wants for inodes' extra fields is wrong; repair resets it",
                );
                size.set(FULL_EXTRA_SIZE);
            }
        }
        if self.lost_journal {
            sb.set_feature(Features::HAS_JOURNAL, false);
            sb.journal_inode.set(0);
            self.fs.geo.features.remove(Features::HAS_JOURNAL);
        }
        if self.fs.has_old_orphans() {
            if !self.replayed {
                report(
                    "orphan-list",
                    "files were still open when they were deleted; repair frees them",
                );
            }
            // Whatever this cannot do, the stages after it find.
            if let Err(error @ Error::Io { .. }) = self.fs.clear_old_orphans() {
                return Err(error);
            }
            self.replayed = true;
            self.fs.orphans.clear();
            self.fs.sb.last_orphan.set(0);
            self.fs.sb.set_feature(Features::ORPHAN_PRESENT, false);
        }
        let counted = (self.fs.sb.free_blocks(), u64::from(self.fs.sb.free_inodes.get()));
        if !self.replayed
            && counted != (self.fs.groups.free(Pool::Blocks), self.fs.groups.free(Pool::Inodes))
        {
            let message =
                "the superblock's free counts are not the sums of the groups'; repair counts again";
            self.findings.add("counter", Severity::Harmless, None, message);
        }
        Ok(())
    }

    /// A descriptor with sound places for `group`: a backup, or the usual layout if two of the
    /// three places agree with it.
    fn spare_descriptor(&self, group: Group) -> Result<Option<Descriptor>> {
        let (geo, mut raw) = (&self.fs.geo, vec![0; self.fs.geo.descriptor_size]);
        for at in self.fs.groups.places(group).skip(1).take(3) {
            self.fs.cache.read(at, &mut raw)?;
            let backup = Descriptor::decode(&raw);
            if Descriptor::checksum_is_right(geo, group, &raw)
                && backup.metadata(geo, group).is_some()
            {
                return Ok(Some(backup));
            }
        }
        let (held, start) = (self.fs.groups.get(group), geo.overhead(group).end());
        let usual =
            [1, 16].map(|step| Descriptor::new(geo, [start, start + step], start + 2 * step));
        let places = |d: &Descriptor| [d.bitmap(Pool::Blocks), d.bitmap(Pool::Inodes), d.table()];
        let agrees = |guess: &Descriptor| {
            places(guess).iter().zip(places(&held)).filter(|(a, b)| **a == *b).count() >= 2
        };
        let broken = held.metadata(geo, group).is_none() || self.fs.groups.is_overlapping();
        Ok(usual
            .into_iter()
            .find(|guess| broken && agrees(guess) && guess.metadata(geo, group).is_some()))
    }

    pub(super) fn mend_descriptors(&mut self) -> Result<()> {
        let geo = self.fs.geo;
        let places = |descriptor: &Descriptor, group| -> Option<[Run; 3]> {
            descriptor.metadata(&geo, group)
        };
        for group in geo.each_group() {
            let (mut held, checksum_right) =
                (self.fs.groups.get(group), self.fs.groups.checksum_is_right(group));
            let vouched =
                checksum_right && geo.has_group_checksums() && !self.fs.groups.is_overlapping();
            let spare = if vouched && places(&held, group).is_some() {
                None
            } else {
                self.spare_descriptor(group)?
            };
            let problem = if let Some(spare) =
                spare.filter(|spare| places(spare, group) != places(&held, group))
            {
                held.take_places_from(&spare);
                "puts its bitmaps or inode table in the wrong place; repair restores it"
            } else if places(&held, group).is_none() {
                return Err(Error::damage(
                    group,
                    "its descriptor is wrong, and there is no good backup",
                ));
            } else if !checksum_right {
                "has a wrong checksum; repair recomputes it"
            } else if held.clear_stray_flags(&geo) {
                "calls it uninitialised, which the volume's features do not allow; repair clears that"
            } else {
                continue;
            };
            self.findings.add(
                "descriptor",
                Severity::Unsafe,
                None,
                format!("the descriptor of {group} {problem}"),
            );
            self.fs.groups.set(group, &held)?;
        }
        self.fs.groups.survey();
        self.fs.groups.first_fault().map_or(Ok(()), Err)
    }

    /// Blanks a slot of the inode table.
    pub(super) fn clear_inode(&self, inode: &Inode) -> Result<()> {
        let at = self.fs.inode_offset(inode.ino)?;
        self.fs.cache.amend(at, &vec![0; self.fs.geo.inode_size], Phase::Inode)
    }

    pub(super) fn finish(&mut self) -> Result<()> {
        if self.findings.is_empty() && !self.replayed {
            return Ok(());
        }
        self.fs.sb.state.set(STATE_CLEAN);
        self.fs.sb.check_time.set(self.fs.options.clock.now().secs as u32);
        self.fs.sb.mount_count.set(0);
        self.fs.write_superblocks()
    }
}
