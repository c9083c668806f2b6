//! `trim` and the `discard` mount option: deleted files leave nothing, and the space goes back.

use std::os::unix::fs::MetadataExt;

use crate::common::mount::Mount;
use crate::common::{Scratch, noise};
use crate::{assert_same, digest, extract, scene};

on_every_format!(trim_erases_deleted_files_and_no_others, discard_frees_space_as_files_go);

fn allocated(scratch: &Scratch, name: &str) -> u64 {
    scratch.path(name).metadata().unwrap().blocks() * 512
}

#[track_caller]
fn assert_secrets(scratch: &Scratch, image: &str, present: bool) {
    let found = scratch.tool("grep", &["-caP", r"SECRET|S\x00E\x00C\x00R", image]).text();
    assert_eq!(found.trim() != "0", present, "{found} lines hold a secret");
}

fn trim_erases_deleted_files_and_no_others(format: &str) {
    let scratch = scene(format);
    scratch.write("secret", "SECRET ".repeat(1_000_000));
    let script =
        "$PLATTERFS put disk.img src/deep /; $PLATTERFS put disk.img secret /deep/SECRET-name
        $PLATTERFS put disk.img secret /cut; $PLATTERFS rm disk.img /deep/SECRET-name
        $PLATTERFS put disk.img src/{hello.txt,empty,.hidden,nothing,a*} /";
    scratch.sh(script).ok();
    let mount = Mount::new(&scratch.path("disk.img"), "");
    mount.sh("truncate -s 3 cut; cp -p cut ../src/").ok();
    mount.unmount();
    assert_secrets(&scratch, "disk.img", true);

    assert!(scratch.platterfs(&["trim", "disk.img"]).ok().contains("MiB trimmed"));
    assert_secrets(&scratch, "disk.img", false);
    assert!(allocated(&scratch, "disk.img") < 4 << 20);
    scratch.assert_clean("disk.img");
    extract(&scratch, format, "disk.img", "out");
    scratch.tool("diff", &["-r", "src", "out"]).ok();
    let once = digest(&scratch, "disk.img");
    scratch.platterfs(&["trim", "disk.img"]).ok();
    assert_eq!(digest(&scratch, "disk.img"), once);
}

#[test]
fn trim_erases_what_linux_leaves_in_ext4() {
    let scratch = Scratch::new();
    // The disk held secrets before, which stay in whatever is not initialised.
    scratch.write("disk.img", "SECRET, ".repeat(3 << 20));
    scratch.write("src/kept", noise(1, 5000));
    let script =
        "mke2fs -qF -t ext4 -O inline_data -E nodiscard,lazy_journal_init,lazy_itable_init disk.img
        mkdir m; unshare -m bash -euc '
            mount -o loop,data=journal,noinit_itable disk.img m; cp -p src/kept m; cd m
            fallocate -l 1M preallocated; mkdir small large; echo SECRET >small/SECRET
            for n in {100..299}; do echo SECRET >large/SECRET-$n; : >large/other-$n; done
            sync -f .; rm */SECRET*; cd ..; cp -a m/{small,large,preallocated} src; umount m'";
    scratch.sh(script).ok();
    scratch.platterfs(&["trim", "disk.img"]).ok();
    assert_secrets(&scratch, "disk.img", false);
    scratch.assert_clean("disk.img");
    scratch
        .sh("unshare -m sh -c 'mount -o loop disk.img m && cp -a m out'; rmdir out/lost+found")
        .ok();
    assert_same(&scratch, "src", "out");
}

#[test]
fn trim_takes_every_partition_but_writes_nothing_if_one_is_damaged() {
    let scratch = Scratch::new();
    scratch.write("secret", "SECRET ".repeat(1000));
    let script = "truncate -s 12M disk.img; printf '2048,8192,c\\n10240,8192,83\\n' | sfdisk -q disk.img
        mkfs.fat --offset 2048 disk.img 4096; mke2fs -q -E offset=5242880 disk.img 4096k
        for n in 1 2; do
            $PLATTERFS put --partition $n disk.img secret /; $PLATTERFS rm --partition $n disk.img /secret
        done; cp disk.img damaged.img
        debugfs -w -R 'freei <11>' 'damaged.img?offset=5242880'";
    scratch.sh(script).ok();
    let before = digest(&scratch, "damaged.img");
    scratch.platterfs(&["trim", "damaged.img"]).fails_with(&["partition 2", "fsck --repair"]);
    assert_eq!(digest(&scratch, "damaged.img"), before);

    scratch.patch("disk.img", 11 << 20, b"boot loader");
    assert_eq!(scratch.platterfs(&["trim", "disk.img"]).ok().lines().count(), 2);
    assert_secrets(&scratch, "disk.img", false);
    assert!(scratch.read("disk.img")[11 << 20..].starts_with(b"boot loader"));
}

