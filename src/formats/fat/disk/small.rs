//! The width of a FAT that has few clusters.
//!
//! On a PC it has 12 bits. Atari's TOS, and a few formatters, use 16 however few clusters there
//! are, and no field says so. The files show it: their chains fit their sizes at one width only.

use zerocopy::FromBytes;

use super::entry::{END, Entry, SLOT};
use super::geometry::Geometry;
use super::width::Width;
use crate::allocator::Cluster;
use crate::device::{ByteOffset, Device};
use crate::formats::fat_shared::codec::*;

/// How much of the directories is read, in bytes.
const MOST_READ: u64 = 16 << 20;

/// The faults of a volume when its FAT is read at one width. Fewer is better.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Faults {
    broken_chains: u32,
    has_lost_clusters: bool,
}

/// The width that fits the files better, and whether the other is ruled out. `None` if the FAT
/// cannot have 16 bits. If a read fails, the answer is an uncertain FAT12.
pub fn width_of(device: &dyn Device, geometry: &Geometry) -> Option<(Width, bool)> {
    if geometry.capacity(Width::Fat16) < geometry.clusters.len {
        return None;
    }
    let uncertain = Some((Width::Fat12, false));
    let Some(table) = read(device, geometry.table_start, geometry.clusters.end().0 * 2) else {
        return uncertain;
    };
    let (clean, sound) = Width::Fat16.health_bits();
    if Width::Fat16.packing().get(&table, 1) | clean | sound != Width::Fat16.mask() {
        return None;
    }
    let both = [Width::Fat12, Width::Fat16].map(|width| faults(device, geometry, &table, width));
    let [Some(narrow), Some(wide)] = both else { return uncertain };
    let width = if wide < narrow { Width::Fat16 } else { Width::Fat12 };
    Some((width, wide != narrow && wide.min(narrow).broken_chains == 0))
}

fn read(device: &dyn Device, at: ByteOffset, len: u64) -> Option<Vec<u8>> {
    let mut bytes = vec![0; len as usize];
    device.read_at(at, &mut bytes).ok().map(|()| bytes)
}

fn faults(device: &dyn Device, geometry: &Geometry, table: &[u8], width: Width) -> Option<Faults> {
    let value = |cluster: Cluster| width.packing().get(table, cluster.0 as usize);
    let bad = width.mask() - 8;
    let mut faults = Faults::default();
    let mut used = vec![false; table.len() / 2];
    let mut unread = vec![(geometry.root_start(), u64::from(geometry.root_slots) * SLOT)];
    let mut budget = MOST_READ;
    while let Some((at, len)) = unread.pop() {
        let Some(left) = budget.checked_sub(len) else { break };
        budget = left;
        let bytes = read(device, at, len)?;
        let entries = <[Entry]>::ref_from_bytes(&bytes).ok()?;
        for entry in entries.iter().take_while(|e| e.name[0] != END).filter(|e| e.is_node()) {
            let mut next = entry.first(width);
            let mut len = 0;
            while geometry.clusters.contains(next) && !used[next.0 as usize] {
                used[next.0 as usize] = true;
                if entry.is_dir() {
                    unread.push((geometry.offset(next), geometry.cluster_size));
                }
                (next, len) = (Cluster(value(next).into()), len + 1);
            }
            let has_end = len == 0 || next.0 > bad.into();
            faults.broken_chains +=
                u32::from(!has_end || len < geometry.clusters_for(entry.size()));
        }
    }
    let is_lost = |at: Cluster| !used[at.0 as usize] && ![0, bad].contains(&value(at));
    faults.has_lost_clusters = geometry.clusters.clusters().any(is_lost);
    Some(faults)
}
