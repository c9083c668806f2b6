//! A full host disk beneath a qcow2 file, a snapshot or a mirror.

use crate::common::{Scratch, is_root, noise};

/// Runs `script` in a mount namespace that has a small tmpfs at `host`, and an empty `m`.
fn on_small_disk(s: &Scratch, size: &str, script: &str) {
    s.write(
        "script",
        format!("mkdir -p host m; mount -t tmpfs -o size={size} host host\n{script}"),
    );
    let user = if is_root() { "" } else { "--map-root-user" };
    let leave = "umount -alci -t fuse.platterfs || true";
    s.sh_mounting(&format!(
        "unshare {user} -m bash -ec '{leave}; trap \"{leave}\" EXIT; . ./script'"
    ))
    .ok();
}

#[test]
fn a_qcow2_file_saves_what_was_pending_once_there_is_space() {
    let s = Scratch::new();
    // The note lands in a part of the disk that has no L2 table, and only its data fits.
    let script =
        "platterfs mkfs --type exfat --size 4G raw; qemu-img convert -O qcow2 raw host/disk
        platterfs mount host/disk m; truncate -s 1G m/reserved; sync m/reserved
        head -c 8M /dev/zero >host/filler || true; truncate -s -48K host/filler
        echo precious >m/note; if sync m/note; then exit 1; fi
        rm host/filler; sync m/note; platterfs unmount m; cp host/disk after";
    on_small_disk(&s, "8m", script);
    s.sh("qemu-img check after").ok();
    assert_eq!(s.platterfs(&["cat", "after", "note"]).ok(), "precious\n");
}

#[test]
fn a_snapshot_discards_without_using_temporary_space() {
    let s = Scratch::new();
    let script = "mke2fs -q -t ext4 disk 200M
        printf '%s\\n' 'write /dev/null big' 'fallocate big 0 99999' | debugfs -w -f - disk
        TMPDIR=$PWD/host platterfs mount -o snapshot,discard,fakeroot disk m
        rm m/big; sync m; echo new >m/new; sync m/new
        [ $(df --output=used host | tail -n 1) = 0 ]; platterfs unmount m";
    on_small_disk(&s, "1m", script);
}

#[test]
fn unmount_names_a_failed_mirror_although_changes_were_lost_too() {
    let s = Scratch::new();
    s.write("data", noise(1, 6 << 20));
    let script = "mke2fs -q -t ext2 host/a.img 32M; cp host/a.img b.img
        platterfs mount -o mirror=b.img,fakeroot host/a.img m; truncate -s 1M b.img
        echo small >m/small; sync m/small; dd if=data of=m/big bs=1M conv=fsync || true
        if platterfs unmount m 2>unmount.log; then exit 1; fi";
    on_small_disk(&s, "3m", script);
    let said = String::from_utf8(s.read("unmount.log")).unwrap();
    assert!(said.contains("not all changes") && said.contains("b.img has failed"), "{said}");
}

#[test]
fn a_removed_file_that_was_closed_while_the_host_was_full_is_freed_later() {
    for format in ["fat32", "exfat", "ext4"] {
        let s = Scratch::new();
        let script = format!(
            "platterfs mkfs --type {format} --size 100M host/disk; platterfs mount host/disk m
            free=$(stat -fc %f m); head -c 2M /dev/urandom >m/f; sync m/f; exec 3<m/f; rm m/f; sync m
            cat /dev/zero >host/filler || true; head -c 20K /dev/urandom >m/note
            if sync m/note; then exit 1; fi; exec 3<&-
            until platterfs stats m | grep -q forget; do sleep .01; done; sleep .1
            rm host/filler; rm m/note
            timeout 30 sh -c \"until test \\$(stat -fc %f m) = $free; do sleep .1; done\"
            platterfs unmount m; cp host/disk after"
        );
        on_small_disk(&s, "12m", &script);
        s.assert_clean("after");
    }
}
