//! Checksums, second copies, several devices, and the free space that `clone` skips.

use crate::common::Scratch;
use crate::{IMAGE, change, new_volume, positions};

const CONTENT: &str = "echo the-data; seq 30000";

#[test]
fn a_bad_copy_is_passed_over_and_two_are_an_error() {
    let scratch = new_volume("-d dup -m dup");
    change(&scratch, "noatime", &format!("({CONTENT}) >the-name"));
    let expected = scratch.sh(CONTENT).ok();
    let cat = || scratch.platterfs(&["cat", IMAGE, "/the-name"]);
    let data = positions(&scratch, IMAGE, "the-data");
    let names = positions(&scratch, IMAGE, "the-name");
    let (first_names, second_names) = names.split_at(names.len() / 2);
    assert_eq!(data.len(), 2);

    // Each copy of the data has a different bad sector.
    scratch.patch(IMAGE, data[0], b"X");
    scratch.patch(IMAGE, data[1] + 8192, b"X");
    first_names.iter().for_each(|at| scratch.patch(IMAGE, *at, b"X"));
    scratch.patch(IMAGE, (64 << 10) + 300, b"X");
    let outcome = cat();
    assert!(outcome.stderr.contains("the superblock: its checksum is wrong; a copy is used"));
    assert_eq!(outcome.ok(), expected);

    scratch.patch(IMAGE, data[1], b"X");
    cat().fails_with(&["file data", "checksum is wrong"]);
    second_names.iter().for_each(|at| scratch.patch(IMAGE, *at, b"X"));
    cat().fails_with(&["tree node", "checksum is wrong"]);
}

/// Makes a volume on the files `a` and `b`, and has the kernel write `/file`.
fn two_devices(profiles: &str) -> Scratch {
    let scratch = Scratch::new();
    let script = format!(
        "truncate -s 256M a b; mkdir mnt; a=$(losetup -f --show a); b=$(losetup -f --show b)
         trap 'losetup -d $a $b' EXIT
         mkfs.btrfs -qK {profiles} $a $b
         unshare -m bash -ec \"mount -o device=$b $a mnt; ({CONTENT}) >mnt/file; umount mnt\""
    );
    scratch.sh(&script).ok();
    scratch
}

#[test]
fn each_member_of_a_raid1_is_read_and_cloned() {
    let scratch = two_devices("-d raid1 -m raid1");
    for member in ["a", "b"] {
        let copy = format!("{member}.img");
        assert_eq!(scratch.platterfs(&["clone", member, &copy]).stderr.find("free space:"), None);
        let outcome = scratch.platterfs(&["cat", &copy, "/file"]);
        assert_eq!(outcome.stderr, "");
        assert_eq!(outcome.ok(), scratch.sh(CONTENT).ok());
    }
}

#[test]
fn data_on_another_device_is_an_error_and_striping_is_refused() {
    let scratch = two_devices("-d single -m raid1");
    let [a, b] = ["a", "b"].map(|member| scratch.platterfs(&["cat", member, "/file"]));
    let (holder, other) = if a.code == Some(0) { (a, b) } else { (b, a) };
    assert_eq!(holder.ok(), scratch.sh(CONTENT).ok());
    other.fails_with(&["one of the volume's 2 devices", "lies on another device"]);
    for profile in ["RAID0", "RAID10", "RAID5"] {
        scratch.sh(&format!("mkfs.btrfs -qfK -d {profile} -m raid1 a b")).ok();
        scratch.platterfs(&["ls", "a"]).fails_with(&[profile]);
    }
}

#[test]
fn clone_skips_free_space_and_keeps_every_copy() {
    let scratch = new_volume("-d dup -m dup");
    let script = format!("({CONTENT}) >file; (echo the-past; seq 9000) >old; sync -f .; rm old");
    change(&scratch, "nodiscard", &script);
    scratch.patch(IMAGE, 500 << 10, b"the-loader");
    scratch.patch(IMAGE, 255 << 20, b"the-past");
    assert_eq!(positions(&scratch, IMAGE, "the-past").len(), 3);
    scratch.platterfs(&["clone", IMAGE, "copy.img"]).ok();
    assert_eq!(positions(&scratch, "copy.img", "the-past"), [0_u64; 0]);
    for kept in ["the-data", "the-loader", "_BHRfS_M"] {
        assert_eq!(positions(&scratch, "copy.img", kept), positions(&scratch, IMAGE, kept));
    }
    let scrub =
        "mkdir mnt; unshare -m sh -ec 'mount -o loop,ro copy.img mnt; btrfs scrub start -Br mnt'";
    assert!(scratch.sh(scrub).ok().contains("no errors found"));
}
