//! `mount --all`, and a connection in place of a folder.

use crate::common::Scratch;
use crate::{IMAGE, outside_read, scratch_with};

/// A disk of 4 MiB partitions. Each word is the label of an ext2 volume, or `fat:LABEL`, or `swap`.
fn disk(partitions: &str) -> Scratch {
    let scratch = Scratch::new();
    let script = r#"truncate -s 40M disk.img; n=0
        { echo label: gpt; printf ',4M\n%.0s' "$@"; } | sfdisk -q disk.img
        for label; do
            rm -f part; truncate -s 4M part
            case $label in
                fat:*) mkfs.fat -n "${label#fat:}" part ;;
                swap) mkswap part ;;
                *) mke2fs -q -t ext2 -L "$label" -E root_owner=0:0 part ;;
            esac
            dd if=part of=disk.img bs=1M seek=$((1 + 4 * n++)) conv=notrunc,sparse
        done"#;
    scratch.sh(&format!("set -- {partitions}; {script}")).ok();
    scratch
}

#[test]
fn a_user_edits_all_volumes_and_one_unmount_saves_them() {
    let scratch = disk("fat:bootfs rootfs swap rootfs '' ../up 5");
    let script = "mkdir m; platterfs mount --all -o fakeroot,writeback,umask=077 disk.img m; ls m
        for dir in m/*; do echo $dir >$dir/f; done
        fails platterfs mount --all disk.img m 2>log; grep -q busy log
        platterfs unmount m; cp disk.img copy.img; ls -A m
        for n in 1 2 4; do dd if=copy.img of=$n.img bs=1M skip=$((4 * n - 3)) count=4 status=none; done";
    let outcome = scratch.sh_as_user(script).exits(0);
    assert_eq!(outcome.text(), "4\n5\n6\n7\nbootfs\nrootfs\n");
    assert!(outcome.stderr.contains("partition 3 is left out: swap"), "{}", outcome.stderr);
    for (image, format, text) in
        [("1.img", "fat", "m/bootfs\n"), ("2.img", "ext", "m/rootfs\n"), ("4.img", "ext", "m/4\n")]
    {
        scratch.assert_clean(image);
        assert_eq!(outside_read(&scratch, image, format, "f"), text.as_bytes());
    }
}

#[test]
fn a_failure_leaves_nothing_half_done() {
    let script = "mkdir m other; touch m/2; fails platterfs mount --all disk.img m; ls m; rm m/2
        platterfs mount --partition 2 disk.img other
        fails platterfs mount --all disk.img m; ls m; platterfs unmount other
        fails grep -q $HOME/m/ /proc/self/mountinfo; platterfs fsck --repair --partition 1 disk.img >&2";
    assert_eq!(disk("fat:ONE ''").sh_as_user(script).ok(), "2\n");
}

#[test]
fn only_a_group_is_unmounted_by_its_folder() {
    let script = "mkdir -p m/mine; mke2fs -q mine.img 1M >&2; platterfs mount mine.img m/mine
        fails platterfs unmount m
        platterfs mount --all disk.img m; exec 3<m/two; fails platterfs unmount m; ls m
        exec 3<&-; platterfs unmount disk.img; ls m; mountpoint -q m/mine
        platterfs mount -f --all disk.img m & until mountpoint -q m/two; do sleep .01; done
        kill $!; wait $!; ls m";
    assert_eq!(disk("one two").sh_as_user(script).ok(), "mine\ntwo\nmine\nmine\n");
}

#[test]
fn a_file_manager_is_shown_every_volume() {
    let script = r#"mkdir bin; printf '#!/bin/sh\n' >bin/xdg-open; cp bin/{xdg-open,zenity}
        chmod +x bin/*; PATH=~/bin:$PATH; dir=$(platterfs mount --open disk.img); ls "$dir"
        test "$(platterfs mount --open disk.img)" = "$dir"
        platterfs unmount "$dir"; test ! -e "$dir""#;
    assert_eq!(disk("fat:BOOT root").sh_as_user(script).ok(), "BOOT\nroot\n");
}

#[test]
fn the_image_is_leased_until_every_volume_is_saved() {
    let scratch = disk("one two");
    let script = "mkdir m; platterfs mount --all -o fakeroot disk.img m
        echo 1 >m/one/f; echo 2 >m/two/f; platterfs unmount m/one; fusermount3 -u m/two
        dd if=disk.img of=2.img bs=1M skip=5 count=4";
    scratch.sh_as_user(script).ok();
    scratch.assert_clean("2.img");
    assert_eq!(outside_read(&scratch, "2.img", "ext", "f"), b"2\n");
}

#[test]
fn a_connection_that_the_caller_mounted_is_served() {
    for end in ["umount -i m; wait $!", "kill $!; wait $!; umount -i m"] {
        let scratch = scratch_with("ext4", 8);
        let script = format!(
            "mkdir m; exec 3<>/dev/fuse 4<disk.img
            fails platterfs mount disk.img /dev/fd/4 2>log; grep 'not an open /dev/fuse' log
            mount -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0 caller m
            platterfs mount disk.img /dev/fd/3 -f & exec 3<&-
            echo saved >m/f; {end}"
        );
        scratch.sh_mounting(&format!("trap 'umount -il m 2>&- || true' EXIT; {script}")).ok();
        scratch.assert_clean(IMAGE);
        assert_eq!(outside_read(&scratch, IMAGE, "ext4", "f"), b"saved\n");
    }
}
