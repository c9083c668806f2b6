//! The file systems of other operating systems, of clusters, of flash chips and of the past.

use super::Kind::FileSystem;
use super::common_volumes::LOOP;
use super::members::BCACHE_MAGIC;
use super::probe::{Endian, Header, crc32_le};
use super::row::Place::{End, Start};
use super::row::{Details, KIB, MIB, Row, confirm, is_block_size, sectors_before_end};

const OWN_SYSTEM: &str = "attach it to the system that made it";
const GFS_MAGIC: &[u8] = b"\x01\x16\x19\x70";
const BCACHEFS_MAGIC: &[u8] = b"\xc6\x85\x73\xf6\x66\xce\x90\xa9\xd9\x6a\x60\xcf\x80\x3d\xf7\xef";

const fn linux(name: &'static str, what: &'static str) -> Row {
    Row::new(FileSystem, name, what, LOOP)
}

const fn foreign(name: &'static str, what: &'static str) -> Row {
    Row::new(FileSystem, name, what, OWN_SYSTEM)
}

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    Row::new(FileSystem, "apfs", "an APFS volume", "mount it with `fsapfsmount`")
        .magic(&[(32, b"NXSB")]).check(apfs).strong(),
    linux("hfsplus", "an HFS+ volume")
        .at(&[Start(KIB)]).magic(&[(0, b"H+\0\x04"), (0, b"HX\0\x05")]).check(hfs_plus).strong(),
    linux("hfsplus", "an HFS+ volume").at(&[Start(KIB)]).magic(&[(0, b"BD")])
        .check(|header| hfs(header).filter(|_| wraps_hfs_plus(header))),
    linux("hfs", "an HFS volume").at(&[Start(KIB)]).magic(&[(0, b"BD")])
        .check(|header| hfs(header).filter(|_| !wraps_hfs_plus(header))),
    foreign("ReFS", "a ReFS volume").magic(&[(0, b"\0\0\0ReFS\0")]),
    linux("bcachefs", "a bcachefs volume")
        .at(&[Start(4 * KIB), Start(2 * MIB), End { back: MIB, align: 512 }])
        .magic(&[(24, BCACHEFS_MAGIC), (24, BCACHE_MAGIC)])
        .check(|header| (header.le64(104) == header.at / 512)
            .then(|| Details::named(header.text(72, 32), header.uuid(56)))).strong(),
    linux("nilfs2", "a NILFS2 volume")
        .at(&[Start(KIB), sectors_before_end(8)]).magic(&[(6, b"\x34\x34")]).check(nilfs2).strong(),
    linux("jfs", "a JFS volume").at(&[Start(32 * KIB)]).magic(&[(0, b"JFS1")]).check(jfs),
    linux("reiserfs", "a ReiserFS volume").at(&[Start(64 * KIB), Start(8 * KIB)])
        .magic(&[(52, b"ReIsEr2Fs"), (52, b"ReIsEr3Fs"), (52, b"ReIsErFs"), (20, b"ReIsErFs")])
        .check(reiserfs),
    linux("reiser4", "a Reiser4 volume").at(&[Start(64 * KIB)]).magic(&[(0, b"ReIsEr4")])
        .check(|header| Some(Details::named(header.text(36, 16), header.uuid(20)))),
    linux("gfs", "a GFS volume").at(&[Start(64 * KIB)]).magic(&[(0, GFS_MAGIC)])
        .check(|header| (header.be32(24) == 1309).then(|| gfs_names(header))),
    linux("gfs2", "a GFS2 volume").at(&[Start(64 * KIB)]).magic(&[(0, GFS_MAGIC)])
        .check(|header| (1800..1900).contains(&header.be32(24)).then(|| gfs_names(header))),
    foreign("ocfs", "an OCFS volume").at(&[Start(8 * KIB), Start(8)]).magic(&[(0, b"OracleCFS")]),
    linux("ocfs2", "an OCFS2 volume")
        .at(&[Start(KIB), Start(2 * KIB), Start(4 * KIB), Start(8 * KIB)]).magic(&[(0, b"OCFSV2")])
        .check(|header| Some(Details::named(header.text(272, 64), header.uuid(336)))),
    foreign("scoutfs_meta", "the metadata device of a ScoutFS volume")
        .at(&[Start(64 * KIB)]).magic(&[(4, b"\x8b\x42\x3c\x10")])
        .check(|header| scoutfs(header).filter(|_| header.le64(48) & 1 == 1)),
    foreign("scoutfs_data", "the data device of a ScoutFS volume")
        .at(&[Start(64 * KIB)]).magic(&[(4, b"\x8b\x42\x3c\x10")])
        .check(|header| scoutfs(header).filter(|_| header.le64(48) & 1 == 0)),
    Row::new(FileSystem, "VMFS", "a VMFS volume", "mount it with `vmfs-fuse`")
        .at(&[Start(2 * MIB)]).magic(&[(0, b"\x5e\xf1\xab\x2f")])
        .check(|header| (header.le32(4) < 256).then(|| Details::with_label(header.text(29, 128)))),
    linux("ufs", "a UFS volume")
        .at(&[Start(0), Start(8 * KIB), Start(64 * KIB), Start(256 * KIB)]).check(ufs),
    linux("sysv", "a System V volume")
        .at(&[Start(512), Start(9 * KIB + 512), Start(15 * KIB + 512), Start(18 * KIB + 512)])
        .magic(&[(504, b"\x20\x7e\x18\xfd"), (504, b"\xfd\x18\x7e\x20")])
        .check(|header| has_sysv_type(header, 508).then(|| Details::with_label(header.text(440, 6)))),
    linux("xenix", "a Xenix volume").at(&[Start(KIB)])
        .magic(&[(1016, b"\x44\x55\x2b\0"), (1016, b"\0\x2b\x55\x44"),
            (1024, b"\x44\x55\x2b"), (1024, b"\x2b\x55\x44")])
        .check(|header| confirm(has_sysv_type(header, 1020) || has_sysv_type(header, 1028))),
    linux("minix", "a Minix volume").at(&[Start(KIB)]).check(minix),
    linux("hpfs", "an HPFS volume").at(&[Start(8 * KIB)]).magic(&[(0, b"\x49\xe8\x95\xf9")])
        .check(|header| {
            let boot = header.probe.header(0);
            let has_spare_block = header.holds(512, b"\x49\x18\x91\xf9");
            has_spare_block.then(|| Details::named(boot.text(43, 11), boot.serial(39)))
        }),
    linux("vxfs", "a VxFS volume").at(&[Start(KIB)]).magic(&[(0, b"\xf5\xfc\x01\xa5")]),
    linux("vxfs", "a VxFS volume").at(&[Start(8 * KIB)]).magic(&[(0, b"\xa5\x01\xfc\xf5")]),
    foreign("nss", "a NetWare NSS pool").at(&[Start(4 * KIB)]).magic(&[(0, b"SPB5")])
        .check(|header| (header.le16(4) < 256).then(|| Details::with_uuid(header.uuid(348)))),
    linux("befs", "a BeOS volume").at(&[Start(0), Start(512)]).magic(&[(32, b"1SFB"), (32, b"BFS1")])
        .check(|header| {
            let magic2 = header.int(Endian::big_if(header.holds(32, b"B")), 68, 4);
            (magic2 == 0xdd12_1031).then(|| Details::with_label(header.text(0, 32)))
        }),
    linux("bfs", "a UnixWare boot volume").magic(&[(0, b"\xce\xfa\xad\x1b")]),
    linux("zonefs", "a zonefs volume").magic(&[(0, b"SFOZ")])
        .check(|header| Some(Details::named(header.text(8, 32), header.uuid(40)))),
    linux("cramfs", "a cramfs image").at(&[Start(0), Start(512)])
        .magic(&[(0, b"\x45\x3d\xcd\x28"), (0, b"\x28\xcd\x3d\x45")]).check(cramfs).strong(),
    linux("romfs", "a romfs image").magic(&[(0, b"-rom1fs-")])
        .check(|header| Some(Details::with_label(header.text(16, 16)).sized(header.be32(8), 1)))
        .strong(),
    Row::new(FileSystem, "ubifs", "a UBIFS image", "extract it with `ubireader_extract_files`")
        .magic(&[(0, b"\x31\x18\x10\x06")]).check(|node| Some(Details::with_uuid(node.uuid(108)))),
    Row::new(FileSystem, "jffs2", "a JFFS2 image", "extract it with `jefferson`")
        .magic(&[(0, b"\x85\x19"), (0, b"\x19\x85")]).check(|node| {
            let hdr_crc = node.int(Endian::big_if(node.byte(0) == 0x19), 8, 4);
            confirm(hdr_crc == crc32_le(0, &node.bytes(0, 8)))
        }),
    Row::new(FileSystem, "littlefs", "a littlefs image", "mount it with littlefs-fuse")
        .magic(&[(8, b"littlefs")]),
];

