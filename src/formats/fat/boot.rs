//! The boot sector and the FSInfo sector, and the geometry that follows from them.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::entry::SLOT;
use super::table::Width;
use crate::allocator::{Cluster, Run};
use crate::device::{ByteOffset, Device, SECTOR};
use crate::error::{Error, Result};
use crate::fs::Match;

pub const FIRST_CLUSTER: Cluster = Cluster(2);
/// Where FAT32 keeps the copy of its boot sector, by convention.
pub const BACKUP_SECTOR: u16 = 6;
pub const INFO_SECTOR: u16 = 1;
pub const NO_LABEL: [u8; 11] = *b"NO NAME    ";
/// The floppies of DOS 1, which have no parameters: media byte, sectors, sectors a cluster, root
/// entries, sectors a FAT.
const BARE_FLOPPIES: [(u8, u16, u8, u16, u16); 4] =
    [(0xfe, 320, 1, 64, 1), (0xfc, 360, 1, 64, 2), (0xff, 640, 2, 112, 1), (0xfd, 720, 2, 112, 2)];
const SECTOR_SIZES: [u64; 7] = [512, 1024, 2048, 4096, 8192, 16384, 32768];

/// The BIOS parameter block, which starts every boot sector.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Parameters {
    pub jump: [u8; 3],
    pub oem: [u8; 8],
    pub sector_size: U16,
    pub cluster_sectors: u8,
    pub reserved_sectors: U16,
    pub copies: u8,
    pub root_slots: U16,
    pub sectors_16: U16,
    pub media: u8,
    pub table_sectors_16: U16,
    pub track_sectors: U16,
    pub heads: U16,
    pub hidden_sectors: U32,
    pub sectors_32: U32,
}

/// What follows the parameters on FAT32.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Parameters32 {
    pub table_sectors: U32,
    pub mirroring: U16,
    pub version: U16,
    pub root: U32,
    pub info_sector: U16,
    pub backup_sector: U16,
    pub reserved: [u8; 12],
}

/// What follows all parameters, if `signature` says so.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Identity {
    pub drive: u8,
    pub state: u8,
    pub signature: u8,
    pub serial: U32,
    pub label: [u8; 11],
    pub type_name: [u8; 8],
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
    lead: [u8; 4],
    unused: [u8; 480],
    middle: [u8; 4],
    pub free: U32,
    pub next_free: U32,
    reserved: [u8; 12],
    trail: [u8; 4],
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

    pub fn is_valid(&self) -> bool {
        let good = Self::new(0, 0);
        (self.lead, self.middle, self.trail) == (good.lead, good.middle, good.trail)
    }
}

/// Where everything is. Sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub width: Width,
    pub sector_size: u64,
    pub cluster_size: u64,
    pub size: u64,
    pub media: u8,
    pub table_start: ByteOffset,
    pub table_size: u64,
    pub copies: u8,
    /// The one copy of the FAT that is in use, if they are not mirrored.
    pub active: Option<u8>,
    /// The root directory's first cluster, or [`Geometry::FIXED_ROOT`].
    pub root: Cluster,
    pub root_slots: u32,
    pub data_start: ByteOffset,
    pub clusters: Run,
    pub info_at: Option<ByteOffset>,
    pub backup_at: Option<ByteOffset>,
}

impl Geometry {
    /// Stands for the root directory of FAT12 and FAT16, which lies before the clusters.
    pub const FIXED_ROOT: Cluster = Cluster(0);

    pub fn offset(&self, cluster: Cluster) -> ByteOffset {
        self.data_start + (cluster - FIRST_CLUSTER) * self.cluster_size
    }

    /// The cluster that holds `at`, or the first if `at` lies before it.
    pub fn cluster_at(&self, at: ByteOffset) -> Cluster {
        FIRST_CLUSTER + at.saturating_sub(self.data_start) / self.cluster_size
    }

    pub fn clusters_for(&self, bytes: u64) -> u64 {
        bytes.div_ceil(self.cluster_size)
    }

    pub fn copy_start(&self, copy: u8) -> ByteOffset {
        self.table_start + u64::from(copy) * self.table_size
    }

    pub fn root_start(&self) -> ByteOffset {
        self.copy_start(self.copies)
    }

    /// Where the last cluster ends.
    pub fn end(&self) -> ByteOffset {
        self.offset(self.clusters.end())
    }

    pub fn unit_size(&self) -> u64 {
        self.cluster_size.min(4096)
    }

    /// What a `..` entry holds for `parent`.
    pub fn parent_link(&self, parent: Cluster) -> Cluster {
        if parent == self.root { Cluster(0) } else { parent }
    }

