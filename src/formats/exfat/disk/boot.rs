//! The boot region, its backup, and the geometry that they describe.

use std::io::ErrorKind;
use std::ops::Range;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::entry::Entry;
use super::sum32;
use crate::allocator::{Cluster, Run};
use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};
pub use crate::formats::fat_shared::FIRST_CLUSTER;
use crate::formats::fat_shared::chain::Link;
use crate::formats::fat_shared::codec::Layout;
use crate::formats::fat_shared::table::Packing;
use crate::fs::Match;

const PACKING: Packing = Packing { bits: 32, mask: u32::MAX };
/// FatEntry[0], which holds the media type, and FatEntry[1].
pub const TABLE_HEADER: [u8; 8] = [0xf8, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff];
pub const MAX_CLUSTERS: u64 = 0xffff_fff5;
pub const MAX_CLUSTER_SIZE: u64 = 32 << 20;
/// The sectors of a boot region. The last holds the checksum of the others.
pub const REGION_SECTORS: u64 = 12;
pub const SECTOR_SIZES: [u64; 4] = [512, 1024, 2048, 4096];

pub fn encode_link(link: Link) -> [u8; 4] {
    PACKING.encode(link).to_le_bytes()
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct BootSector {
    pub jump: [u8; 3], // JumpBoot
    pub name: [u8; 8], // FileSystemName
    /// This covers FAT's BIOS parameter block, so that no FAT driver accepts the volume.
    pub must_be_zero: [u8; 53], // MustBeZero
    pub partition_start: U64, // PartitionOffset
    pub sectors: U64,  // VolumeLength
    pub table_start: U32, // FatOffset
    pub table_sectors: U32, // FatLength
    pub heap_start: U32, // ClusterHeapOffset
    pub clusters: U32, // ClusterCount
    pub root: U32,     // FirstClusterOfRootDirectory
    pub serial: U32,   // VolumeSerialNumber
    pub minor_version: u8, // FileSystemRevision
    pub major_version: u8,
    pub flags: U16,         // VolumeFlags
    pub sector_shift: u8,   // BytesPerSectorShift
    pub cluster_shift: u8,  // SectorsPerClusterShift
    pub tables: u8,         // NumberOfFats
    pub drive: u8,          // DriveSelect
    pub percent_in_use: u8, // PercentInUse
    pub reserved: [u8; 7],
    pub code: [u8; 390],    // BootCode
    pub signature: [u8; 2], // BootSignature
}

impl BootSector {
    pub const JUMP: [u8; 3] = [0xeb, 0x76, 0x90];
    pub const NAME: [u8; 8] = *b"EXFAT   ";
    pub const SIGNATURE: [u8; 2] = [0x55, 0xaa];

    pub const SECOND_TABLE_ACTIVE: u16 = 1; // ActiveFat
    pub const DIRTY: u16 = 1 << 1; // VolumeDirty
    /// ClearToZero, which a driver must clear before any change.
    pub const CLEAR_TO_ZERO: u16 = 1 << 3;

    pub fn has(&self, flag: u16) -> bool {
        self.flags.get() & flag != 0
    }

    /// `None` unless the fields describe a volume.
    fn geometry(&self) -> Option<Geometry> {
        let sector_size = 1u64.checked_shl(self.sector_shift.into())?;
        let is_ours = self.name == Self::NAME && self.must_be_zero == [0; 53];
        if !is_ours || !SECTOR_SIZES.contains(&sector_size) || self.cluster_shift > 16 {
            return None;
        }
        let bytes = |sectors: U32| u64::from(sectors.get()) * sector_size;
        let table_size = bytes(self.table_sectors);
        let tables = u64::from(self.tables);
        let second = tables == 2 && self.has(Self::SECOND_TABLE_ACTIVE);
        let geometry = Geometry {
            sector_size,
            cluster_size: sector_size << self.cluster_shift,
            size: self.sectors.get().checked_mul(sector_size)?,
            table_start: bytes(self.table_start) + if second { table_size } else { 0 },
            table_size,
            heap_start: bytes(self.heap_start),
            clusters: Run::new(FIRST_CLUSTER, self.clusters.get().into()),
            root: Cluster(self.root.get().into()),
            active: second.into(),
        };
        let is_sound = geometry.cluster_size <= MAX_CLUSTER_SIZE
            && (1..=2).contains(&tables)
            && bytes(self.table_start) >= 2 * REGION_SECTORS * sector_size
            && bytes(self.table_start) + tables * table_size <= geometry.heap_start
            && geometry.clusters.len <= MAX_CLUSTERS
            && geometry.clusters.end().0 * 4 <= table_size
            && geometry.end() <= geometry.size
            && geometry.clusters.contains(geometry.root);
        is_sound.then_some(geometry)
    }
}

/// Sizes and positions are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub sector_size: u64,
    pub cluster_size: u64,
    pub size: u64,
    /// The start of the active FAT.
    pub table_start: ByteOffset,
    pub table_size: u64,
    pub heap_start: ByteOffset,
    pub clusters: Run,
    pub root: Cluster,
    /// Which FAT and bitmap are in use: 0, or 1 on a TexFAT volume.
    pub active: u8,
}