fn apfs(superblock: Header<'_>) -> Option<Details> {
    let nx_block_size = superblock.le32(36);
    let nx_omap_oid = superblock.le64(160);
    // Counted from a checkpoint's copy, the object map is not in the block that it names.
    let object_map = superblock.part(nx_omap_oid.saturating_mul(nx_block_size));
    (!superblock.probe.is_search || nx_omap_oid != 0 && object_map.le64(8) == nx_omap_oid)
        .then(|| Details::with_uuid(superblock.uuid(72)).sized(superblock.le64(40), nx_block_size))
}

fn hfs_plus(header: Header<'_>) -> Option<Details> {
    const HEADER_NODE: u64 = 1;
    let block_size = header.be32(40);
    // Counted from the alternate header, the catalog does not begin with its header node.
    let catalog = header.probe.header(header.be32(288) * block_size);
    (!header.probe.is_search || is_block_size(block_size) && catalog.byte(8) == HEADER_NODE)
        .then(|| Details::default().sized(header.be32(44), block_size))
}

fn wraps_hfs_plus(directory_block: Header<'_>) -> bool {
    directory_block.holds(124, b"H+") || directory_block.holds(124, b"HX")
}

fn hfs(directory_block: Header<'_>) -> Option<Details> {
    let blocks = directory_block.be16(18);
    let block_size = directory_block.be32(20);
    let free_blocks = directory_block.be16(34);
    let name_len = directory_block.byte(36);
    let is_valid = block_size != 0
        && block_size.is_multiple_of(512)
        && free_blocks <= blocks
        && (1..=27).contains(&name_len);
    is_valid.then(|| Details::with_label(directory_block.text(37, name_len as usize)))
}

