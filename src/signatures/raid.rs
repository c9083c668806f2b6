//! Members of Linux's software RAID and of firmware RAIDs. Most keep their header at the end of the
//! disk, so that a member of a mirror also looks like the plain volume that it holds.
//!
//! Linux's formats: <https://raid.wiki.kernel.org/index.php/RAID_superblock_formats>

use super::Kind::Member;
use super::probe::{Endian, Header, format_uuid};
use super::row::Place::{End, Start};
use super::row::{Details, KIB, Row, confirm, sectors_before_end as back};

const MDADM: &str = "assemble the array with `mdadm --assemble` and use its device";
const DMRAID: &str = "activate the array with `dmraid -ay` and use its device in /dev/mapper";

const MD: Row = Row::new(Member, "linux_raid_member", "a member of a Linux RAID", MDADM);

const fn firmware_raid(name: &'static str, what: &'static str) -> Row {
    Row::new(Member, name, what, DMRAID).at(const { &[back(1)] })
}

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    MD.at(&[End { back: 64 * KIB, align: 64 * KIB }])
        .magic(&[(0, b"\xfc\x4e\x2b\xa9"), (0, b"\xa9\x2b\x4e\xfc")]).check(md_0_90),
    // Metadata 1.0, 1.1 and 1.2.
    MD.at(&[End { back: 8 * KIB, align: 4 * KIB }, Start(0), Start(4 * KIB)])
        .magic(&[(0, b"\xfc\x4e\x2b\xa9")]).check(md_1).strong(),
    Row::new(Member, "ddf_raid_member", "a member of a DDF RAID", MDADM)
        .at(&[back(1), back(257)]).magic(&[(0, b"\xde\x11\xde\x11"), (0, b"\x11\xde\x11\xde")])
        .check(|header| header.holds(34, b".").then(|| Details::with_uuid(header.text_id(8, 24)))),
    // The second last sector, of 512 or of 4096 bytes.
    Row::new(Member, "isw_raid_member", "a member of an Intel RAID", MDADM)
        .at(&[back(2), End { back: 8 * KIB, align: 4 * KIB }])
        .magic(&[(0, b"Intel Raid ISM Cfg Sig. ")]),
    firmware_raid("lsi_mega_raid_member", "a member of an LSI RAID").magic(&[(0, b"$XIDE$")]),
    firmware_raid("via_raid_member", "a member of a VIA RAID").magic(&[(0, b"\x55\xaa")])
        .check(|header| confirm(header.byte(2) <= 2 && header.sum(50, 1) % 256 == header.byte(50))),
    firmware_raid("silicon_medley_raid_member", "a member of a Silicon Image RAID")
        .magic(&[(0x60, b"\0\0\0\x2f")])
        .check(|header| confirm(header.byte(0x116) < 8 && header.sum(160, 2) % 0x10000 == 0)),
    firmware_raid("nvidia_raid_member", "a member of an NVIDIA RAID")
        .at(&[back(2)]).magic(&[(0, b"NVIDIA")])
        // The size of the header, in words. Text has no such zero bytes.
        .check(|header| confirm(header.le32(8) <= 128)),
    firmware_raid("promise_fasttrack_raid_member", "a member of a Promise RAID")
        .at(&[back(16), back(63), back(255), back(256), back(399), back(591), back(675), back(735),
            back(911), back(951), back(974), back(991), back(3087)])
        .magic(&[(0, b"Promise Technology, Inc.")]),
    firmware_raid("hpt45x_raid_member", "a member of a HighPoint RAID")
        .at(&[back(11)]).magic(&[(0, b"\xf3\x16\x78\x5a"), (0, b"\xfd\x16\x78\x5a")]),
    firmware_raid("hpt37x_raid_member", "a member of a HighPoint RAID")
        .at(&[Start(9 * 512)]).magic(&[(32, b"\xf0\x16\x78\x5a"), (32, b"\xfd\x16\x78\x5a")]),
    firmware_raid("adaptec_raid_member", "a member of an Adaptec RAID")
        .magic(&[(0, b"\x37\xfc\x4d\x1e")]).check(|header| confirm(header.holds(256, b"DPTM"))),
    firmware_raid("jmicron_raid_member", "a member of a JMicron RAID").magic(&[(0, b"JM")])
        .check(|header| confirm(header.byte(48) <= 5 && header.sum(64, 2) % 0x10000 <= 1)),
];

fn md_0_90(header: Header<'_>) -> Option<Details> {
    let endian = Endian::big_if(header.byte(0) == 0xa9);
    let word = |index: u64| header.int(endian, 4 * index, 4);
    let major_version = word(1);
    let used_size = word(8) * KIB;
    let size = used_size + 64 * KIB;
    let set_uuid = [5, 13, 14, 15].map(|index| (word(index) as u32).to_be_bytes());
    (major_version == 0 && used_size <= header.at)
        .then(|| Details::with_uuid(format_uuid(set_uuid.as_flattened())).sized(size, 1))
}

fn md_1(header: Header<'_>) -> Option<Details> {
    let major_version = header.le32(4);
    let data_offset = header.le64(128);
    let data_size = header.le64(136);
    let super_offset = header.le64(144);
    let sectors = data_offset.saturating_add(data_size).max(super_offset.saturating_add(8));
    (major_version == 1 && super_offset == header.at / 512)
        .then(|| Details::named(header.text(32, 32), header.uuid(16)).sized(sectors, 512))
}
