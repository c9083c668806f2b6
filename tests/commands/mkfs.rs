//! `mkfs`, and `info` on what it and others make.

use std::os::unix::fs::MetadataExt;

use crate::common::Scratch;
use crate::{assert_same, digest, extract, scene};

on_every_format!(
    from_fills_a_volume_of_its_own_size,
    equal_trees_give_identical_images,
    a_refusal_leaves_the_image_alone,
    info_agrees_with_blkid,
);

fn from_fills_a_volume_of_its_own_size(format: &str) {
    let s = scene(format);
    (0..3000).for_each(|n| s.write(format!("src/many/a rather long name {n}"), n.to_string()));
    s.sh("find src/many -exec touch -d 2010-01-01 {} +").ok();
    s.platterfs(&["mkfs", "--type", format, "--from", "src", "new.img"]).ok();
    s.assert_clean("new.img");
    extract(&s, format, "new.img", "out");
    assert_same(&s, "src", "out");
    assert!(s.path("new.img").metadata().unwrap().len() < 64 << 20);
}

fn equal_trees_give_identical_images(format: &str) {
    let s = Scratch::new();
    s.sh(&format!(
        "mkdir -p a/sub b/sub
         for n in {{1..60}}; do seq $((n * 99)) >a/sub/file$n; seq $(((61 - n) * 99)) >b/sub/file$((61 - n)); done
         truncate -s 3M a/holes; echo end >>a/holes; cp --sparse=never a/holes b/holes
         ln a/sub/file1 a/link; ln b/sub/file1 b/link
         touch -d 2001-01-01 {{a,b}}/sub/file2; touch -d 2090-01-01 b/sub/file3; touch -a -d 1999-01-01 b/holes
         export SOURCE_DATE_EPOCH=1700000000
         $PLATTERFS mkfs --type {format} --from a a.img; sleep 1
         TZ=JST-9 $PLATTERFS mkfs --type {format} --from b b.img; cmp a.img b.img
         $PLATTERFS put b.img a /junk; $PLATTERFS mkfs --type {format} --force --from b b.img; cmp a.img b.img
         touch b/more; $PLATTERFS mkfs --type {format} --from b c.img"
    ))
    .ok();
    s.assert_clean("a.img");
    let listing = s.platterfs(&["ls", "-l", "b.img", "sub"]).ok();
    assert!(
        listing.contains("2001-01-01 00:00 file2\n")
            && listing.contains("2023-11-14 22:13 file3\n")
    );
    let serial = |image| s.platterfs(&["info", "--json", image]).json()["serial"].clone();
    assert_ne!(serial("a.img"), serial("c.img"));
}

fn a_refusal_leaves_the_image_alone(format: &str) {
    let s = scene(format);
    s.write("fat/huge", vec![1; 41 << 20]);
    s.write("notes.txt", "not an image");
    let before = digest(&s, "disk.img");
    let mkfs = |args: &str| s.sh(&format!("$PLATTERFS mkfs --type {format} {args}"));
    mkfs("disk.img").fails_with(&["disk.img", format, "--force"]);
    for image in ["--force disk.img", "new.img"] {
        mkfs(&format!("--size 1K {image}")).fails_with(&[]);
        mkfs(&format!("--size 40M --cluster-size 3000 {image}")).fails_with(&[]);
        mkfs(&format!("--size 40M --label much-too-long-for-any-format {image}"))
            .fails_with(&["label"]);
        mkfs(&format!("--from absent {image}")).fails_with(&["absent", "No such file"]);
        mkfs(&format!("--from notes.txt {image}")).fails_with(&["Not a directory"]);
        mkfs(&format!("--size 40M --from fat {image}")).fails_with(&["does not fit", "--size"]);
    }
    mkfs("new.img").fails_with(&["--size"]);
    mkfs("--size 40M notes.txt").fails_with(&["not a disk image", "--force"]);
    s.sh(&format!("SOURCE_DATE_EPOCH=soon $PLATTERFS mkfs --type {format} --size 40M new.img"))
        .fails_with(&["SOURCE_DATE_EPOCH"]);
    assert_eq!(digest(&s, "disk.img"), before);
    assert_eq!(s.read("notes.txt"), b"not an image");
    assert!(!s.path("new.img").exists());
}

