//! The boot sector, and the geometry that it gives.

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U64};

use super::read_at;
use crate::device::{ByteOffset, Device, SECTOR};
use crate::fs::Match;

const MAX_CLUSTER: u64 = 2 << 20;

#[derive(FromBytes)]
#[repr(C)]
struct BootSector {
    _jump: [u8; 3],
    oem_id: [u8; 8],
    bytes_per_sector: U16,
    sectors_per_cluster: u8,
    _unused: [u8; 26],
    number_of_sectors: U64,
    mft_lcn: U64,
    mftmirr_lcn: U64,
    clusters_per_mft_record: u8,
    _index_record_size: [u8; 7],
    volume_serial_number: U64,
}

/// Sizes are in bytes. Every position within the volume fits 63 bits.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub sector_size: u64,
    pub cluster_size: u64,
    pub record_size: u64,
    pub clusters: u64,
    /// The size with the backup boot sector, which follows the last counted sector.
    pub size: u64,
    pub mft: ByteOffset,
    pub mft_mirror: ByteOffset,
    pub serial: u64,
}

impl Geometry {
    /// Reads the boot sector, or else its backup in the device's last sector.
    pub fn find(device: &dyn Device) -> Option<(Self, Match)> {
        let sector = |at: ByteOffset| {
            let mut bytes = [0; SECTOR];
            device.read_at(at, &mut bytes).ok().map(|()| bytes)
        };
        let first = sector(0);
        if let Some(geometry) = first.and_then(|bytes| Self::parse(&bytes)) {
            return Some((geometry, Match::Primary));
        }
        [512, 4096].into_iter().find_map(|sector_size| {
            let end = device.size() / sector_size * sector_size;
            let geometry = Self::parse(&sector(end.checked_sub(sector_size)?)?)?;
            let is_ours = geometry.size == end && sector(geometry.mft)?.starts_with(b"FILE");
            is_ours.then_some((geometry, Match::Backup))
        })
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let boot: BootSector = read_at(bytes, 0)?;
        // A count above 128 is the negative logarithm of the real one.
        let power = |count: u8| (count > 128).then(|| 1u64 << count.wrapping_neg().min(31));
        let sector_size = u64::from(boot.bytes_per_sector.get());
        let per_cluster = boot.sectors_per_cluster;
        let cluster_size = sector_size * power(per_cluster).unwrap_or(per_cluster.into());
        let per_record = boot.clusters_per_mft_record;
        let record_size = power(per_record).unwrap_or(u64::from(per_record) * cluster_size);
        let fits =
            |size: u64, least, most| size.is_power_of_two() && (least..=most).contains(&size);
        let is_valid = &boot.oem_id == b"NTFS    "
            && fits(sector_size, 256, 4096)
            && fits(cluster_size, sector_size, MAX_CLUSTER)
            && fits(record_size, 512, 64 << 10);
        let counted = boot.number_of_sectors.get().checked_mul(sector_size);
        let counted = counted.filter(|bytes| is_valid && *bytes < 1 << 62)?;
        let clusters = counted / cluster_size;
        (boot.mft_lcn.get() < clusters).then(|| Self {
            sector_size,
            cluster_size,
            record_size,
            clusters,
            size: counted + sector_size,
            mft: boot.mft_lcn.get() * cluster_size,
            mft_mirror: boot.mftmirr_lcn.get().min(clusters) * cluster_size,
            serial: boot.volume_serial_number.get(),
        })
    }
}
