//! Volume descriptors, which follow each other from sector 16 of a session.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::record::Header;
use super::time::LongTime;
use super::{Both, from_joliet};
use crate::device::ByteOffset;

/// The first descriptor's sector. The sectors before it are left to boot code and partition tables.
pub const FIRST_SECTOR: u64 = 16;

/// The start of every descriptor, including those of UDF.
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Tag {
    kind: u8,
    standard: [u8; 5],
    version: u8,
}

/// A primary or supplementary descriptor: the top of one tree.
#[derive(Clone, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Tree {
    flags: u8,
    system: [u8; 32],
    /// `Volume Identifier`.
    label: [u8; 32],
    unused: [u8; 8],
    /// `Volume Space Size`.
    pub blocks: Both<U32>,
    /// `Escape Sequences`.
    escapes: [u8; 32],
    set_size: Both<U16>,
    sequence: Both<U16>,
    /// `Logical Block Size`.
    pub block_size: Both<U16>,
    path_tables: [u8; 24],
    pub root: Header,
    root_name: u8,
    credits: [u8; 623],
    pub created: LongTime,
    pub modified: LongTime,
}

#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct BootRecord {
    system: [u8; 32],
    name: [u8; 32],
    catalog: U32,
}

pub enum Descriptor<'a> {
    Primary(&'a Tree),
    Joliet(&'a Tree),
    /// The value is the sector of the boot catalog.
    ElTorito(u32),
    Udf,
    Other,
}

impl<'a> Descriptor<'a> {
    /// `None` for a sector that holds none.
    pub fn parse(sector: &'a [u8]) -> Option<Self> {
        let (tag, body) = Tag::ref_from_prefix(sector).ok()?;
        let tree = Tree::ref_from_prefix(body).ok()?.0;
        let boot = BootRecord::ref_from_prefix(body);
        let boot = boot.ok()?.0;
        Some(match (&tag.standard, tag.kind) {
            (b"CD001", 0) if boot.system.starts_with(b"EL TORITO") => {
                Self::ElTorito(boot.catalog.get())
            }
            (b"CD001", 1) => Self::Primary(tree),
            (b"CD001", 2) if matches!(tree.escapes, [b'%', b'/', b'@' | b'C' | b'E', ..]) => {
                Self::Joliet(tree)
            }
            (b"NSR02" | b"NSR03", _) => Self::Udf,
            (b"CD001" | b"BEA01" | b"TEA01", _) => Self::Other,
            _ => return None,
        })
    }
}

impl Tree {
    pub fn byte_of(&self, block: u64) -> ByteOffset {
        block * u64::from(self.block_size.get())
    }

    pub fn size(&self) -> u64 {
        self.byte_of(self.blocks.get().into())
    }

    pub fn root_start(&self) -> ByteOffset {
        self.byte_of(self.root.first_block())
    }

    pub fn label(&self) -> Vec<u8> {
        self.label.split(|byte| *byte == 0).next().unwrap_or_default().trim_ascii_end().to_vec()
    }

    /// `None` if the label fills its field, and so may be cut short.
    pub fn joliet_label(&self) -> Option<Vec<u8>> {
        let label = from_joliet(&self.label).trim_ascii_end().to_vec();
        (matches!(self.label, [.., 0, 0 | b' ']) && !label.is_empty()).then_some(label)
    }

    /// The time of the last write, if that is recorded.
    pub fn written(&self) -> Option<&LongTime> {
        [&self.modified, &self.created].into_iter().find(|time| time.decode().is_some())
    }
}
