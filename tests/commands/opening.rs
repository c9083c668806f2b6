//! What stands between a path and its volume: other formats, other users, and permissions.

use crate::common::Scratch;
use crate::common::mount::Mount;
use crate::{digest, scene};

#[test]
fn what_we_do_not_open_is_named_with_the_next_step() {
    let s = Scratch::new();
    let cases: [(u64, &[u8], &str, &str); 9] = [
        (0, b"QFI\xfb\0\0\0\x03", "qcow2", "qemu-img"),
        (0, b"KDMV", "VMDK", "qemu-img"),
        (0, b"conectix", "VHD", "qemu-img"),
        (0, b"PK\x03\x04", "zip", "unzip"),
        (0, b"\xeb\x76\x90EXFAT   ", "exFAT", "exfat"),
        (0, b"\xeb\x52\x90NTFS    ", "NTFS", "ntfs-3g"),
        (0x8000, b"\0BEA01", "UDF", "7z x"),
        (0, b"LUKS\xba\xbe", "LUKS", "cryptsetup"),
        (536, b"LVM2 001", "LVM", "vgchange"),
    ];
    for (at, magic, name, step) in cases {
        s.write("thing", vec![0; 1 << 20]);
        s.patch("thing", at, magic);
        s.platterfs(&["ls", "thing"]).fails_with(&["thing: ", name, step]);
        s.platterfs(&["mkfs", "--type", "fat12", "thing"]).fails_with(&[name, "--force"]);
    }
    s.sh("touch empty; mkfifo pipe; echo hi >text").ok();
    for (file, words) in [
        ("empty", ["empty", "mkfs"]),
        ("text", ["no known file system", "file -s"]),
        ("pipe", ["special file", "image file"]),
        (".", ["directory", "image file"]),
        ("absent", ["absent", "No such file"]),
    ] {
        s.platterfs(&["info", file]).fails_with(&words);
    }
}

#[test]
fn a_mounted_volume_has_no_second_writer() {
    let s = scene("fat32");
    let mount = Mount::new(&s.path("disk.img"), "nopoll");
    std::fs::write(mount.path("fresh"), "unflushed").unwrap();
    let peek = s.platterfs(&["cat", "disk.img", "fresh"]);
    assert!(peek.stderr.contains("in use by process"), "{}", peek.stderr);
    assert_eq!(peek.ok(), "unflushed");
    s.sh("mkdir second").ok();
    let s = &s;
    std::thread::scope(|scope| {
        for command in [
            "fsck --repair disk.img",
            "defrag disk.img",
            "mkfs --type ext2 --force disk.img",
            "put disk.img src /",
            "mount disk.img second",
            "mount -o ro disk.img second",
        ] {
            scope.spawn(move || {
                s.sh(&format!("$PLATTERFS {command}"))
                    .fails_with(&["in use by process", "platterfs mount"])
            });
        }
    });
    mount.unmount();
    s.assert_clean("disk.img");
}

#[test]
fn a_holder_that_is_only_finishing_is_waited_for() {
    let s = scene("fat32");
    let reader = platterfs::Volume::open(s.path("disk.img")).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| s.platterfs(&["put", "disk.img", "src", "/"]).ok());
        std::thread::sleep(std::time::Duration::from_millis(300));
        assert!(!writer.is_finished());
        drop(reader);
    });
}

#[test]
fn volumes_of_one_image_are_locked_apart() {
    let s = Scratch::new();
    s.write("file", "data");
    s.sh("for at in 1M 5M; do $PLATTERFS mkfs --type fat12 --offset $at --size 4M disk.img; done")
        .ok();
    let mount = Mount::new(&s.path("disk.img"), "nopoll,offset=1M");
    s.platterfs(&["put", "--offset", "5M", "disk.img", "file", "/"]).ok();
    mount.unmount();
    assert_eq!(s.sh("mtype -i disk.img@@5M ::file").ok(), "data");
}

#[test]
fn an_image_that_cannot_be_written_is_still_read() {
    let s = scene("fat32");
    s.sh("$PLATTERFS put disk.img src/. /; chmod 444 disk.img").ok();
    let before = digest(&s, "disk.img");
    assert_eq!(s.sh_as_user("platterfs cat disk.img hello.txt").ok(), "hello\n");
    s.sh_as_user("platterfs rm disk.img hello.txt")
        .fails_with(&["for writing", "Permission denied"]);
    assert_eq!(digest(&s, "disk.img"), before);
}

#[test]
fn block_devices_are_opened_exclusively() {
    let s = scene("ext2");
    let script =
        "loop=$(losetup -f --show disk.img); trap 'umount dir || true; losetup -d $loop' EXIT
        mkdir dir; $PLATTERFS mkfs --type ext4 --force --from src $loop >&2
        mount -o ro $loop dir; cat dir/hello.txt
        $PLATTERFS rm $loop hello.txt 2>&1 && exit 1
        $PLATTERFS fsck --repair disk.img 2>&1 && exit 1
        umount dir; $PLATTERFS rm $loop hello.txt";
    let said = s.sh(script).ok();
    assert!(
        said.starts_with("hello\n") && said.matches("in use by the kernel").count() == 2,
        "{said}"
    );
    s.assert_clean("disk.img");
}

#[test]
fn a_kernel_mount_is_seen_by_whatever_way_the_image_is_reached() {
    let s = scene("ext2");
    s.write(
        "inside",
        r#"mkdir dir view; chmod 666 disk.img; cp $PLATTERFS .; ln disk.img link.img; mount --bind . view
        mount -o loop disk.img dir; trap 'umount dir' EXIT
        for user in 0 65534; do
            try="setpriv --reuid=$user ./platterfs rm"
            $try link.img x; $try view/disk.img x; unshare -m sh -c "umount dir; $try disk.img x"
        done
        rm disk.img; $PLATTERFS rm link.img x
        exec 3<dir; umount -l dir; trap - EXIT; $PLATTERFS rm link.img x"#,
    );
    let said = s.sh("unshare -m bash inside").stderr;
    assert_eq!(said.matches("in use by the kernel").count(), 8, "{said}");
}

#[test]
fn qemu_and_platterfs_keep_each_other_out() {
    let s = Scratch::new();
    s.sh("$PLATTERFS mkfs --type fat12 --offset 1M --size 4M disk.img; mkfifo commands").ok();
    let said = s
        .sh("qemu-io -f raw disk.img <commands >said & exec 3>commands
        until [ -s said ]; do sleep 0.01; done
        $PLATTERFS put --offset 1M disk.img said /")
        .fails_with(&["in use by process", "qemu-io"]);
    assert_eq!(said.code, Some(1));
    let mount = Mount::new(&s.path("disk.img"), "nopoll,offset=1M");
    s.sh("qemu-io -f raw -c quit disk.img").fails_with(&["lock"]);
    mount.unmount();
    let mount = Mount::new(&s.path("disk.img"), "nopoll,offset=1M,ro");
    s.sh("qemu-io -r -f raw -c quit disk.img").ok();
    s.sh("qemu-io -f raw -c quit disk.img").fails_with(&["lock"]);
    mount.unmount();
}

#[test]
fn an_image_that_is_cut_short_is_given_its_exact_length() {
    for format in ["fat32", "ext4"] {
        let s = scene(format);
        s.sh("truncate -s -4096 disk.img").ok();
        s.platterfs(&["put", "disk.img", "src", "/"]).fails_with(&["41943040", "4 KiB"]);
        assert!(s.platterfs(&["fsck", "disk.img"]).exits(4).text().contains("41943040"));
    }
}
