//! A limit of our driver or of the host is no reason for a repair to cut or drop anything.

use super::*;

/// Repairs a volume that e2fsck passes but for the unclean flag, which makes the repair write.
#[track_caller]
fn repair_sound_volume(scratch: &Scratch) {
    scratch.assert_clean("a.img");
    debugfs(scratch, "a.img", "ssv state 0");
    let report = scratch.platterfs(&["fsck", "--repair", "--json", "a.img"]).exits(1).json();
    assert_eq!(report["findings"].as_array().unwrap().len(), 1, "{report:#}");
    scratch.assert_clean("a.img");
}

fn stat(scratch: &Scratch, path: &str) -> String {
    scratch.tool("debugfs", &["-R", &format!("stat {path}"), "a.img"]).ok()
}

#[test]
fn a_file_keeps_any_size_that_its_map_can_address() {
    let scratch = Scratch::new();
    scratch.write("tree/disk.raw", "header");
    for (options, size) in [
        ("-t ext4 -b 4096 -O ^huge_file", 2040u64 << 30),
        ("-t ext4 -b 4096", (1 << 44) - 1),
        ("-t ext3 -b 4096", 2040 << 30),
        ("-t ext2 -b 4096", 4 << 40),
    ] {
        make(&scratch, "a.img", options);
        debugfs(&scratch, "a.img", &format!("sif disk.raw size {size}"));
        repair_sound_volume(&scratch);
        assert!(stat(&scratch, "disk.raw").contains(&format!("Size: {size}\n")), "{options}");
    }
}

#[test]
fn an_acl_that_our_driver_rejects_and_a_nameless_afs_inode_are_kept() {
    let scratch = Scratch::new();
    scratch.write("tree/guarded", "secret");
    scratch.write("tree/afs", "volume data");
    make(&scratch, "a.img", "-t ext4");
    // In the form of setxattr(2), which debugfs converts: a named user, but no mask.
    let rules = [[1, 6, 0, 0], [2, 4, 1000, 0], [4, 4, 0, 0], [0x20, 0, 0, 0u16]];
    let words = [2, 0].into_iter().chain(rules.into_iter().flatten());
    scratch.write("acl", words.flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    debugfs(&scratch, "a.img", "ea_set -f acl guarded system.posix_acl_access");
    debugfs(&scratch, "a.img", "feature imagic_inodes; sif afs flags 0x82000; unlink afs");
    repair_sound_volume(&scratch);
    assert!(stat(&scratch, "guarded").contains("system.posix_acl_access"));
    assert_eq!(scratch.platterfs(&["ls", "a.img", "/lost+found"]).ok(), "");
}

/// Makes `a.img` from `tree`, and fills it until `free` blocks are left.
fn make_nearly_full(scratch: &Scratch, free: u64) {
    let script = format!(
        "mke2fs -qF -t ext4 -b 1024 -I 128 -O ^has_journal -N 32 -d tree a.img 4M
        free=$(dumpe2fs -h a.img | sed -n 's/^Free blocks: *//p')
        head -c $((free - {free} - 10))K /dev/zero | tr '\\0' x > filler; echo x > crumb
        debugfs -wR 'write filler filler' a.img
        for i in $(seq 10); do
            [ $(dumpe2fs -h a.img | sed -n 's/^Free blocks: *//p') = {free} ] && exit
            debugfs -wR \"write crumb crumb$i\" a.img
        done"
    );
    scratch.sh(&script).ok();
}

/// The driver keeps 1% of the blocks for extent trees, which here is 40.
#[test]
fn the_last_free_blocks_are_used_for_copies() {
    let scratch = Scratch::new();
    scratch.write("tree/a", noise(1, 10_000));
    scratch.write("tree/b", "");
    make_nearly_full(&scratch, 20);
    debugfs(&scratch, "a.img", "copy_inode a b");
    scratch.platterfs(&["fsck", "--repair", "a.img"]).exits(1);
    scratch.assert_clean("a.img");
    scratch.sh("for file in a b; do debugfs -R \"cat $file\" a.img | cmp - tree/a; done").ok();
}

#[test]
fn a_damaged_attribute_block_on_a_full_volume_is_repaired_in_place() {
    let scratch = Scratch::new();
    scratch.write("tree/a", "data");
    make_nearly_full(&scratch, 1);
    debugfs(&scratch, "a.img", "ea_set a user.note precious");
    let block = scratch.sh("debugfs -R 'stat a' a.img | grep -oP 'File ACL: \\K\\d+'").ok();
    // The block's checksum.
    scratch.patch("a.img", block.trim().parse::<u64>().unwrap() * 1024 + 16, &[1, 2, 3, 4]);
    scratch.platterfs(&["fsck", "--repair", "a.img"]).exits(1);
    scratch.assert_clean("a.img");
    assert!(stat(&scratch, "a").contains("precious"));
}

#[test]
fn a_failed_read_is_never_reported_as_damage() {
    let scratch = Scratch::new();
    scratch.write("tree/dir/file", "data");
    let features = "orphan_file,quota,project,^resize_inode";
    make(&scratch, "a.img", &format!("-t ext4 -b 4096 -O {features} -E quotatype=prjquota"));
    let check = "strace -fo trace -P a.img -e trace=pread64";
    scratch.sh(&format!("{check} $PLATTERFS fsck a.img")).ok();
    let reads: u32 = scratch.sh("grep -c pread64 trace").ok().trim().parse().unwrap();
    // The cache tries a failed read once more. The first reads only detect the format.
    for first in reads.saturating_sub(30).max(1)..=reads {
        let inject = format!("-e inject=pread64:error=EIO:when={first}..{}", first + 1);
        let run = scratch.sh(&format!("{check} {inject} $PLATTERFS fsck a.img"));
        assert!(matches!(run.code, Some(0 | 8)), "read {first}: {}", run.text());
    }
}

#[test]
fn checking_a_huge_sparse_volume_takes_little_memory() {
    let scratch = Scratch::new();
    let script =
        "mke2fs -q -t ext4 -b 4096 -C 1M -O bigalloc,^has_journal,^resize_inode -N 5000 a.img 8T
        ulimit -d 100000; $PLATTERFS fsck a.img";
    scratch.sh(script).ok();
}
