//! Directory records. Each gives a name to one extent, a run of blocks.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::Both;
use super::time::ShortTime;

/// The identifier of a directory's first record, `.`.
pub const SELF: &[u8] = &[0];
/// The identifier of its second, `..`.
pub const PARENT: &[u8] = &[1];

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    pub struct Flags: u8 {
        const DIRECTORY = 1 << 1;
        /// A resource fork, which has the name of its file.
        const ASSOCIATED = 1 << 2;
        /// The next record holds more of this file.
        const CONTINUED = 1 << 7;
    }
}

#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    /// `LEN_DR`.
    pub len: u8,
    /// `Extended Attribute Record Length`.
    /// Blocks of extended attributes, which come before the data.
    attribute_blocks: u8,
    /// `Location of Extent`.
    extent: Both<U32>,
    /// `Data Length`.
    pub size: Both<U32>,
    pub recorded: ShortTime,
    flags: u8,
    /// `File Unit Size`.
    interleave_unit: u8,
    interleave_gap: u8,
    sequence: Both<U16>,
    /// `LEN_FI`.
    identifier_len: u8,
}

impl Header {
    pub fn has(&self, flag: Flags) -> bool {
        Flags::from_bits_retain(self.flags).contains(flag)
    }

    pub fn first_block(&self) -> u64 {
        u64::from(self.extent.get()) + u64::from(self.attribute_blocks)
    }

    pub fn is_interleaved(&self) -> bool {
        self.interleave_unit != 0 && self.interleave_gap != 0
    }
}

pub struct Record {
    pub header: Header,
    /// The identifier, padding to an even length, and the system use area.
    body: Vec<u8>,
}

impl Record {
    /// Reads the record at the start of `bytes`, which reach to the end of its sector.
    pub fn parse(bytes: &[u8]) -> Result<Self, &'static str> {
        let whole = bytes.first().and_then(|len| bytes.get(..usize::from(*len)));
        let whole = whole.ok_or("it runs past the end of its sector")?;
        let (header, body) = Header::read_from_prefix(whole).map_err(|_| "it is too short")?;
        if !(1..=body.len()).contains(&header.identifier_len.into()) {
            return Err("its name does not fit in it");
        }
        Ok(Self { header, body: body.to_vec() })
    }

    pub fn identifier(&self) -> &[u8] {
        &self.body[..self.header.identifier_len.into()]
    }

    pub fn system_use(&self) -> &[u8] {
        self.body.get(usize::from(self.header.identifier_len | 1)..).unwrap_or_default()
    }
}
