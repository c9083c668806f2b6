//! Where the parts of a volume lie, as its boot sector says.

use std::ops::Range;

use zerocopy::little_endian::{U16, U32};

use super::entry::{Entry, SLOT};
use super::parameters::{BASE, Parameters, Parameters32, field};
use super::width::Width;
use crate::allocator::{Cluster, Run};
use crate::device::{ByteOffset, SECTOR};
pub use crate::formats::fat_shared::FIRST_CLUSTER;
use crate::formats::fat_shared::codec::Layout;
use crate::formats::fat_shared::table::Packing;

pub const SECTOR_SIZES: [u64; 7] = [512, 1024, 2048, 4096, 8192, 16384, 32768];

/// The places of the parts of a volume. Sizes are in bytes.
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

    pub fn copy_start(&self, copy: u8) -> ByteOffset {
        self.table_start + u64::from(copy) * self.table_size
    }

    pub fn root_start(&self) -> ByteOffset {
        self.copy_start(self.copies)
    }

    /// The cluster number that a `..` entry holds for `parent`.
    pub fn parent_link(&self, parent: Cluster) -> Cluster {
        if parent == self.root { Cluster(0) } else { parent }
    }

    /// How many clusters a table of this size could list at `width`.
    pub fn capacity(&self, width: Width) -> u64 {
        (self.table_size * 8 / width.bits()).saturating_sub(FIRST_CLUSTER.0)
    }

    /// Whether the volume has more clusters than its FAT has entries. Linux ignores them,
    /// and fsck.fat refuses the volume.
    pub fn outgrows_table(&self) -> bool {
        (self.size - self.data_start) / self.cluster_size > self.capacity(self.width)
    }

    pub fn parse(sector: &[u8; SECTOR]) -> Result<Self, &'static str> {
        let base: Parameters = field(sector, 0);
        let long: Parameters32 = field(sector, BASE);
        let sector_size = u64::from(base.sector_size.get());
        let reserved = u64::from(base.reserved_sectors.get());
        let require = |holds: bool, fault| if holds { Ok(()) } else { Err(fault) };
        require(
            SECTOR_SIZES.contains(&sector_size),
            "the sector size (BPB_BytsPerSec) is invalid",
        )?;
        // FreeDOS and DR-DOS write 0 for 256.
        let cluster_sectors = match base.cluster_sectors {
            0 if sector_size == SECTOR as u64 => 256,
            sectors => u64::from(sectors),
        };
        require(cluster_sectors.is_power_of_two(), "the cluster size (BPB_SecPerClus) is invalid")?;
        require(reserved > 0 && base.copies > 0, "BPB_RsvdSecCnt or BPB_NumFATs is 0")?;
        let bootable = is_for_pc(sector);
        require(matches!(base.media, 0xf0 | 0xf8..) || bootable, "the media byte is unknown")?;

        let either = |short: U16, long: U32| match short.get() {
            0 => u64::from(long.get()) * sector_size,
            sectors => u64::from(sectors) * sector_size,
        };
        let size = either(base.sectors_16, base.sectors_32);
        let table_size = either(base.table_sectors_16, long.table_sectors);
        let cluster_size = cluster_sectors * sector_size;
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
        require(clusters.len > 0, "its sizes leave no space for clusters")?;
        // A table that is far too large shows that the 0 is damage.
        require(
            cluster_sectors < 256 || listed < 16 * count,
            "the cluster size (BPB_SecPerClus) is invalid",
        )?;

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

/// Whether a boot sector starts with an x86 jump and ends with the PC's signature.
pub fn is_for_pc(sector: &[u8; SECTOR]) -> bool {
    matches!(sector[0], 0xeb | 0xe9) && sector.ends_with(&[0x55, 0xaa])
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
        self.data_start
    }

    fn packing(&self) -> Packing {
        self.width.packing()
    }

    fn table_bytes(&self, copy: u8) -> Range<ByteOffset> {
        self.copy_start(copy)..self.copy_start(copy) + self.table_size
    }
}
