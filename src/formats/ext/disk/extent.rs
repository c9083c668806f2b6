//! Extents, and the nodes of an extent tree, in `i_block` or in a block of their own.
//!
//! <https://docs.kernel.org/filesystems/ext4/dynamic.html#extent-tree>

use std::ops::Range;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::checksum::Crc;
use super::inode::{EXTENT_MAGIC, MAP_SIZE};
use super::{FileBlock, Flaw, decode, join, put};
use crate::allocator::{Cluster, Run};
use crate::error::Result;

/// Consecutive blocks of a file that are also consecutive on the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub first: FileBlock,
    pub run: Run,
    /// Preallocated: it reads as zeros.
    pub unwritten: bool,
}

impl Extent {
    pub fn new(first: FileBlock, run: Run) -> Self {
        Self { first, run, unwritten: false }
    }

    pub fn end(self) -> FileBlock {
        self.first + self.run.len
    }

    /// The part within `range`.
    pub fn clip(self, range: Range<FileBlock>) -> Option<Self> {
        let first = self.first.max(range.start);
        let end = self.end().min(range.end);
        (first < end).then(|| Self {
            first,
            run: Run::new(self.run.start + (first - self.first), end - first),
            ..self
        })
    }

    pub fn leads_to(self, next: Self) -> bool {
        self.end() == next.first
            && self.run.end() == next.run.start
            && self.unwritten == next.unwritten
    }
}

/// The size of the header, and of each entry.
const ENTRY: usize = size_of::<Header>();
const MAX_DEPTH: u16 = 5;
pub const MAX_WRITTEN: u64 = 1 << 15;
pub const MAX_UNWRITTEN: u64 = MAX_WRITTEN - 1;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Header {
    /// `eh_magic`
    pub magic: U16,
    /// `eh_entries`
    pub len: U16,
    /// `eh_max`
    pub max: U16,
    /// `eh_depth`
    pub depth: U16,
    /// `eh_generation`
    _generation: U32,
}

