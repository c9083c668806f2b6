//! The entries of a directory, 32 bytes each.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, transmute};

use crate::allocator::Cluster;
pub use crate::formats::fat_shared::Slot;
pub use crate::formats::fat_shared::chain::Allocation;
use crate::formats::fat_shared::codec::{NodeEntry, RawEntry};
use crate::formats::fat_shared::node::Attributes;
use crate::formats::fat_shared::time::{Stamp, Zone};
use crate::fs::Timestamp;

/// A directory has at most 256 MiB.
pub const MAX_SLOTS: Slot = 1 << 23;
/// UTF-16 units in a name entry.
pub const NAME_PART: usize = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Type(pub u8);

impl Type {
    /// This entry and all after it are free.
    pub const END: Self = Self(0);
    /// The type that we give a free slot which must not end the directory.
    pub const FILLER: Self = Self::NAME.deleted();
    pub const BITMAP: Self = Self(0x81);
    pub const UPCASE: Self = Self(0x82);
    pub const LABEL: Self = Self(0x83);
    pub const FILE: Self = Self(0x85);
    pub const PADDING: Self = Self(0xa1);
    pub const STREAM: Self = Self(0xc0);
    pub const NAME: Self = Self(0xc1);

    const BENIGN: u8 = 0x20; // TypeImportance
    const SECONDARY: u8 = 0x40; // TypeCategory
    const IN_USE: u8 = 0x80; // InUse

    pub fn is_in_use(self) -> bool {
        self.0 & Self::IN_USE != 0
    }

    /// Whether it is in use, and belongs to the entry before it.
    pub fn is_secondary(self) -> bool {
        self.is_in_use() && self.0 & Self::SECONDARY != 0
    }

    /// Whether a driver that does not know the type may ignore it.
    pub fn is_benign(self) -> bool {
        self.0 & Self::BENIGN != 0
    }

    pub const fn deleted(self) -> Self {
        // Deleting 0x80, which is no valid type, must not make an end mark.
        Self(if self.0 == Self::IN_USE { Self::SECONDARY } else { self.0 & !Self::IN_USE })
    }
}

/// The flags of an entry that can own clusters.
pub const CAN_ALLOCATE: u8 = 1; // AllocationPossible
pub const NO_FAT_CHAIN: u8 = 1 << 1; // NoFatChain

/// Any entry, with the fields that the specification's templates give it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Entry {
    pub kind: Type, // EntryType
    /// SecondaryCount, GeneralSecondaryFlags or BitmapFlags, depending on the type.
    pub count_or_flags: u8,
    pub checksum: U16,     // SetChecksum
    pub primary_flags: u8, // GeneralPrimaryFlags
    pub custom: [u8; 15],  // CustomDefined
    pub first: U32,        // FirstCluster
    pub size: U64,         // DataLength
}

impl Entry {
    pub fn new(kind: Type) -> Self {
        Self { kind, ..Self::new_zeroed() }
    }

    /// The clusters of a benign entry, or of a secondary entry that we do not know.
    pub fn allocation(&self) -> Option<Allocation> {
        let flags = if self.kind.is_secondary() { self.count_or_flags } else { self.primary_flags };
        let allocation = Allocation { is_contiguous: flags & NO_FAT_CHAIN != 0, ..self.chained() };
        let can_own =
            flags & CAN_ALLOCATE != 0 && ![Type::NAME, Type::PADDING].contains(&self.kind);
        (can_own && allocation.size > 0).then_some(allocation)
    }

    /// The clusters of an Allocation Bitmap or Up-case Table entry.
    pub fn chained(&self) -> Allocation {
        let first = Cluster(self.first.get().into());
        Allocation { first, size: self.size.get(), is_contiguous: false }
    }

