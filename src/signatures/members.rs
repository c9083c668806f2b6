//! Members of volume groups, caches and pools, encrypted volumes, and swap space.

use super::Kind::{Encrypted, Member, Swap};
use super::probe::{Endian, Header};
use super::row::Place::{End, Start};
use super::row::{Details, KIB, MIB, Row, confirm};

const LVM: &str = "check it with `pvck`, and activate it with `vgchange -ay`";
const CRYPTSETUP: &str = "restore its header with `cryptsetup luksHeaderRestore`";
const DEVICE_MAPPER: &str = "activate it and use its device in /dev/mapper";
const OWN_SYSTEM: &str = "attach it to the system that made it";

pub const BCACHE_MAGIC: &[u8] = b"\xc6\x85\x73\xf6\x4e\x1a\x45\xca\x82\x65\xf5\x7f\x48\xba\x6d\x81";

/// The identifiers that BitLocker To Go puts into the boot sector of a FAT volume that it shows.
pub const BITLOCKER_TO_GO: &[(u64, &[u8])] = &[
    (424, b"\x3b\xd6\x67\x49\x29\x2e\xd8\x4a\x83\x99\xf6\xa3\x39\xe3\xd0\x01"),
    (424, b"\x3b\x4d\xa8\x92\x80\xdd\x0e\x4d\x9e\x4e\xb1\xe3\x28\x4e\xae\xd8"),
];

const LUKS: Row = Row::new(Encrypted, "luks", "a LUKS encrypted volume", CRYPTSETUP);
const BITLOCKER: Row = Row::new(
    Encrypted,
    "bitlocker",
    "a BitLocker volume",
    "unlock it with `cryptsetup open --type bitlk`",
);
const ZFS: Row =
    Row::new(Member, "zfs_member", "a member of a ZFS pool", "import it with `zpool import -d`");
const HIBERNATION: Row = Row::new(
    Swap,
    "swsuspend",
    "swap space with a hibernated system",
    "resume that system and shut it down",
);