impl Layout for Geometry {
    type RawEntry = Entry;

    fn cluster_size(&self) -> u64 {
        self.cluster_size
    }

    fn clusters(&self) -> Run {
        self.clusters
    }

    fn heap_start(&self) -> ByteOffset {
        self.heap_start
    }

    fn packing(&self) -> Packing {
        PACKING
    }

    fn table_bytes(&self, _copy: u8) -> Range<ByteOffset> {
        self.table_start..self.table_start + self.table_size
    }
}

impl Geometry {
    pub fn bitmap_size(&self) -> u64 {
        self.clusters.len.div_ceil(8)
    }

    pub fn region_size(&self) -> u64 {
        REGION_SECTORS * self.sector_size
    }
}

/// The boot region from which the geometry was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Main,
    Backup,
    /// Neither has the right checksum, but one has plausible fields.
    Unverified,
}

#[derive(Clone)]
pub struct Boot {
    pub sector: BootSector,
    pub geometry: Geometry,
    pub source: Source,
    /// The whole region, as it was read.
    region: Vec<u8>,
}

impl Boot {
    /// Reads the main boot region, or the backup if the main one is damaged or unreadable.
    pub fn read(device: &dyn Device) -> Result<Self> {
        let main = Self::read_at(device, 0, Source::Main);
        if let Ok(Some(main)) = &main
            && main.is_verified()
        {
            return Ok(main.clone());
        }
        let backup = SECTOR_SIZES.into_iter().find_map(|size| {
            let boot = Self::read_at(device, REGION_SECTORS * size, Source::Backup);
            boot.ok().flatten().filter(|boot| boot.geometry.sector_size == size)
        });
        let boot = match backup {
            Some(backup) if backup.is_verified() => Some(backup),
            _ => main?.or(backup).map(|boot| Self { source: Source::Unverified, ..boot }),
        };
        boot.ok_or_else(|| Error::Unsupported("this is not an exFAT volume".into()))
    }

    /// `None` if there is no exFAT boot sector at `at`.
    fn read_at(device: &dyn Device, at: ByteOffset, source: Source) -> Result<Option<Self>> {
        let read = |bytes: &mut [u8]| match device.read_at(at, bytes) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
            read => read.map(|()| true).map_err(|e| Error::io("cannot read the boot region", e)),
        };
        let mut sector = BootSector::new_zeroed();
        let is_present = read(sector.as_mut_bytes())?;
        let Some(geometry) = sector.geometry().filter(|_| is_present) else { return Ok(None) };
        let mut region = vec![0; geometry.region_size() as usize];
        Ok(read(&mut region)?.then_some(Self { sector, geometry, source, region }))
    }

    pub fn probe(device: &dyn Device) -> Option<Match> {
        let boot = Self::read(device).ok()?;
        Some(if boot.source == Source::Main { Match::Primary } else { Match::Backup })
    }

    fn is_verified(&self) -> bool {
        self.sector.signature == BootSector::SIGNATURE && self.to_region() == self.region
    }

    /// The region with the present `sector`, and its checksum.
    pub fn to_region(&self) -> Vec<u8> {
        with_checksum(&self.sector, self.region.clone())
    }

    /// Whether the backup region is readable and sound, and describes the same volume.
    pub fn has_backup(&self, device: &dyn Device) -> bool {
        let backup = Self::read_at(device, self.geometry.region_size(), Source::Backup);
        backup.ok().flatten().is_some_and(|backup| {
            let geometry = Geometry { active: 0, table_start: 0, ..backup.geometry };
            backup.is_verified()
                && geometry == Geometry { active: 0, table_start: 0, ..self.geometry }
        })
    }
}

/// Puts `sector` at the start of a region, and the checksum at its end.
pub fn with_checksum(sector: &BootSector, mut region: Vec<u8>) -> Vec<u8> {
    use std::mem::offset_of;
    const FLAGS: usize = offset_of!(BootSector, flags);
    const PERCENT: usize = offset_of!(BootSector, percent_in_use);
    region[..size_of::<BootSector>()].copy_from_slice(sector.as_bytes());
    let covered = region.len() - region.len() / REGION_SECTORS as usize;
    // The two fields that change with use are left out.
    let parts = [0..FLAGS, FLAGS + 2..PERCENT, PERCENT + 1..covered];
    let sum = parts.into_iter().fold(0, |sum, part| sum32(sum, &region[part]));
    region[covered..].as_chunks_mut().0.fill(sum.to_le_bytes());
    region
}
