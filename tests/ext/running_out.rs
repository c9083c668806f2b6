//! Memory follows the bytes that an image holds, and a full volume changes no file behind its user.

use super::*;
use common::Outcome;

/// Runs platterfs in 400 MB of address space.
fn capped(scratch: &Scratch, arguments: &str) -> Outcome {
    scratch.sh(&format!("ulimit -v 400000; MALLOC_ARENA_MAX=1 exec $PLATTERFS {arguments}"))
}

#[test]
fn a_superblock_that_claims_millions_of_groups_is_refused_in_little_memory() {
    let scratch = Scratch::new();
    let features = "^metadata_csum,^has_journal,^resize_inode,meta_bg";
    scratch.sh(&format!("mke2fs -qF -t ext4 -b 1024 -N 16 -O {features} a.img 8M")).ok();
    let groups = 1u64 << 26;
    let claim = format!("ssv blocks_count {}; ssv inodes_count {}", groups * 8192 + 1, groups * 16);
    debugfs(&scratch, "a.img", &claim);
    scratch.sh("truncate -s 1T a.img").ok();
    for command in ["ls a.img", "fsck a.img", "label a.img new", "resize --size min a.img"] {
        let outcome = capped(&scratch, command);
        assert!(matches!(outcome.code, Some(1..=8)), "{command}: {}", outcome.stderr);
        let said = outcome.text() + &outcome.stderr;
        assert!(said.contains("67108864 block groups"), "{command}: {said}");
    }
}

#[test]
fn a_directory_that_maps_the_same_blocks_again_is_damage() {
    let scratch = Scratch::new();
    scratch.sh("mkdir -p tree/d; cd tree/d; seq 300 | xargs touch").ok();
    scratch.sh("mke2fs -qF -t ext2 -b 1024 -N 400 -O ^dir_index -d tree a.img 2M").ok();
    let block = block_of(&scratch, "a.img", "/d", 1);
    debugfs(&scratch, "a.img", &format!("sif /d block[2] {block}"));
    capped(&scratch, "ls a.img /d").fails_with(&["maps one block twice"]);
}

#[test]
fn attribute_blocks_of_an_ordinary_user_leave_the_reserved_blocks_alone() {
    let scratch = Scratch::new();
    scratch.sh("mke2fs -qF -t ext4 -b 1024 -m 5 a.img 4M").ok();
    let script =
        "touch filler {1..50}; chown 1000 filler {1..50}; fails cat /dev/zero > filler; sync filler
        before=$(stat -f -c %f .)
        for name in {1..50}; do fails setfattr -n user.k -v $(printf %0500d $name) $name; done
        echo $((before - $(stat -f -c %f .)))";
    assert_eq!(mounted(&scratch, "a.img", script), "0\n");
}

#[test]
fn a_fallocate_that_runs_out_of_space_leaves_the_size_alone() {
    let scratch = Scratch::new();
    // The largest request that passes the first test for space fails later on an ext2, for want of
    // indirect blocks.
    let script = "head -c 3M /dev/zero > log; sync log
        free=$(stat -f -c %f .)
        for blocks in $((free + 2000)) $free; do fails fallocate -o 3M -l ${blocks}K log; done
        echo last >> log; sync log; stat -c %s log";
    for format in ["ext2", "ext4"] {
        scratch.sh(&format!("mke2fs -qF -t {format} -b 1024 a.img 8M")).ok();
        assert_eq!(mounted(&scratch, "a.img", script), "3145733\n", "{format}");
        let stored = scratch.tool("debugfs", &["-R", "cat log", "a.img"]).stdout;
        assert_eq!(stored, [&vec![0; 3 << 20][..], b"last\n"].concat(), "{format}");
        scratch.assert_clean("a.img");
    }
}
