//! The one table of signatures: what a run of bytes is, whether or not we can open it.
//!
//! The table knows every type that `blkid -p` knows, at the offsets where it looks, and also disk
//! containers, archives, boot loaders and documents. Partition tables are not in it. It reports
//! every signature of a region and leaves it to the caller to weigh them.
//!
//! A magic number of fewer than four bytes, or one that lies where a file's data could lie, counts
//! only if other fields confirm it. A long magic number counts alone, so that a volume with a
//! damaged header is still recognised.

mod backups;
mod common_volumes;
mod containers;
mod content;
mod documents;
mod firmware;
mod members;
mod other_volumes;
mod probe;
mod raid;
mod row;
mod search;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;

pub use backups::volume_of_backup;
pub use content::describe_content;
pub use search::{search, search_observed};

use crate::device::{ByteOffset, Device};
use probe::Probe;
use row::Row;

/// How far [`identify_head`] reads.
const HEAD: u64 = 1 << 20;

/// The length of the first read. It covers the superblocks that lie at 64 KiB.
const FIRST_READ: u64 = 68 << 10;

/// A type of content.
#[derive(Debug, PartialEq, Eq)]
pub struct Signature {
    /// The `type` that `info` gives, such as `xfs`.
    pub name: &'static str,
    /// The words for a message, such as `an XFS volume`.
    pub what: &'static str,
    pub kind: Kind,
    /// One way for the user to get at the content.
    pub advice: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    FileSystem,
    /// A part of a RAID, a volume group, a cache or a pool, or Android's `super` partition.
    Member,
    Encrypted,
    Swap,
    /// A virtual disk.
    Container,
    /// An archive, or compressed data.
    Archive,
    /// A boot loader, a hash tree or a flash image.
    Firmware,
    Document,
}

/// A signature that a region holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Found {
    pub signature: &'static Signature,
    /// The bytes that `wipefs` would erase, counted from the start of the device. FAT has several
    /// magic numbers, so an eraser must identify the region again until nothing is found.
    pub magic: Range<ByteOffset>,
    /// The size that the header claims, counted from the start of the region.
    pub size: Option<u64>,
    /// The label as `blkid` prints it. Empty if there is none, or if only the format's own reader
    /// can find it, as with FAT, exFAT and UDF.
    pub label: Vec<u8>,
    /// The UUID or serial number as `blkid` prints it. Empty if unknown.
    pub uuid: String,
}

fn rows() -> impl Iterator<Item = &'static Row> {
    let tables = [
        raid::ROWS,
        members::ROWS,
        containers::ROWS,
        common_volumes::ROWS,
        other_volumes::ROWS,
        firmware::ROWS,
        documents::ROWS,
    ];
    tables.into_iter().flatten()
}

/// Every signature of the region that starts at byte 0 of `device` and ends at its end.
///
/// Members of a RAID or pool come before file systems, as with `blkid`. A format that keeps copies
/// of its header, such as LUKS2 or ZFS, is reported once for each copy. A failed read is an error,
/// but a short device is not.
pub fn identify(device: &dyn Device) -> io::Result<Vec<Found>> {
    identify_in(Probe::new(device, 0..device.size()))
}

/// Like [`identify`], but reads only the first MiB. It suits devices on which seeking is expensive.
pub fn identify_head(device: &dyn Device) -> io::Result<Vec<Found>> {
    identify_in(Probe::new(device, 0..device.size()).limited_to(HEAD))
}

fn identify_in(probe: Probe<'_>) -> io::Result<Vec<Found>> {
    probe.load(0, FIRST_READ);
    let mut found: Vec<Found> = Vec::new();
    for row in rows() {
        for at in row.places.iter().filter_map(|place| place.resolve(probe.size())) {
            // In a small region, a place that counts from the end can equal one from the start.
            found.extend(row.examine(&probe, at).filter(|new| !found.contains(new)));
        }
    }
    // A boot loader that lies deep inside a file system is one of its files.
    let volumes = found.iter().filter(|it| it.signature.kind == Kind::FileSystem);
    let volume_size = volumes.filter_map(|volume| volume.size).max().unwrap_or(0);
    let files = probe.start() + FIRST_READ..probe.start().saturating_add(volume_size);
    found.retain(|it| it.signature.kind != Kind::Firmware || !files.contains(&it.magic.start));
    probe.finish().map(|()| found)
}