/// ZFS has two labels of this size at each end of a device. Each has a list of names and values at
/// 16 KiB, and a ring of uberblocks in its second half.
const ZFS_LABEL: u64 = 256 * KIB;
const ZFS_UBERBLOCK: u64 = 0x00ba_b10c;

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    Row::new(Member, "lvm", "an LVM physical volume", LVM)
        .at(&[Start(512), Start(0), Start(1024), Start(1536)])
        .magic(&[(24, b"LVM2 001")]).check(lvm2).strong(),
    Row::new(Member, "LVM1_member", "an LVM1 physical volume", "convert it with `vgconvert`")
        .magic(&[(0, b"HM\x01\0"), (0, b"HM\x02\0")])
        .check(|header| Some(Details::with_uuid(lvm_uuid(header.part(44))))),
    Row::new(Member, "DM_snapshot_cow", "the store of a device-mapper snapshot", DEVICE_MAPPER)
        .magic(&[(0, b"SnAp")]),
    Row::new(Member, "DM_integrity", "a dm-integrity volume", "open it with `integritysetup open`")
        .magic(&[(0, b"integrt\0")]).check(|header| confirm(header.byte(8) != 0)),
    Row::new(Member, "vdo", "a VDO volume", DEVICE_MAPPER)
        .magic(&[(0, b"dmvdo001")]).check(|header| Some(Details::with_uuid(header.uuid(40)))),
    Row::new(Member, "bcache", "a bcache device", "register it and use its /dev/bcache device")
        .at(&[Start(4 * KIB)]).magic(&[(24, BCACHE_MAGIC)]).check(bcache).strong(),
    Row::new(Member, "ceph_bluestore", "a Ceph BlueStore device", OWN_SYSTEM)
        .magic(&[(0, b"bluestore block device")]),
    Row::new(Member, "drbd", "a DRBD device", "bring it up with `drbdadm up` and use its device")
        .at(&[End { back: 4 * KIB, align: 4 * KIB }, End { back: 4 * KIB, align: 1 }])
        .magic(&[(60, b"\x83\x74\x02\x6b"), (60, b"\x83\x74\x02\x6c"), (60, b"\x83\x74\x02\x6d")])
        .check(drbd),
    Row::new(Member, "drbdmanage_control_volume", "a DRBD control volume", OWN_SYSTEM)
        .magic(&[(0, b"$DRBDmgr=q")])
        .check(|header| Some(Details::with_uuid(header.text_id(11, 32)))),
    Row::new(Member, "drbdproxy_datalog", "a DRBD Proxy log", OWN_SYSTEM)
        .magic(&[(0, b"DRBDdlh*")]).check(|header| Some(Details::with_uuid(header.uuid(16)))),
    Row::new(Member, "stratis", "a member of a Stratis pool", "start the pool with `stratis`")
        .at(&[Start(512), Start(9 * 512)]).magic(&[(4, b"!Stra0tis\x86\xff\x02^Arh")])
        .check(|header| {
            let uuid = uuid::Uuid::try_parse_ascii(&header.bytes(64, 32)).ok()?;
            Some(Details::with_uuid(uuid.to_string()).sized(header.le64(20), 512))
        }),
    Row::new(Member, "VMFS_volume_member", "a member of a VMFS volume", "mount it with `vmfs-fuse`")
        .at(&[Start(MIB)]).magic(&[(0, b"\x0d\xd0\x01\xc0")])
        .check(|header| (header.le32(4) < 256).then(|| Details::with_uuid(header.text_id(532, 35)))),
    Row::new(Member, "mpool", "a member of an mpool", OWN_SYSTEM).magic(&[(0, b"mpoolDev")])
        .check(|header| Some(Details::named(header.text(8, 32), header.uuid(40)))),
    Row::new(Member, "oracleasm", "an Oracle ASM disk", OWN_SYSTEM).magic(&[(32, b"ORCLDISK")])
        .check(|header| Some(Details::with_label(header.text(40, 24)))),
    Row::new(Member, "storage-spaces", "a member of a Windows storage pool", OWN_SYSTEM)
        .magic(&[(0, b"SPACEDB ")]),
    Row::new(Member, "android-super", "an Android super partition", "copy or download it again")
        .at(&[Start(4 * KIB)]).magic(&[(0, b"gDla")])
        .check(android_super).strong(),
    ZFS.at(&[Start(16 * KIB), Start(ZFS_LABEL + 16 * KIB),
            End { back: 2 * ZFS_LABEL - 16 * KIB, align: ZFS_LABEL },
            End { back: ZFS_LABEL - 16 * KIB, align: ZFS_LABEL }])
        .magic(&[(0, b"\x01\x01\0\0\0\0\0\0\0\0\0\x01"), (0, b"\x01\0\0\0\0\0\0\0\0\0\0\x01")])
        .check(zfs_list),
    ZFS.at(&[Start(128 * KIB), Start(ZFS_LABEL + 128 * KIB),
            End { back: ZFS_LABEL + 128 * KIB, align: ZFS_LABEL },
            End { back: 128 * KIB, align: ZFS_LABEL }])
        .check(|ring| has_uberblock(ring, 4).then(|| zfs_erasing(128 * KIB))),

    LUKS.magic(&[(0, b"LUKS\xba\xbe")]).check(luks).strong(),
    // The second header of LUKS2 follows the first, whose size is a power of two.
    LUKS.at(&[Start(16 * KIB), Start(32 * KIB), Start(64 * KIB), Start(128 * KIB), Start(256 * KIB),
            Start(512 * KIB), Start(MIB), Start(2 * MIB), Start(4 * MIB)])
        .magic(&[(0, b"SKUL\xba\xbe")])
        .check(|header| luks(header).filter(|_| header.be64(256) == header.at)),
    BITLOCKER.magic(&[(3, b"-FVE-FS-")]).strong(),
    BITLOCKER.magic(BITLOCKER_TO_GO),
    Row::new(Encrypted, "cs_fvault2", "a FileVault 2 volume", "unlock it with `cryptsetup open --type fvault2`")
        .magic(&[(88, b"CS\x01\0\0\0")])
        .check(|header| (header.le16(8) == 1).then(|| Details::with_uuid(header.uuid(304)))),
    Row::new(Encrypted, "geli", "a GELI encrypted volume", "unlock it with FreeBSD's `geli attach`")
        .at(&[End { back: 512, align: 512 }]).magic(&[(0, b"GEOM::ELI\0")]),

    // The magic number ends the first page, whose size depends on the machine.
    Row::new(Swap, "swap", "swap space", "it holds no files")
        .magic(&[(0xff6, b"SWAPSPACE2"), (0x1ff6, b"SWAPSPACE2"), (0x3ff6, b"SWAPSPACE2"),
            (0x7ff6, b"SWAPSPACE2"), (0xfff6, b"SWAPSPACE2")])
        .check(swap).strong(),
    Row::new(Swap, "swap", "swap space", "it holds no files")
        .magic(&[(0xff6, b"SWAP-SPACE"), (0x1ff6, b"SWAP-SPACE"), (0x3ff6, b"SWAP-SPACE"),
            (0x7ff6, b"SWAP-SPACE"), (0xfff6, b"SWAP-SPACE")]),
    HIBERNATION.at(&[Start(0xff6), Start(0x1ff6), Start(0x3ff6), Start(0x7ff6), Start(0xfff6)])
        .magic(&[(0, b"S1SUSPEND"), (0, b"S2SUSPEND"), (0, b"ULSUSPEND"), (0, b"LINHIB0001")])
        .check(|magic| Some(swap_names(magic.probe.header(0)))),
    // TuxOnIce.
    HIBERNATION.magic(&[(0, b"\xed\xc3\x02\xe9\x98\x56\xe5\x0c")])
        .check(|header| Some(swap_names(header))),
];

