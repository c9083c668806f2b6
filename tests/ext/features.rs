//! What mke2fs can make: written, only read, or refused.

use super::*;

fn reads_and_writes(options: &[&str]) {
    let scratch = with_tree();
    for options in options {
        println!("mke2fs {options}");
        scratch.sh("rm -f a.img").ok();
        make(&scratch, "a.img", options);
        scratch.platterfs(&["fsck", "a.img"]).ok();
        assert_holds_tree(&scratch, "a.img", "/");
        scratch.platterfs(&["put", "a.img", "tree", "/copy"]).ok();
        scratch
            .sh("$PLATTERFS put a.img tree/many/. /dir/sub; $PLATTERFS put a.img tree/big /medium")
            .ok();
        scratch.assert_clean("a.img");
        scratch.sh("rm -rf out; mkdir out; debugfs -R 'rdump /copy out' a.img; diff -r --no-dereference tree out/copy").ok();
        scratch
            .sh("for name in many dir big sparse long; do $PLATTERFS rm -r a.img /$name; done")
            .ok();
        scratch.assert_clean("a.img");
        scratch.platterfs(&["fsck", "a.img"]).ok();
    }
}

#[test]
fn every_shape_of_ext2_is_read_and_written() {
    reads_and_writes(&[
        "-t ext2 -r 0",
        "-t ext2 -b 65536",
        "-t ext2 -b 2048 -I 1024 -g 2048",
        "-t ext2 -I 128 -O ^dir_index,^filetype,^sparse_super,^resize_inode",
        "-t ext3",
    ]);
}

#[test]
fn every_shape_of_ext4_is_read_and_written() {
    reads_and_writes(&[
        "-t ext4 -b 4096 -O metadata_csum_seed,orphan_file",
        "-t ext4 -g 512 -O meta_bg,^resize_inode",
        "-t ext4 -g 2048 -O ^metadata_csum,uninit_bg,^64bit,^flex_bg",
        "-t ext4 -O inline_data",
        "-t ext4 -g 2048 -O sparse_super2,large_dir,fast_commit -E desc_size=128",
        "-t ext4 -O ^has_journal",
    ]);
}

#[test]
fn each_hash_finds_and_files_names_as_e2fsprogs_does() {
    let scratch = with_tree();
    for (hash, signedness) in
        [("legacy", 1), ("legacy", 2), ("tea", 1), ("tea", 2), ("half_md4", 2)]
    {
        scratch.sh("mke2fs -q -F -t ext2 -d tree a.img 8M").ok();
        debugfs(&scratch, "a.img", &format!("ssv def_hash_version {hash}; ssv flags {signedness}"));
        scratch.sh("e2fsck -fyD a.img || [ $? = 1 ]; $PLATTERFS put a.img tree/many /dir").ok();
        assert_eq!(
            scratch.platterfs(&["cat", "a.img", "/many/entry numbér 77 of a large directory"]).ok(),
            "77"
        );
        scratch.assert_clean("a.img");
    }
}

#[test]
fn features_that_we_cannot_keep_are_read_but_not_written() {
    let scratch = with_tree();
    for feature in ["read-only", "shared_blocks", "replica"] {
        scratch
            .sh(&format!(
                "rm -f a.img; mke2fs -q -t ext4 -d tree a.img 64M
                debugfs -w -R 'feature {feature}' a.img; cp a.img before.img"
            ))
            .ok();
        assert_holds_tree(&scratch, "a.img", "/");
        scratch.platterfs(&["info", "a.img"]).ok();
        scratch
            .platterfs(&["put", "a.img", "tree/small", "/new"])
            .fails_with(&[&feature.replace('-', "_")]);
        scratch.sh("cmp a.img before.img").ok();
    }
}

#[test]
fn unknown_features_are_named() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext2");
    debugfs(&scratch, "a.img", "feature FEATURE_R29 FEATURE_C28");
    assert_holds_tree(&scratch, "a.img", "/");
    scratch.platterfs(&["rm", "a.img", "/small"]).fails_with(&["FEATURE_R29"]);
    scratch.patch("a.img", 1024 + 0x63, &[0x40]);
    scratch.platterfs(&["ls", "a.img"]).fails_with(&["FEATURE_I30"]);
    scratch.platterfs(&["fsck", "--repair", "a.img"]).exits(8);
}

#[test]
fn mkfs_suits_e2fsck_at_awkward_sizes() {
    let scratch = Scratch::new();
    for args in [
        "ext2 --size 64K",
        "ext2 --size 8200K",
        "ext2 --size 300M --cluster-size 64K",
        "ext4 --size 2M",
        "ext4 --size 129M",
        "ext4 --size 1100M --cluster-size 1K",
        "ext4 --size 200G",
    ] {
        scratch
            .sh(&format!("rm -f a.img; $PLATTERFS mkfs --type {args} a.img; $PLATTERFS fsck a.img"))
            .ok();
        scratch.assert_clean("a.img");
    }
}

#[test]
fn an_index_that_tune2fs_disowned_is_dropped_on_change() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext2");
    scratch.sh("tune2fs -O ^dir_index a.img; $PLATTERFS put a.img tree/small /many").ok();
    scratch.assert_clean("a.img");
}

#[test]
fn a_directory_with_a_damaged_index_is_read_from_its_leaves() {
    // The root's header, its count of slots, and the block of its third slot.
    for (at, byte) in [(29, 99), (34, 0), (53, 9)] {
        let scratch = with_tree();
        make(&scratch, "a.img", "-t ext2 -b 1024");
        scratch.patch("a.img", block_of(&scratch, "a.img", "/many", 0) * 1024 + at, &[byte]);
        scratch.tool("e2fsck", &["-fn", "a.img"]).exits(4);
        assert_holds_tree(&scratch, "a.img", "/");
        let listing = scratch.platterfs(&["ls", "a.img", "/many"]).exits(0);
        assert_eq!(listing.text().lines().count(), 300);
        assert!(listing.stderr.contains("fsck --repair"), "{}", listing.stderr);
        scratch.platterfs(&["fsck", "--repair", "a.img"]).exits(1);
        scratch.assert_clean("a.img");
    }
}

#[test]
fn a_full_volume_lets_go_of_names_in_inline_directories() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext4 -O inline_data -m 0");
    let free =
        scratch.platterfs(&["info", "--json", "a.img"]).json()["available_bytes"].as_u64().unwrap();
    scratch.write("filler", noise(4, free as usize));
    scratch.sh("$PLATTERFS put a.img filler /filler; $PLATTERFS rm -r a.img /dir").ok();
    scratch.assert_clean("a.img");
}
