//! Making a new table.

use uuid::{Uuid, uuid};

use super::gpt::{self, Gpt};
pub use super::mbr::BOOT_CODE;
use super::mbr::{self, Mbr, PRIMARIES};
use super::model::cannot_write;
use super::{Scheme, Sectors};
use crate::device::{ByteOffset, Device};
use crate::error::Result;

pub(super) const GPT_ENTRIES: usize = 128;
/// The longest name of a GPT partition, in UTF-16 units.
pub const NAME_UNITS: usize = 36;

/// The type of a partition, in each scheme that has one for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Type(Option<u8>, Option<Uuid>);

/// The types that have names.
#[rustfmt::skip]
pub const TYPES: &[(&str, Type)] = &[
    ("linux", Type::LINUX),
    ("efi", Type(Some(0xef), Some(uuid!("C12A7328-F81F-11D2-BA4B-00A0C93EC93B")))),
    ("basic-data", Type::BASIC_DATA),
    ("swap", Type::SWAP),
    ("home", Type(Some(0x83), Some(uuid!("933AC7E1-2EB4-4F13-B844-0E14E2AEF915")))),
    ("raid", Type(Some(0xfd), Some(uuid!("A19D880F-05FC-4D3B-A006-743F0F84911E")))),
    ("lvm", Type(Some(0x8e), Some(uuid!("E6D6D379-F507-44C2-A23C-238F2A3DF928")))),
    ("xbootldr", Type(Some(0xea), Some(uuid!("BC13C2FF-59E6-4262-A352-B275FD6F7172")))),
    ("bios-boot", Type(None, Some(uuid!("21686148-6449-6E6F-744E-656564454649")))),
];

impl Type {
    pub const LINUX: Self = Self(Some(0x83), Some(uuid!("0FC63DAF-8483-4772-8E79-3D69D8477DE4")));

    pub const SWAP: Self = Self(Some(0x82), Some(uuid!("0657FD6D-A4AB-43C4-84E5-0933C84B4F4F")));

    /// The type that Windows mounts. GPT has one type for that, and MBR a byte for each format.
    pub const BASIC_DATA: Self =
        Self(Some(0x07), Some(uuid!("EBD0A0A2-B9E5-4433-87C0-68B6B72699C7")));

    /// The type of a volume whose format has this byte in an MBR.
    pub fn usual(byte: u8) -> Self {
        if Self::LINUX.0 == Some(byte) { Self::LINUX } else { Self(Some(byte), Self::BASIC_DATA.1) }
    }

    /// `None` for the bytes that mark an entry as empty, extended or protective.
    pub fn from_byte(byte: u8) -> Option<Self> {
        (byte != 0 && byte != mbr::PROTECTIVE && !mbr::is_extended(byte))
            .then_some(Self(Some(byte), None))
    }

    /// `None` for the GUID that marks an entry as empty.
    pub fn from_guid(guid: Uuid) -> Option<Self> {
        (!guid.is_nil()).then_some(Self(None, Some(guid)))
    }

    pub fn suits(self, scheme: Scheme) -> bool {
        match scheme {
            Scheme::Mbr => self.0.is_some(),
            Scheme::Gpt => self.1.is_some(),
        }
    }

    pub fn byte(self) -> Option<u8> {
        self.0
    }

    pub fn guid(self) -> Option<Uuid> {
        self.1
    }
}

impl Scheme {
    /// How many bytes a new table takes at the start of a disk, and how many at its end.
    pub fn margins(self, sector_size: u64) -> (u64, u64) {
        match self {
            Self::Mbr => (sector_size, 0),
            Self::Gpt => {
                (sector_size + gpt::table_bytes(sector_size), gpt::table_bytes(sector_size))
            }
        }
    }

    /// How many of `count` new partitions come before the logical ones.
    pub fn primaries(self, count: usize) -> usize {
        if self == Self::Mbr && count > PRIMARIES { PRIMARIES - 1 } else { count }
    }

    /// The most partitions in a new table. For MBR it is the most that fdisk shows.
    pub fn most_partitions(self) -> usize {
        match self {
            Self::Mbr => 59,
            Self::Gpt => GPT_ENTRIES,
        }
    }

    /// The highest offset at which a partition can end.
    pub fn reach(self, sector_size: u64) -> ByteOffset {
        match self {
            Self::Mbr => sector_size << 32,
            Self::Gpt => i64::MAX as u64,
        }
    }
}

pub struct NewPartition {
    /// Counted from 1. A logical partition gets its number from its order instead.
    pub number: usize,
    pub start: ByteOffset,
    pub size: u64,
    pub kind: Type,
    pub is_bootable: bool,
    /// GPT only, like the name.
    pub id: Uuid,
    pub name: String,
    pub attributes: u64,
}

impl NewPartition {
    pub fn end(&self) -> ByteOffset {
        self.start.saturating_add(self.size)
    }

    pub(super) fn span(&self, sector_size: u64) -> Sectors {
        self.start / sector_size..self.end() / sector_size
    }
}

pub struct NewDisk<'a> {
    pub scheme: Scheme,
    pub sector_size: u64,
    /// The disk's id. An MBR stores only its first 32 bits.
    pub id: Uuid,
    pub boot_code: &'a [u8],
    /// Where a GPT's primary entries start, which is usually at the third sector.
    pub entries_start: ByteOffset,
    /// These must be whole sectors, must not overlap, and must lie within the margins. Each logical
    /// partition starts at least a sector after the end of those before it.
    pub partitions: &'a [NewPartition],
}

impl NewDisk<'_> {
    /// Writes the table to a device that holds none.
    pub fn write(&self, device: &dyn Device) -> Result<()> {
        let written = match self.scheme {
            Scheme::Mbr => Mbr::create(self, device),
            Scheme::Gpt => Gpt::create(self, device),
        };
        written.map_err(cannot_write)
    }
}
