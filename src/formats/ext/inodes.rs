//! The inode tables: loading, storing and scanning inodes.

use super::disk::descriptor::Pool;
use super::disk::features::Features;
use super::disk::inode::{DOUBLY_INDIRECT, Inode};
use super::disk::quota::QuotaType;
use super::disk::xattr;
use super::disk::{Group, Ino};
use super::usage::{self, Charge};
use super::volume::Volume;
use crate::allocator::{Cluster, Run, bits};
use crate::cache::Phase;
use crate::device::ByteOffset;
use crate::error::{Error, Result};

/// A scan of the inodes of one group that are not all zeros, in order and without validation. It
/// reads large pieces and bypasses the cache.
pub struct TableScan {
    group: Group,
    slots: std::ops::Range<u32>,
    buf: Vec<u8>,
    at: usize,
}

impl TableScan {
    pub fn next(&mut self, vol: &Volume) -> Result<Option<Inode>> {
        const STEP: usize = 256 << 10;
        let size = vol.geo.inode_size;
        while let Some(index) = self.slots.next() {
            let ino = vol.geo.ino_at(self.group, index);
            if self.at == self.buf.len() {
                self.buf.resize(STEP.min((self.slots.len() + 1) * size), 0);
                vol.cache.read_data(offset_of(vol, ino)?, &mut self.buf)?;
                self.at = 0;
            }
            let raw = &self.buf[self.at..][..size];
            self.at += size;
            if !Inode::is_blank(raw) {
                return Ok(Some(Inode::decode(ino, raw)));
            }
        }
        Ok(None)
    }
}

pub fn offset_of(vol: &Volume, ino: Ino) -> Result<ByteOffset> {
    if !(1..=vol.geo.inodes()).contains(&ino.0) {
        return Err(Error::damage(ino, "the inode number is out of range"));
    }
    let (group, index) = vol.geo.place_of(ino);
    Ok(vol.geo.offset(vol.groups.placed(group)?.table())
        + u64::from(index) * vol.geo.inode_size as u64)
}

pub fn load_unchecked(vol: &Volume, ino: Ino) -> Result<Inode> {
    let at = offset_of(vol, ino)?;
    let within = at % vol.geo.bytes(1);
    Ok(Inode::decode(ino, &vol.cache.unit(at - within)?[within as usize..][..vol.geo.inode_size]))
}

pub fn load(vol: &Volume, ino: Ino) -> Result<Inode> {
    let inode = load_unchecked(vol, ino)?;
    inode.validate(&vol.geo).map_err(|flaw| inode.damage(flaw))?;
    Ok(inode)
}

/// Stores an inode. One with no links is written after the removal of its entries, and any other
/// before its new entries.
pub fn store(vol: &Volume, inode: &mut Inode) -> Result<()> {
    store_in(vol, inode, if inode.links.get() == 0 { Phase::Unmap } else { Phase::Inode })
}

pub fn store_in(vol: &Volume, inode: &mut Inode, phase: Phase) -> Result<()> {
    if vol.usage.is_kept() {
        count_change(vol, &load_unchecked(vol, inode.ino)?, inode)?;
    }
    vol.cache.amend(offset_of(vol, inode.ino)?, inode.encode(&vol.geo), phase)
}

/// Records the change in quota usage from `old` to `new`.
fn count_change(vol: &Volume, old: &Inode, new: &Inode) -> Result<()> {
    let is_counted = |inode| usage::is_counted(&vol.sb, &vol.geo, inode);
    let changes_owner = QuotaType::ALL.iter().any(|kind| kind.id_of(old) != kind.id_of(new));
    let held = if changes_owner && is_counted(old) { held_values(vol, new)? } else { 0 };
    for (inode, sign) in [(old, -1), (new, 1)] {
        if is_counted(inode) {
            let bytes = (inode.sectors(&vol.geo) as i64).saturating_mul(512);
            vol.usage.add(inode, Charge { bytes: sign * bytes, inodes: sign * (1 + held) });
        }
    }
    Ok(())
}

/// How many of an inode's attributes have their values in other inodes. Each counts against its
/// owner's inode quota.
fn held_values(vol: &Volume, inode: &Inode) -> Result<i64> {
    if !vol.geo.has(Features::EA_INODE) {
        return Ok(0);
    }
    let mut xattrs = xattr::parse_in_inode(inode.attribute_area()).xattrs;
    if let Some(block) = inode.xattr_block(&vol.geo) {
        xattrs.extend(xattr::parse_block(&vol.block(inode, block)?, block, None).xattrs);
    }
    Ok(xattrs.iter().filter(|xattr| xattr.held_by.is_some()).count() as i64)
}

/// How many inodes of a group's table may be in use. The descriptor says so, unless a bitmap with a
/// valid checksum shows more.
fn slots_in_use(vol: &Volume, group: Group) -> Result<u32> {
    let geo = &vol.geo;
    let descriptor = vol.groups.placed(group)?;
    let claimed = descriptor.inodes_ever_used(geo).unwrap_or(geo.inodes_per_group);
    let uninit = descriptor.is_uninit(geo, Pool::Inodes);
    if claimed == geo.inodes_per_group
        || uninit && (geo.seed.is_none() || descriptor.has_never_used_inodes(geo))
    {
        return Ok(claimed);
    }
    let bitmap = vol.cache.unit(geo.offset(descriptor.bitmap(Pool::Inodes)))?;
    let last = bits::stretches(&bitmap, claimed.into()..geo.inodes_per_group.into(), true).last();
    Ok(last
        .filter(|_| descriptor.bitmap_checksum_matches(geo, Pool::Inodes, &bitmap))
        .map_or(claimed, |bits| bits.end as u32))
}

pub fn scan_table(vol: &Volume, group: Group) -> Result<TableScan> {
    Ok(scan_slots(group, 0..slots_in_use(vol, group)?))
}

pub fn scan_slots(group: Group, slots: std::ops::Range<u32>) -> TableScan {
    TableScan { group, slots, buf: Vec::new(), at: 0 }
}

/// A value for `i_dtime` that cannot be mistaken for an inode number in the orphan list.
pub fn deletion_time(vol: &Volume) -> u32 {
    (vol.options.clock.now().secs as u32).max(vol.geo.inodes().saturating_add(1))
}

/// The one block of the resize inode that is not among the reserved descriptor blocks.
pub fn resize_block(inode: &Inode) -> Option<Run> {
    Some(Run::new(Cluster(inode.pointer(DOUBLY_INDIRECT).into()), 1)).filter(|run| run.start.0 != 0)
}
