//! Making and mounting volumes, with exfatprogs and exfat-fuse as judges.

use std::os::unix::fs::MetadataExt;

use crate::common::mount::Mount;
use crate::common::{Scratch, noise};
use crate::image::{IMAGE, Image, assert_sound, card};

fn with_tree(scratch: &Scratch) {
    for n in 0..40 {
        let folder = ["", "DCIM/", "Hệ điều hành/日本語/"][n % 3];
        let name = format!("tree/{folder}{n}{}🦀", "n".repeat(n * 6));
        scratch.write(name, noise(n as u64, n * n * 17));
    }
}

#[test]
fn exfat_fuse_reads_and_extends_what_we_made_and_we_what_it_did() {
    let scratch = Scratch::new();
    with_tree(&scratch);
    let script = r#"
        platterfs mkfs --type exfat --size 16M --label Thẻ --from tree card.img
        [ "$(blkid -p -o value -s LABEL card.img)" = Thẻ ]
        mkdir m
        device=$(losetup --find --show card.img)
        status=0
        timeout 60 sh -ec "mount.exfat-fuse $device m; trap 'umount m' EXIT
            diff -r tree m; cp -r tree m/theirs; cat tree/30n* >>m/0🦀" || status=$?
        if mountpoint -q m; then umount --lazy m; fi
        losetup --detach "$device"
        [ $status = 0 ]
        cp --sparse=always card.img copy.img
        platterfs mount copy.img m
        diff -r tree m/theirs; cmp m/0🦀 tree/30n*
        mv m/theirs/DCIM m/moved; rm -r m/theirs; cp -r tree/* m/moved; diff -r tree/DCIM m/moved/DCIM
        platterfs unmount m"#;
    scratch.sh_mounting(script).ok();
    assert_sound(&scratch, "copy.img");
}

#[test]
fn every_geometry_is_sound_and_reproducible() {
    let scratch = Scratch::new();
    scratch.write("tree/d/file", noise(1, 70_000));
    for flags in ["", "--size 1M", "--size 8M --sector-size 4096", "--size 1G --cluster-size 32M"] {
        let make = |image| format!("$PLATTERFS mkfs --type exfat {flags} --from tree {image}");
        let script =
            format!("rm -f a b; export SOURCE_DATE_EPOCH=1700000000; {}; {}", make("a"), make("b"));
        scratch.sh(&format!("{script}; cmp -n 16M a b")).ok();
        assert_sound(&scratch, "a");
        assert!(scratch.platterfs(&["cat", "a", "/D/FILE"]).stdout == noise(1, 70_000));
    }
    // Older drivers show no more of a file than its valid size, so zeros are written too.
    let zeros = "mkdir z; truncate -s 2M z/zeros; SOURCE_DATE_EPOCH=1 $PLATTERFS mkfs --type exfat --from z d";
    scratch.sh(zeros).ok();
    assert_eq!(Image::load(&scratch, "d").set("zeros").valid_size(), 2 << 20);
    for (flags, words) in [
        (["--size", "900K"], "at least 1M"),
        (["--cluster-size", "64M"], "32 MiB"),
        (["--label", "twelve chars"], "at most 11"),
    ] {
        let command = [&["mkfs", "--type", "exfat", "--from", "tree"][..], &flags, &["c"]].concat();
        scratch.platterfs(&command).fails_with(&[words]);
    }
}

#[test]
fn a_terabyte_mounts_by_its_bitmap_and_a_file_grows_without_a_write() {
    let scratch = Scratch::new();
    scratch.platterfs(&["mkfs", "--type", "exfat", "--size", "1T", IMAGE]).ok();
    let mount = Mount::new(&scratch.path(IMAGE), "");
    let script = "df .; echo start >big; truncate -s 5G big; sync big; tail -c 4096 big | cmp -n 4096 - /dev/zero";
    mount.sh(script).ok();
    let io = std::fs::read_to_string(format!("/proc/{}/io", mount.pid())).unwrap();
    let bytes = |key| io.lines().find_map(|it| it.strip_prefix(key)?.parse::<u64>().ok()).unwrap();
    // The bitmap has 1 MiB, and the FAT 32.
    assert!(bytes("rchar: ") < 4 << 20 && bytes("wchar: ") < 2 << 20, "{io}");
    mount.unmount();
    assert!(scratch.path(IMAGE).metadata().unwrap().blocks() < 4096);
    assert_sound(&scratch, IMAGE);
}

#[test]
fn the_options_of_linuxs_driver_are_heeded() {
    let scratch = card(4);
    let session = |options, script| {
        let mount = Mount::new(&scratch.path(IMAGE), options);
        let said = mount.sh(script).ok();
        mount.unmount();
        said
    };
    assert_eq!(session("", "touch dots.. 'space '; ls; test -f DOTS."), "dots\nspace \n");
    session("keep_last_dots", "test ! -e dots.; if touch new.; then false; fi");
    let options = "uid=5,gid=6,fmask=133,dmask=022,allow_utime=22,iocharset=utf8,errors=remount-ro";
    assert_eq!(session(options, "stat -c '%u:%g %a' dots ."), "5:6 644\n5:6 755\n");
    session("zero_size_dir,discard,sys_tz", "mkdir empty used; echo 1 >used/file; mv dots used");
    let image = Image::load(&scratch, IMAGE);
    assert_eq!((image.set("empty").size(), image.set("used").size()), (0, 512));
    assert_sound(&scratch, IMAGE);
}

#[test]
fn partitions_of_type_7_are_told_by_their_bytes_and_fat_stays_the_default() {
    let scratch = card(4);
    let script = r"truncate -s 16M disk; printf '%s\n' 2048,8192,7 10240,2048,7 12288,8192,1 | sfdisk -q disk
        dd if=card.img of=disk bs=1M seek=1 conv=notrunc
        printf '\xeb\x52\x90NTFS    ' | dd of=disk bs=1M seek=5 conv=notrunc
        echo one >one; $PLATTERFS put disk one /
        mkfs.fat --offset 12288 disk 4096";
    scratch.sh(script).ok();
    let listing = scratch.platterfs(&["ls", "disk"]).exits(0);
    assert!(
        listing.stdout.is_empty() && listing.stderr.to_lowercase().contains("exfat"),
        "{}",
        listing.stderr
    );
    assert_eq!(scratch.platterfs(&["cat", "--partition", "1", "disk", "/one"]).ok(), "one\n");
    scratch.platterfs(&["ls", "--partition", "2", "disk"]).fails_with(&["NTFS"]);
}
