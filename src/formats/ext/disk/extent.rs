//! Extents, and the nodes of their tree, in an inode's map field or in a block.

use std::ops::Range;

use super::checksum::Crc;
use super::inode::{EXTENT_MAGIC, MAP_SIZE};
use super::{FileBlock, Flaw, le16, le32, put};
use crate::allocator::{Cluster, Run};
use crate::error::Result;

/// Blocks of a file that are neighbours on the volume too.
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
        let (first, end) = (self.first.max(range.start), self.end().min(range.end));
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
const ENTRY: usize = 12;
const MAX_DEPTH: u16 = 5;
pub const MAX_WRITTEN: u64 = 1 << 15;
pub const MAX_UNWRITTEN: u64 = MAX_WRITTEN - 1;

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
    /// `depth` is what the parent expects; a root has none.
    pub fn parse(bytes: &'a [u8], depth: Option<u16>) -> Result<Self, Flaw> {
        let [magic, len, max, found] = [0, 2, 4, 6].map(|at| le16(bytes, at));
        let sound = magic == EXTENT_MAGIC
            && len <= max
            && (1..=capacity(bytes.len())).contains(&max.into())
            && depth.map_or(found <= MAX_DEPTH, |expected| found == expected)
            && (len > 0 || found == 0);
        let entries = || &bytes.as_chunks().0[1..=len.into()];
        sound
            .then(|| Self { depth: found, entries: entries() })
            .ok_or("a node of its extent tree has a bad header")
    }

    pub fn len(self) -> usize {
        self.entries.len()
    }

    pub fn first_of(self, i: usize) -> Option<FileBlock> {
        self.entries.get(i).map(|entry| FileBlock(le32(entry, 0).into()))
    }

    /// How many entries start at or before `at`.
    pub fn count_to(self, at: FileBlock) -> usize {
        self.entries.partition_point(|entry| u64::from(le32(entry, 0)) <= at.0)
    }

    pub fn extent(self, i: usize) -> Extent {
        let entry = &self.entries[i];
        let start = Cluster(u64::from(le16(entry, 6)) << 32 | u64::from(le32(entry, 8)));
        let len = u64::from(le16(entry, 4));
        let unwritten = len > MAX_WRITTEN;
        let run = Run::new(start, if unwritten { len - MAX_WRITTEN } else { len });
        Extent { first: FileBlock(le32(entry, 0).into()), run, unwritten }
    }

    pub fn child(self, i: usize) -> Child {
        let entry = &self.entries[i];
        let block = Cluster(u64::from(le16(entry, 8)) << 32 | u64::from(le32(entry, 4)));
        Child { first: FileBlock(le32(entry, 0).into()), block }
    }

    pub fn decode(self) -> Result<Node, Flaw> {
        let node = match self.depth {
            0 => Node::Leaf((0..self.len()).map(|i| self.extent(i)).collect()),
            depth => Node::Inner(depth, (0..self.len()).map(|i| self.child(i)).collect()),
        };
        let ordered = match &node {
            Node::Leaf(extents) => {
                extents.is_sorted_by(|a, b| a.end() <= b.first)
                    && extents
                        .iter()
                        .all(|extent| extent.run.len > 0 && extent.end() <= FileBlock::END + 1)
            }
            Node::Inner(_, children) => children.is_sorted_by(|a, b| a.first < b.first),
        };
        if ordered { Ok(node) } else { Err("its extents overlap or are out of order") }
    }
}

/// A root with its header written afresh. An impossible count of entries becomes the most.
pub fn with_root_header(mut root: [u8; MAP_SIZE], depth: u16) -> [u8; MAP_SIZE] {
    let max = capacity(MAP_SIZE) as u16;
    let header = [EXTENT_MAGIC, le16(&root, 2).min(max), max, depth];
    put(&mut root, 0, header.map(u16::to_le_bytes).as_flattened());
    root
}

/// Call this only for a block that [`View::parse`] accepts.
pub fn checksum_is_right(block: &[u8], seed: Option<Crc>) -> bool {
    let end = ENTRY * (usize::from(le16(block, 4)) + 1);
    seed.is_none_or(|seed| seed.feed(&block[..end]).0 == le32(block, end))
}

/// A node being edited. It may be empty, or too full to encode.
#[derive(Clone, Debug, PartialEq)]
pub enum Node {
    Leaf(Vec<Extent>),
    Inner(u16, Vec<Child>),
}

impl Node {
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

    /// `seed` is for a node in a block of its own.
    pub fn encode(&self, bytes: &mut [u8], seed: Option<Crc>) {
        let max = capacity(bytes.len());
        bytes.fill(0);
        put(
            bytes,
            0,
            [EXTENT_MAGIC, self.len() as u16, max as u16, self.depth()]
                .map(u16::to_le_bytes)
                .as_flattened(),
        );
        for (i, entry) in bytes[ENTRY..].chunks_mut(ENTRY).take(self.len()).enumerate() {
            put(entry, 0, &(self.first_of(i).0 as u32).to_le_bytes());
            match self {
                Self::Leaf(extents) => {
                    let Extent { run, unwritten, .. } = extents[i];
                    let (len, start) = (
                        run.len + if unwritten { MAX_WRITTEN } else { 0 },
                        run.start.0.to_le_bytes(),
                    );
                    put(entry, 4, &(len as u16).to_le_bytes());
                    put(entry, 6, &start[4..6]);
                    put(entry, 8, &start[..4]);
                }
                Self::Inner(_, children) => put(entry, 4, &children[i].block.0.to_le_bytes()[..6]),
            }
        }
        if let Some(seed) = seed {
            let end = ENTRY * (max + 1);
            let checksum = seed.feed(&bytes[..end]).0;
            put(bytes, end, &checksum.to_le_bytes());
        }
    }
}
