//! `info` names each format as `blkid -p` does.

use crate::common::Scratch;
use crate::formats::{Class, FORMATS, SIZE};
use crate::sparse::Sparse;

#[test]
fn info_names_what_blkid_names() {
    let scratch = Scratch::new();
    let disk = scratch.path("disk.img");
    for format in FORMATS.iter().filter(|format| format.class != Class::Container) {
        Sparse::blank(SIZE + (1 << 20)).save(&disk);
        scratch.sh("echo 2048 | sfdisk -q disk.img").ok();
        format.written.lay_over(&disk, 1 << 20);
        let theirs = scratch.sh("blkid -p -O 1M -o value -s TYPE disk.img").ok();
        assert_eq!(theirs.trim(), format.blkid);
        let expected = match format.blkid {
            "vfat" => format.name,
            "crypto_LUKS" => "luks",
            "LVM2_member" => "lvm",
            other => other,
        };
        let info = scratch.platterfs(&["info", "--json", "disk.img"]).json();
        assert_eq!(info["partition_table"]["partitions"][0]["content"], expected, "{info:#}");
    }
}
