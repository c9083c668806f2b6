//! An open volume, and the reading of its inodes and metadata blocks.
//!
//! Inodes go through the cache, and are verified at each use. Other metadata is verified once and
//! kept in `blocks`. Nothing is read before it is needed.

use std::ops::Range;
use std::sync::Arc;

use super::disk::BASIC_BLOCK;
use super::disk::block::BlockKind;
use super::disk::inode::{Inode, damaged_inode};
use super::disk::superblock::Superblock;
use super::log::{self, LogState};
use crate::cache::Cache;
use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};
use crate::formats::memo::{Memo, Weigh};
use crate::fs::Options;

/// The usual size of a cluster of inodes, which the kernel too reads at once.
const CACHE_UNIT: usize = 16 << 10;

/// A verified metadata block.
#[derive(Clone)]
pub struct Block {
    pub kind: BlockKind,
    pub bytes: Vec<u8>,
    pub header_size: usize,
}

impl Block {
    pub fn body(&self) -> &[u8] {
        &self.bytes[self.header_size..]
    }
}

impl Weigh for Block {
    fn weight(&self) -> usize {
        self.bytes.len()
    }
}

/// The owner of a metadata block.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Owner {
    Inode(u64),
    Group(u32),
}

impl Owner {
    pub fn damaged(self, what: impl std::fmt::Display) -> Error {
        match self {
            Self::Inode(number) => damaged_inode(number, what),
            Self::Group(number) => Error::damage(format_args!("allocation group {number}"), what),
        }
    }

    fn number(self) -> u64 {
        match self {
            Self::Inode(number) => number,
            Self::Group(number) => number.into(),
        }
    }
}

pub struct Volume {
    pub superblock: Superblock,
    pub cache: Arc<Cache>,
    pub log: LogState,
    /// The key has all that the block was verified against: its start, its owner and its kinds.
    blocks: Memo<Block, (ByteOffset, Owner, &'static [BlockKind])>,
}

/// Reads from a device that has no cache yet.
pub fn read_device(device: &dyn Device, at: ByteOffset, buf: &mut [u8]) -> Result<()> {
    if at.saturating_add(buf.len() as u64) > device.size() {
        return Err(Error::damage(format_args!("byte {at}"), "the image ends before its volume"));
    }
    let doing = format_args!("cannot read byte {at} of the volume");
    device.read_at(at, buf).map_err(|error| Error::io(doing, error))
}

fn read_superblock(device: &dyn Device, is_replayed: bool) -> Result<Superblock> {
    let mut sector = vec![0; BASIC_BLOCK as usize];
    read_device(device, 0, &mut sector)?;
    if let Some(found) = Superblock::detect(&sector) {
        sector.resize(found.sb_sectsize.get().into(), 0);
        read_device(device, 0, &mut sector)?;
    }
    Superblock::parse(&sector, is_replayed)
}

impl Volume {
    pub fn open(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        let mut superblock = read_superblock(&*device, false)?;
        let (device, log) = log::recover(device, &superblock, options.skip_journal)?;
        if log.has_changed(0) {
            superblock = read_superblock(&*device, true)?;
        }
        let share = options.cache_bytes / 2;
        let volume = Self {
            superblock,
            cache: Arc::new(Cache::new(device, CACHE_UNIT, 0, share)),
            log,
            blocks: Memo::new(share as usize),
        };
        volume.directory(superblock.sb_rootino.get())?;
        Ok(volume)
    }

    pub fn inode(&self, number: u64) -> Result<Inode> {
        let at = self.superblock.locate_inode(number);
        let at = at.ok_or_else(|| damaged_inode(number, "it lies outside the volume"))?;
        let mut slot = vec![0; self.superblock.inode_size()];
        self.cache.read(at, &mut slot)?;
        Inode::parse(&self.superblock, number, slot)
    }

    /// The metadata block that is made of `pieces`, of which there is at least one. It must be of
    /// one of `kinds`.
    pub fn block(
        &self,
        pieces: &[Range<ByteOffset>],
        owner: Owner,
        kinds: &'static [BlockKind],
    ) -> Result<Arc<Block>> {
        let at = pieces[0].start;
        self.blocks.get_or((at, owner, kinds), || {
            let mut bytes = Vec::new();
            for piece in pieces {
                let done = bytes.len();
                bytes.resize(done + (piece.end - piece.start) as usize, 0);
                self.cache.read_data(piece.start, &mut bytes[done..])?;
            }
            let damaged = |what| owner.damaged(format_args!("the block at byte {at} {what}"));
            let kind = kinds.iter().copied().find(|kind| kind.matches(&self.superblock, &bytes));
            let kind = kind.ok_or_else(|| damaged("has a wrong magic number"))?;
            let is_replayed = pieces.iter().any(|piece| self.log.has_changed(piece.start));
            kind.verify(&self.superblock, &bytes, at, owner.number(), is_replayed)
                .map_err(damaged)?;
            Ok(Block { kind, bytes, header_size: kind.header_size(&self.superblock) })
        })
    }

    /// As [`Volume::block`], for `len` bytes in one piece.
    pub fn block_at(
        &self,
        at: ByteOffset,
        len: u64,
        owner: Owner,
        kinds: &'static [BlockKind],
    ) -> Result<Arc<Block>> {
        self.block(std::slice::from_ref(&(at..at + len)), owner, kinds)
    }
}
