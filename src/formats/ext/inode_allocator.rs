//! The inode allocator: choosing, claiming and freeing inodes.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::batch::PerBatch;
use super::disk::descriptor::{Descriptor, Pool};
use super::disk::inode::Inode;
use super::disk::{Group, Ino};
use super::volume::Volume;
use super::{inodes, map};
use crate::allocator::bits;
use crate::cache::Phase;
use crate::device::is_zero;
use crate::error::{Errno, Error, Result};
use crate::fs::Kind;

/// How many groups a new directory chooses among.
const CANDIDATE_GROUPS: usize = 32;

fn groups_from(vol: &Volume, first: Group) -> impl Iterator<Item = Group> + use<> {
    (first.0..vol.geo.groups).chain(0..first.0).map(Group)
}

fn has_been_used(vol: &Volume, ino: Ino) -> bool {
    let (group, index) = vol.geo.place_of(ino);
    vol.groups.get(group).inodes_ever_used(&vol.geo).is_none_or(|used| index < used)
}

fn require_unused(vol: &Volume, ino: Ino) -> Result<Ino> {
    match has_been_used(vol, ino) && inodes::load_unchecked(vol, ino)?.links.get() > 0 {
        true => Err(Error::damage(ino, "it is in use, but the inode bitmap marks it as free")),
        false => Ok(ino),
    }
}

pub struct InodeAllocator {
    last_generation: u32,
    /// Inodes freed in the open batch. They must not be reused in it.
    freed: PerBatch<FxHashSet<Ino>>,
    /// In each group, no inode before this index is free to use.
    cursors: PerBatch<FxHashMap<Group, u32>>,
}

/// Zeroes inodes that were never used, and may hold garbage, up to the end of their last block.
/// Linux's lazy initialisation skips every block that has an inode in use.
fn zero_new_slots(vol: &Volume, group: Group, slots: Range<u32>) -> Result<()> {
    let geo = &vol.geo;
    let bitmap = vol.groups.bitmap_unverified(group, Pool::Inodes)?;
    let per_block = (geo.block_size / geo.inode_size) as u32;
    let end = slots.end.next_multiple_of(per_block).min(geo.inodes_per_group);
    for free in bits::stretches(&bitmap, slots.start.into()..end.into(), false) {
        let at = inodes::offset_of(vol, geo.ino_at(group, free.start as u32))?;
        let end = at + (free.end - free.start) * geo.inode_size as u64;
        // A single new block is written without reading it. Anything else is usually zero already, and
        // skipping it keeps a long range out of memory.
        let is_one_new_block = at.is_multiple_of(geo.bytes(1)) && end - at <= geo.bytes(1);
        for block in (at - at % geo.bytes(1)..end).step_by(geo.block_size) {
            let part = (at.max(block) - block) as usize..(end - block).min(geo.bytes(1)) as usize;
            if is_one_new_block || !is_zero(&vol.cache.unit(block)?[part.clone()]) {
                vol.cache.write(block + part.start as u64, &vec![0; part.len()], Phase::Prepare)?;
            }
        }
    }
    Ok(())
}

impl InodeAllocator {
    pub fn new(vol: &Volume) -> Self {
        let now = vol.options.clock.now();
        Self {
            last_generation: now.secs as u32 ^ now.nanos,
            freed: PerBatch::default(),
            cursors: PerBatch::default(),
        }
    }

    /// Whether a commit would make more inodes available.
    pub fn has_pending_frees(&self) -> bool {
        !self.freed.last().is_empty()
    }

    pub fn end_batch(&mut self) {
        (self.freed, self.cursors) = Default::default();
    }

    /// Directories under the root are spread over the volume. Deeper ones stay near their parents
    /// while there is space for their files.
    fn group_for_directory(&self, vol: &Volume, parent: Ino) -> Group {
        let home = vol.geo.place_of(parent).0;
        let average = |pool| vol.groups.free(pool) / u64::from(vol.geo.groups);
        let has = |group: &Descriptor, percent| {
            [Pool::Blocks, Pool::Inodes]
                .iter()
                .all(|pool| u64::from(group.free(*pool)) * 100 >= average(*pool) * percent)
        };
        let near = |first| {
            groups_from(vol, first)
                .take(CANDIDATE_GROUPS)
                .map(|group| (group, vol.groups.get(group)))
        };
        let chosen = if parent == Ino::ROOT {
            let first = Group(self.last_generation.wrapping_mul(0x9e37_79b9) % vol.geo.groups);
            near(first)
                .filter(|(_, group)| has(group, 90))
                .min_by_key(|(_, group)| group.directories())
        } else {
            near(home).find(|(_, group)| has(group, 50))
        };
        chosen.map_or(home, |(group, _)| group)
    }

