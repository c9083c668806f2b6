//! Locks on an image file, which keep out other platterfs processes and QEMU.
//!
//! Locks are by byte range and belong to the open file description, so they pass through a fork
//! and end with the last descriptor. The first bytes of a file stand for no data:
//!
//! | bytes | a lock means |
//! |---|---|
//! | 0 to 99 | Left to containers. |
//! | 100 to 203 | QEMU's marks: what a user of the file does, and what it lets nobody else do. |
//! | from 256 | This range of the disk is in use. |

use std::io;
use std::ops::Range;

use crate::device::{ByteOffset, FileDevice, Lock};

/// Every QEMU holds this byte. We never do, which tells its marks from those of our other volumes.
const QEMU_READS: Range<u64> = 100..101;
const WRITES: Range<u64> = 101..102;
const FORBIDS_WRITES: Range<u64> = 201..202;
const FORBIDS_RESIZING: Range<u64> = 203..204;
/// Only a lock on a wide range covers this byte, which is no mark.
const UNMARKED: Range<u64> = 150..151;
const FIRST_VOLUME_BYTE: u64 = 256;

fn qemu_is_in_the_way(file: &FileDevice, writes: bool) -> io::Result<bool> {
    Ok(file.is_locked(QEMU_READS)?
        && !file.is_locked(UNMARKED)?
        && (writes || file.is_locked(WRITES)?))
}

/// The bytes of a lock that says that a container may be half written, or that covers those which
/// are left to containers.
pub fn obstacle_to_container(file: &FileDevice, writes: bool) -> io::Result<Option<Range<u64>>> {
    if writes && file.is_locked(UNMARKED)? {
        return Ok(Some(UNMARKED));
    }
    Ok(qemu_is_in_the_way(file, false)?.then_some(QEMU_READS))
}

/// Takes `range` of the disk without waiting. Returns the bytes of a lock that is in the way.
pub fn take(
    file: &FileDevice,
    range: &Range<ByteOffset>,
    writes: bool,
) -> io::Result<Option<Range<u64>>> {
    if qemu_is_in_the_way(file, writes)? {
        return Ok(Some(QEMU_READS));
    }
    let volume = range.start.max(FIRST_VOLUME_BYTE)..range.end.max(FIRST_VOLUME_BYTE + 1);
    if !file.try_lock(volume.clone(), if writes { Lock::Exclusive } else { Lock::Shared })? {
        return Ok(Some(volume));
    }
    for mark in [FORBIDS_WRITES, FORBIDS_RESIZING].into_iter().chain(writes.then_some(WRITES)) {
        if !file.try_lock(mark.clone(), Lock::Shared)? {
            return Ok(Some(mark));
        }
    }
    // QEMU too sets its marks before it looks, so one of us sees the other.
    Ok(qemu_is_in_the_way(file, writes)?.then_some(QEMU_READS))
}
