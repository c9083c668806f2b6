//! The descriptors of files and directories.

use jiff::civil::DateTime;
use jiff::tz::Offset;
use zerocopy::FromBytes;
use zerocopy::little_endian::{I16, U16, U32, U64};

use super::{LongAd, Tag, parse};
use crate::fs::{Kind, Timestamp};

pub const TAG_FILE_IDENTIFIER: u16 = 257;
pub const TAG_ALLOCATION_EXTENT: u16 = 258;
pub const TAG_INDIRECT_ENTRY: u16 = 259;
pub const TAG_FILE_ENTRY: u16 = 261;
pub const TAG_EXTENDED_FILE_ENTRY: u16 = 266;

/// The timestamp, 1/7.3.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Time {
    type_and_time_zone: I16,
    year: I16,
    month: i8,
    day: i8,
    hour: i8,
    minute: i8,
    second: i8,
    /// Centiseconds, hundreds of microseconds, and microseconds.
    fractions: [u8; 3],
}

impl Time {
    /// `None` if the date is impossible. A time without a zone is taken as UTC, as Linux does.
    pub fn decode(&self) -> Option<Timestamp> {
        const LOCAL_TIME: i16 = 1;
        const NO_ZONE: i16 = -2047;
        let Self { type_and_time_zone, year, month, day, hour, minute, second, fractions } = *self;
        let minutes_east = match type_and_time_zone.get() << 4 >> 4 {
            zone if zone != NO_ZONE && type_and_time_zone.get() >> 12 == LOCAL_TIME => zone,
            _ => 0,
        };
        let civil = DateTime::new(year.get(), month, day, hour, minute, second, 0).ok()?;
        let secs = Offset::UTC.to_timestamp(civil).ok()?.as_second() - i64::from(minutes_east) * 60;
        let micros = fractions.iter().fold(0, |sum, part| sum * 100 + u32::from(*part));
        let is_valid = fractions.iter().all(|part| *part < 100);
        Some(Timestamp { secs, nanos: if is_valid { micros * 1000 } else { 0 } })
    }
}

/// The start of a File Entry, 4/14.9, and of an Extended File Entry, 4/14.17, with the ICB tag.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct EntryHeader {
    tag: Tag,
    _prior_recorded_number_of_direct_entries: U32,
    pub strategy_type: U16,
    _strategy_parameter_and_limit: [u8; 5],
    pub file_type: u8,
    _parent_icb_location: [u8; 6],
    flags: U16,
    pub uid: U32,
    pub gid: U32,
    permissions: U32,
    pub file_link_count: U16,
    _record_format: [u8; 6],
    pub information_length: U64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Allocation {
    Short,
    Long,
    Extended,
    /// The data lies in the place of the allocation descriptors.
    Embedded,
}

impl EntryHeader {
    pub fn kind(&self) -> Option<Kind> {
        Some(match self.file_type {
            4 => Kind::Directory,
            // 0 is unspecified, and 249 is a real-time file, as on a video disc.
            0 | 5 | 249 => Kind::File,
            6 => Kind::BlockDevice,
            7 => Kind::CharDevice,
            9 => Kind::Fifo,
            10 => Kind::Socket,
            12 => Kind::Symlink,
            _ => return None,
        })
    }

    pub fn allocation(&self) -> Option<Allocation> {
        use Allocation::{Embedded, Extended, Long, Short};
        [Short, Long, Extended, Embedded].get(usize::from(self.flags.get() & 7)).copied()
    }

    /// The low twelve bits of `st_mode`. UDF has five bits for each class of user, not three.
    pub fn mode(&self) -> u16 {
        let class = |index: u32| (self.permissions.get() >> (5 * index) & 7) << (3 * index);
        let flag = |bit: u16, mode: u16| if self.flags.get() >> bit & 1 == 1 { mode } else { 0 };
        (class(0) | class(1) | class(2)) as u16
            | flag(6, 0o4000)
            | flag(7, 0o2000)
            | flag(8, 0o1000)
    }
}

/// The fields of both kinds of file entry.
#[derive(Clone)]
pub struct FileEntry {
    pub header: EntryHeader,
    pub logical_blocks_recorded: u64,
    pub access_time: Time,
    pub modification_time: Time,
    pub attribute_time: Time,
    pub creation_time: Option<Time>,
    pub extended_attributes: Vec<u8>,
    pub allocation_descriptors: Vec<u8>,
}

impl FileEntry {
    /// `None` if the entry's lengths do not fit in its block.
    pub fn parse(block: &[u8]) -> Option<Self> {
        let header: EntryHeader = parse(block, 0)?;
        let is_extended = header.tag.tag_identifier.get() == TAG_EXTENDED_FILE_ENTRY;
        let at = |plain: usize, extended: usize| if is_extended { extended } else { plain };
        let [attributes_len, descriptors_len]: [U32; 2] = parse(block, at(168, 208))?;
        let (attributes, rest) =
            block[at(176, 216)..].split_at_checked(attributes_len.get() as usize)?;
        Some(Self {
            header,
            logical_blocks_recorded: parse::<U64>(block, at(64, 72))?.get(),
            access_time: parse(block, at(72, 80))?,
            modification_time: parse(block, at(84, 92))?,
            attribute_time: parse(block, at(96, 116))?,
            creation_time: parse(block, 104).filter(|_| is_extended),
            extended_attributes: attributes.to_vec(),
            allocation_descriptors: rest.get(..descriptors_len.get() as usize)?.to_vec(),
        })
    }

    /// The number in the Device Specification attribute, 4/14.10.7.
    pub fn device_number(&self) -> Option<u32> {
        const HEADER_DESCRIPTOR: usize = 24;
        const DEVICE_SPECIFICATION: u32 = 12;
        let mut rest = self.extended_attributes.get(HEADER_DESCRIPTOR..)?;
        loop {
            let [attribute_type, _, length, _, major, minor]: [U32; 6] = parse(rest, 0)?;
            if attribute_type.get() == DEVICE_SPECIFICATION {
                return Some(libc::makedev(major.get() & 0xfff, minor.get() & 0xf_ffff) as u32);
            }
            rest = rest.get(length.get().max(12) as usize..)?;
        }
    }
}

/// The File Identifier Descriptor, 4/14.4. The implementation use and the name follow.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct FileIdentifier {
    _tag: Tag,
    _file_version_number: U16,
    pub file_characteristics: u8,
    pub length_of_file_identifier: u8,
    pub icb: LongAd,
    pub length_of_implementation_use: U16,
}

impl FileIdentifier {
    pub const HIDDEN: u8 = 1;
    pub const DIRECTORY: u8 = 2;
    pub const DELETED: u8 = 4;
    pub const PARENT: u8 = 8;

    pub fn is(&self, characteristic: u8) -> bool {
        self.file_characteristics & characteristic != 0
    }
}
