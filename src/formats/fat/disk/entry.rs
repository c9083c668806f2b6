//! The 32-byte slots of a directory: short entries, and the parts of long names before them.

use std::mem::offset_of;
use std::ops::Range;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, transmute};

use super::width::Width;
use crate::allocator::Cluster;
use crate::formats::fat_shared::codec::{NodeEntry, RawEntry};
use crate::formats::fat_shared::node::Attributes;
use crate::formats::fat_shared::rename::is_temporary_name;
use crate::formats::fat_shared::time::Stamp;
pub use crate::formats::fat_shared::{SLOT, Slot};
use crate::fs::ShortCase;

/// The most slots that we give a directory, which is the format's limit.
pub const MAX_SLOTS: Slot = 65536;
/// The most slots that we read in a directory that another driver let grow past the limit.
pub const MAX_READ_SLOTS: Slot = 1 << 23;
/// First bytes that mark a slot as the end of its directory, and as deleted.
pub const END: u8 = 0;
pub const DELETED: u8 = 0xe5;
/// Stands for a first byte of 0xe5, which would mean "deleted".
pub const ESCAPED_E5: u8 = 0x05;
pub const MAX_LONG_SLOTS: Slot = 20;
const UNITS_PER_SLOT: usize = 13;
/// The offsets of the UTF-16 units in a long-name slot: LDIR_Name1, LDIR_Name2 and LDIR_Name3.
const UNIT_OFFSETS: [usize; UNITS_PER_SLOT] = [1, 3, 5, 7, 9, 14, 16, 18, 20, 22, 24, 28, 30];
const LAST_PART: u8 = 0x40; // LAST_LONG_ENTRY

/// Eight bytes of base and three of extension, padded with spaces.
pub type ShortName = [u8; 11];

pub const DOT: ShortName = *b".          ";
pub const DOT_DOT: ShortName = *b"..         ";

/// A short entry. A long-name slot has LDIR_Ord in `name[0]`, LDIR_Attr in `attributes`, LDIR_Type
/// in `case`, LDIR_Chksum in `birth_centis` and LDIR_FstClusLO in `first_low`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Entry {
    pub name: ShortName,  // DIR_Name
    pub attributes: u8,   // DIR_Attr
    pub case: u8,         // DIR_NTRes
    pub birth_centis: u8, // DIR_CrtTimeTenth
    pub birth: Stamp,     // DIR_CrtTime and DIR_CrtDate
    pub access_date: U16, // DIR_LstAccDate
    first_high: U16,      // DIR_FstClusHI
    pub modified: Stamp,  // DIR_WrtTime and DIR_WrtDate
    first_low: U16,       // DIR_FstClusLO
    pub size: U32,        // DIR_FileSize
}

impl Entry {
    pub const LABEL: u8 = 0x08; // ATTR_VOLUME_ID
    pub const DIRECTORY: u8 = 0x10; // ATTR_DIRECTORY
    pub const ARCHIVE: u8 = 0x20; // ATTR_ARCHIVE
    const LONG: u8 = 0x0f; // ATTR_LONG_NAME
    /// Bits of `case`.
    pub const LOWER_BASE: u8 = 0x08;
    pub const LOWER_EXTENSION: u8 = 0x10;

    /// An empty, nameless entry, with all its times set to `now`.
    pub fn new(attributes: u8, (now, birth_centis): (Stamp, u8)) -> Self {
        let birth = now;
        let access_date = now.date;
        let modified = now;
        Self { attributes, birth_centis, birth, access_date, modified, ..Self::new_zeroed() }
    }

    pub fn is_free(&self) -> bool {
        matches!(self.name[0], END | DELETED)
    }

    pub fn is_long(&self) -> bool {
        !self.is_free() && self.attributes & 0x3f == Self::LONG
    }

    pub fn is_label(&self) -> bool {
        !self.is_free() && !self.is_long() && self.attributes & Self::LABEL != 0
    }

    pub fn is_dot(&self) -> bool {
        self.name == DOT || self.name == DOT_DOT
    }

    /// Whether this is the short entry of a file or subdirectory.
    pub fn is_node(&self) -> bool {
        !self.is_free() && self.attributes & Self::LABEL == 0 && !self.is_dot()
    }

    /// Whether it has the temporary name that an exchange uses.
    pub fn is_temporary(&self) -> bool {
        is_temporary_name(&self.name[..8], &self.name[8..])
    }

    pub fn is_program(&self) -> bool {
        [b"EXE", b"COM", b"BAT"].iter().any(|extension| self.name.ends_with(*extension))
    }

    /// With the flags that make its short name show in this case.
    pub fn shown_in(self, case: ShortCase) -> Self {
        let flags = Self::LOWER_BASE | Self::LOWER_EXTENSION;
        match case {
            ShortCase::AsStored => self,
            ShortCase::Lower => Self { case: self.case | flags, ..self },
            ShortCase::Upper => Self { case: self.case & !flags, ..self },
        }
    }

    /// Before FAT32 the high word belongs to OS/2's extended attributes.
    pub fn first(&self, width: Width) -> Cluster {
        let high = if width == Width::Fat32 { self.first_high.get() } else { 0 };
        Cluster(u64::from(high) << 16 | u64::from(self.first_low.get()))
    }

    pub fn set_first(&mut self, width: Width, first: Cluster) {
        self.first_low.set(first.0 as u16);
        if width == Width::Fat32 {
            self.first_high.set((first.0 >> 16) as u16);
        }
    }

