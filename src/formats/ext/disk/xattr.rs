//! Extended attributes, stored after an inode's fields or in a block of their own. Either area
//! holds a list of entries that grows upward, and values that grow downward.
//!
//! <https://docs.kernel.org/filesystems/ext4/dynamic.html#extended-attributes>

use std::mem::offset_of;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::checksum::Crc;
use super::{Flaw, Ino, decode, put};
use crate::allocator::Cluster;

const MAGIC: [u8; 4] = 0xea02_0000u32.to_le_bytes();
const BLOCK_HEADER: usize = size_of::<BlockHeader>();
const REFERENCES: usize = offset_of!(BlockHeader, references);
const CHECKSUM: usize = offset_of!(BlockHeader, checksum);
const ENTRY_HEADER: usize = size_of::<EntryHeader>();
const END_MARK: usize = 4;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct BlockHeader {
    /// `h_magic`
    magic: [u8; 4],
    /// `h_refcount`
    references: U32,
    /// `h_blocks`: always one.
    blocks: U32,
    /// `h_hash`
    hash: U32,
    /// `h_checksum`
    checksum: U32,
    /// `h_reserved`
    _reserved: [U32; 3],
}

/// The fixed part of `struct ext4_xattr_entry`. The name, without its prefix, follows.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct EntryHeader {
    /// `e_name_len`
    name_len: u8,
    /// `e_name_index`
    prefix: u8,
    /// `e_value_offs`
    value_offset: U16,
    /// `e_value_inum`
    value_inode: U32,
    /// `e_value_size`
    value_len: U32,
    /// `e_hash`
    hash: U32,
}

/// A name is stored as the number of its prefix, and the rest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    prefix: u8,
    rest: Vec<u8>,
}

const PREFIXES: [(u8, &[u8]); 6] = [
    (1, b"user."),
    (2, b"system.posix_acl_access"),
    (3, b"system.posix_acl_default"),
    (4, b"trusted."),
    (6, b"security."),
    (10, b"gnu."),
];

impl Key {
    pub const ACCESS_ACL: Self = Self { prefix: 2, rest: Vec::new() };
    pub const DEFAULT_ACL: Self = Self { prefix: 3, rest: Vec::new() };

    /// `system.data`: the part of an inline file that does not fit in `i_block`.
    pub fn inline_data() -> Self {
        Self { prefix: 7, rest: b"data".to_vec() }
    }

    /// The encryption context, which names an encrypted file's key and cipher.
    pub fn encryption_context() -> Self {
        Self { prefix: 9, rest: b"c".to_vec() }
    }

    /// `None` for a namespace that users cannot reach.
    pub fn from_name(name: &[u8]) -> Option<Self> {
        let (prefix, rest) = PREFIXES
            .iter()
            .find_map(|(number, text)| Some((*number, name.strip_prefix(*text)?)))?;
        Some(Self { prefix, rest: rest.to_vec() })
            .filter(|key| key.is_acl() || !matches!(prefix, 2 | 3))
    }

    pub fn name(&self) -> Option<Vec<u8>> {
        let (_, text) = PREFIXES.iter().find(|(number, _)| *number == self.prefix)?;
        Some([text, &self.rest[..]].concat())
    }

    pub fn is_acl(&self) -> bool {
        *self == Self::ACCESS_ACL || *self == Self::DEFAULT_ACL
    }

    pub fn rest_len(&self) -> usize {
        self.rest.len()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Xattr {
    pub key: Key,
    pub value: Vec<u8>,
    pub held_by: Option<Holder>,
}

/// With `ea_inode`, the inode whose content is an attribute's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder {
    pub ino: Ino,
    pub len: u32,
    /// The entry's hash: see [`Xattr::hashes_for`].
    pub hash: u32,
}

impl Xattr {
    pub fn new(key: Key, value: Vec<u8>) -> Self {
        Self { key, value, held_by: None }
    }

