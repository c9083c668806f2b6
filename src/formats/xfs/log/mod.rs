//! The log: whether the volume was cleanly unmounted, and if not, its replay on an overlay.
//!
//! `records` finds the live part of the log, `transactions` joins its operations into committed
//! transactions, and `replay` applies their items. The image is never written.

mod inode_item;
mod records;
mod replay;
mod transactions;

use std::sync::Arc;

use super::disk::superblock::Superblock;
use crate::device::{ByteOffset, Device, Overlay};
use crate::error::{Error, Result};
use records::Log;
use replay::Changes;

/// `XFS_SB_FEAT_INCOMPAT_LOG_XATTRS`, the only bit of `sb_features_log_incompat`.
const KNOWN_FEATURES: u32 = 1;

pub enum LogState {
    Clean,
    Replayed(Changes),
    /// The volume is shown as it lies on disk. The text says why.
    NotReplayed(String),
}

impl LogState {
    /// Whether the replay changed the metadata block that starts at `at`.
    pub fn has_changed(&self, at: ByteOffset) -> bool {
        matches!(self, Self::Replayed(changes) if changes.buffers.contains(&at))
    }

    /// Whether the inode's extents are in the middle of a change that only Linux can finish.
    pub fn is_unfinished(&self, inode: u64) -> bool {
        matches!(self, Self::Replayed(changes) if changes.unfinished.contains(&inode))
    }

    pub fn notice(&self) -> Option<String> {
        match self {
            Self::Clean => None,
            Self::Replayed(_) => Some(
                "the XFS volume was not cleanly unmounted, so its log was replayed in memory; \
                 recent changes that were not synced may be missing"
                    .into(),
            ),
            Self::NotReplayed(why) => Some(format!(
                "the XFS volume's log was not replayed ({why}), so recent changes may be missing \
                 and files may be out of date; mount the volume with Linux once to replay it"
            )),
        }
    }
}

fn damaged(what: &str) -> Error {
    Error::damage("the log", what)
}

/// The device as it is after the log's replay. Only a failure of the host is an error: a log that
/// cannot be replayed leaves the device as it is, and the state says so.
pub fn recover(
    device: Arc<dyn Device>,
    superblock: &Superblock,
    skip_replay: bool,
) -> Result<(Arc<dyn Device>, LogState)> {
    match try_recover(&device, superblock, skip_replay) {
        Ok(None) => Ok((device, LogState::Clean)),
        Ok(Some((overlay, changes))) => Ok((Arc::new(overlay), LogState::Replayed(changes))),
        Err(error @ (Error::Damage { .. } | Error::Unsupported(_))) => {
            Ok((device, LogState::NotReplayed(error.to_string())))
        }
        Err(error) => Err(error),
    }
}

fn try_recover(
    device: &Arc<dyn Device>,
    superblock: &Superblock,
    skip_replay: bool,
) -> Result<Option<(Overlay, Changes)>> {
    let unsupported = |why: &str| Err(Error::Unsupported(why.into()));
    if superblock.sb_logstart.get() == 0 {
        return unsupported("it is on another device");
    }
    let log = Log::open(&**device, superblock)?;
    let Some(live) = log.live_range()? else { return Ok(None) };
    if skip_replay {
        return unsupported("the options say to skip it");
    } else if superblock.is_v5() && superblock.sb_features_log_incompat.get() & !KNOWN_FEATURES != 0
    {
        return unsupported("it has an unknown incompatible feature");
    }
    let overlay = Overlay::new(device.clone());
    let changes = replay::replay(&log, live, superblock, &overlay)?;
    Ok(Some((overlay, changes)))
}
