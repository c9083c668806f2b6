//! Orphans: inodes that the next mount must free or finish truncating, if this one ends in a crash.
//!
//! We keep them in the classic list, which runs from `s_last_orphan` through each inode's
//! `i_dtime`. Orphans that Linux left in an orphan file are processed too.
//!
//! <https://docs.kernel.org/filesystems/ext4/globals.html#orphan-file>

use std::collections::BTreeSet;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::disk::checksum::Crc;
use super::disk::descriptor::Pool;
use super::disk::features::Features;
use super::disk::inode::Inode;
use super::disk::{Ino, decode, put};
use super::volume::{Safety, Volume};
use super::{inodes, map};
use crate::allocator::{Cluster, bits};
use crate::cache::Phase;
use crate::error::Result;
use crate::fs::Kind;

const FILE_MAGIC: u32 = 0x0b10_ca04;
/// Space for 64 million orphans. mke2fs makes the orphan file at most 512 blocks by default.
const MAX_FILE_BYTES: u64 = 256 << 20;
pub const FILE_TAIL: usize = size_of::<FileTail>();

/// `struct ext4_orphan_block_tail`, which ends each block of the orphan file. Inode numbers fill
/// the rest.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct FileTail {
    /// `ob_magic`
    magic: U32,
    /// `ob_checksum`
    checksum: U32,
}

#[derive(Default)]
pub struct Orphans {
    /// The list on disk runs through these in ascending order.
    listed: BTreeSet<Ino>,
}

/// Ends a block of the orphan file with its magic number and checksum.
pub fn set_tail(block: &mut [u8], at: Cluster, seed: Option<Crc>) {
    let end = block.len() - FILE_TAIL;
    let checksum = seed.map_or(0, |seed| seed.feed(&at.0.to_le_bytes()).feed(&block[..end]).0);
    put(block, end, FileTail { magic: FILE_MAGIC.into(), checksum: checksum.into() }.as_bytes());
}

pub fn has_old_orphans(vol: &Volume) -> bool {
    vol.sb.last_orphan.get() != 0 || vol.sb.has(Features::ORPHAN_PRESENT)
}

/// Loads the inode if it can be an orphan. Without a journal, the list may name inodes that were
/// already freed.
pub fn plausible_orphan(vol: &Volume, ino: Ino) -> Result<Option<Inode>> {
    if !vol.geo.is_nameable(ino) || ino == Ino::ROOT {
        return Ok(None);
    }
    let ((group, index), inode) = (vol.geo.place_of(ino), inodes::load_unchecked(vol, ino)?);
    let in_use = bits::get(&vol.groups.bitmap_unverified(group, Pool::Inodes)?, index.into());
    let listed = inode.deletion.get() <= vol.geo.inodes();
    Ok((in_use && listed && inode.validate(&vol.geo).is_ok()).then_some(inode))
}

/// The orphan file and its blocks, if the volume has one.
pub fn orphan_file(vol: &Volume) -> Result<Option<(Inode, Vec<Cluster>)>> {
    if !vol.sb.has(Features::ORPHAN_FILE) {
        return Ok(None);
    }
    let file = inodes::load(vol, Ino(vol.sb.orphan_file_inode.get()))?;
    let walk = map::walk(vol, &file)?;
    if vol.geo.bytes(walk.data_blocks) > MAX_FILE_BYTES {
        return Err(file.damage("it is too large to be the orphan file"));
    }
    let blocks: Vec<_> = walk.extents.iter().flat_map(|extent| extent.run.clusters()).collect();
    let mut has_magic = false;
    for block in blocks.iter().take(8) {
        let bytes = vol.block(&file, *block)?;
        has_magic |= decode::<FileTail>(&bytes[bytes.len() - FILE_TAIL..]).magic == FILE_MAGIC;
    }
    let is_file = file.kind() == Some(Kind::File) && file.links.get() > 0;
    match file.ino >= vol.geo.first_inode && is_file && has_magic {
        true => Ok(Some((file, blocks))),
        false => Err(file.damage("s_orphan_file_inum names it, but it is not an orphan file")),
    }
}

/// Clears every entry of the orphan file. Returns whether any block changed.
pub fn empty_orphan_file(vol: &Volume) -> Result<bool> {
    let Some((file, blocks)) = orphan_file(vol)? else { return Ok(false) };
    let mut changed = false;
    for block in blocks {
        let mut empty = vec![0; vol.geo.block_size];
        set_tail(&mut empty, block, file.seed(&vol.geo));
        if *vol.block(&file, block)? != *empty {
            vol.cache.write(vol.geo.offset(block), &empty, Phase::Free)?;
            changed = true;
        }
        if vol.cache.is_batch_full() && vol.safety == Safety::None {
            vol.cache.flush()?;
        }
    }
    Ok(changed)
}

impl Orphans {
    pub fn contains(&self, ino: &Ino) -> bool {
        self.listed.contains(ino)
    }

    pub fn is_empty(&self) -> bool {
        self.listed.is_empty()
    }

    /// Takes over the first inode of the list that the previous mount left.
    pub fn adopt_head(&mut self, ino: Ino) {
        self.listed.insert(ino);
    }

    /// Forgets the list without changing it on disk.
    pub fn clear(&mut self) {
        self.listed.clear();
    }

    /// The caller stores the inode.
    pub fn add(&mut self, vol: &mut Volume, inode: &mut Inode) -> Result<()> {
        let next = self.listed.range(inode.ino..).next().map_or(0, |next| next.0);
        inode.deletion.set(next);
        self.listed.insert(inode.ino);
        self.point_list_at(vol, inode.ino, inode.ino)
    }

    /// The caller stores the inode.
    pub fn remove(&mut self, vol: &mut Volume, inode: &mut Inode) -> Result<()> {
        self.listed.remove(&inode.ino);
        let next = Ino(inode.deletion.get());
        inode.deletion.set(0);
        self.point_list_at(vol, inode.ino, next)
    }

    /// Makes the predecessor of `place` in the list, which may be the superblock, point to `next`.
    pub fn point_list_at(&mut self, vol: &mut Volume, place: Ino, next: Ino) -> Result<()> {
        match self.listed.range(..place).next_back() {
            Some(previous) => {
                let mut previous = inodes::load(vol, *previous)?;
                previous.deletion.set(next.0);
                inodes::store(vol, &mut previous)
            }
            None => {
                vol.sb.last_orphan.set(next.0);
                vol.superblock_is_stale = true;
                Ok(())
            }
        }
    }
}