impl Header {
    fn new(len: usize, max: usize, depth: u16) -> Self {
        let [magic, len, max, depth] = [EXTENT_MAGIC, len as u16, max as u16, depth].map(U16::new);
        Self { magic, len, max, depth, _generation: U32::ZERO }
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct LeafEntry {
    /// `ee_block`
    first: U32,
    /// `ee_len`: over [`MAX_WRITTEN`] for an unwritten extent.
    len: U16,
    /// `ee_start_hi`
    start_high: U16,
    /// `ee_start_lo`
    start_low: U32,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct InnerEntry {
    /// `ei_block`
    first: U32,
    /// `ei_leaf_lo`
    block_low: U32,
    /// `ei_leaf_hi`
    block_high: U16,
    /// `ei_unused`
    _unused: U16,
}

/// Entries of both kinds start with their first block.
fn first_block(entry: &[u8; ENTRY]) -> FileBlock {
    FileBlock(decode::<LeafEntry>(entry).first.get().into())
}

/// How many entries fit in `len` bytes. A block's checksum goes in what is left over.
pub fn capacity(len: usize) -> usize {
    len / ENTRY - 1
}

pub fn max_len(extent: Extent) -> u64 {
    if extent.unwritten { MAX_UNWRITTEN } else { MAX_WRITTEN }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Child {
    pub first: FileBlock,
    pub block: Cluster,
}

/// A node with a sound header, read in place.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub depth: u16,
    entries: &'a [[u8; ENTRY]],
}

impl<'a> View<'a> {
    /// Validates a node's header. `depth` is the depth that its parent expects, or `None` for a
    /// root.
    pub fn parse(bytes: &'a [u8], depth: Option<u16>) -> Result<Self, Flaw> {
        let Header { magic, len, max, depth: found, .. } = decode(bytes);
        let [magic, len, max, found] = [magic, len, max, found].map(U16::get);
        let sound = magic == EXTENT_MAGIC
            && len <= max
            && (1..=capacity(bytes.len())).contains(&max.into())
            && depth.map_or(found <= MAX_DEPTH, |expected| found == expected)
            && (len > 0 || found == 0);
        let entries = || &bytes.as_chunks().0[1..=len.into()];
        sound
            .then(|| Self { depth: found, entries: entries() })
            .ok_or("a node of its extent tree has an invalid header")
    }

    pub fn len(self) -> usize {
        self.entries.len()
    }

    pub fn first_of(self, i: usize) -> Option<FileBlock> {
        self.entries.get(i).map(first_block)
    }

    /// How many entries start at or before `at`.
    pub fn count_to(self, at: FileBlock) -> usize {
        self.entries.partition_point(|entry| first_block(entry) <= at)
    }

    pub fn extent(self, i: usize) -> Extent {
        let entry: LeafEntry = decode(&self.entries[i]);
        let start = Cluster(join(entry.start_low.get(), entry.start_high.into()));
        let len = u64::from(entry.len);
        let unwritten = len > MAX_WRITTEN;
        let run = Run::new(start, if unwritten { len - MAX_WRITTEN } else { len });
        Extent { first: FileBlock(entry.first.into()), run, unwritten }
    }

    pub fn child(self, i: usize) -> Child {
        let entry: InnerEntry = decode(&self.entries[i]);
        let block = Cluster(join(entry.block_low.get(), entry.block_high.into()));
        Child { first: FileBlock(entry.first.into()), block }
    }

    pub fn decode(self) -> Result<ExtentNode, Flaw> {
        let node = match self.depth {
            0 => ExtentNode::Leaf((0..self.len()).map(|i| self.extent(i)).collect()),
            depth => ExtentNode::Inner(depth, (0..self.len()).map(|i| self.child(i)).collect()),
        };
        let ordered = match &node {
            ExtentNode::Leaf(extents) => {
                extents.is_sorted_by(|a, b| a.end() <= b.first)
                    && extents
                        .iter()
                        .all(|extent| extent.run.len > 0 && extent.end() <= FileBlock::END + 1)
            }
            ExtentNode::Inner(_, children) => children.is_sorted_by(|a, b| a.first < b.first),
        };
        if ordered { Ok(node) } else { Err("its extents overlap or are out of order") }
    }
}

/// A copy of `root` with a new header. An entry count that is too large is reduced to the maximum.
pub fn with_root_header(mut root: [u8; MAP_SIZE], depth: u16) -> [u8; MAP_SIZE] {
    let max = capacity(MAP_SIZE);
    let len = usize::from(decode::<Header>(&root).len).min(max);
    put(&mut root, 0, Header::new(len, max, depth).as_bytes());
    root
}

/// Call this only for a block that [`View::parse`] accepts.
pub fn checksum_is_right(block: &[u8], seed: Option<Crc>) -> bool {
    let end = ENTRY * (usize::from(decode::<Header>(block).max) + 1);
    seed.is_none_or(|seed| seed.feed(&block[..end]).0 == decode::<U32>(&block[end..]).get())
}

/// A node being edited. It may be empty, or too full to encode.
#[derive(Clone, Debug, PartialEq)]
pub enum ExtentNode {
    Leaf(Vec<Extent>),
    Inner(u16, Vec<Child>),
}

impl ExtentNode {
    pub fn depth(&self) -> u16 {
        match self {
            Self::Leaf(_) => 0,
            Self::Inner(depth, _) => *depth,
        }
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Leaf(extents) => extents.len(),
            Self::Inner(_, children) => children.len(),
        }
    }

    pub fn first_of(&self, i: usize) -> FileBlock {
        match self {
            Self::Leaf(extents) => extents[i].first,
            Self::Inner(_, children) => children[i].first,
        }
    }

    /// Nodes of at most `len` entries each.
    pub fn chunks(&self, len: usize) -> Vec<Self> {
        match self {
            Self::Leaf(extents) => {
                extents.chunks(len).map(|part| Self::Leaf(part.to_vec())).collect()
            }
            Self::Inner(depth, children) => {
                children.chunks(len).map(|part| Self::Inner(*depth, part.to_vec())).collect()
            }
        }
    }

    /// Writes the node into `bytes`. `seed` is the checksum seed for a node in a block of its own;
    /// the root, which lies in the inode, has no checksum.
    pub fn encode(&self, bytes: &mut [u8], seed: Option<Crc>) {
        let max = capacity(bytes.len());
        bytes.fill(0);
        put(bytes, 0, Header::new(self.len(), max, self.depth()).as_bytes());
        for (i, entry) in bytes[ENTRY..].chunks_mut(ENTRY).take(self.len()).enumerate() {
            let first = U32::new(self.first_of(i).0 as u32);
            let halves =
                |block: Cluster| (U32::new(block.0 as u32), U16::new((block.0 >> 32) as u16));
            match self {
                Self::Leaf(extents) => {
                    let Extent { run, unwritten, .. } = extents[i];
                    let len = U16::new((run.len + if unwritten { MAX_WRITTEN } else { 0 }) as u16);
                    let (start_low, start_high) = halves(run.start);
                    put(entry, 0, LeafEntry { first, len, start_high, start_low }.as_bytes());
                }
                Self::Inner(_, children) => {
                    let (block_low, block_high) = halves(children[i].block);
                    let inner = InnerEntry { first, block_low, block_high, _unused: U16::ZERO };
                    put(entry, 0, inner.as_bytes());
                }
            }
        }
        if let Some(seed) = seed {
            let end = ENTRY * (max + 1);
            let checksum = seed.feed(&bytes[..end]).0;
            put(bytes, end, &checksum.to_le_bytes());
        }
    }
}
