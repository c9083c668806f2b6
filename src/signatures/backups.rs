//! Backup superblocks and boot sectors. Each says how far it lies from the start of its volume.

use std::io;

use super::probe::{Header, Probe};
use super::row::KIB;
use super::{Found, rows};
use crate::device::{ByteOffset, Device};

/// A kind of backup header.
struct Backup {
    /// The name of its row in the table.
    name: &'static str,
    /// The magic number, and its offset in the header's first sector.
    magic: (usize, &'static [u8]),
    /// The header's offset in its volume. It is zero or wrong if the header is no backup.
    offset: fn(Header<'_>) -> Option<u64>,
    /// Whether a volume that starts there has something that the header points to. A header that
    /// records its own place needs no such proof.
    confirm: fn(header: Header<'_>, volume: Header<'_>) -> bool,
}

#[rustfmt::skip]
static BACKUPS: &[Backup] = &[
    Backup { name: "ext", magic: (56, b"\x53\xef"), offset: ext_offset, confirm: |_, _| true },
    Backup {
        name: "vfat",
        magic: (82, b"FAT32   "),
        offset: |boot| Some(boot.le16(50) * boot.le16(11)),
        confirm: |boot, volume| volume.le32(boot.le16(14) * boot.le16(11)) & 0x0fff_fff0 == 0x0fff_fff0,
    },
    Backup {
        name: "exfat",
        magic: (3, b"EXFAT   "),
        offset: |boot| Some(12 << boot.byte(108).min(12)),
        confirm: |boot, volume| volume.le32(boot.le32(80) << boot.byte(108).min(12)) == 0xffff_fff8,
    },
    Backup {
        name: "ntfs",
        magic: (3, b"NTFS    "),
        offset: |boot| boot.le64(40).checked_mul(boot.le16(11)),
        confirm: ntfs_has_mft,
    },
    Backup { name: "xfs", magic: (0, b"XFSB"), offset: xfs_offset, confirm: |_, _| true },
    Backup {
        name: "btrfs",
        magic: (64, b"_BHRfS_M"),
        offset: |superblock| Some(superblock.le64(48)).filter(|bytenr| [1 << 26, 1 << 38].contains(bytenr)),
        confirm: |_, _| true,
    },
    Backup {
        name: "luks",
        magic: (0, b"SKUL\xba\xbe"),
        offset: |header| Some(header.be64(256)).filter(|hdr_offset| hdr_offset.is_power_of_two()),
        confirm: |_, _| true,
    },
];

fn ext_offset(superblock: Header<'_>) -> Option<u64> {
    let s_first_data_block = superblock.le32(20);
    let block_size = KIB << superblock.le32(24).min(6);
    let s_blocks_per_group = superblock.le32(32);
    let s_inodes_per_group = superblock.le32(40);
    let s_block_group_nr = superblock.le16(90);
    // The magic number is short, so the counts must agree too.
    let groups = superblock.le32(0).checked_div(s_inodes_per_group)?;
    let is_backup = (1..groups).contains(&s_block_group_nr)
        && superblock.le32(0).is_multiple_of(s_inodes_per_group);
    let block = s_block_group_nr * s_blocks_per_group + s_first_data_block;
    block.checked_mul(block_size).filter(|_| is_backup)
}

fn ntfs_has_mft(boot: Header<'_>, volume: Header<'_>) -> bool {
    let stored = boot.byte(13);
    let sectors_per_cluster = if stored > 128 { 1 << (256 - stored).min(31) } else { stored };
    volume.holds(boot.le64(48).saturating_mul(boot.le16(11) * sectors_per_cluster), b"FILE")
}

fn xfs_offset(superblock: Header<'_>) -> Option<u64> {
    let agf = superblock.part(superblock.be16(102));
    let agf_seqno = agf.holds(0, b"XAGF").then(|| agf.be32(8))?;
    let sb_agblocks = superblock.be32(84);
    (agf_seqno * sb_agblocks).checked_mul(superblock.be32(4))
}

/// If `sector`, which was read at `at`, starts a backup header, returns where its volume starts.
pub fn volume_of_backup(
    device: &dyn Device,
    at: ByteOffset,
    sector: &[u8],
) -> io::Result<Option<(ByteOffset, Found)>> {
    let has_magic = |backup: &&Backup| {
        let (offset, magic) = backup.magic;
        sector.get(offset) == magic.first() && sector[offset..].starts_with(magic)
    };
    let Some(backup) = BACKUPS.iter().find(has_magic) else { return Ok(None) };
    let here = Probe::new(device, at..device.size());
    let offset = (backup.offset)(here.header(0)).filter(|offset| (1..=at).contains(offset));
    here.finish()?;
    let Some(offset) = offset else { return Ok(None) };
    let volume = Probe::new(device, at - offset..device.size());
    let mut candidates = rows().filter(|row| row.signature.name == backup.name);
    let found = candidates.find_map(|row| row.examine(&volume, offset));
    let found = found.filter(|_| (backup.confirm)(volume.header(offset), volume.header(0)));
    volume.finish().map(|()| found.map(|found| (at - offset, found)))
}
