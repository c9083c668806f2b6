//! A quick look for volumes that no partition table lists. `scan` makes the thorough search.

use std::io;
use std::ops::{ControlFlow, Range};

use super::identify::claims_region;
use super::{Content, ImageTree, Region, Remedy};
use crate::device::{ByteOffset, Device, is_zero};
use crate::fs::Match;
use crate::signatures::{self, Found};

const MIB: u64 = 1 << 20;
/// The second cylinder of a disk with 255 heads and 63 sectors.
const CYLINDER: u64 = 16065 * 512;
/// So many bytes of zeros are read before a disk is no longer assumed to be blank.
const MAX_BLANK_DATA: u64 = 256 * MIB;

/// The places at which partitioning tools and cameras start a first partition, in order.
pub fn usual_offsets() -> impl Iterator<Item = Range<ByteOffset>> {
    let mut starts: Vec<_> = (1..=64).map(|count| count * MIB).chain([CYLINDER]).collect();
    starts.sort_unstable();
    std::iter::once(512..MIB).chain(starts.into_iter().map(|at| at..at + 1))
}

/// The first volume at a usual offset that `counts`.
fn first_volume(
    device: &dyn Device,
    counts: impl Fn(&Found) -> bool,
) -> io::Result<Option<(ByteOffset, Found)>> {
    let mut first = None;
    for range in usual_offsets() {
        signatures::search(device, range, &mut |at, found| {
            first = (claims_region(&found) && counts(&found)).then_some((at, found));
            if first.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        if first.is_some() {
            break;
        }
    }
    Ok(first)
}

impl ImageTree {
    /// Whether the whole disk is known to hold only zeros.
    pub fn is_blank(&self) -> bool {
        let disk = &*self.disk().device;
        let mut buffer = vec![0; MIB as usize];
        let mut at = 0;
        let mut read = 0;
        while read < MAX_BLANK_DATA {
            let data = match disk.next_data(at) {
                Ok(Some(data)) => data,
                end => return end.is_ok(),
            };
            let bytes = &mut buffer[..(data.end - data.start).min(MIB) as usize];
            if disk.read_at(data.start, bytes).is_err() || !is_zero(bytes) {
                return false;
            }
            at = data.start + bytes.len() as u64;
            read += bytes.len() as u64;
        }
        matches!(disk.next_data(at), Ok(None))
    }

    /// The way out when a disk that is not blank shows no volume.
    pub fn scan_advice(&self) -> String {
        let scan = self.settings.advice(Remedy::Scan { image: self.name() });
        // This is only a hint, and `scan` reports what cannot be read.
        let found = first_volume(&*self.disk().device, |_| true).ok().flatten();
        let is_listed = |at: ByteOffset| self.partitions().any(|it| it.offset == Some(at));
        match found.filter(|(at, _)| !is_listed(*at)) {
            Some((at, found)) => format!("{} starts at offset {at}; {scan}", found.signature.what),
            None => scan,
        }
    }

    /// Says that the region's volume is known only from a backup, and that another is whole at a
    /// usual offset inside it. The other one is then likely to be the newer.
    pub(super) fn newer_volume_inside(&self, region: &Region) -> Option<String> {
        if !matches!(region.content, Content::Volume(_, Match::Backup)) {
            return None;
        }
        // A journal holds copies of the volume's own superblock.
        let (_, uuid) = self.label_and_uuid(region);
        let found = first_volume(&*region.device, |found| uuid.is_empty() || found.uuid != uuid);
        let title = self.title(region);
        let (at, found) = match found {
            Ok(found) => found.filter(|(at, _)| *at < self.extent(region))?,
            Err(error) => {
                return Some(format!("{title} cannot be searched for newer volumes ({error})"));
            }
        };

        Some(format!(
            "{title} has only the backup of a superblock or boot sector, and {} that may be newer \
             starts at offset {} ({})",
            found.signature.what,
            region.offset.unwrap_or(0) + at,
            self.settings.advice(Remedy::Scan { image: self.name() })
        ))
    }
}