    /// Such a floppy is known by its size, and by the media byte that starts its FAT.
    fn of_bare_floppy(device: &dyn Device) -> Option<Self> {
        let mut head = [0; 3];
        device.read_at(SECTOR as u64, &mut head).ok()?;
        let &(media, sectors, cluster_sectors, root_slots, table_sectors) =
            BARE_FLOPPIES.iter().find(|floppy| {
                head == [floppy.0, 0xff, 0xff]
                    && device.size() == u64::from(floppy.1) * SECTOR as u64
            })?;
        let base = Parameters {
            sector_size: (SECTOR as u16).into(),
            cluster_sectors,
            reserved_sectors: 1.into(),
            copies: 2,
            root_slots: root_slots.into(),
            sectors_16: sectors.into(),
            media,
            table_sectors_16: table_sectors.into(),
            ..Parameters::new_zeroed()
        };
        let mut sector = [0; SECTOR];
        sector[..BASE].copy_from_slice(base.as_bytes());
        Self::parse(&sector).ok()
    }

    fn parse(sector: &[u8; SECTOR]) -> Result<Self, &'static str> {
        let (base, long): (Parameters, Parameters32) = (field(sector, 0), field(sector, BASE));
        let sector_size = u64::from(base.sector_size.get());
        let reserved = u64::from(base.reserved_sectors.get());
        let require = |holds: bool, fault| if holds { Ok(()) } else { Err(fault) };
        require(SECTOR_SIZES.contains(&sector_size), "the sector size is impossible")?;
        require(base.cluster_sectors.is_power_of_two(), "the cluster size is impossible")?;
        require(reserved > 0 && base.copies > 0, "it leaves no room for itself or a FAT")?;
        let bootable = matches!(base.jump[0], 0xeb | 0xe9) && sector.ends_with(&[0x55, 0xaa]);
        require(matches!(base.media, 0xf0 | 0xf8..) || bootable, "the media byte is unknown")?;

        let either = |short: U16, long: U32| match short.get() {
            0 => u64::from(long.get()) * sector_size,
            sectors => u64::from(sectors) * sector_size,
        };
        let size = either(base.sectors_16, base.sectors_32);
        let table_size = either(base.table_sectors_16, long.table_sectors);
        let cluster_size = u64::from(base.cluster_sectors) * sector_size;
        let root_size = (u64::from(base.root_slots.get()) * SLOT).next_multiple_of(sector_size);
        let data_start = reserved * sector_size + u64::from(base.copies) * table_size + root_size;
        let count = size.saturating_sub(data_start) / cluster_size;
        // As in Linux, the layout of the boot sector makes a volume FAT32, whatever its size.
        let width = match base.table_sectors_16.get() {
            0 => Width::Fat32,
            _ if count <= Width::Fat12.max_clusters() => Width::Fat12,
            // Windows draws the line two clusters later.
            _ if count <= 4086 && table_size < count * 2 => Width::Fat12,
            _ => Width::Fat16,
        };
        let listed = (table_size * 8 / width.bits()).saturating_sub(FIRST_CLUSTER.0);
        let clusters = Run::new(FIRST_CLUSTER, count.min(listed).min(width.max_clusters()));
        require(clusters.len > 0, "it leaves no room for clusters")?;

        let mut geometry = Self {
            width,
            sector_size,
            cluster_size,
            size,
            media: base.media,
            table_start: reserved * sector_size,
            table_size,
            copies: base.copies,
            active: None,
            root: Self::FIXED_ROOT,
            root_slots: base.root_slots.get().into(),
            data_start,
            clusters,
            info_at: None,
            backup_at: None,
        };
        if width != Width::Fat32 {
            return require(root_size > 0, "it has no root directory").map(|()| geometry);
        }
        let place = |sector: U16| {
            let sector = u64::from(sector.get());
            (1..reserved).contains(&sector).then_some(sector * sector_size)
        };
        let mirroring = long.mirroring.get();
        geometry.active = Some(mirroring as u8 & 0x0f)
            .filter(|copy| mirroring & 0x80 != 0 && *copy < base.copies);
        geometry.root = Cluster(long.root.get().into());
        geometry.backup_at = place(long.backup_sector);
        geometry.info_at = place(long.info_sector).filter(|at| Some(*at) != geometry.backup_at);
        require(clusters.contains(geometry.root), "the root directory is outside the volume")?;
        Ok(geometry)
    }
}

const BASE: usize = size_of::<Parameters>();