fn nilfs2(superblock: Header<'_>) -> Option<Details> {
    let s_bytes = Some(superblock.le16(8)).filter(|len| (20..=KIB).contains(len))?;
    let s_dev_size = superblock.le64(32);
    let mut summed = superblock.bytes(0, s_bytes as usize);
    summed[16..20].fill(0);
    let is_intact = crc32_le(superblock.le32(12) as u32, &summed) == superblock.le32(16);
    // The copy at the end of a disk may belong to the last partition.
    let is_of_this_region = superblock.at == KIB || s_dev_size / 512 == superblock.at / 512 + 8;
    // Counted from that copy, the first segment has no summary.
    let block_size = KIB << superblock.le32(20).min(6);
    let summary = superblock.probe.header(superblock.le64(40).saturating_mul(block_size));
    let is_backup = superblock.probe.is_search && summary.le32(8) != 0x1eaf_fa11;
    (is_intact && is_of_this_region && !is_backup).then(|| {
        Details::named(superblock.text(168, 80), superblock.uuid(152)).sized(s_dev_size, 1)
    })
}

fn jfs(superblock: Header<'_>) -> Option<Details> {
    let s_bsize = superblock.le32(16);
    let s_l2bsize = superblock.le16(20);
    (is_block_size(s_bsize) && s_bsize == 1 << s_l2bsize.min(63))
        .then(|| Details::named(superblock.text(152, 16), superblock.uuid(136)))
}

