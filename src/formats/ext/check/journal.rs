//! The journal: finding it, replaying it, and making a new one where it is beyond use.

use std::sync::Arc;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, transmute};

use super::Checker;
use super::findings::Problem;
use super::superblock::Source;
use crate::device::Device;
use crate::error::Result;
use crate::formats::ext::disk::Ino;
use crate::formats::ext::disk::extent::View;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode, MAP_SIZE};
use crate::formats::ext::volume::Volume;
use crate::formats::ext::{fast_replay, inodes, journal};
use crate::fs::{Kind, Severity};

/// The superblock's `journal_backup_type` if it holds an [`InodeBackup`].
const HAS_INODE_BACKUP: u8 = 1;

#[derive(FromBytes)]
#[repr(C)]
struct InodeBackup {
    map: [u8; MAP_SIZE],
    size_high: U32,
    size_low: U32,
}

fn inode_from_backup(vol: &Volume) -> Inode {
    let backup: InodeBackup = transmute!(vol.sb.journal_backup);
    let mode = Kind::File.mode_bits() | 0o600;
    let mut inode = Inode::new(&vol.geo, Ino::JOURNAL, mode, vol.options.clock.now());
    inode.links.set(1);
    inode.map = backup.map;
    inode.set_size(u64::from(backup.size_high.get()) << 32 | u64::from(backup.size_low.get()));
    inode.set_flag(Flags::EXTENTS, View::parse(&backup.map, None).is_ok());
    inode
}

impl Checker<'_> {
    /// Makes the feature, the inode number and the inode agree on a journal, if there is one to be had.
    pub(super) fn find_journal(&mut self) -> Result<()> {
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
        let has_backup = fs.vol.sb.journal_backup_type == HAS_INODE_BACKUP;
        if flagged && has_backup && journal::locate_log(&fs.vol).is_err() {
            inodes::store(&fs.vol, &mut inode_from_backup(&fs.vol))?;
        }
        if !flagged && journal::read_log(&fs.vol).is_err() {
            fs.vol.sb = before;
            fs.vol.sb.journal_inode.set(0);
        }
        let message = "the superblock and the journal's inode do not lead to a journal; repair restores what it can";
        self.findings.add(Problem::Journal, Severity::Unsafe, None, message);
        Ok(())
    }

    /// Returns whether it wrote blocks behind the cache.
    pub(super) fn replay_journal(&mut self, device: &Arc<dyn Device>) -> Result<bool> {
        // The journal may hold better descriptors, so they wait unless they are in the way.
        if !matches!(journal::read_log(&self.fs.vol), Ok(Some(_))) {
            self.mend_descriptors()?;
        }
        self.find_journal()?;
        self.did_chores = self.fs.vol.sb.has(Features::NEEDS_RECOVERY);
        let mut report =
            |message: String| self.findings.add(Problem::Journal, Severity::Unsafe, None, message);
        let mut log = match journal::read_log(&self.fs.vol) {
            Ok(Some(log)) => log,
            Err(error) if error.is_damage() => {
                report(format!("{error}; repair makes a new journal"));
                self.lost_journal = true;
                return Ok(false);
            }
            other => return other.map(|_| false),
        };
        let error = log.records_an_error().then_some("its last user met an error");
        if let Some(flaw) = error.or(log.blemish()) {
            report(format!("the journal says that {flaw}; repair clears that"));
            log.store(&**device)?;
        }
        if !log.is_started() {
            return Ok(false);
        } else if !self.did_chores && self.source == Source::Primary {
            report(
                "the journal holds changes that the superblock denies; repair replays them".into(),
            );
        }
        let pending = log.scan(&**device)?;
        if let Some(flaw) = pending.flaw {
            report(format!("{flaw}; repair replays what is sound"));
        }
        self.fs.vol.cache.flush()?;
        self.did_chores = true;
        fast_replay::recover(device, &mut log, pending, &self.fs.vol.options).map(|()| true)
    }

    pub(super) fn replace_journal(&mut self) -> Result<()> {
        self.flush()?;
        let len = journal::default_blocks(&self.fs.vol.geo);
        if self.fs.blocks.at_hand(&self.fs.vol) < len + len / 64 + self.fs.vol.tree_reserve() {
            self.findings.add(
                Problem::Journal,
                Severity::Harmless,
                None,
                "there is no space for a new journal, so the volume has none",
            );
            return Ok(());
        }
        self.fs.make_journal(len)
    }
}
