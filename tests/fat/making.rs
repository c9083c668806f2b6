//! The geometry that mkfs chooses.

use crate::common::Scratch;

#[test]
fn volumes_of_every_size_satisfy_fsck_fat_and_mtools() {
    let cases = [
        ("fat12", "64K", 512),
        ("fat12", "720K", 1024),
        ("fat12", "1440K", 512),
        ("fat12", "255M", 65536),
        ("fat16", "3M", 512),
        ("fat16", "64M", 2048),
        ("fat16", "4095M", 65536),
        ("fat32", "33M", 512),
        ("fat32", "300M", 4096),
        ("fat32", "20G", 16384),
    ];
    for (format, size, cluster_size) in cases {
        let scratch = Scratch::new();
        scratch
            .platterfs(&["mkfs", "--type", format, "--size", size, "--label", "MY DISK", "i"])
            .ok();
        scratch.assert_clean("i");
        let said = scratch.tool("fsck.fat", &["-nv", "i"]).ok();
        assert!(said.contains(&format!(" {cluster_size} bytes per cluster")), "{size}: {said}");
        assert!(said.contains(&format!("{} bit entries", &format[3..])), "{size}: {said}");
        let listing = scratch.sh("echo hi >f; mcopy -i i f ::; mdir -i i").ok();
        assert!(listing.contains("is MY DISK"), "{listing}");
        assert_eq!(scratch.platterfs(&["cat", "i", "/f"]).ok(), "hi\n");
    }
}

#[test]
fn what_cannot_be_made_is_refused_with_the_way_out() {
    let scratch = Scratch::new();
    let mkfs = |args: &[&str]| scratch.platterfs(&[&["mkfs", "--type"], args, &["i"]].concat());
    mkfs(&["fat32", "--size", "32M"]).fails_with(&["too small", "33M"]);
    mkfs(&["fat16", "--size", "5G"]).fails_with(&["too large", "fat32"]);
    mkfs(&["fat32", "--size", "64M", "--cluster-size", "4K"])
        .fails_with(&["smaller --cluster-size"]);
    mkfs(&["fat16", "--size", "64M", "--cluster-size", "3K"]).fails_with(&["power of two"]);
    mkfs(&["fat16", "--size", "64M", "--label", "twelve chars"]).fails_with(&["11 ASCII"]);
    assert!(!scratch.path("i").exists());
}

#[test]
fn floppies_have_the_parameters_that_mformat_gives() {
    let scratch = Scratch::new();
    let sizes = [160, 180, 320, 360, 720, 1200, 1440].map(|size| (size, format!("-f {size}")));
    let japanese = (1232, "-t77 -h2 -s8 -S3 -c1 -r6 -L2 -m0xfe".into());
    for (size, shape) in sizes.into_iter().chain([japanese]) {
        let script = format!(
            "rm -f ours theirs; mformat -C {shape} -i theirs ::
            $PLATTERFS mkfs --type fat12 --size {size}K ours"
        );
        scratch.sh(&script).ok();
        assert_eq!(scratch.read("ours")[11..36], scratch.read("theirs")[11..36], "{size}K");
    }
}
