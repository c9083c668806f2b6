//! `resize` on FATs of every shape, judged by fsck.fat and mtools.

use crate::common::noise;
use crate::image::{FAT32, FLOPPY, IMAGE, Image, assert_same};

fn sample(shape: (&str, u64)) -> Image {
    let files = [
        ("GAP", noise(1, 900_000)),
        ("docs/a long name.txt", noise(2, 70_001)),
        ("docs/EMPTY", vec![]),
        ("LAST.BIN", noise(3, 1)),
    ];
    let mut image = Image::new(shape, &files);
    image.scratch.tool("mdel", &["-i", IMAGE, "::GAP"]).ok();
    image.files.remove("GAP");
    image
}

/// Returns the plan that was printed.
#[track_caller]
fn resize(image: &Image, size: &str) -> String {
    let identity = || {
        let info = image.platterfs(&["info", "--json"]).json();
        let listing = image.scratch.sh("mdir -/ -i disk.img | grep -v 'bytes free'").ok();
        (info["type"].clone(), listing, image.bytes(90, 422))
    };
    let (before, plan) =
        (identity(), image.platterfs(&["resize", "--dry-run", "--size", size]).ok());
    image.platterfs(&["resize", "--size", size]).ok();
    image.scratch.assert_clean(IMAGE);
    assert_same(&image.as_mtools_reads(), &image.files);
    assert_eq!(identity(), before);
    plan
}

#[test]
fn every_width_keeps_its_files_names_and_boot_code() {
    let cases: [(_, &[&str]); 5] = [
        (FLOPPY, &["400K", "1440K", "200M", "min"]),
        (("-F12 -S2048 -f1 -r64 -n LABEL", 4000), &["min", "+9M"]),
        (("-F16 -a -R3 -s4", 20_001), &["min", "1G", "3M"]),
        (FAT32, &["+1M", "5G", "300M", "min"]),
        (("-F32 -S4096 -s1", 300_000), &["min", "+1G"]),
    ];
    for (shape, sizes) in cases {
        let image = sample(shape);
        sizes.iter().for_each(|size| _ = resize(&image, size));
    }
}

#[test]
fn a_fat_shrinks_and_grows_back_in_place() {
    let image = sample(FLOPPY);
    // A file with two names cannot be replaced by a copy.
    image.scratch.tool("ln", &[IMAGE, "other name"]).ok();
    assert!(resize(&image, "300K").contains("move what lies past"));
    resize(&image, "1440K");
    image.platterfs(&["resize", "--size", "3M"]).fails_with(&["renumbers"]);
}

#[test]
fn the_plan_warns_of_moving_a_boot_loader() {
    let image = sample(FLOPPY);
    image.scratch.tool("mattrib", &["-i", IMAGE, "+s", "::LAST.BIN"]).ok();
    for (size, warns) in [("1300K", false), ("300K", true), ("3M", true)] {
        let script = format!("$PLATTERFS resize --dry-run --size {size} disk.img 2>&1");
        let plan = image.scratch.sh(&script).ok();
        assert_eq!(plan.contains("boot loader"), warns, "{plan}");
    }
}

#[test]
fn a_table_within_the_boot_sector_follows_the_volume() {
    let image = sample(("-F12 --mbr=y", 4000));
    for (size, sectors) in [("2M", 4096u32), ("8M", 16_384)] {
        image.platterfs(&["resize", "--size", size]).ok();
        assert_eq!(image.bytes(458, 4), sectors.to_le_bytes());
        image.scratch.assert_clean(IMAGE);
        assert_same(&image.as_mtools_reads(), &image.files);
    }
}

#[test]
fn moving_a_boot_loader_is_warned_of() {
    let image = Image::new(FLOPPY, &[("syslinux/LDLINUX.SYS", noise(1, 5000))]);
    let script = "mattrib -i disk.img +s ::syslinux/LDLINUX.SYS
                  $PLATTERFS resize --size 3M disk.img 2>&1";
    assert!(image.scratch.sh(script).ok().contains("must be installed again"));
}
