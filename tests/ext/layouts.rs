//! Layouts that Linux and resize2fs leave, and what Linux needs of the ones that we leave.

use super::*;
use common::kernel::KernelMount;

/// The groups that dumpe2fs finds a backup superblock in.
fn backup_groups(scratch: &Scratch, image: &str) -> String {
    let list = "awk '/^Group/ { group = $2 } /Backup superblock/ { printf \"%s\", group }'";
    scratch.sh(&format!("dumpe2fs {image} | {list}")).ok()
}

/// An online resize past the reserved descriptor blocks leaves `s_first_meta_bg` above 0.
#[test]
fn backups_of_descriptors_stay_out_of_the_groups_that_meta_bg_covers() {
    let scratch = Scratch::new();
    scratch.write("tree/big", noise(1, 11 << 20));
    let make = "MKE2FS_FIRST_META_BG=1 mke2fs -qF -t ext4 -b 1024 -g 256 -N 512 -J size=1 \
        -O meta_bg,^resize_inode -d tree base.img 14M
        dumpe2fs -h base.img | grep 'First meta block group: *1$'";
    scratch.sh(make).ok();
    for command in [
        "$PLATTERFS resize --size 30M a.img",
        "$PLATTERFS label a.img new",
        "debugfs -w -R 'set_bg 3 free_blocks_count 7' a.img; $PLATTERFS fsck --repair a.img || [ $? = 1 ]",
    ] {
        scratch.sh(&format!("cp base.img a.img; {command}")).ok();
        scratch.sh("debugfs -R 'cat big' a.img | cmp - tree/big").ok();
        scratch.assert_clean("a.img");
    }
}

#[test]
fn the_second_backup_of_sparse_super2_follows_the_last_group() {
    let scratch = Scratch::new();
    scratch.write("tree/file", noise(1, 300_000));
    let usual = [(5, "1:4:"), (2, "1:"), (1, ""), (17, "1:16:"), (20, "1:19:"), (3, "1:2:")];
    // Group 16 starts a meta group, so its descriptor block lies after its backup.
    let meta_bg = [(17, "1:15:"), (1, ""), (33, "1:32:"), (40, "1:32:"), (9, "1:8:")];
    for (options, steps) in [
        ("-O sparse_super2", &usual[..]),
        ("-O sparse_super2,meta_bg,^resize_inode", &meta_bg[..]),
        ("-O sparse_super2 -E num_backup_sb=1", &[(5, "1:"), (30, "1:")][..]),
        ("-O sparse_super2 -E num_backup_sb=0", &[(5, ""), (30, "")][..]),
    ] {
        let make = "mke2fs -qF -t ext4 -b 1024 -g 2048 -N 1024 -O ^has_journal -d tree";
        scratch.sh(&format!("rm -f a.img; {make} {options} a.img 40M")).ok();
        for (groups, backups) in steps {
            scratch.platterfs(&["resize", "--size", &format!("{}M", 2 * groups), "a.img"]).ok();
            assert_eq!(backup_groups(&scratch, "a.img"), *backups, "{options}, {groups} groups");
            scratch.assert_clean("a.img");
        }
        assert_holds_tree(&scratch, "a.img", "/");
    }
}

#[test]
fn root_can_write_under_linux_after_the_greatest_shrink() {
    let scratch = Scratch::new();
    scratch.write("tree/big", noise(1, 20 << 20));
    scratch.sh("mke2fs -qF -t ext4 -b 1024 -d tree a.img 60M").ok();
    scratch.platterfs(&["resize", "--size", "min", "a.img"]).ok();
    assert!(scratch.path("a.img").metadata().unwrap().len() < 28 << 20);
    let _mount = KernelMount::new(&scratch.path("a.img"));
    scratch.sh("mkdir a.kernel/etc; seq 3000 | dd of=a.kernel/etc/machine-id conv=fsync").ok();
}
