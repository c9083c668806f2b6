//! The file systems that today's cards, PCs, phones and discs hold.

use super::Kind::{FileSystem, Member};
use super::members::BITLOCKER_TO_GO;
use super::probe::{Endian, Header};
use super::row::Place::Start;
use super::row::{Details, KIB, Row, confirm, is_block_size};

pub const LOOP: &str = "use its own tools, or the kernel's driver";
const UDF: &str = "copy or download it again, or try `7z x`";
const MAIN_VOLUME: &str = "it holds no files: use the volume that it belongs to";

const EXT_INCOMPAT_JOURNAL_DEV: u64 = 0x8;
const EXT_INCOMPAT_64BIT: u64 = 0x80;
const XFS_LOG_MAGIC: u64 = 0xfeed_babe;

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    Row::new(FileSystem, "vfat", "a FAT volume", "check it with `fsck.fat`")
        .magic(&[(82, b"FAT32   "), (82, b"MSWIN"), (54, b"FAT16   "), (54, b"FAT12   "),
            (54, b"FAT     "), (54, b"MSDOS"), (0, b"\xeb"), (0, b"\xe9"), (510, b"\x55\xaa")])
        .check(fat).strong(),
    Row::new(FileSystem, "exfat", "an exFAT volume", "`fsck.exfat -b` may be able to rebuild its boot region")
        .magic(&[(3, b"EXFAT   ")]).check(exfat).strong(),
    Row::new(FileSystem, "ext", "an ext volume", "check it with `e2fsck`")
        .at(&[Start(KIB)]).magic(&[(56, b"\x53\xef")])
        .check(|header| ext(header).filter(|_| !is_ext_journal(header))).strong(),
    Row::new(Member, "jbd", "the external journal of an ext volume", MAIN_VOLUME)
        .at(&[Start(KIB)]).magic(&[(56, b"\x53\xef")])
        .check(|header| ext(header).filter(|_| is_ext_journal(header))).strong(),
    Row::new(FileSystem, "ntfs", "an NTFS volume", "ntfs-3g's `ntfsfix` may be able to rebuild its boot sector")
        .magic(&[(3, b"NTFS    ")]).check(ntfs).strong(),
    Row::new(FileSystem, "xfs", "an XFS volume", "run `xfs_repair` on it")
        .magic(&[(0, b"XFSB")]).check(xfs).strong(),
    Row::new(FileSystem, "exfs", "an EXFS volume", LOOP).magic(&[(0, b"EXFS")]).check(xfs),
    Row::new(Member, "xfs_external_log", "the external log of an XFS volume", MAIN_VOLUME)
        .check(xfs_log),
    Row::new(FileSystem, "btrfs", "a Btrfs volume", LOOP)
        .at(&[Start(64 * KIB)]).magic(&[(64, b"_BHRfS_M")]).check(btrfs).strong(),
    Row::new(FileSystem, "f2fs", "an F2FS volume", LOOP)
        .at(&[Start(KIB)]).magic(&[(0, b"\x10\x20\xf5\xf2")]).check(f2fs).strong(),
    Row::new(FileSystem, "erofs", "an EROFS image", "mount it with `erofsfuse`")
        .at(&[Start(KIB)]).magic(&[(0, b"\xe2\xe1\xf5\xe0")]).check(erofs).strong(),
    Row::new(FileSystem, "squashfs", "a SquashFS image", "only version 4 is read: extract it with `unsquashfs`")
        .magic(&[(0, b"hsqs"), (0, b"sqsh"), (0, b"shsq"), (0, b"qshs")]).check(squashfs).strong(),
    Row::new(FileSystem, "iso9660", "an ISO 9660 disc", "extract it with `7z x`")
        .at(&[Start(32 * KIB)]).magic(&[(1, b"CD001")]).check(iso9660).strong(),
    Row::new(FileSystem, "high-sierra", "a High Sierra disc", LOOP)
        .at(&[Start(32 * KIB)]).magic(&[(9, b"CDROM")]),
    Row::new(FileSystem, "udf", "a UDF disc", UDF)
        .at(&[Start(32 * KIB)])
        .magic(&[(1, b"BEA01"), (1, b"CD001"), (1, b"BOOT2"), (1, b"CDW02"), (1, b"NSR02"), (1, b"NSR03")])
        .check(udf).strong(),
];