    pub fn bitmap(first: Cluster, size: u64) -> Self {
        Self { first: (first.0 as u32).into(), size: size.into(), ..Self::new(Type::BITMAP) }
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct UpcaseEntry {
    pub kind: Type,
    pub reserved: [u8; 3],
    pub checksum: U32, // TableChecksum
    pub more_reserved: [u8; 12],
    pub first: U32, // FirstCluster
    pub size: U64,  // DataLength
}

impl UpcaseEntry {
    pub fn describing(table: &[u8], first: Cluster) -> Entry {
        transmute!(Self {
            kind: Type::UPCASE,
            checksum: super::sum32(0, table).into(),
            first: (first.0 as u32).into(),
            size: (table.len() as u64).into(),
            ..Self::new_zeroed()
        })
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LabelEntry {
    pub kind: Type,
    pub len: u8, // CharacterCount
    /// The specification allows [`LabelEntry::MAX_LEN`]. exfat-utils also fills the rest.
    pub units: [U16; 15], // VolumeLabel
}

impl LabelEntry {
    pub const MAX_LEN: usize = 11;

    pub fn text(&self) -> String {
        let units = self.units.iter().take(self.len.into()).map(|unit| unit.get());
        String::from_utf16_lossy(&units.take_while(|unit| *unit != 0).collect::<Vec<_>>())
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct NameEntry {
    pub kind: Type,
    pub flags: u8,               // GeneralSecondaryFlags
    pub units: [U16; NAME_PART], // FileName
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct FileEntry {
    pub kind: Type,
    pub secondaries: u8, // SecondaryCount
    pub checksum: U16,   // SetChecksum
    pub attributes: U16, // FileAttributes
    pub reserved: U16,
    pub birth: Stamp,             // CreateTimestamp
    pub modified: Stamp,          // LastModifiedTimestamp
    pub accessed: Stamp,          // LastAccessedTimestamp
    pub birth_centis: u8,         // Create10msIncrement
    pub modified_centis: u8,      // LastModified10msIncrement
    pub birth_zone: UtcOffset,    // CreateUtcOffset
    pub modified_zone: UtcOffset, // LastModifiedUtcOffset
    pub accessed_zone: UtcOffset, // LastAccessedUtcOffset
    pub more_reserved: [u8; 7],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct StreamEntry {
    pub kind: Type,
    pub flags: u8, // GeneralSecondaryFlags
    pub reserved: u8,
    pub name_len: u8,   // NameLength
    pub name_hash: U16, // NameHash
    pub more_reserved: U16,
    /// The bytes past this were never written, and read as zeros.
    pub valid_size: U64, // ValidDataLength
    pub still_more_reserved: U32,
    pub first: U32, // FirstCluster
    pub size: U64,  // DataLength
}

/// Quarter hours ahead of UTC in seven signed bits, if the eighth is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct UtcOffset(u8);

impl UtcOffset {
    const UTC: Self = Self(0x80);

    /// Converts a stored time with this UTC offset. If the offset is not marked as valid, the time
    /// is read in the zone `unknown`.
    pub fn decode(self, stamp: Stamp, centis: u8, unknown: &Zone) -> Timestamp {
        if self.0 & Self::UTC.0 == 0 {
            return unknown.decode(stamp, centis);
        }
        let quarters = (self.0 << 1).cast_signed() >> 1;
        Zone::Fixed(i64::from(quarters) * 15 * 60).decode(stamp, centis)
    }
}

/// A time as it is stored. As Linux does, we write all in UTC.
#[derive(Clone, Copy)]
pub struct Time(Stamp, u8);

impl From<Timestamp> for Time {
    fn from(time: Timestamp) -> Self {
        let (stamp, centis) = Zone::Fixed(0).encode(time);
        Self(stamp, centis)
    }
}

/// The File and Stream Extension entries of a node, which hold everything but its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Head {
    pub file: FileEntry,
    pub stream: StreamEntry,
}

impl Head {
    pub fn new(attributes: Attributes, now: Time) -> Self {
        let mut head = Self::new_zeroed();
        head.file.kind = Type::FILE;
        head.set_attributes(attributes);
        (head.stream.kind, head.stream.flags) = (Type::STREAM, CAN_ALLOCATE);
        (head.file.birth, head.file.birth_centis) = (now.0, now.1);
        head.file.birth_zone = UtcOffset::UTC;
        head.set_modified(now);
        head.set_accessed(now);
        head
    }

    pub fn is_node(&self) -> bool {
        self.file.kind == Type::FILE && self.stream.kind == Type::STREAM
    }

    pub fn set_modified(&mut self, Time(stamp, centis): Time) {
        (self.file.modified, self.file.modified_centis) = (stamp, centis);
        self.file.modified_zone = UtcOffset::UTC;
    }

    pub fn set_accessed(&mut self, Time(stamp, _): Time) {
        (self.file.accessed, self.file.accessed_zone) = (stamp, UtcOffset::UTC);
    }

    pub fn allocation(&self) -> Allocation {
        Allocation {
            first: Cluster(if self.size() == 0 { 0 } else { self.stream.first.get().into() }),
            size: self.size(),
            is_contiguous: self.stream.flags & NO_FAT_CHAIN != 0,
        }
    }

    /// A directory's ValidDataLength follows its size. A file's does not grow.
    pub fn set_allocation(&mut self, Allocation { first, size, is_contiguous }: Allocation) {
        let valid = if self.is_dir() { size } else { self.valid_size().min(size) };
        let stream = &mut self.stream;
        (stream.valid_size, stream.size) = (valid.into(), size.into());
        stream.first.set(if size == 0 { 0 } else { first.0 as u32 });
        stream.flags = stream.flags & !NO_FAT_CHAIN | CAN_ALLOCATE;
        stream.flags |= if is_contiguous && size > 0 { NO_FAT_CHAIN } else { 0 };
    }
}

impl RawEntry for Entry {
    fn is_end(&self) -> bool {
        self.kind == Type::END
    }

    fn blanked(self, is_past_end: bool) -> Self {
        let kind = if is_past_end { Type::END } else { self.kind };
        if self.kind.is_in_use() { self } else { Self::new(kind) }
    }
}

impl NodeEntry for Head {
    fn attributes(&self) -> Attributes {
        Attributes::from_bits_retain(self.file.attributes.get() as u8)
    }

    fn set_attributes(&mut self, attributes: Attributes) {
        let reserved = self.file.attributes.get() & 0xff00;
        self.file.attributes.set(reserved | u16::from(attributes.bits()));
    }

    fn size(&self) -> u64 {
        self.stream.size.get()
    }

    fn valid_size(&self) -> u64 {
        self.stream.valid_size.get().min(self.size())
    }

    fn set_valid_size(&mut self, size: u64) {
        self.stream.valid_size.set(size);
    }
}
