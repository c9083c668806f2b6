//! Linux's own vfat driver reads and writes our volumes, and we read and write its.

use std::fs::{self, File};
use std::io::Write;

use crate::common::mount::Mount;
use crate::common::{Scratch, noise};

const MOUNT: &str = "mount -t vfat -o utf8,tz=UTC,shortname=mixed";
/// Names, contents and modification times of the files under the current folder.
const MANIFEST: &str = "manifest() (cd $1; find . -type f -exec md5sum {} + | sort
    find . -mindepth 1 -type f -printf '%p %Ts\\n' -o -printf '%p/\\n' | sort)";

fn make_tree(scratch: &Scratch) {
    let names =
        ["UPPER.TXT", "lower.txt", "Mixed.Case", "a long name, with spaces.tar.gz", "日本語"];
    for (seed, name) in (0..).zip(names) {
        scratch.write(format!("tree/{name}"), noise(seed, seed as usize * 20_001));
        scratch.write(format!("tree/Größe/deep/{name}"), noise(seed, 512));
    }
    (0..40).for_each(|n| scratch.write(format!("tree/many/similar name {n}"), [n]));
    scratch.write(format!("tree/{}", "x".repeat(255)), "longest");
    scratch.sh("find tree -exec touch -d @1600000000 {} +").ok();
}

#[test]
fn linux_and_we_read_and_change_what_the_other_wrote() {
    let scratch = Scratch::new();
    make_tree(&scratch);
    let shapes =
        ["fat12 --size 1440K", "fat12 --size 1232K", "fat16 --size 20M", "fat32 --size 40M"];
    let disks = ["a", "b", "c", "d"];
    for (disk, shape) in disks.iter().zip(shapes) {
        scratch.sh(&format!("$PLATTERFS mkfs --type {shape} --from tree {disk}")).ok();
    }
    let script = format!(
        "{MANIFEST}; mkdir m; manifest tree >source
        for disk in a b c d; do
            {MOUNT} /dev/ubd$disk m
            manifest m | diff source -
            cp -r --preserve=timestamps tree 'm/By Linux'
            mv m/Größe/deep 'm/By Linux/moved'; rm m/many/*1*; truncate -s 777 m/lower.txt
            cat tree/日本語 >>m/UPPER.TXT
            manifest m >$disk.linux; umount m
        done"
    );
    scratch.linux(&disks, &script).ok();

    for disk in disks {
        scratch.platterfs(&["fsck", disk]).exits(0);
        let mount = Mount::new(&scratch.path(disk), "tz=UTC");
        let script = format!(
            "{MANIFEST}; manifest . | diff ../{disk}.linux -
            mv 'By Linux/moved' 'back again'; rm -r 'By Linux/many'; cat 日本語 >>lower.txt
            cp -r ../tree/many 'By Linux/By us'; sync"
        );
        mount.sh(&script).ok();
        mount.unmount();
        scratch.assert_clean(disk);
        let script = format!("{MANIFEST}; $PLATTERFS get {disk} / {disk}.out; manifest {disk}.out");
        scratch.write(format!("{disk}.ours"), scratch.sh(&script).ok());
    }
    let script = format!(
        "{MANIFEST}; for disk in a b c d; do
            {MOUNT} /dev/ubd$disk m; manifest m | diff $disk.ours -; umount m
        done"
    );
    scratch.linux(&disks, &script).ok();
}

/// The card is cut off twice, under Linux and under us, each time in the middle of other work.
#[test]
fn a_card_made_by_other_tools_loses_nothing_that_was_synced() {
    let scratch = Scratch::new();
    make_tree(&scratch);
    let make = "truncate -s 80M card; echo 'start=8192,type=c' | sfdisk -q card
        mkfs.fat -F32 -s1 -n CARD -h 8192 --offset 8192 card; mcopy -s -i card@@4M tree ::first";
    scratch.sh(make).ok();
    let script = format!(
        "mkdir m; {MOUNT} /dev/ubda1 m; cp -r tree m/second; sync -f m
        cp -r tree m/unsynced; mv m/unsynced/Größe m/elsewhere; sync m/unsynced/lower.txt m/unsynced"
    );
    scratch.linux(&["card"], &script).ok();
    scratch.platterfs(&["fsck", "--repair", "card"]).exits(1);

    let mount = Mount::new(&scratch.path("card"), "");
    mount.sh("cp -r ../tree third; find third -exec sync {} +").ok();
    let mut unlinked = File::create(mount.path("unlinked")).unwrap();
    unlinked.write_all(&noise(9, 300_000)).and_then(|()| unlinked.sync_all()).unwrap();
    fs::remove_file(mount.path("unlinked")).unwrap();
    mount.sh("cp -r ../tree fourth").ok();
    mount.kill();
    drop((unlinked, mount));

    scratch.platterfs(&["fsck", "--repair", "card"]).exits(1);
    scratch.sh("dd if=card of=volume bs=4M skip=1 conv=sparse").ok();
    scratch.assert_clean("volume");
    let script = format!(
        "{MOUNT},ro /dev/ubda1 m; for copy in first second third; do diff -r tree m/$copy; done"
    );
    scratch.linux(&["card"], &script).ok();
}