fn fat(boot: Header<'_>) -> Option<Details> {
    let either = |short: u64, long: u64| if short == 0 { long } else { short };
    let sector_size = boot.le16(11);
    let sectors_per_cluster = boot.byte(13);
    let reserved_sectors = boot.le16(14);
    let fats = boot.byte(16);
    let media = boot.byte(21);
    let sectors = either(boot.le16(19), boot.le32(32));
    let fat_sectors = either(boot.le16(22), boot.le32(36));
    let is_valid = is_block_size(sector_size)
        && sector_size <= 4096
        && sectors_per_cluster.is_power_of_two()
        && reserved_sectors != 0
        && fats != 0
        && (media == 0xf0 || media >= 0xf8)
        && fat_sectors != 0
        && sectors > reserved_sectors + fats * fat_sectors;
    // These formats begin with a FAT boot sector, so that old systems leave them alone.
    let is_other_format = [(54, &b"JFS     "[..]), (54, b"HPFS    "), (3, b"-FVE-FS-")]
        .iter()
        .chain(BITLOCKER_TO_GO)
        .any(|(offset, magic)| boot.holds(*offset, magic));
    if !is_valid || is_other_format {
        return None;
    }
    // Counted from a backup boot sector, the FAT is not where it should be.
    let first_entry = boot.part(reserved_sectors * sector_size);
    if boot.probe.is_search && (first_entry.byte(0) < 0xf0 || first_entry.byte(1) != 0xff) {
        return None;
    }
    let is_fat32 = boot.le16(22) == 0;
    let serial = match is_fat32 {
        true => boot.serial(67),
        false if matches!(boot.byte(38), 0x28 | 0x29) => boot.serial(39),
        false => String::new(),
    };
    Some(Details::with_uuid(serial).sized(sectors, sector_size))
}

fn exfat(boot: Header<'_>) -> Option<Details> {
    let sector_size = 1 << boot.byte(108).min(31);
    let fat_offset = boot.le32(80) * sector_size;
    // Counted from the backup boot region, the FAT is not where it should be.
    if boot.probe.is_search && boot.le32(fat_offset) != 0xffff_fff8 {
        return None;
    }
    Some(Details::with_uuid(boot.serial(100)).sized(boot.le64(72), sector_size))
}

fn is_ext_journal(superblock: Header<'_>) -> bool {
    superblock.le32(96) & EXT_INCOMPAT_JOURNAL_DEV != 0
}

fn ext(superblock: Header<'_>) -> Option<Details> {
    let s_first_data_block = superblock.le32(20);
    let s_log_block_size = superblock.le32(24);
    let s_blocks_per_group = superblock.le32(32);
    let s_rev_level = superblock.le32(76);
    let s_block_group_nr = superblock.le16(90);
    let is_64bit = superblock.le32(96) & EXT_INCOMPAT_64BIT != 0;
    let blocks = superblock.le32(4) | if is_64bit { superblock.le32(336) << 32 } else { 0 };
    let is_valid = s_log_block_size <= 6
        && s_first_data_block <= 1
        && s_blocks_per_group != 0
        && s_rev_level <= 1
        && blocks != 0
        && !(superblock.probe.is_search && s_block_group_nr != 0);
    is_valid.then(|| {
        Details::named(superblock.text(120, 16), superblock.uuid(104))
            .sized(blocks, KIB << s_log_block_size)
    })
}

fn ntfs(boot: Header<'_>) -> Option<Details> {
    // A count above 128 is the negative logarithm of the real one.
    let decode = |count: u64| (count > 128).then(|| 1 << (256 - count).min(31));
    let sector_size = boot.le16(11);
    let cluster_size = sector_size * decode(boot.byte(13)).unwrap_or(boot.byte(13));
    let record_size = decode(boot.byte(64)).unwrap_or(boot.byte(64) * cluster_size);
    let mft = boot.part(boot.le64(48).saturating_mul(cluster_size));
    if boot.probe.is_search && !mft.holds(0, b"FILE") {
        return None;
    }
    let serial = Some(boot.le64(72)).filter(|serial| *serial != 0);
    let serial = serial.map(|serial| format!("{serial:016X}")).unwrap_or_default();
    let label = ntfs_label(mft.part(3 * record_size)).unwrap_or_default();
    // The backup boot sector follows the sectors that are counted.
    Some(Details::named(label, serial).sized(boot.le64(40).saturating_add(1), sector_size))
}

/// The `$VOLUME_NAME` attribute in the record of `$Volume`.
fn ntfs_label(record: Header<'_>) -> Option<Vec<u8>> {
    const VOLUME_NAME: u64 = 0x60;
    let first = record.holds(0, b"FILE").then(|| record.le16(20))?;
    let attributes = std::iter::successors(Some(first), |at| Some(at + record.le32(at + 4)));
    let mut attributes = attributes.take(16).take_while(|at| *at < KIB);
    let attribute = attributes.find(|at| record.le32(*at) == VOLUME_NAME)?;
    let value = attribute + record.le16(attribute + 20);
    let offsets = (value..).step_by(2).take(record.le32(attribute + 16).min(256) as usize / 2);
    // The last two bytes of each sector are kept in the update sequence array.
    let stored_at = |at: u64| if at % 512 == 510 { record.le16(4) + 2 + at / 512 * 2 } else { at };
    let units: Vec<u16> = offsets.map(|at| record.le16(stored_at(at)) as u16).collect();
    Some(String::from_utf16_lossy(&units).into())
}

fn xfs(superblock: Header<'_>) -> Option<Details> {
    let sb_blocksize = superblock.be32(4);
    let sb_dblocks = superblock.be64(8);
    // Every allocation group begins with a superblock, but the next sector has the group's number.
    let agf = superblock.part(superblock.be16(102));
    if superblock.probe.is_search && !(agf.holds(0, b"XAGF") && agf.be32(8) == 0) {
        return None;
    }
    let names = Details::named(superblock.text(108, 12), superblock.uuid(32));
    Some(names.sized(sb_dblocks, sb_blocksize))
}

