//! The descriptors of the volume as a whole. Each declares only the fields that a reader needs.

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32};

use super::{LongAd, ShortAd, Tag};

pub const TAG_PRIMARY: u16 = 1;
pub const TAG_ANCHOR: u16 = 2;
pub const TAG_POINTER: u16 = 3;
pub const TAG_PARTITION: u16 = 5;
pub const TAG_LOGICAL_VOLUME: u16 = 6;
pub const TAG_TERMINATOR: u16 = 8;
pub const TAG_INTEGRITY: u16 = 9;
pub const TAG_FILE_SET: u16 = 256;
pub const TAG_SPACE_BITMAP: u16 = 264;

/// The entity identifier, 1/7.4.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Regid {
    _flags: u8,
    pub identifier: [u8; 23],
    /// The start of the identifier suffix, in binary-coded decimal.
    pub udf_revision: U16,
    _suffix: [u8; 6],
}

/// The Anchor Volume Descriptor Pointer, 3/10.2.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Anchor {
    _tag: Tag,
    pub main_sequence: ShortAd,
    pub reserve_sequence: ShortAd,
}

/// The start of each descriptor of a volume descriptor sequence.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct SequenceHeader {
    _tag: Tag,
    /// Of two descriptors of one thing, the one with the higher number prevails.
    pub sequence_number: U32,
}

/// The Primary Volume Descriptor, 3/10.1.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Primary {
    _header: SequenceHeader,
    _up_to_72: [u8; 52],
    pub volume_set_identifier: [u8; 128],
}

/// The Partition Descriptor, 3/10.5.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct PartitionDescriptor {
    _header: SequenceHeader,
    _partition_flags: U16,
    pub partition_number: U16,
    _partition_contents: Regid,
    _unallocated_space_table: ShortAd,
    pub unallocated_space_bitmap: ShortAd,
    _up_to_188: [u8; 116],
    pub partition_starting_location: U32,
    pub partition_length: U32,
}

/// The Logical Volume Descriptor, 3/10.6. The partition maps follow.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct LogicalVolume {
    _header: SequenceHeader,
    _descriptor_character_set: [u8; 64],
    pub logical_volume_identifier: [u8; 128],
    pub logical_block_size: U32,
    pub domain_identifier: Regid,
    pub file_set_descriptor: LongAd,
    _map_table_length: U32,
    pub number_of_partition_maps: U32,
    _implementation: [u8; 160],
    pub integrity_sequence: ShortAd,
}

/// A type 2 partition map, UDF 2.2.8 to 2.2.10.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Type2Map {
    _type_and_length: [u8; 4],
    pub partition_type_identifier: Regid,
    _volume_sequence_number: U16,
    pub partition_number: U16,
    /// A [`SparableMap`], or the locations of the metadata file and of its mirror.
    pub details: [u8; 24],
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct SparableMap {
    pub packet_length: U16,
    pub number_of_sparing_tables: u8,
    _reserved: u8,
    _size_of_each_sparing_table: U32,
    pub locations_of_sparing_tables: [U32; 4],
}

/// The Sparing Table, UDF 2.2.12. Pairs of an original and a mapped location follow.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct SparingTable {
    _tag: Tag,
    pub sparing_identifier: Regid,
    pub reallocation_table_length: U16,
    _reserved: U16,
    pub sequence_number: U32,
}

/// The Logical Volume Integrity Descriptor, 3/10.10. The free space table follows.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Integrity {
    _tag: Tag,
    _recording_date_and_time: [u8; 12],
    /// 0 while the volume is open for writing, and 1 once it is closed.
    pub integrity_type: U32,
    pub next_integrity_extent: ShortAd,
    _logical_volume_contents_use: [u8; 32],
    pub number_of_partitions: U32,
    _length_of_implementation_use: U32,
}

/// The File Set Descriptor, 4/14.1.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct FileSet {
    _up_to_400: [u8; 400],
    pub root_directory_icb: LongAd,
}

/// The Space Bitmap Descriptor, 4/14.12. The bitmap follows, in which a set bit is a free block.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct SpaceBitmap {
    _tag: Tag,
    pub number_of_bits: U32,
    _number_of_bytes: U32,
}
