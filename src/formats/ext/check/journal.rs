//! The journal: locating it, replaying it, and recreating one that is unusable.

use std::sync::Arc;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, transmute};

use super::findings::{Findings, Problem};
use super::hidden::HiddenInodes;
use super::open::Source;
use super::{descriptors, flush, is_intact, tolerate_damage};
use crate::device::Device;
use crate::error::Result;
use crate::formats::ext::disk::Ino;
use crate::formats::ext::disk::extent::View;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode, MAP_SIZE};
use crate::formats::ext::volume::Volume;
use crate::formats::ext::{Ext, fast_replay, inodes, journal};
use crate::fs::Kind;

/// The value of `s_jnl_backup_type` that says that `s_jnl_blocks` holds an [`InodeBackup`].
const HAS_INODE_BACKUP: u8 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum JournalState {
    Unchanged,
    /// The replay bypassed the cache, so the volume must be opened again.
    Replayed,
    /// The journal is unusable. A new one is made at the end of the repair.
    Lost,
}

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

/// Makes `has_journal`, `s_journal_inum` and the journal inode agree.
pub fn locate(vol: &mut Volume, findings: &mut Findings) -> Result<()> {
    let had_feature = vol.sb.has(Features::HAS_JOURNAL);
    if !had_feature && vol.sb.journal_inode == 0
        || vol.sb.has_external_journal()
        || had_feature && is_intact(journal::locate_log(vol))?
    {
        return Ok(());
    }
    let before = vol.sb.clone();
    vol.sb.set_feature(Features::HAS_JOURNAL, true);
    if !is_intact(journal::locate_log(vol))? {
        vol.sb.journal_inode.set(Ino::JOURNAL.0);
    }
    let has_backup = vol.sb.journal_backup_type == HAS_INODE_BACKUP;
    if had_feature && has_backup && !is_intact(journal::locate_log(vol))? {
        inodes::store(vol, &mut inode_from_backup(vol))?;
    }
    if !had_feature && !is_intact(journal::read_log(vol))? {
        vol.sb = before;
        vol.sb.journal_inode.set(0);
    }
    let message = "has_journal, s_journal_inum or the journal inode is invalid; \
        repair reconnects the journal if it can be found";
    findings.add_unsafe(Problem::Journal, None, message);
    Ok(())
}

pub fn replay(
    vol: &mut Volume,
    findings: &mut Findings,
    hidden: &mut HiddenInodes,
    device: &Arc<dyn Device>,
    source: Source,
) -> Result<JournalState> {
    // The journal may hold newer descriptors. Repair them first only if it cannot be read otherwise.
    if tolerate_damage(journal::read_log(vol))?.flatten().is_none() {
        descriptors::repair(vol, findings, hidden)?;
    }
    locate(vol, findings)?;
    let needs_recovery = vol.sb.has(Features::NEEDS_RECOVERY);
    findings.made_routine_changes = needs_recovery;
    let mut report = |message: &str| findings.add_unsafe(Problem::Journal, None, message);
    let mut log = match journal::read_log(vol) {
        Ok(Some(log)) => log,
        Err(error) if error.is_damage() => {
            report(&format!("{error}; repair recreates the journal"));
            return Ok(JournalState::Lost);
        }
        other => return other.map(|_| JournalState::Unchanged),
    };
    let error = log.records_an_error().then_some("it records an error of the last mount");
    if let Some(flaw) = error.or(log.blemish()) {
        report(&format!("the journal superblock is not clean: {flaw}; repair resets it"));
        log.store(&**device)?;
    }
    if !log.is_started() {
        return Ok(JournalState::Unchanged);
    } else if !needs_recovery && source == Source::Primary {
        report("needs_recovery is clear, but the journal has data; repair replays it");
    }
    let pending = log.scan(&**device)?;
    if let Some(flaw) = pending.flaw {
        report(&format!("the journal is damaged ({flaw}); repair replays the intact part"));
    }
    vol.cache.flush()?;
    findings.made_routine_changes = true;
    fast_replay::recover(device, &mut log, pending, &vol.options).map(|()| JournalState::Replayed)
}

pub fn recreate(fs: &mut Ext, findings: &mut Findings) -> Result<()> {
    flush(fs)?;
    let len = journal::default_blocks(&fs.vol.geo);
    if fs.blocks.at_hand(&fs.vol) >= len + len / 64 + fs.vol.tree_reserve() {
        return fs.make_journal(len);
    }
    let message = "there is no space for a new journal; free some, and add one with `tune2fs -j`";
    findings.add_harmless(Problem::Journal, None, message);
    Ok(())
}
