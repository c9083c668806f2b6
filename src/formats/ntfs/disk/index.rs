//! The nodes of a directory's B-tree: one in `$INDEX_ROOT`, the others in `$INDEX_ALLOCATION`.

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32, U64};

use super::name::FileName;
use super::record::{Reference, apply_fixups};
use super::{Parsed, read_at, slice_at};

const HAS_CHILD: u16 = 1;
const IS_LAST: u16 = 2;

#[derive(FromBytes)]
#[repr(C)]
struct RootHeader {
    _indexed_type: U32,
    _collation_rule: U32,
    index_block_size: U32,
    _clusters_per_index_block: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct BlockHeader {
    magic: [u8; 4],
    _update_sequence: [u8; 4],
    _lsn: U64,
    index_block_vcn: U64,
}

#[derive(FromBytes)]
#[repr(C)]
struct IndexHeader {
    entries_offset: U32,
    index_length: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct EntryHeader {
    indexed_file: Reference,
    length: U16,
    key_length: U16,
    flags: U16,
    _reserved: U16,
}

pub struct IndexEntry<'a> {
    pub file: Reference,
    /// The last entry of a node has no key.
    pub key: Option<FileName<'a>>,
    /// The VCN of the node that holds the smaller keys.
    pub child: Option<u64>,
}

/// The entries of one node.
#[derive(Clone, Copy)]
pub struct IndexNode<'a>(&'a [u8]);

impl<'a> IndexNode<'a> {
    /// The root node, and the size in bytes of each other node.
    pub fn root(value: &'a [u8]) -> Parsed<(Self, u64)> {
        let header: RootHeader = read_at(value, 0).ok_or("its index root is too short")?;
        let block_size = u64::from(header.index_block_size.get());
        if !block_size.is_power_of_two() || !(512..=64 << 10).contains(&block_size) {
            return Err("its index block size is invalid");
        }
        Ok((Self::at(&value[size_of::<RootHeader>()..])?, block_size))
    }

    /// The node in an index block that was read from `vcn`.
    pub fn block(bytes: &'a mut [u8], vcn: u64) -> Parsed<Self> {
        let header = read_at::<BlockHeader>(bytes, 0);
        if !header.is_some_and(|it| &it.magic == b"INDX" && it.index_block_vcn.get() == vcn) {
            return Err("an index block lacks the INDX signature, or belongs elsewhere");
        }
        apply_fixups(bytes)?;
        Self::at(&bytes[size_of::<BlockHeader>()..])
    }

    fn at(bytes: &'a [u8]) -> Parsed<Self> {
        let entries = read_at(bytes, 0).and_then(|header: IndexHeader| {
            bytes.get(header.entries_offset.get() as usize..header.index_length.get() as usize)
        });
        entries.map(Self).ok_or("the entries of an index node do not fit it")
    }

    /// The entries, which end with one that has no key, or with an error.
    pub fn entries(self) -> impl Iterator<Item = Parsed<IndexEntry<'a>>> {
        let mut next = Some(self.0);
        std::iter::from_fn(move || {
            let Some((entry, rest)) = split_entry(next.take()?) else {
                return Some(Err("an index entry is malformed"));
            };
            next = entry.key.is_some().then_some(rest);
            Some(Ok(entry))
        })
    }
}

fn split_entry(bytes: &[u8]) -> Option<(IndexEntry<'_>, &[u8])> {
    let header: EntryHeader = read_at(bytes, 0)?;
    let (own, rest) = bytes.split_at_checked(header.length.into())?;
    let body = own.get(size_of::<EntryHeader>()..)?;
    let child = match header.flags.get() & HAS_CHILD {
        0 => None,
        _ => Some(u64::from_le_bytes(*body.last_chunk()?)),
    };
    let key = match header.flags.get() & IS_LAST {
        0 => Some(FileName::parse(slice_at(body, 0, header.key_length.into())?)?),
        _ => None,
    };
    Some((IndexEntry { file: header.indexed_file, key, child }, rest))
}
