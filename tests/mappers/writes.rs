//! Every command that writes, through every layer that can be written. Linux is the judge.

use std::os::unix::fs::MetadataExt;

use crate::common::noise;
use crate::images::{MIB, boot, run, scene};

#[test]
fn linux_reads_what_was_written_through_lvm_and_luks() {
    let disks = ["lvm.img", "server.img", "luks1-xts", "luks1-cbc", "luks2-xts-4k"];
    let scratch = scene(&disks);
    scratch.write("payload", noise(2, 200_003));
    let luks_header = || scratch.read("luks2-xts-4k")[..MIB as usize].to_vec();
    let header_before = luks_header();
    // FAT writes single sectors of 512 bytes, and ext's mkfs relies on zeroed ranges.
    run(&scratch, "mkfs -t fat12 --volume vg/blank lvm.img").ok();
    run(&scratch, "mkfs -t ext2 --force --size 2047K --key-file key luks2-xts-4k").ok();
    run(&scratch, "mkfs -t fat12 --force --key-file key luks1-cbc").ok();
    assert!(luks_header() == header_before);
    for target in [
        "--volume vg/root lvm.img",
        "--volume vg/striped lvm.img",
        "--volume vg/blank lvm.img",
        "--key-file key luks1-xts",
        "--key-file key luks1-cbc",
        "--key-file key luks2-xts-4k",
    ] {
        run(&scratch, &format!("put {target} payload /new")).ok();
        run(&scratch, &format!("label {target} OTHER")).ok();
    }
    for command in ["defrag", "trim", "fsck --repair"] {
        run(&scratch, &format!("{command} --volume vg/striped lvm.img")).ok();
    }
    let mounted = "mkdir m; platterfs mount -o key_file=key,discard server.img m
        cp payload m/new; cp payload m/deleted; sync m/deleted; rm m/deleted; platterfs unmount m";
    scratch.sh_mounting(mounted).ok();

    let secret = b"a secret that is deleted".repeat(400);
    scratch.write("secret", secret);
    run(&scratch, "put --key-file key luks1-xts secret /secret").ok();
    run(&scratch, "rm --key-file key luks1-xts /secret").ok();
    let blocks = || scratch.path("luks1-xts").metadata().unwrap().blocks();
    let blocks_before = blocks();
    let trimmed = run(&scratch, "trim --key-file key luks1-xts").exits(0);
    assert!(trimmed.stderr.contains("encrypted") && blocks() <= blocks_before + 8);

    let script = format!("{}\n! grep -q 'a secret that' /dev/mapper/c", include_str!("judge.sh"));
    let sound = boot(&scratch, &disks, &script).ok();
    assert_eq!(sound, "vg-root\nvg-striped\nvg-blank\ninner-root\nubdc\nubdd\nubde\n");
}

/// The inodes of both files lie in one LUKS sector.
#[test]
fn a_large_sector_that_a_power_cut_tears_harms_no_other_file() {
    let scratch = scene(&["luks2-xts-4k"]);
    let target = "--key-file key luks2-xts-4k";
    scratch.write("old", noise(3, 700));
    scratch.write("new", noise(4, 700));
    run(&scratch, &format!("mkfs -t ext2 --force --size 1M {target}")).ok();
    run(&scratch, &format!("put {target} old /old")).ok();
    let before = scratch.read("luks2-xts-4k");
    run(&scratch, &format!("put {target} new /new")).ok();
    run(&scratch, &format!("clone --offset 0 {target} plain")).ok();
    scratch.assert_clean("plain");
    let after = scratch.read("luks2-xts-4k");
    let is_changed = |at: &usize| before[*at..][..512] != after[*at..][..512];
    let changed: Vec<_> = (0..before.len()).step_by(512).filter(is_changed).collect();
    let mut sectors = changed.chunk_by(|a, b| a / 4096 == b / 4096);
    assert!(sectors.any(|parts| parts.len() < 8));
    for seed in 0..4 {
        let mut random = fastrand::Rng::with_seed(seed);
        for at in &changed {
            let source = if random.bool() { &before } else { &after };
            scratch.patch("luks2-xts-4k", *at as u64, &source[*at..][..512]);
        }
        assert!(run(&scratch, &format!("cat {target} /old")).exits(0).stdout == noise(3, 700));
    }
}
