//! Directory entries. A file has one for every 8 or 16 of its blocks.

use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::geometry::{Block, Dialect, LOGICAL_EXTENT};

/// The unit of a file's length.
const RECORD: u64 = 128;
/// The byte with which a formatted disk is filled.
pub const UNUSED: u8 = 0xe5;
/// 1977-12-31, the day before day 1, in days since 1970.
const EPOCH_DAY: i64 = 2921;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Entry {
    status: u8,
    /// The top bit of each letter is an attribute.
    stem: [u8; 8],
    extension: [u8; 3],
    /// `EX`.
    extent_low: u8,
    /// `S1`.
    last_record_bytes: u8,
    /// `S2`.
    extent_high: u8,
    /// `RC`: the number of records in the last logical extent.
    records: u8,
    /// `AL`.
    blocks: [u8; 16],
}

/// Every fourth entry may hold the times of the three before it.
#[derive(FromBytes)]
#[repr(C)]
struct Stamps {
    status: u8,
    slots: [Slot; 3],
    unused: u8,
}

#[derive(FromBytes)]
#[repr(C)]
struct Slot {
    created_or_read: Stamp,
    modified: Stamp,
    password_mode: [u8; 2],
}

#[derive(FromBytes)]
#[repr(C)]
struct Stamp {
    day: U16,
    /// The hour and the minute, each as two decimal digits.
    clock: [u8; 2],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    File {
        user: u8,
    },
    Label,
    Stamps,
    /// Free, or a password.
    Nothing,
    Invalid,
}

fn letters(field: &[u8]) -> Vec<u8> {
    field.iter().map(|byte| byte & 0x7f).collect::<Vec<_>>().trim_ascii_end().to_vec()
}

impl Entry {
    pub fn role(&self, dialect: Dialect) -> Role {
        let is_printable = |byte: &u8| matches!(byte & 0x7f, b' '..=b'~');
        let has_name = self.stem.iter().chain(&self.extension).all(is_printable)
            && !letters(&self.stem).is_empty();
        match self.status {
            UNUSED => Role::Nothing,
            0x20 => Role::Label,
            0x21 => Role::Stamps,
            16..32 if dialect == Dialect::Plus => Role::Nothing,
            user @ 0..32 if has_name => Role::File { user },
            _ if self.as_bytes().iter().all(|byte| *byte == 0) => Role::Nothing,
            _ => Role::Invalid,
        }
    }

    /// The stem and the extension, without padding and attributes.
    pub fn name(&self) -> [Vec<u8>; 2] {
        [letters(&self.stem), letters(&self.extension)]
    }

    pub fn is_read_only(&self) -> bool {
        self.extension[0] & 0x80 != 0
    }

    /// The number of the last logical extent that it holds.
    pub fn extent(&self) -> u64 {
        u64::from(self.extent_high & 0x3f) << 5 | u64::from(self.extent_low & 0x1f)
    }

    /// The size of the file, if this is its last entry.
    pub fn file_size(&self, dialect: Dialect) -> u64 {
        let records = u64::from(self.records).min(LOGICAL_EXTENT / RECORD);
        let unused = match u64::from(self.last_record_bytes) {
            bytes if records == 0 || bytes == 0 || bytes >= RECORD => 0,
            bytes if dialect == Dialect::Isx => bytes,
            bytes => RECORD - bytes,
        };
        self.extent() * LOGICAL_EXTENT + records * RECORD - unused
    }

    /// Its block with this index. `None` is a hole.
    pub fn block(&self, index: usize, is_wide: bool) -> Option<Block> {
        let number = match is_wide {
            true => u16::from_le_bytes(*self.blocks.as_chunks().0.get(index)?),
            false => u16::from(*self.blocks.get(index)?),
        };
        (number != 0).then_some(Block(number.into()))
    }

    /// The modification time in one slot of a time stamp entry, as local seconds since 1970.
    pub fn modified(&self, slot: usize) -> Option<i64> {
        let stamps: Stamps = zerocopy::transmute!(*self);
        let Stamp { day, clock } = &stamps.slots.get(slot)?.modified;
        let [hour, minute] =
            clock.map(|digits| i64::from(digits >> 4) * 10 + i64::from(digits & 15));
        let minutes = ((EPOCH_DAY + i64::from(day.get())) * 24 + hour) * 60 + minute;
        (day.get() != 0 && hour < 24 && minute < 60).then_some(minutes * 60)
    }
}