fn info_agrees_with_blkid(format: &str) {
    let s = Scratch::new();
    let kind = format.to_uppercase();
    s.platterfs(&[
        "mkfs",
        "--type",
        &kind,
        "--size",
        "1.5gb",
        "--label",
        "MY DISK",
        "--cluster-size",
        "2K",
        "d.img",
    ])
    .ok();
    let file = s.path("d.img").metadata().unwrap();
    assert!(file.len() == 3 << 29 && file.blocks() * 512 < 16 << 20, "it is sparse");
    s.assert_clean("d.img");
    let blkid =
        |tag| s.tool("blkid", &["-p", "-o", "value", "-s", tag, "d.img"]).ok().trim().to_owned();
    let info = s.platterfs(&["info", "--json", "d.img"]).json();
    assert_eq!([&info["type"], &info["label"], &info["state"]], [format, "MY DISK", "clean"]);
    assert_eq!([&info["label"], &info["serial"]], [&blkid("LABEL"), &blkid("UUID")]);
    assert_eq!([&info["cluster_size"], &info["fragmented_files"]], [2048, 0]);
    let text = s.platterfs(&["info", "--map", "d.img"]).ok();
    assert!(text.contains("cluster size:        2 KiB"), "{text}");
    assert!(text.contains("MY DISK") && text.contains("\nm") && text.contains("......"), "{text}");
}

#[test]
fn vfat_is_the_widest_fat_that_suits() {
    let s = Scratch::new();
    for (size, expected) in [("1440K", "fat12"), ("16M", "fat16"), ("64M", "fat32")] {
        s.platterfs(&["mkfs", "--type", "vFAT", "--size", size, "--force", "d.img"]).ok();
        assert_eq!(s.platterfs(&["info", "--json", "d.img"]).json()["type"], expected);
        s.assert_clean("d.img");
    }
    s.platterfs(&["mkfs", "--type", "vfat", "--size", "4K", "e.img"]).fails_with(&["for fat12"]);
}

#[test]
fn a_small_ext_volume_gets_the_blocks_that_its_tree_needs() {
    let trees = [
        ("touch f", 1024),
        ("ln -s $(printf 'z%.0s' {1..1024}) f", 4096),
        ("touch f; setfattr -n user.x -v $(printf 'z%.0s' {1..3000}) f", 4096),
        ("truncate -s 20G f", 4096),
    ];
    for (script, block_size) in trees {
        let s = Scratch::new();
        s.sh(&format!("mkdir src; cd src; {script}")).ok();
        s.platterfs(&["mkfs", "--type", "ext2", "--from", "src", "d.img"]).ok();
        assert_eq!(s.platterfs(&["info", "--json", "d.img"]).json()["cluster_size"], block_size);
        s.assert_clean("d.img");
    }
}

#[test]
fn a_tree_that_fat_cannot_hold_makes_no_volume() {
    let s = scene("ext2");
    s.sh("ln -s hello.txt src/link; touch src/HELLO.TXT; truncate -s 40M blank.img").ok();
    let before = [digest(&s, "disk.img"), digest(&s, "blank.img")];
    for image in ["disk.img", "blank.img", "new.img"] {
        s.platterfs(&["mkfs", "--type", "fat32", "--force", "--from", "src", image]).fails_with(&[
            "src/link",
            "src/hello.txt",
            "no volume was made",
        ]);
    }
    assert_eq!([digest(&s, "disk.img"), digest(&s, "blank.img")], before);
    assert!(!s.path("new.img").exists());
}

#[test]
fn an_image_within_its_source_is_left_out() {
    let s = scene("ext2");
    let made =
        s.platterfs(&["mkfs", "--type", "ext2", "--force", "--from", ".", "disk.img"]).exits(0);
    assert!(made.stderr.contains("the image itself"));
    assert_eq!(s.platterfs(&["ls", "disk.img"]).ok(), "lost+found\nsrc\n");
}
