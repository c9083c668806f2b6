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
