//! The fields of the boot sector and of the FSInfo sector.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, big_endian};

use super::width::Width;
use crate::device::SECTOR;

/// Where FAT32 keeps the copy of its boot sector, by convention.
pub const BACKUP_SECTOR: u16 = 6;
pub const INFO_SECTOR: u16 = 1;
pub const NO_LABEL: [u8; 11] = *b"NO NAME    ";

/// The BIOS parameter block, which starts every boot sector.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Parameters {
    pub jump: [u8; 3],         // BS_jmpBoot
    pub oem: [u8; 8],          // BS_OEMName
    pub sector_size: U16,      // BPB_BytsPerSec
    pub cluster_sectors: u8,   // BPB_SecPerClus
    pub reserved_sectors: U16, // BPB_RsvdSecCnt
    pub copies: u8,            // BPB_NumFATs
    pub root_slots: U16,       // BPB_RootEntCnt
    pub sectors_16: U16,       // BPB_TotSec16
    pub media: u8,             // BPB_Media
    pub table_sectors_16: U16, // BPB_FATSz16
    pub track_sectors: U16,    // BPB_SecPerTrk
    pub heads: U16,            // BPB_NumHeads
    pub hidden_sectors: U32,   // BPB_HiddSec
    pub sectors_32: U32,       // BPB_TotSec32
}

impl Parameters {
    /// The size of the volume goes in the short field if it can.
    pub fn set_sectors(&mut self, sectors: u32, width: Width) {
        let short = u16::try_from(sectors).ok().filter(|_| width != Width::Fat32);
        self.sectors_16.set(short.unwrap_or(0));
        self.sectors_32.set(if short.is_some() { 0 } else { sectors });
    }
}

/// The start of an X68000 boot sector from Hudson Soft's formatter.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct HudsonParameters {
    pub branch: [u8; 2],
    oem: [u8; 16],
    sector_size: big_endian::U16,
    cluster_sectors: u8,
    copies: u8,
    reserved_sectors: big_endian::U16,
    root_slots: big_endian::U16,
    sectors: big_endian::U16,
    media: u8,
    table_sectors: u8,
}

impl From<HudsonParameters> for Parameters {
    fn from(hudson: HudsonParameters) -> Self {
        Self {
            sector_size: hudson.sector_size.get().into(),
            cluster_sectors: hudson.cluster_sectors,
            reserved_sectors: hudson.reserved_sectors.get().into(),
            copies: hudson.copies,
            root_slots: hudson.root_slots.get().into(),
            sectors_16: hudson.sectors.get().into(),
            media: hudson.media,
            table_sectors_16: u16::from(hudson.table_sectors).into(),
            ..Self::new_zeroed()
        }
    }
}

/// The fields that follow the parameters on FAT32.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Parameters32 {
    pub table_sectors: U32, // BPB_FATSz32
    pub mirroring: U16,     // BPB_ExtFlags
    pub version: U16,       // BPB_FSVer
    pub root: U32,          // BPB_RootClus
    pub info_sector: U16,   // BPB_FSInfo
    pub backup_sector: U16, // BPB_BkBootSec
    pub reserved: [u8; 12], // BPB_Reserved
}

/// The extended boot record, which follows all parameters if `signature` says so.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Identity {
    pub drive: u8,          // BS_DrvNum
    pub state: u8,          // BS_Reserved1
    pub signature: u8,      // BS_BootSig
    pub serial: U32,        // BS_VolID
    pub label: [u8; 11],    // BS_VolLab
    pub type_name: [u8; 8], // BS_FilSysType
}

impl Identity {
    /// The bit of `state` that says that the volume is in use.
    pub const DIRTY: u8 = 1;
    pub const WITH_SERIAL: u8 = 0x28;
    pub const WITH_LABEL: u8 = 0x29;
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct FsInfo {
    lead: [u8; 4],      // FSI_LeadSig
    unused: [u8; 480],  // FSI_Reserved1
    middle: [u8; 4],    // FSI_StrucSig
    pub free: U32,      // FSI_Free_Count
    pub next_free: U32, // FSI_Nxt_Free
    reserved: [u8; 12], // FSI_Reserved2
    trail: [u8; 4],     // FSI_TrailSig
}

impl FsInfo {
    pub const UNKNOWN: u32 = u32::MAX;

    pub fn new(free: u32, next_free: u32) -> Self {
        Self {
            lead: *b"RRaA",
            unused: [0; 480],
            middle: *b"rrAa",
            free: free.into(),
            next_free: next_free.into(),
            reserved: [0; 12],
            trail: [0, 0, 0x55, 0xaa],
        }
    }

    pub fn starts(bytes: &[u8]) -> bool {
        Self::read_from_prefix(bytes).is_ok_and(|(info, _)| info.is_valid())
    }

    pub fn is_valid(&self) -> bool {
        let good = Self::new(0, 0);
        (self.lead, self.middle, self.trail) == (good.lead, good.middle, good.trail)
    }
}

/// Where the parameters of all widths end.
pub const BASE: usize = size_of::<Parameters>();

pub fn field<T: FromBytes + IntoBytes>(sector: &[u8; SECTOR], at: usize) -> T {
    let mut value = T::new_zeroed();
    value.as_mut_bytes().copy_from_slice(&sector[at..][..size_of::<T>()]);
    value
}
