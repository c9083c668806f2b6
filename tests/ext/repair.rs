//! Damage made with debugfs: we report it, repair it, and e2fsck then has nothing to say.

use super::*;

/// The debugfs commands, the kind of finding, and a path that some finding must name, if any.
/// `BIG`, `DIR` and `MANY` stand for the first blocks of those nodes, and `LEAF` for a later one.
type Case = (&'static str, &'static str, &'static str);

/// After these, every file is as it was.
const LOSSLESS: &[Case] = &[
    ("freeb BIG 3", "used-but-free", "/big"),
    ("setb 15000 20", "leaked", ""),
    ("freei big", "inode-bitmap", "/big"),
    ("seti <900>", "inode-bitmap", ""),
    ("sif small links_count 7", "link-count", ""),
    ("sif small links_count 1", "link-count", ""),
    ("sif big links_count 0", "link-count", "/big"),
    ("sif dir links_count 9", "link-count", "/dir"),
    ("sif big blocks 2", "block-count", "/big"),
    ("sif big dtime 1700000000", "orphan-list", "/big"),
    ("sif dir size 77777", "size", "/dir"),
    ("sif short size 3", "bad-inode", "/short"),
    ("sif dir mode 0755", "bad-inode", "/dir"),
    ("sif big mode 0644", "bad-inode", "/big"),
    ("sif big extra_isize 999", "bad-inode", "/big"),
    ("sif big file_acl 99999999", "bad-attributes", "/big"),
    ("ln <901> ghost", "dangling-entry", "/"),
    ("ln dir/sub again", "directory-link", "/dir/sub"),
    ("ln dir dir/sub/loop", "directory-link", "/dir"),
    ("unlink dir/..", "dot-entry", "/dir"),
    ("unlink dir/sub/..; ln many dir/sub/..", "dot-entry", "/dir/sub"),
    ("zap_block -o 4 -l 2 -p 3 DIR", "bad-directory", "/dir"),
    ("zap_block -o 4 -l 2 -p 1 LEAF", "bad-directory", "/many"),
    ("zap_block -o 40 -l 24 -p 0x55 MANY", "", "/many"),
    ("ssv hash_seed 12345678-1234-1234-1234-123456789abc", "hash-index", "/many"),
    ("set_bg 1 free_blocks_count 3; set_bg 1 checksum calc", "counter", ""),
    ("set_bg 0 free_inodes_count 3; set_bg 0 checksum calc", "counter", ""),
    ("set_bg 0 used_dirs_count 77; set_bg 0 checksum calc", "counter", ""),
    ("set_bg 0 inode_table 99999999", "descriptor", ""),
    ("set_bg 1 block_bitmap 2", "descriptor", ""),
    ("ssv free_blocks_count 5", "counter", ""),
    ("ssv state 0", "dirty", ""),
    ("ssv state 3", "dirty", ""),
    ("ssv last_orphan 12", "orphan-list", ""),
    ("ssv last_orphan 4000000", "orphan-list", ""),
    ("clri <7>", "resize-inode", ""),
    ("sif <7> size 0", "resize-inode", ""),
    ("sif big mode 040644", "bad-inode", "/big"),
    ("sif short flags 0x10", "bad-inode", "/short"),
    ("sif <1> mode 0100644; sif <1> links_count 1", "bad-inode", ""),
    ("sif <1> block[0] 99999999", "bad-inode", ""),
    ("ssv want_extra_isize 999", "superblock", ""),
    ("ssv log_groups_per_flex 40", "superblock", ""),
    ("feature -resize_inode", "superblock", ""),
    ("feature meta_bg", "superblock", ""),
    ("feature -sparse_super", "superblock", ""),
    ("ssv journal_inum 12", "journal", ""),
    ("set_bg 0 inode_table 7000", "descriptor", ""),
    ("set_bg 0 block_bitmap BIG", "descriptor", ""),
];

const LOSSLESS_EXT4: &[Case] = &[
    ("set_bg 0 checksum 1", "descriptor", ""),
    ("set_bg 0 itable_unused 1700; set_bg 0 checksum calc", "descriptor", ""),
    ("set_bg 0 flags 3; set_bg 0 checksum calc", "used-but-free", ""),
    ("sif big checksum 1", "checksum", "/big"),
    ("sif big flags 0", "bad-inode", "/big"),
    ("clri <8>", "journal", ""),
    ("sif <8> size 9000000", "size", ""),
    ("ssv journal_inum 0", "journal", ""),
    ("feature -has_journal", "journal", ""),
    ("feature -extent", "superblock", ""),
    ("feature -flex_bg", "superblock", ""),
    ("feature orphan_file; ssv orphan_file_inum 2", "superblock", ""),
    ("ssv checksum_type 0", "superblock", ""),
    ("sif big block[0] 0x1f30b", "bad-pointer", "/big"),
    ("sif big block[1] 0x10004", "bad-pointer", "/big"),
    ("zap_block -f <8> 0", "journal", ""),
];

const LOSSY: &[Case] = &[
    ("clri big", "dangling-entry", "/"),
    ("clri dir", "detached", ""),
    ("clri <2>", "bad-inode", ""),
    ("unlink big", "detached", ""),
    ("unlink dir; ln <2> many/up", "detached", ""),
    ("zap_block DIR", "bad-directory", "/dir"),
    ("zap_block -p 0xff LEAF", "bad-directory", "/many"),
    ("sif big size 5", "size", "/big"),
    ("sif other block[1] 99999999", "bad-pointer", "/other"),
    ("sif other block[5] 2", "bad-pointer", "/other"),
    ("sif other block[5] BIG", "cross-linked", "/other"),
    ("sif dir block[0] 0", "", "/dir"),
    ("sif long size 0", "bad-inode", "/long"),
    ("sif big mode 010644", "bad-inode", "/big"),
];

/// Damages a copy of `good.img` and has it repaired.
fn repair(scratch: &Scratch, damage: impl FnOnce(), kind: &str, path: &str) {
    scratch.sh("cp good.img a.img").ok();
    damage();
    scratch.sh("cp a.img before.img").ok();
    let report = scratch.platterfs(&["fsck", "--json", "a.img"]).exits(4).json();
    scratch.sh("cmp a.img before.img").ok();
    let findings = report["findings"].as_array().unwrap();
    for (key, value) in [("kind", kind), ("path", path)] {
        assert!(
            value.is_empty() || findings.iter().any(|finding| finding[key] == value),
            "no {value} in {report:#}"
        );
    }
    scratch.platterfs(&["fsck", "--repair", "a.img"]).exits(1);
    scratch.assert_clean("a.img");
}

fn repair_all(options: &str, cases: &[Case], lossless: bool) {
    let scratch = with_tree();
    make(&scratch, "good.img", options);
    let places = [("BIG", "big", 0), ("DIR", "dir", 0), ("MANY", "many", 0), ("LEAF", "many", 2)];
    let places = places
        .map(|(word, path, index)| (word, block_of(&scratch, "good.img", path, index).to_string()));
    for (commands, kind, path) in cases {
        println!("{commands}");
        let commands = places
            .iter()
            .fold(commands.to_string(), |text, (word, block)| text.replace(word, block));
        repair(&scratch, || debugfs(&scratch, "a.img", &commands), kind, path);
        if lossless {
            scratch.sh("debugfs -R 'cat big' a.img | cmp - tree/big").ok();
            assert_eq!(scratch.platterfs(&["ls", "a.img", "/many"]).ok().lines().count(), 300);
            assert_eq!(
                scratch.platterfs(&["cat", "a.img", "/dir/sub/Hệ điều hành"]).ok(),
                "deep\n"
            );
            assert_eq!(scratch.platterfs(&["cat", "a.img", "/short"]).ok(), "alpha\n");
        }
    }
}

#[test]
fn ext2_damage_that_costs_nothing() {
    repair_all("-t ext2", LOSSLESS, true);
}

#[test]
fn ext4_damage_that_costs_nothing() {
    repair_all("-t ext4", &[LOSSLESS, LOSSLESS_EXT4].concat(), true);
}

#[test]
fn ext2_damage_that_loses_something() {
    repair_all("-t ext2", LOSSY, false);
}

#[test]
fn ext4_damage_that_loses_something() {
    repair_all("-t ext4", LOSSY, false);
}

#[test]
fn a_lost_superblock_is_read_from_its_backup_and_restored() {
    let scratch = with_tree();
    for options in ["-t ext2", "-t ext4"] {
        make(&scratch, "good.img", options);
        for (at, bytes) in [(1024, &[0; 1024][..]), (1024 + 24, &[9]), (1024 + 88, &[128, 0])] {
            let damage = || {
                scratch.patch("a.img", at, bytes);
                if bytes.len() != 2 {
                    assert_holds_tree(&scratch, "a.img", "/");
                }
            };
            repair(&scratch, damage, "superblock", "");
            assert_holds_tree(&scratch, "a.img", "/");
        }
    }
}

#[test]
fn repair_keeps_what_is_readable() {
    let scratch = with_tree();
    make(&scratch, "good.img", "-t ext2");
    let commands =
        format!("sif other block[0] {}; unlink dir", block_of(&scratch, "good.img", "big", 0));
    repair(&scratch, || debugfs(&scratch, "a.img", &commands), "cross-linked", "/big");
    scratch
        .sh("$PLATTERFS get a.img / out; cmp out/big tree/big; diff -r out/lost+found/#* tree/dir")
        .ok();
    assert_eq!(
        scratch.read("out/other"),
        [&scratch.read("tree/big")[..1024], &scratch.read("tree/other")[1024..]].concat()
    );
}

#[test]
fn a_bad_or_foreign_backup_never_overrules_the_volume() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext2 -b 1024");
    // The high byte of group 0's inode table, in the descriptors' first backup.
    scratch.patch("a.img", 8194 * 1024 + 9, &[0x10]);
    scratch.platterfs(&["fsck", "--repair", "a.img"]).ok();
    assert_holds_tree(&scratch, "a.img", "/");

    let old = "E2FSPROGS_FAKE_TIME=1600000000 mke2fs -q -t ext2 -b 1024 good.img 200M";
    scratch
        .sh(&format!(
            "{old}; mke2fs -qF -t ext4 -b 4096 -E nodiscard,lazy_itable_init=1 -d tree good.img"
        ))
        .ok();
    for (at, bytes) in [(1144, &b"x"[..]), (1024, &[0; 1024])] {
        scratch.sh("cp good.img a.img").ok();
        scratch.patch("a.img", at, bytes);
        scratch.platterfs(&["fsck", "--repair", "a.img"]).exits(1);
        assert_holds_tree(&scratch, "a.img", "/");
    }
}

#[test]
fn a_missing_lost_and_found_is_no_damage() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext2");
    debugfs(&scratch, "a.img", "rmdir lost+found");
    scratch.sh("$PLATTERFS fsck a.img; $PLATTERFS fsck --repair a.img").ok();
    scratch.assert_clean("a.img");
}