fn discard_frees_space_as_files_go(format: &str) {
    let scratch = scene(format);
    scratch.write("secret", "SECRET ".repeat(2_000_000));
    let mount = Mount::new(&scratch.path("disk.img"), "discard");
    mount.sh("cp ../secret gone; sync gone").ok();
    let full = allocated(&scratch, "disk.img");
    mount.sh("truncate -s 0 gone; sync gone").ok();
    assert!(allocated(&scratch, "disk.img") < full - (13 << 20));
    mount.sh("cp ../secret gone; sync gone; rm gone; cp -r ../src/. .").ok();
    mount.unmount();
    assert_secrets(&scratch, "disk.img", false);
    scratch.assert_clean("disk.img");
    extract(&scratch, format, "disk.img", "out");
    scratch.tool("diff", &["-r", "src", "out"]).ok();
}

#[test]
fn trim_and_discard_free_clusters_inside_qcow2() {
    let scratch = scene("ext4");
    scratch.write("secret", "SECRET ".repeat(1_000_000));
    let script = "$PLATTERFS put disk.img secret src /; $PLATTERFS put disk.img secret /second
        $PLATTERFS rm disk.img /second; qemu-img convert -O qcow2 disk.img disk.qcow2";
    scratch.sh(script).ok();
    let full = allocated(&scratch, "disk.qcow2");
    let mount = Mount::new(&scratch.path("disk.qcow2"), "discard");
    mount.sh("rm secret").ok();
    mount.unmount();
    assert!(allocated(&scratch, "disk.qcow2") < full - (6 << 20));
    scratch.platterfs(&["trim", "disk.qcow2"]).ok();
    assert!(allocated(&scratch, "disk.qcow2") < full - (12 << 20));
    assert_secrets(&scratch, "disk.qcow2", false);
    scratch.sh("qemu-img check disk.qcow2; qemu-img convert -O raw disk.qcow2 disk.img").ok();
    scratch.assert_clean("disk.img");
    extract(&scratch, "ext4", "disk.img", "out");
    scratch.tool("diff", &["-r", "src", "out/src"]).ok();
}

#[test]
fn exfat_is_discarded_trimmed_and_resized() {
    let scratch = scene("fat32");
    scratch.write("secret", "SECRET ".repeat(1_000_000));
    let script = "rm disk.img; truncate -s 600M disk.img; mkfs.exfat disk.img
        $PLATTERFS put disk.img secret /SECRET; $PLATTERFS put disk.img src /";
    scratch.sh(script).ok();
    let full = allocated(&scratch, "disk.img");
    let mount = Mount::new(&scratch.path("disk.img"), "discard");
    mount.sh("truncate -s 3 SECRET; mv SECRET cut").ok();
    mount.unmount();
    assert!(allocated(&scratch, "disk.img") < full - (6 << 20));
    scratch.platterfs(&["trim", "disk.img"]).ok();
    scratch.sh("head -c 20M disk.img >start").ok();
    assert_secrets(&scratch, "start", false);
    for (size, lengths) in [("min", 0..8 << 20), ("9G", 9 << 30..10 << 30)] {
        scratch.platterfs(&["resize", "--size", size, "disk.img"]).ok();
        assert!(lengths.contains(&scratch.path("disk.img").metadata().unwrap().len()));
        scratch.sh("fsck.exfat -n disk.img; rm -rf out; $PLATTERFS get disk.img /src out").ok();
        scratch.tool("diff", &["-r", "src", "out"]).ok();
    }
}

#[test]
fn trim_frees_qcow2_clusters_that_only_read_as_zeros() {
    let scratch = Scratch::new();
    scratch.write("secret", "SECRET, ".repeat(1 << 15));
    let script = "mkfs.fat -C disk.img 300000; qemu-img convert -O qcow2 disk.img disk.qcow2
        qemu-io -c 'write -s secret 270M 256k' -c 'write -z 270M 256k' disk.qcow2";
    scratch.sh(script).ok();
    assert_secrets(&scratch, "disk.qcow2", true);
    scratch.platterfs(&["trim", "disk.qcow2"]).ok();
    assert_secrets(&scratch, "disk.qcow2", false);
    scratch.sh("qemu-img check disk.qcow2; qemu-img compare disk.img disk.qcow2").ok();
}
