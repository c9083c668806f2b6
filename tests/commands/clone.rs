//! `clone`, judged by the programs that own each format.

use crate::common::{Scratch, noise};
use crate::digest;

/// `disk` has boot code, a gap, a FAT and an ext4 volume, and a partition of noise. Each volume
/// holds `kept`, and once held a file of SECRETs.
fn scene() -> Scratch {
    let s = Scratch::new();
    s.write("kept", noise(1, 300_001));
    s.write("gone", b"SECRET".repeat(100_000));
    s.write("noise", noise(2, 1 << 20));
    s.sh("cp noise disk; truncate -s 24M disk; printf '%s\\n' 'label: gpt' 2051,8192 12288,16384 30720,2048 | sfdisk -q --wipe never disk
        mkfs.fat -C fat 4096; mcopy -i fat gone kept ::; mdel -i fat ::gone
        mke2fs -q -t ext4 -b 1024 ext 8M; printf '%s\\n' 'write gone gone' 'write kept kept' 'rm gone' | debugfs -w ext
        place() { dd if=$1 of=disk bs=1M seek=$(($2 * 512)) oflag=seek_bytes conv=notrunc; }
        place fat 2051; place ext 12288; place noise 30720").ok();
    s
}

fn has_secret(bytes: &[u8]) -> bool {
    bytes
        .chunks(256)
        .any(|chunk| chunk.len() == 256 && chunk[..12].windows(6).any(|word| word == b"SECRET"))
}

#[test]
fn all_but_the_free_space_is_copied_in_every_format() {
    let s = scene();
    s.sh("$PLATTERFS clone disk copy; [ $(du -k copy | cut -f1) -lt 3500 ]").ok();
    let (disk, copy) = (s.read("disk"), s.read("copy"));
    for outside in [0..2051 * 512, 10243 * 512..12288 * 512, 28672 * 512..disk.len()] {
        assert!(copy[outside.clone()] == disk[outside]);
    }
    assert!(copy.len() == disk.len() && has_secret(&disk) && !has_secret(&copy));
    s.sh("$PLATTERFS clone --partition 1 copy one; $PLATTERFS clone --partition 2 copy two
        mtype -i one ::kept | cmp - kept; debugfs -R 'cat kept' two | cmp - kept")
        .ok();
    s.assert_clean("one");
    s.assert_clean("two");
    for (name, unpack) in [
        ("c.qcow2", "qemu-img check c.qcow2; qemu-img convert -f qcow2 c.qcow2 seen"),
        (
            "c.img.zst",
            "zstd -dc c.img.zst >seen; $PLATTERFS info c.img.zst | grep 'frames: 6, seekable'",
        ),
        ("c.XZ", "xz -dc <c.XZ >seen; xz --robot -l c.XZ | grep -P '^file\\t1\\t6\\t'"),
        ("c.simg", "simg2img c.simg seen"),
    ] {
        s.sh(&format!("$PLATTERFS clone disk {name}; {unpack}; cmp seen copy; $PLATTERFS clone --force {name} seen; cmp seen copy")).ok();
    }
    s.sh(
        "$PLATTERFS clone --format qcow2 disk plain.img; qemu-img compare -f qcow2 plain.img copy",
    )
    .ok();
}

#[test]
fn a_volume_that_cannot_be_trusted_is_copied_whole() {
    let s = scene();
    for (harm, why) in [
        ("ssv state 0", "not cleanly unmounted"),
        ("freeb $(debugfs -R 'bmap kept 3' ext)", "damaged"),
    ] {
        let said = s.sh(&format!("cp ext bad; debugfs -w -R \"{harm}\" bad; $PLATTERFS clone --force bad copy; cmp bad copy"));
        assert!(said.exits(0).stderr.contains(why), "{harm}");
    }
    s.sh("echo 3000,1000 | sfdisk -q --wipe never fat; $PLATTERFS clone --force fat copy; cmp fat copy").ok();
}

#[test]
fn nothing_is_overwritten_unasked_and_no_partial_file_stays() {
    let s = scene();
    s.sh("qemu-img create -f qcow2 -b disk -F raw top; ln disk same; mkdir out; echo old >out/old")
        .ok();
    let before = digest(&s, "disk");
    s.sh("$PLATTERFS clone disk out/old").fails_with(&["exists", "--force"]);
    s.sh("$PLATTERFS clone --force disk same").fails_with(&["source"]);
    s.sh("$PLATTERFS clone --force top disk").fails_with(&["source"]);
    s.sh("$PLATTERFS clone --force disk out").fails_with(&["directory"]);
    s.sh("$PLATTERFS clone disk out/new.bz2").fails_with(&["not written", "--format"]);
    for format in ["raw", "qcow2", "zst", "xz", "simg"] {
        s.sh(&format!("ulimit -f 500; $PLATTERFS clone --force --format {format} disk out/old"))
            .fails_with(&["too large"]);
    }
    assert_eq!(s.sh("ls -A out; cat out/old").ok(), "old\nold\n");
    assert_eq!(digest(&s, "disk"), before);
}

#[test]
fn force_replaces_a_link_that_leads_nowhere() {
    let s = Scratch::new();
    s.write("disk", noise(1, 100_000));
    s.sh("ln -s absent copy; $PLATTERFS clone --force disk copy; cmp disk copy").ok();
}

#[test]
fn a_copy_is_restored_to_a_used_device() {
    let s = scene();
    s.write("card", noise(3, 25 << 20));
    s.sh("loop=$(losetup -f --show card); trap 'losetup -d $loop' EXIT
        $PLATTERFS clone disk c.zst; $PLATTERFS clone --force c.zst $loop
        $PLATTERFS clone $loop back; $PLATTERFS clone disk copy; cmp -n 24M back copy")
        .ok();
}