    /// Picks a free inode for a child of `parent`. [`InodeAllocator::claim`] takes it.
    pub fn choose(&mut self, vol: &Volume, parent: Ino, is_dir: bool) -> Result<Ino> {
        let first =
            if is_dir { self.group_for_directory(vol, parent) } else { vol.geo.place_of(parent).0 };
        for group in groups_from(vol, first) {
            if vol.groups.get(group).free(Pool::Inodes) == 0 {
                continue;
            }
            let bitmap = vol.groups.bitmap(group, Pool::Inodes)?;
            let geo = vol.geo;
            let freed = self.freed.current(&vol.cache);
            let cursor = self.cursors.current(&vol.cache).entry(group).or_default();
            while let Some(index) =
                bits::find(&bitmap, (*cursor).into()..geo.inodes_per_group.into(), false)
            {
                *cursor = index as u32;
                let ino = geo.ino_at(group, *cursor);
                if ino >= geo.first_inode && !freed.contains(&ino) {
                    return require_unused(vol, ino);
                }
                *cursor += 1;
            }
        }
        Err(Errno::NOSPC.into())
    }

    pub fn claim(&mut self, vol: &mut Volume, ino: Ino, is_dir: bool) -> Result<()> {
        let (geo, (group, index)) = (vol.geo, vol.geo.place_of(ino));
        let used = vol.groups.get(group).inodes_ever_used(&geo).unwrap_or(geo.inodes_per_group);
        if index >= used {
            zero_new_slots(vol, group, used..index + 1)?;
        }
        if vol.usage.is_kept() {
            // Quota accounting compares an inode with its previous version, so the slot's old
            // content must be erased.
            vol.cache.amend(
                inodes::offset_of(vol, ino)?,
                &vec![0; geo.inode_size],
                Phase::Inode,
            )?;
        }
        vol.groups.initialise(group, Pool::Blocks)?;
        vol.groups.mark(
            (group, Pool::Inodes),
            index.into()..u64::from(index) + 1,
            true,
            |descriptor| {
                descriptor.set_inodes_ever_used(&geo, used.max(index + 1));
                descriptor.set_directories(descriptor.directories().saturating_add(is_dir.into()));
            },
        )
    }

    /// Frees an inode that has neither links nor blocks.
    pub fn free(&mut self, vol: &mut Volume, inode: &mut Inode) -> Result<()> {
        let (group, index) = vol.geo.place_of(inode.ino);
        if !bits::get(&vol.groups.bitmap(group, Pool::Inodes)?, index.into()) {
            return Err(inode.damage("it is in use, but the inode bitmap marks it as free"));
        }
        inode.deletion.set(inodes::deletion_time(vol));
        inodes::store(vol, inode)?;
        self.freed.current(&vol.cache).insert(inode.ino);
        vol.groups.mark(
            (group, Pool::Inodes),
            index.into()..u64::from(index) + 1,
            false,
            |descriptor| {
                descriptor.set_directories(
                    descriptor.directories().saturating_sub(inode.is_dir().into()),
                );
            },
        )
    }

    /// Claims `ino` and makes an empty node of it, in memory.
    pub fn new_inode(
        &mut self,
        vol: &mut Volume,
        ino: Ino,
        kind: Kind,
        permissions: u16,
    ) -> Result<Inode> {
        self.claim(vol, ino, kind == Kind::Directory)?;
        let mode = kind.mode_bits() | u32::from(permissions & 0o7777);
        let mut inode = Inode::new(&vol.geo, ino, mode, vol.options.clock.now());
        self.last_generation = self.last_generation.wrapping_add(1);
        inode.generation.set(self.last_generation);
        inode.links.set(if kind == Kind::Directory { 2 } else { 1 });
        if matches!(kind, Kind::File | Kind::Directory) {
            map::reset(vol, &mut inode);
        }
        Ok(inode)
    }
}