fn field<T: FromBytes + IntoBytes>(sector: &[u8; SECTOR], at: usize) -> T {
    let mut value = T::new_zeroed();
    value.as_mut_bytes().copy_from_slice(&sector[at..][..size_of::<T>()]);
    value
}

#[derive(Clone)]
pub struct Boot {
    pub sector: [u8; SECTOR],
    pub geometry: Geometry,
    pub source: Match,
}

impl Boot {
    /// Reads the boot sector, or its backup if only that makes sense.
    pub fn read(device: &dyn Device) -> Result<Self> {
        let fits = |boot: &Self| boot.geometry.end() <= device.size();
        let primary = Self::read_at(device, 0, Match::Primary);
        if primary.as_ref().is_ok_and(fits) {
            return primary;
        }
        Self::backup(device).filter(|backup| primary.is_err() || fits(backup)).map_or(primary, Ok)
    }

    /// A backup that describes another volume than this sector does. One of the two is wrong.
    pub fn rival(&self, device: &dyn Device) -> Option<Self> {
        let plausible = |backup: &Self| backup.geometry.end() <= device.size();
        self.geometry
            .backup_at
            .and_then(|_| Self::backup(device))
            .filter(|backup| backup.geometry != self.geometry && plausible(backup))
    }

    fn backup(device: &dyn Device) -> Option<Self> {
        SECTOR_SIZES.iter().find_map(|sector_size| {
            let at = u64::from(BACKUP_SECTOR) * sector_size;
            let boot = Self::read_at(device, at, Match::Backup).ok()?;
            (boot.geometry.backup_at == Some(at)).then_some(boot)
        })
    }

    fn read_at(device: &dyn Device, at: ByteOffset, source: Match) -> Result<Self> {
        let damage = |fault| Error::damage("the boot sector", fault);
        if at + SECTOR as u64 > device.size() {
            return Err(damage("the image is too short to hold one"));
        }
        let mut sector = [0; SECTOR];
        device.read_at(at, &mut sector).map_err(|e| Error::io("cannot read the boot sector", e))?;
        let guess = |fault| {
            Geometry::of_bare_floppy(device).filter(|_| at == 0).ok_or_else(|| damage(fault))
        };
        Ok(Self { geometry: Geometry::parse(&sector).or_else(guess)?, sector, source })
    }

    /// This sector with its references to FSInfo and the backup put right, if one of them is lost
    /// although the usual sector holds what it should.
    pub fn with_references(&self, device: &dyn Device) -> Option<[u8; SECTOR]> {
        let geometry = &self.geometry;
        let usual = |number: u16| {
            let (at, mut sector) = (u64::from(number) * geometry.sector_size, [0; SECTOR]);
            let unclaimed = ![geometry.info_at, geometry.backup_at].contains(&Some(at));
            let reserved = geometry.width == Width::Fat32 && at < geometry.table_start;
            (unclaimed && reserved && device.read_at(at, &mut sector).is_ok()).then_some(sector)
        };
        let mut long: Parameters32 = field(&self.sector, BASE);
        if geometry.info_at.is_none()
            && usual(INFO_SECTOR).is_some_and(|sector| field::<FsInfo>(&sector, 0).is_valid())
        {
            long.info_sector.set(INFO_SECTOR);
        }
        if geometry.backup_at.is_none()
            && usual(BACKUP_SECTOR).is_some_and(|sector| Geometry::parse(&sector).is_ok())
        {
            long.backup_sector.set(BACKUP_SECTOR);
        }
        let mut sector = self.sector;
        sector[BASE..][..size_of::<Parameters32>()].copy_from_slice(long.as_bytes());
        (sector != self.sector).then_some(sector)
    }

    pub fn identity_at(&self) -> usize {
        BASE + if self.geometry.width == Width::Fat32 { size_of::<Parameters32>() } else { 0 }
    }

    pub fn state_at(&self) -> usize {
        self.identity_at() + std::mem::offset_of!(Identity, state)
    }

    /// Absent on old floppies, which have boot code in its place.
    pub fn identity(&self) -> Option<Identity> {
        Some(field::<Identity>(&self.sector, self.identity_at()))
            .filter(|found| matches!(found.signature, Identity::WITH_SERIAL | Identity::WITH_LABEL))
    }

    /// The byte of the dirty flag, if there is one.
    pub fn state(&self) -> Option<u8> {
        let present = self.geometry.width == Width::Fat32 || self.identity().is_some();
        present.then(|| self.sector[self.state_at()])
    }

    pub fn is_dirty(&self) -> bool {
        self.state().is_some_and(|state| state & Identity::DIRTY != 0)
    }
}