/// The log is a ring. Each of its sectors begins with a record's magic number or with the number of
/// the current pass, and a record is at most 256 KiB long.
fn xfs_log(log: Header<'_>) -> Option<Details> {
    let cycle = Some(log.be32(0)).filter(|cycle| *cycle != 0)?;
    let mut sectors = (0..512).map(|sector| log.part(sector * 512));
    let record = sectors.find(|it| it.be32(0) == XFS_LOG_MAGIC || it.be32(0) != cycle)?;
    let h_version = record.be32(8);
    let h_fmt = record.be32(300);
    (record.be32(0) == XFS_LOG_MAGIC && (1..=3).contains(&h_version) && (1..=3).contains(&h_fmt))
        .then(|| Details { magic: Some(record.at..record.at + 4), ..Details::default() })
}

fn btrfs(superblock: Header<'_>) -> Option<Details> {
    let bytenr = superblock.le64(48);
    // This is the size in `dev_item`, because the volume may span several devices.
    let total_bytes = superblock.le64(209);
    (!superblock.probe.is_search || bytenr == superblock.at).then(|| {
        Details::named(superblock.text(299, 256), superblock.uuid(32)).sized(total_bytes, 1)
    })
}

fn f2fs(superblock: Header<'_>) -> Option<Details> {
    let block_size = 1 << superblock.le32(16).min(31);
    // The second block has a copy, so only the first superblock is followed by another.
    if superblock.probe.is_search && superblock.le32(block_size) != superblock.le32(0) {
        return None;
    }
    let names = Details::named(superblock.utf16(124, 512), superblock.uuid(108));
    Some(names.sized(superblock.le64(36), block_size))
}

fn erofs(superblock: Header<'_>) -> Option<Details> {
    let block_size = 1 << superblock.byte(12).min(31);
    let blocks = superblock.le32(36);
    (!superblock.probe.is_search || is_block_size(block_size) && blocks != 0).then(|| {
        Details::named(superblock.text(64, 16), superblock.uuid(48)).sized(blocks, block_size)
    })
}

fn squashfs(superblock: Header<'_>) -> Option<Details> {
    let endian = Endian::big_if(superblock.be16(28) < 256);
    let s_major = superblock.int(endian, 28, 2);
    if s_major != 4 {
        return confirm(!superblock.probe.is_search || (1..4).contains(&s_major));
    }
    let block_size = superblock.int(endian, 12, 4);
    let block_log = superblock.int(endian, 22, 2);
    let bytes_used = superblock.int(endian, 40, 8);
    (!superblock.probe.is_search || block_size == 1 << block_log.min(63))
        .then(|| Details::default().sized(bytes_used, 1))
}

fn iso9660(first: Header<'_>) -> Option<Details> {
    const PRIMARY: u64 = 1;
    let descriptors = (0..16).map(|index| first.part(index * 2 * KIB));
    let mut descriptors = descriptors.take_while(|descriptor| descriptor.holds(1, b"CD001"));
    let primary = descriptors.find(|descriptor| descriptor.byte(0) == PRIMARY)?;
    // Counted from a later descriptor, the disc would start too late.
    if first.probe.is_search && first.probe.header(first.at - 2 * KIB).holds(1, b"CD001") {
        return None;
    }
    // The time of the last change, or else that of the creation, serves as a UUID.
    let is_set = |time: &u64| !primary.holds(*time, b"0000") && primary.byte(*time) != 0;
    let time = [830, 813].into_iter().find(is_set).map(|time| {
        let fields = [(0, 4), (4, 2), (6, 2), (8, 2), (10, 2), (12, 2), (14, 2)];
        fields.map(|(offset, len)| primary.text_id(time + offset, len)).join("-")
    });
    let names = Details::named(primary.text(40, 32), time.unwrap_or_default());
    Some(names.sized(primary.le32(80), primary.le16(128)))
}

/// The volume recognition sequence has one descriptor in each block, but at least 2 KiB apart. It
/// may follow the descriptors of ISO 9660.
fn udf(first: Header<'_>) -> Option<Details> {
    const IDENTIFIERS: [&[u8]; 7] =
        [b"BEA01", b"BOOT2", b"CD001", b"CDW02", b"NSR02", b"NSR03", b"TEA01"];
    let is_descriptor = |at: &Header<'_>| IDENTIFIERS.contains(&&at.bytes(1, 5)[..]);
    let has_udf_descriptor = |step: u64| {
        let mut sequence = (0..64).map(|index| first.part(index * step)).take_while(is_descriptor);
        sequence.any(|descriptor| descriptor.holds(1, b"NSR0"))
    };
    let steps = [2 * KIB, 4 * KIB];
    if !first.probe.is_search {
        return confirm(first.holds(1, b"BEA01") || steps.into_iter().any(has_udf_descriptor));
    }
    // Counted from a later descriptor of the sequence, the volume would start too late.
    let is_first = steps.iter().all(|step| !is_descriptor(&first.probe.header(first.at - step)));
    confirm(is_first && steps.into_iter().any(has_udf_descriptor))
}
