//! Linux's own vfat driver reads and writes our volumes, and we read and write its.

use std::fs::{self, File};
use std::io::Write;

use crate::common::mount::Mount;
use crate::common::{Scratch, noise};

const MOUNT: &str = "mount -t vfat -o utf8,tz=UTC,shortname=mixed";

/// The names, contents and modification times of the files in a folder.
fn manifest(scratch: &Scratch, folder: &str) -> String {
    let list = r"find . -type f -exec md5sum {} + | sort
        find . -type f -printf '%p %Ts\n' -o -printf '%p/\n' | sort";
    scratch.sh(&format!("cd '{folder}'; {list}")).ok()
}

fn packed(scratch: &Scratch, archive: &str) -> String {
    scratch.sh(&format!("mkdir {archive}.d; tar xf {archive} -C {archive}.d")).ok();
    manifest(scratch, &format!("{archive}.d"))
}

fn make_tree(scratch: &Scratch) {
    let names =
        ["UPPER.TXT", "lower.txt", "Mixed.Case", "a long name, with spaces.tar.gz", "日本語"];
    for (seed, name) in (0..).zip(names) {
        scratch.write(format!("tree/{name}"), noise(seed, seed as usize * 20_001));
        scratch.write(format!("tree/Größe/deep/{name}"), noise(seed, 512));
    }
    (0..14).for_each(|n| scratch.write(format!("tree/many/similar name {n}"), [n]));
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
    // A process is dear in the guest, so it only packs what it sees.
    let script = format!(
        "mkdir m; for disk in a b c d; do
            {MOUNT} /dev/ubd$disk m; tar cf $disk.found -C m .
            tar xf tree.tar -C m --no-same-owner --no-same-permissions
            mv m/Größe/deep m/tree/moved; rm m/many/*1*; echo shorter >m/lower.txt
            echo more >>m/Mixed.Case; tar cf $disk.left -C m .; umount m
        done"
    );
    scratch.tool("tar", &["cf", "tree.tar", "tree"]).ok();
    scratch.linux(&disks, &script).ok();

    for disk in disks {
        assert_eq!(packed(&scratch, &format!("{disk}.found")), manifest(&scratch, "tree"));
        scratch.platterfs(&["fsck", disk]).exits(0);
        let mount = Mount::new(&scratch.path(disk), "tz=UTC");
        let left = packed(&scratch, &format!("{disk}.left"));
        assert_eq!(manifest(&scratch, mount.dir.to_str().unwrap()), left);
        let script = "mv tree/moved 'back again'; rm -r tree/many; cat 日本語 >>lower.txt
            cp -r ../tree/many 'tree/By us'";
        mount.sh(script).ok();
        mount.unmount();
        scratch.assert_clean(disk);
        scratch.platterfs(&["get", disk, "/", &format!("{disk}.ours")]).ok();
    }
    let script = format!(
        "for disk in a b c d; do {MOUNT},ro /dev/ubd$disk m; tar cf $disk.last -C m .; done"
    );
    scratch.linux(&disks, &script).ok();
    for disk in disks {
        let ours = manifest(&scratch, &format!("{disk}.ours"));
        assert_eq!(packed(&scratch, &format!("{disk}.last")), ours);
    }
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
