//! Boot loaders, at the offsets where their boot ROMs look, and flash images and hash trees.

use super::Kind::Firmware;
use super::probe::Header;
use super::row::Place::{End, Start};
use super::row::{Details, KIB, Row, confirm, is_block_size};

const NO_FILES: &str = "it holds no files";
const DUMPIMAGE: &str = "list its parts with `dumpimage -l`";

const fn loader(name: &'static str, what: &'static str) -> Row {
    Row::new(Firmware, name, what, NO_FILES)
}

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    loader("egon", "an Allwinner boot loader").at(&[Start(0), Start(8 * KIB), Start(128 * KIB)])
        .magic(&[(4, b"eGON.BT0"), (4, b"eGON.BT1"), (0, b"TOC0.GLH")]),
    // The first version's header is scrambled with a fixed key.
    loader("rockchip", "a Rockchip boot loader").at(&[Start(0), Start(32 * KIB)])
        .magic(&[(0, b"\x3b\x8c\xdc\xfc\xbe\x9f\x9d\x51"), (0, b"RKNS\0\0\0\0")]),
    loader("imx", "an i.MX boot loader").at(&[Start(0), Start(KIB), Start(32 * KIB), Start(33 * KIB)])
        .magic(&[(0, b"\xd1\0\x20\x40"), (0, b"\xd1\0\x20\x41")]).check(imx_vector_table),
    loader("omap", "a Texas Instruments boot loader").at(&[Start(0), Start(128 * KIB)])
        .magic(&[(20, b"CHSETTINGS\0")]),
    loader("amlogic", "an Amlogic boot loader").at(&[Start(0), Start(512)]).magic(&[(16, b"@AML")]),
    loader("mediatek", "a MediaTek boot loader").magic(&[(0, b"SDMMC_BOOT\0"), (0, b"EMMC_BOOT\0")]),
    loader("stm32", "an STM32 boot loader").magic(&[(0, b"STM2")]),
    loader("zynq", "a Zynq boot loader").magic(&[(32, b"\x66\x55\x99\xaaXNLX")]),
    loader("barebox", "a barebox boot loader").magic(&[(32, b"barebox\0")]),
    loader("grub", "GRUB's core image").at(&[Start(0), Start(512)])
        .magic(&[(0, b"RV\xbe"), (0, b"R\xe8"), (0, b"R\xbf")])
        .check(|sector| confirm(sector.bytes(0, 512).windows(5).any(|text| text == b"Geom\0"))),
    Row::new(Firmware, "u-boot", "a U-Boot image", DUMPIMAGE).magic(&[(0, b"\x27\x05\x19\x56")])
        .check(u_boot).strong(),
    Row::new(Firmware, "device-tree", "a device tree or FIT image", DUMPIMAGE)
        .magic(&[(0, b"\xd0\x0d\xfe\xed")])
        .check(|header| Some(Details::default().sized(header.be32(4), 1))),
    Row::new(Firmware, "android-boot", "an Android boot image", "unpack it with `unpack_bootimg`")
        .magic(&[(0, b"ANDROID!"), (0, b"VNDRBOOT")]),
    loader("android-vbmeta", "Android Verified Boot metadata").magic(&[(0, b"AVB0\0\0\0")]),
    loader("android-avb-footer", "an Android Verified Boot footer")
        .at(&[End { back: 64, align: 1 }]).magic(&[(0, b"AVBf\0\0\0")]),
    loader("DM_verity_hash", "a dm-verity hash tree").magic(&[(0, b"verity\0\0")])
        .check(verity).strong(),
    Row::new(Firmware, "ubi", "a UBI image", "unpack it with `ubireader_extract_images`")
        .magic(&[(0, b"UBI#")])
        .check(|header| Some(Details::with_uuid(header.be32(24).to_string()))),
    Row::new(Firmware, "trx", "a TRX firmware image", "unpack it with `binwalk -e`")
        .magic(&[(0, b"HDR0")]),
    Row::new(Firmware, "uefi-firmware", "a PC's firmware image", "unpack it with `UEFIExtract`")
        .magic(&[(40, b"_FVH"), (16, b"\x5a\xa5\xf0\x0f")]),
];

fn imx_vector_table(table: Header<'_>) -> Option<Details> {
    let reserved = table.le32(8);
    let boot_data = table.le32(16);
    let own_address = table.le32(20);
    confirm(reserved == 0 && own_address != 0 && boot_data.wrapping_sub(own_address) < 4 * KIB)
}

fn u_boot(header: Header<'_>) -> Option<Details> {
    let mut summed = header.bytes(0, 64);
    summed[4..8].fill(0);
    let is_intact = u64::from(crc32fast::hash(&summed)) == header.be32(4);
    (is_intact || !header.probe.is_search)
        .then(|| Details::with_label(header.text(32, 32)).sized(64 + header.be32(12), 1))
}

fn verity(superblock: Header<'_>) -> Option<Details> {
    let version = superblock.le32(8);
    let hash_block_size = superblock.le32(68);
    (version == 1 && (is_block_size(hash_block_size) || !superblock.probe.is_search))
        .then(|| Details::with_uuid(superblock.uuid(16)))
}