fn lvm2(label: Header<'_>) -> Option<Details> {
    let sector_xl = label.le64(8);
    if label.probe.is_search && !(label.holds(0, b"LABELONE") && sector_xl == label.at / 512) {
        return None;
    }
    let pv_header = label.part(32);
    Some(Details::with_uuid(lvm_uuid(pv_header)).sized(pv_header.le64(32), 1))
}

/// The size is that of the first block device in the first slot's metadata.
fn android_super(geometry: Header<'_>) -> Option<Details> {
    let header = geometry.probe.header(12 * KIB);
    // The backup of the geometry follows it, and the metadata follows both.
    let has_metadata = geometry.holds(4 * KIB, b"gDla") && header.holds(0, b"0PLA");
    let block_device = header.part(header.le32(8) + header.le32(116));
    let size = if has_metadata { block_device.le64(16) } else { 0 };
    (geometry.le32(4) == 52 && (has_metadata || !geometry.probe.is_search))
        .then(|| Details::default().sized(size, 1))
}

fn lvm_uuid(id: Header<'_>) -> String {
    let groups = [(0, 6), (6, 4), (10, 4), (14, 4), (18, 4), (22, 4), (26, 6)];
    if id.byte(0) == 0 {
        return String::new();
    }
    groups.map(|(offset, len)| id.text_id(offset, len)).join("-")
}

/// Early versions of bcachefs have the same magic number, but no sector number at offset 8.
fn bcache(header: Header<'_>) -> Option<Details> {
    (header.le64(8) == header.at / 512).then(|| Details::with_uuid(header.uuid(40)))
}

fn drbd(header: Header<'_>) -> Option<Details> {
    let is_version_9 = header.byte(63) == 0x6d;
    let device_uuid = header.be64(if is_version_9 { 48 } else { 40 });
    let bm_bytes_per_bit = header.be32(80);
    bm_bytes_per_bit.is_power_of_two().then(|| Details::with_uuid(format!("{device_uuid:x}")))
}

fn has_uberblock(ring: Header<'_>, slots: u64) -> bool {
    let is_uberblock = |slot: Header<'_>, endian: Endian| {
        let ub_version = slot.int(endian, 8, 8);
        slot.int(endian, 0, 8) == ZFS_UBERBLOCK && ub_version <= 5000
    };
    let mut slots = (0..slots).map(|slot| ring.part(slot * KIB));
    slots.any(|slot| is_uberblock(slot, Endian::Little) || is_uberblock(slot, Endian::Big))
}

/// Some versions of `blkid` go by the list and others by the uberblocks, so both must be erased.
fn zfs_erasing(len: u64) -> Details {
    Details { magic: Some(0..len), ..Details::default() }
}

/// Reads the first pairs of a label's list, which is encoded as XDR.
fn zfs_list(list: Header<'_>) -> Option<Details> {
    const SPARE_OR_CACHE: [u64; 2] = [3, 4];
    let mut details = zfs_erasing(ZFS_LABEL - 16 * KIB);
    let mut state = None;
    let mut pair = list.part(12);
    for _ in 0..16 {
        let name_len = pair.be32(8).min(32);
        // The value follows the name, its type and its count.
        let value = pair.part(12 + name_len.next_multiple_of(4) + 8);
        match &pair.bytes(12, name_len as usize)[..] {
            b"name" => details.label = value.text(4, value.be32(0).min(256) as usize),
            b"pool_guid" => details.uuid = value.be64(0).to_string(),
            b"state" => state = Some(value.be64(0)),
            b"vdev_tree" => break,
            _ => {}
        }
        pair = pair.part(pair.be32(0));
    }
    let is_live = SPARE_OR_CACHE.contains(&state?) || has_uberblock(list.part(112 * KIB), 128);
    is_live.then_some(details)
}

fn luks(header: Header<'_>) -> Option<Details> {
    let version = header.be16(6);
    let label = if version == 2 { header.text(24, 48) } else { Vec::new() };
    (!header.probe.is_search || matches!(version, 1 | 2))
        .then(|| Details::named(label, header.text_id(168, 40)))
}

fn swap_names(page: Header<'_>) -> Details {
    Details::named(page.text(1052, 16), page.uuid(1036))
}

/// The version at offset 1024 tells live swap space from a magic number that a later `mkfs` left.
fn swap(page: Header<'_>) -> Option<Details> {
    let endian = Endian::big_if(page.be32(1024) == 1);
    let version = page.int(endian, 1024, 4);
    let last_page = page.int(endian, 1028, 4);
    let mut page_sizes = (12..=16).map(|bits| 1 << bits);
    let page_size = page_sizes.find(|size| page.holds(size - 10, b"SWAPSPACE2"))?;
    (version == 1 && last_page != 0).then(|| swap_names(page).sized(last_page + 1, page_size))
}
