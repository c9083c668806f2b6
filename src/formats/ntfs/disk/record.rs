//! The records of the master file table (MFT), and the update sequence that guards them.

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32, U64};

use super::attribute::Attribute;
use super::{Parsed, read_at, slice_at};

/// The update sequence has one entry for this many bytes, whatever the sector size.
const STRIDE: usize = 512;
const END_OF_ATTRIBUTES: [u8; 4] = [0xff; 4];

/// The index of a record in the MFT.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RecordNumber(pub u64);

impl RecordNumber {
    pub const MFT: Self = Self(0);
    pub const LOG_FILE: Self = Self(2);
    pub const VOLUME: Self = Self(3);
    pub const ROOT: Self = Self(5);
    pub const BITMAP: Self = Self(6);
    pub const UPCASE: Self = Self(10);
    /// The records before this one are the volume's own files.
    pub const FIRST_USER: Self = Self(16);
}

/// A record's number, and the sequence number that the record had when the reference was made.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Reference(U64);

impl Reference {
    pub fn number(self) -> RecordNumber {
        RecordNumber(self.0.get() & ((1 << 48) - 1))
    }

    pub fn sequence(self) -> u16 {
        (self.0.get() >> 48) as u16
    }

    /// Whether the record still holds the same file. Freeing a record adds one to its sequence
    /// number, which skips 0. A reference with sequence number 0 matches any.
    pub fn matches(self, header: &RecordHeader) -> bool {
        let own = self.sequence();
        let when_freed = own.wrapping_add(1).max(1);
        let found = header.sequence_number.get();
        own == 0 || own == found || !header.is_in_use() && when_freed == found
    }
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct RecordHeader {
    _magic_and_update_sequence: [u8; 8],
    _lsn: U64,
    pub sequence_number: U16,
    _link_count: U16,
    attrs_offset: U16,
    flags: U16,
    bytes_in_use: U32,
    _bytes_allocated: U32,
    pub base_mft_record: Reference,
}

impl RecordHeader {
    pub fn is_in_use(&self) -> bool {
        self.flags.get() & 1 != 0
    }

    pub fn is_directory(&self) -> bool {
        self.flags.get() & 2 != 0
    }

    /// Whether the record holds further attributes of another record's file.
    pub fn is_extension(&self) -> bool {
        self.base_mft_record.0.get() != 0
    }
}

pub struct Record {
    pub header: RecordHeader,
    bytes: Vec<u8>,
}

impl Record {
    pub fn parse(mut bytes: Vec<u8>) -> Parsed<Self> {
        if !bytes.starts_with(b"FILE") {
            return Err("it lacks the FILE signature");
        }
        apply_fixups(&mut bytes)?;
        let header: RecordHeader = read_at(&bytes, 0).ok_or("it is too short")?;
        bytes.truncate(header.bytes_in_use.get() as usize);
        Ok(Self { header, bytes })
    }

    /// The attributes, of which the first that is malformed is the last.
    pub fn attributes(&self) -> impl Iterator<Item = Parsed<Attribute<'_>>> {
        let mut next = Some(usize::from(self.header.attrs_offset.get()));
        std::iter::from_fn(move || {
            let at = next.take()?;
            let rest = self.bytes.get(at..).unwrap_or_default();
            if rest.starts_with(&END_OF_ATTRIBUTES) {
                return None;
            }
            let parsed = Attribute::parse(rest).ok_or("an attribute does not fit its record");
            next = parsed.as_ref().ok().map(|attribute| at + attribute.length);
            Some(parsed)
        })
    }
}

/// Puts back the last two bytes of each 512, which hold the update sequence number on disk.
pub fn apply_fixups(bytes: &mut [u8]) -> Parsed<()> {
    const MALFORMED: &str = "its update sequence array is malformed";
    let [usa_ofs, usa_count] = read_at::<[U16; 2]>(bytes, 4).ok_or(MALFORMED)?.map(usize::from);
    let first_stride = bytes.get(..STRIDE - 2).unwrap_or_default();
    if usa_count != bytes.len() / STRIDE + 1
        || slice_at(first_stride, usa_ofs, 2 * usa_count).is_none()
    {
        return Err(MALFORMED);
    }
    for index in 1..usa_count {
        let tail = index * STRIDE - 2;
        if bytes[tail..tail + 2] != bytes[usa_ofs..usa_ofs + 2] {
            return Err("it was only partly written (its update sequence numbers differ)");
        }
        let saved = usa_ofs + 2 * index;
        bytes.copy_within(saved..saved + 2, tail);
    }
    Ok(())
}