    fn entry_size(&self) -> usize {
        (ENTRY_HEADER + self.key.rest.len()).next_multiple_of(4)
    }

    pub fn size(&self) -> usize {
        self.entry_size() + self.value.len().next_multiple_of(4)
    }

    /// The valid values of `e_hash` if the value is in an inode and has the hash `value_hash`. The
    /// first is the usual one, and the second is that of old kernels.
    pub fn hashes_for(&self, value_hash: u32) -> [u32; 2] {
        let stand_in = Self::new(self.key.clone(), value_hash.to_le_bytes().into());
        [false, true].map(|signed| stand_in.hash(signed))
    }

    /// Old kernels took the name's bytes as signed.
    fn hash(&self, signed: bool) -> u32 {
        if let Some(holder) = self.held_by {
            return holder.hash;
        }
        let widen = |byte: u8| if signed { byte as i8 as u32 } else { byte.into() };
        let name = self.key.rest.iter().fold(0u32, |hash, byte| hash.rotate_left(5) ^ widen(*byte));
        let word =
            |bytes: &[u8]| bytes.iter().rev().fold(0, |word, byte| word << 8 | u32::from(*byte));
        self.value.chunks(4).fold(name, |hash, bytes| hash.rotate_left(16) ^ word(bytes))
    }
}

/// The attributes that could be read, and the first thing that was wrong.
#[derive(Default)]
pub struct Parsed {
    pub xattrs: Vec<Xattr>,
    pub flaw: Option<Flaw>,
    /// An entry's hash is wrong. Reading ignores this, but a check reports it.
    pub stale_hash: bool,
    /// Values overlap, or an empty value's offset is out of range. Only a check reports this.
    pub is_untidy: bool,
}

/// Value offsets count from the start of `area`, and the list starts at `at`.
fn parse(area: &[u8], mut at: usize, parsed: &mut Parsed) -> Option<()> {
    let in_block = at > 0;
    let mut room = area.len();
    let mut lowest_value = area.len();
    let mut taken: Vec<std::ops::Range<usize>> = Vec::new();
    while area.get(at..at + END_MARK)? != [0; END_MARK] {
        let header: EntryHeader = decode(area.get(at..at + ENTRY_HEADER)?);
        let key = Key {
            prefix: header.prefix,
            rest: area.get(at + ENTRY_HEADER..)?.get(..header.name_len.into())?.to_vec(),
        };
        let ino = Ino(header.value_inode.get());
        let hash = header.hash.get();
        let held_by =
            (ino != Ino::NONE).then_some(Holder { ino, len: header.value_len.get(), hash });
        let offset = usize::from(header.value_offset);
        let len = header.value_len.get() as usize;
        let mut value = Vec::new();
        if held_by.is_none() && len > 0 {
            value = area.get(offset..)?.get(..len)?.to_vec();
            lowest_value = lowest_value.min(offset);
            let end = offset + len.next_multiple_of(4);
            parsed.is_untidy |= end > area.len()
                || taken.iter().any(|other| other.start < end && offset < other.end);
            taken.push(offset..end);
        }
        parsed.is_untidy |= offset > area.len() || held_by.is_some() && offset > 0;
        let xattr = Xattr { key, value, held_by };
        room = room.checked_sub(xattr.size())?;
        at += xattr.entry_size();
        // Only ACLs and the like have no name beyond their prefix.
        let nameless = xattr.key.prefix == 0 && xattr.key.rest.is_empty();
        if nameless || xattr.key.rest.contains(&0) || at + END_MARK > lowest_value {
            return None;
        }
        parsed.stale_hash |=
            (in_block || hash != 0) && hash != xattr.hash(false) && hash != xattr.hash(true);
        parsed.xattrs.push(xattr);
    }
    Some(())
}

fn parse_list(area: &[u8], at: usize) -> Parsed {
    let mut parsed = Parsed::default();
    if parse(area, at, &mut parsed).is_none() {
        parsed.flaw = Some("its list of extended attributes is malformed");
    }
    parsed
}

fn pack(area: &mut [u8], mut at: usize, xattrs: &[&Xattr]) {
    let mut values = area.len();
    for xattr in xattrs {
        values -= xattr.value.len().next_multiple_of(4);
        put(area, values, &xattr.value);
        let header = EntryHeader {
            name_len: xattr.key.rest.len() as u8,
            prefix: xattr.key.prefix,
            value_offset: U16::new(if xattr.value.is_empty() { 0 } else { values as u16 }),
            value_inode: xattr.held_by.map_or(0, |holder| holder.ino.0).into(),
            value_len: xattr.held_by.map_or(xattr.value.len() as u32, |holder| holder.len).into(),
            hash: xattr.hash(false).into(),
        };
        put(area, at, header.as_bytes());
        put(area, at + ENTRY_HEADER, &xattr.key.rest);
        at += xattr.entry_size();
    }
}

pub fn parse_in_inode(area: &[u8]) -> Parsed {
    area.strip_prefix(&MAGIC)
        .filter(|list| !list.is_empty())
        .map(|list| parse_list(list, 0))
        .unwrap_or_default()
}

pub fn room_in_inode(area: &[u8]) -> usize {
    area.len().saturating_sub(MAGIC.len() + END_MARK)
}

pub fn pack_in_inode(area: &mut [u8], xattrs: &[&Xattr]) {
    area.fill(0);
    if !xattrs.is_empty() {
        put(area, 0, &MAGIC);
        pack(&mut area[MAGIC.len()..], 0, xattrs);
    }
}

pub fn is_block(block: &[u8]) -> bool {
    block.starts_with(&MAGIC) && decode::<BlockHeader>(block).blocks == 1
}

pub fn parse_block(block: &[u8], at: Cluster, seed: Option<Crc>) -> Parsed {
    if !is_block(block) {
        return Parsed {
            flaw: Some("its extended attribute block has an invalid header"),
            ..Parsed::default()
        };
    }
    let mut parsed = parse_list(block, BLOCK_HEADER);
    if seed.is_some_and(|seed| {
        checksum(block, at, seed) != decode::<BlockHeader>(block).checksum.get()
    }) {
        parsed.flaw = Some("the checksum of its extended attributes is wrong");
    }
    parsed
}

pub fn space_in_block(block_size: usize) -> usize {
    block_size - BLOCK_HEADER - END_MARK
}

/// Encodes an attribute block. The caller completes it with [`set_references`].
pub fn pack_block(block_size: usize, xattrs: &mut [&Xattr]) -> Vec<u8> {
    xattrs.sort_by_key(|xattr| (xattr.key.prefix, xattr.key.rest.len(), &xattr.key.rest));
    let mut block = vec![0; block_size];

    let hash = xattrs.iter().fold(0u32, |hash, xattr| hash.rotate_left(16) ^ xattr.hash(false));
    let header = BlockHeader { magic: MAGIC, blocks: 1.into(), hash: hash.into(), ..decode(&[]) };
    put(&mut block, 0, header.as_bytes());
    pack(&mut block, BLOCK_HEADER, xattrs);
    block
}

/// The bytes that must be equal for two inodes to share one block.
pub fn content(block: &[u8]) -> &[u8] {
    &block[BLOCK_HEADER..]
}

/// How many inodes share the block.
pub fn references(block: &[u8]) -> u32 {
    decode::<BlockHeader>(block).references.get()
}

pub fn set_references(block: &mut [u8], count: u32, at: Cluster, seed: Option<Crc>) {
    put(block, REFERENCES, &count.to_le_bytes());
    if let Some(seed) = seed {
        let checksum = checksum(block, at, seed);
        put(block, CHECKSUM, &checksum.to_le_bytes());
    }
}

fn checksum(block: &[u8], at: Cluster, seed: Crc) -> u32 {
    seed.feed(&at.0.to_le_bytes()).feed_around(block, CHECKSUM, 4).0
}