    /// The X68000 keeps up to ten more bytes of the base name where later systems keep times.
    pub fn name_continuation(&self) -> &[u8] {
        let field = &self.as_bytes()[offset_of!(Self, case)..offset_of!(Self, modified)];
        &field[..field.iter().position(|byte| *byte <= b' ').unwrap_or(field.len())]
    }

    /// This node under the name of `other`.
    pub fn named_as(self, other: &Self) -> Self {
        self.named(other.name, other.case)
    }

    pub fn named(self, name: ShortName, case: u8) -> Self {
        let flags = Self::LOWER_BASE | Self::LOWER_EXTENSION;
        Self { name, case: self.case & !flags | case & flags, ..self }
    }

    /// The `.` or `..` entry of the directory that this entry describes.
    pub fn dot(self, name: ShortName, width: Width, target: Cluster) -> Self {
        let attributes = Self::DIRECTORY;
        let zero = U16::ZERO;
        let mut dot = Self { name, attributes, case: 0, first_high: zero, size: U32::ZERO, ..self };
        dot.set_first(width, target);
        dot
    }

    /// Whether a slot in use looks like something that a driver wrote.
    pub fn is_well_formed(&self) -> bool {
        if self.is_long() {
            return *self == self.tidied_long();
        }
        let text = self.name.strip_prefix(&[ESCAPED_E5]).unwrap_or(&self.name);
        self.attributes < 0x40 && text.iter().all(|byte| *byte >= b' ')
    }

    /// The part of a name that a long-name slot holds.
    pub fn long_units(&self) -> [u16; UNITS_PER_SLOT] {
        let bytes = self.as_bytes();
        UNIT_OFFSETS.map(|at| u16::from_le_bytes([bytes[at], bytes[at + 1]]))
    }

    /// A long-name slot with the fields that must be zero cleared.
    pub fn tidied_long(self) -> Self {
        Self { attributes: Self::LONG, case: 0, first_low: U16::ZERO, ..self }
    }
}

impl RawEntry for Entry {
    fn is_end(&self) -> bool {
        self.name[0] == END
    }

    fn blanked(self, _is_past_end: bool) -> Self {
        let mut blank = Self::new_zeroed();
        blank.name[0] = self.name[0];
        if self.is_free() { blank } else { self }
    }
}

impl NodeEntry for Entry {
    fn attributes(&self) -> Attributes {
        Attributes::from_bits_retain(self.attributes)
    }

    fn set_attributes(&mut self, attributes: Attributes) {
        self.attributes = attributes.bits();
    }

    fn size(&self) -> u64 {
        self.size.get().into()
    }
}

pub fn checksum(name: &ShortName) -> u8 {
    name.iter().fold(0, |sum: u8, byte| sum.rotate_right(1).wrapping_add(*byte))
}

/// How many slots a name takes whose long form has `units` UTF-16 units.
pub fn slots_for(units: usize) -> Slot {
    units.div_ceil(UNITS_PER_SLOT) as Slot + 1
}

/// The slots of one name in their order on disk: those of `long`, if any, then `entry`.
pub fn encode(long: &[u16], entry: Entry) -> Vec<Entry> {
    let parts = long.chunks(UNITS_PER_SLOT).enumerate().rev().map(|(index, part)| {
        let mut bytes = [0; SLOT as usize];
        let is_last = (index + 1) * UNITS_PER_SLOT >= long.len();
        bytes[0] = (index as u8 + 1) | if is_last { LAST_PART } else { 0 };
        let padded = part.iter().copied().chain([0]).chain(std::iter::repeat(0xffff));
        for (at, unit) in UNIT_OFFSETS.into_iter().zip(padded) {
            bytes[at..at + 2].copy_from_slice(&unit.to_le_bytes());
        }
        Entry { attributes: Entry::LONG, birth_centis: checksum(&entry.name), ..transmute!(bytes) }
    });
    parts.chain([entry]).collect()
}

/// Puts long names together from the slots of a directory, fed in order.
#[derive(Default)]
pub struct Assembler {
    units: Vec<u16>,
    /// The number of the last part seen, or 0 if no name is under way.
    part: u8,
    checksum: u8,
}

impl Assembler {
    /// For the short entry of a node, returns all its slots and its long name, which may be empty.
    pub fn feed(&mut self, slot: Slot, entry: &Entry) -> Option<(Range<Slot>, &[u16])> {
        let previous = std::mem::take(&mut self.part);
        if entry.is_long() {
            self.add_part(previous, entry);
        }
        if !entry.is_node() {
            return None;
        }
        if previous != 1 || self.checksum != checksum(&entry.name) {
            return Some((slot..slot + 1, &[]));
        }
        // Some makers leave out the NUL before the padding.
        let len = self
            .units
            .iter()
            .position(|unit| matches!(unit, 0 | 0xffff))
            .unwrap_or(self.units.len());
        Some((slot + 1 - slots_for(self.units.len())..slot + 1, &self.units[..len]))
    }

    fn add_part(&mut self, previous: u8, entry: &Entry) {
        let part = entry.name[0] & !LAST_PART;
        if !(1..=MAX_LONG_SLOTS).contains(&part.into()) {
            return;
        }
        if entry.name[0] & LAST_PART != 0 {
            self.units.resize(usize::from(part) * UNITS_PER_SLOT, 0);
            self.checksum = entry.birth_centis;
        } else if part + 1 != previous || self.checksum != entry.birth_centis {
            return;
        }
        let start = usize::from(part - 1) * UNITS_PER_SLOT;
        self.units[start..][..UNITS_PER_SLOT].copy_from_slice(&entry.long_units());
        self.part = part;
    }
}