fn reiserfs(superblock: Header<'_>) -> Option<Details> {
    let block_size = Some(superblock.le16(44)).filter(|size| is_block_size(*size))?;
    let has_names = !superblock.holds(52, b"ReIsErFs") && !superblock.holds(20, b"ReIsErFs");
    let names = has_names.then(|| Details::named(superblock.text(100, 16), superblock.uuid(84)));
    Some(names.unwrap_or_default().sized(superblock.le32(0), block_size))
}

fn gfs_names(superblock: Header<'_>) -> Details {
    Details::named(superblock.text(160, 64), superblock.uuid(256))
}

fn scoutfs(superblock: Header<'_>) -> Option<Details> {
    let checksum = !crc32c::crc32c(&superblock.bytes(4, 4092));
    (u64::from(checksum) == superblock.le32(0)).then(|| Details::with_uuid(superblock.uuid(56)))
}

fn ufs(superblock: Header<'_>) -> Option<Details> {
    const FS_MAGIC: u64 = 1372;
    const UFS2: u64 = 0x1954_0119;
    const VARIANTS: [u64; 6] = [UFS2, 0x01_1954, 0x19_5612, 0x09_5014, 0x61_2195, 0x0523_1994];
    let is_magic = |endian: &Endian| VARIANTS.contains(&superblock.int(*endian, FS_MAGIC, 4));
    let endian = [Endian::Little, Endian::Big].into_iter().find(is_magic)?;
    let word = |offset: u64| superblock.int(endian, offset, 4);
    let fs_bsize = word(48);
    let fs_id = word(144) << 32 | word(148);
    is_block_size(fs_bsize).then(|| Details {
        label: if word(FS_MAGIC) == UFS2 { superblock.text(680, 32) } else { Vec::new() },
        uuid: if fs_id == 0 { String::new() } else { format!("{fs_id:016x}") },
        magic: Some(FS_MAGIC..FS_MAGIC + 4),
        size: None,
    })
}

/// Whether `s_type`, the code of the block size, is plausible in either byte order.
fn has_sysv_type(superblock: Header<'_>, offset: u64) -> bool {
    (1..=0x30).contains(&superblock.le32(offset).min(superblock.be32(offset)))
}

/// The magic numbers have two bytes, and lie where ext keeps its count of free inodes.
fn minix(superblock: Header<'_>) -> Option<Details> {
    if superblock.holds(56, b"\x53\xef") || superblock.holds(0, b"\xe2\xe1\xf5\xe0") {
        return None;
    }
    [Endian::Little, Endian::Big].into_iter().find_map(|endian| {
        let short = |offset: u64| superblock.int(endian, offset, 2);
        let long = |offset: u64| superblock.int(endian, offset, 4);
        // `counts` is where the sizes of the two bitmaps, the first zone and the zone size begin.
        let (magic, inodes, zones, counts, block_size) = match (short(16), short(24)) {
            (0x137f | 0x138f, _) if short(18) <= 3 => (16, short(0), short(2), 4, KIB),
            (0x2468 | 0x2478, _) if short(18) <= 3 => (16, short(0), long(20), 4, KIB),
            (_, 0x4d5a) => (24, long(0), long(20), 6, short(28)),
            _ => return None,
        };
        let data_zones = zones.checked_sub(short(counts + 4))?;
        let is_valid = is_block_size(block_size)
            && short(counts + 6) == 0
            && (1..short(counts) * block_size * 8).contains(&inodes)
            && data_zones < short(counts + 2) * block_size * 8;
        let details = Details { magic: Some(magic..magic + 2), ..Details::default() };
        is_valid.then(|| details.sized(zones, block_size))
    })
}

fn cramfs(superblock: Header<'_>) -> Option<Details> {
    let endian = Endian::big_if(superblock.byte(0) == 0x28);
    let is_certain = superblock.at == 0 && !superblock.probe.is_search;
    // With a boot sector before the superblock, a search would report two starts.
    let is_repeated = superblock.at != 0 && superblock.probe.is_search;
    (is_certain || superblock.holds(16, b"Compressed ROMFS") && !is_repeated).then(|| {
        Details::with_label(superblock.text(48, 16)).sized(superblock.int(endian, 4, 4), 1)
    })
}
