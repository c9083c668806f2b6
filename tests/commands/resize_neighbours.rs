//! `resize` beside data that is not its own, on a full host disk, and after a kill.

use crate::common::{Scratch, noise};
use crate::digest;

const MIB: u64 = 1 << 20;

/// A disk of 24 MiB with ext4 from 1 MiB to 13 MiB, in a partition of `partition_mib`.
fn disk(label: &str, partition_mib: u64) -> Scratch {
    let s = Scratch::new();
    s.sh(&format!(
        "truncate -s 24M d; printf 'label: {label}\\n2048,{partition_mib}M\\n' | sfdisk -q d
         mke2fs -qF -t ext4 -E offset=1048576 d 12M"
    ))
    .ok();
    s
}

#[track_caller]
fn assert_refused(s: &Scratch, size: &str, words: &[&str]) {
    let before = digest(s, "d");
    s.platterfs(&["resize", "--offset", "1M", "--size", size, "d"]).fails_with(words);
    assert_eq!(digest(s, "d"), before);
}

#[track_caller]
fn assert_sound_gpt(s: &Scratch) {
    assert!(s.sh("sgdisk -v d").ok().contains("No problems found"));
    s.sh("e2fsck -fn 'd?offset=1048576'").ok();
}

#[test]
fn unknown_data_is_neither_cut_off_nor_overwritten_without_force() {
    for (label, partition_mib) in [("dos", 12), ("gpt", 12), ("dos", 20), ("gpt", 20)] {
        let s = disk(label, partition_mib);
        s.patch("d", 17 * MIB + 512, &noise(1, 100));
        for size in ["10M", "12M", "30M", "max"] {
            assert_refused(&s, size, &["unknown data", "offset 17826304", "--force"]);
        }
        s.platterfs(&["resize", "--force", "--size", "30M", "d"]).ok();
        s.sh("e2fsck -fn 'd?offset=1048576'").ok();
    }
}

#[test]
fn a_trailer_after_the_backup_gpt_is_kept() {
    let s = disk("gpt", 12);
    s.sh("seq 1000 >> d").ok();
    assert_refused(&s, "+1M", &["offset 25165824"]);
}

#[test]
fn a_later_volume_and_a_hash_tree_are_named() {
    let s = Scratch::new();
    s.sh("mke2fs -qF -t ext4 -b 4096 d 8M; cp d verity
          mke2fs -qF -t ext4 -E offset=11534336 d 4M
          veritysetup format --hash-offset=8388608 --data-blocks=2048 verity verity")
        .ok();
    s.platterfs(&["resize", "--offset", "0", "--size", "+1M", "d"])
        .fails_with(&["ext", "offset 11534336"]);
    s.platterfs(&["resize", "--size", "8M", "verity"]).fails_with(&["verity", "offset 8388608"]);
}

#[test]
fn a_reused_device_is_filled_unless_a_volume_is_in_the_way() {
    let s = disk("dos", 12);
    s.patch("d", 13 * MIB, &noise(2, 11 << 20));
    s.sh("cp d other; mkfs.fat --offset 34816 other 2048").ok();
    let fill = |name: &str| {
        s.sh(&format!(
            "loop=$(losetup -f --show {name}); trap 'losetup -d $loop' EXIT
             $PLATTERFS resize --size max --partition 1 $loop"
        ))
    };
    fill("d").ok();
    fill("other").fails_with(&["FAT", "offset 17825792"]);
}

#[test]
fn a_boot_loader_over_the_primary_entries_is_kept() {
    let s = disk("gpt", 12);
    s.patch("d", 8192, &noise(3, 40_000));
    assert_refused(&s, "min", &["offset 8192", "boot loader"]);
}

#[test]
fn leftovers_of_a_shrink_and_an_old_backup_gpt_are_no_obstacle() {
    let s = Scratch::new();
    s.write("tree/a-filler", noise(4, 9 << 20));
    s.sh("mkfs.fat -C tree/z.img 360; truncate -s 24M d; sgdisk -n 1:2048:+12M -n 2:0:+1M d
          mkfs.fat --offset 2048 d 12288; mcopy -i d@@1M tree/* ::/; mdel -i d@@1M ::/a-filler
          $PLATTERFS resize --partition 1 --size 9M d; $PLATTERFS resize --partition 1 --size max d
          mtype -i d@@1M ::/z.img | cmp - tree/z.img")
        .ok();
    let s = disk("gpt", 12);
    s.sh("truncate -s 40M d; sgdisk -e d; $PLATTERFS resize --size max d").ok();
    assert_sound_gpt(&s);
}

#[test]
fn a_gpt_disk_that_was_copied_up_to_its_last_partition_is_completed() {
    for (size, disk_mib) in [("+8M", 22), ("12M", 14), ("10M", 12)] {
        let s = disk("gpt", 12);
        s.sh(&format!("truncate -s 13M d; $PLATTERFS resize --size {size} d")).ok();
        assert_sound_gpt(&s);
        assert_eq!(s.path("d").metadata().unwrap().len().div_ceil(MIB), disk_mib);
    }
}

#[test]
fn a_second_run_after_a_kill_brings_a_hybrid_mbr_up_to_date() {
    let s = disk("gpt", 12);
    s.sh("sgdisk -h 1 d; mv d base").ok();
    for (size, mib) in [("30M", 30), ("8M", 8)] {
        let mut kills = 0;
        for barrier in 1.. {
            let killed = s.sh(&format!(
                "cp base d; strace -f -o /dev/null -e trace=fdatasync \
                 -e inject=fdatasync:signal=KILL:when={barrier} $PLATTERFS resize --size {size} d"
            ));
            if killed.code == Some(0) {
                break;
            }
            kills += 1;
            s.platterfs(&["fsck", "--repair", "d"]);
            s.platterfs(&["resize", "--size", size, "d"]).ok();
            assert_sound_gpt(&s);
            let mbr = s.sh("sfdisk -d --label-nested dos d | tr -d ' '").ok();
            assert!(mbr.contains(&format!("start=2048,size={},", mib * 2048)), "{barrier}: {mbr}");
        }
        assert!(kills >= 6, "{kills}");
    }
}

#[test]
fn blank_space_after_a_volume_takes_no_memory() {
    let s = Scratch::new();
    s.sh("truncate -s 8G d; mke2fs -qF -t ext4 -b 4096 -E offset=1048576 d 16M
          ulimit -v 1000000; $PLATTERFS resize --dry-run --offset 1M --size max d")
        .ok();
}

#[test]
fn a_full_host_disk_during_a_grow_loses_nothing_and_the_work_resumes() {
    let s = Scratch::new();
    s.write("tree/file", noise(5, 300_000));
    s.write(
        "grow",
        "set -e; mkdir -p host; mount -t tmpfs -o size=6M none host
         mke2fs -qF -t ext4 -d tree host/d 16M; fallocate -d host/d
         cat /dev/zero > host/filler || truncate -s -$1 host/filler
         if $PLATTERFS resize --size 1G host/d; then exit 9; fi
         debugfs -R 'cat file' host/d | cmp - tree/file
         rm host/filler; $PLATTERFS fsck --repair host/d || [ $? = 1 ]
         $PLATTERFS resize --size 1G host/d; e2fsck -fn host/d
         debugfs -R 'cat file' host/d | cmp - tree/file",
    );
    for free in ["0", "8K", "24K", "40K"] {
        s.sh(&format!("unshare -m timeout 60 sh grow {free}")).ok();
    }
}
