//! The requests that a mount needs for a small file, and the ioctls on a whole volume.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use crate::common::mount::Mount;
use crate::common::{Scratch, noise};

fn can_prune(scratch: &Scratch) -> bool {
    scratch.sh("printf '6.18\\n%s\\n' $(uname -r) | sort -VC").code == Some(0)
}

#[test]
fn close_costs_a_request_only_where_data_may_soon_not_fit() {
    for (mebibytes, options, always_asks) in
        [(400, "", false), (400, "flush", true), (100, "", true)]
    {
        let scratch = Scratch::new();
        let mount = Mount::new(&scratch.make_image("disk.img", "fat32", mebibytes), options);
        (0..10).for_each(|name| fs::write(mount.path(name.to_string()), "small").unwrap());
        let expected = if always_asks || !can_prune(&scratch) { 10 } else { 1 };
        // A child of another test may inherit a descriptor for a moment, and close it too.
        let flushes = mount.stats()["requests"]["flush"].as_u64().unwrap();
        assert_eq!(flushes.min(10), expected, "{mebibytes} MiB, {options}");
        mount.unmount();
    }
}

#[test]
fn a_writer_on_a_large_volume_that_has_filled_gets_its_error_despite_a_reader() {
    let scratch = Scratch::new();
    let mount = Mount::new(&scratch.make_image("disk.img", "ext4", 400), "fakeroot");
    mount.sh("fallocate -l $(($(stat -fc '%f * %S' .) - 9000000)) filler").ok();
    let mut file = File::create(mount.path("f")).unwrap();
    let written = file.write_all(&vec![1; 12 << 20]);
    drop(File::open(mount.path("f")).unwrap());
    let closed = nix::unistd::close(file).map_err(Into::into);
    assert_eq!(written.and(closed).unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    fs::remove_file(mount.path("f")).unwrap();
    mount.unmount();
}

/// Runs Python with `ioctl(number, bytes)`, which works on the mount's root and returns the
/// argument's new bytes or the errno's name.
fn python(mount: &Mount, code: &str) -> String {
    let prelude = "import errno, fcntl, os, struct
def ioctl(number, argument):
    try: return fcntl.ioctl(os.open('.', os.O_RDONLY), number, argument)
    except OSError as error: return errno.errorcode[error.errno]
def get_label(): return ioctl(0x81009431, b'?' * 256).rstrip(bytes(1)).decode()
def set_label(label): return ioctl(0x41009432, label.ljust(256, bytes(1)))
def trim(*range): return ioctl(0xc0185879, struct.pack('QQQ', *range))";
    mount.sh(&format!("python3 - <<'END'\n{prelude}\n{code}\nEND")).ok()
}

#[test]
fn the_label_is_read_and_set_on_a_mount() {
    let scratch = Scratch::new();
    let image = scratch.make_image("disk.img", "ext4", 8);
    let mount = Mount::new(&image, "fakeroot");
    let code = "set_label(b'sixteen bytes ok'); set_label(b'new'); print(get_label(), set_label(b'x' * 17))";
    assert_eq!(python(&mount, code), "new EINVAL\n");
    mount.unmount();
    scratch.assert_clean("disk.img");
    assert_eq!(scratch.tool("e2label", &["disk.img"]).ok(), "new\n");
    let mount = Mount::new(&image, "ro,fakeroot");
    assert_eq!(python(&mount, "print(set_label(b'other'), get_label())"), "EROFS new\n");
    mount.unmount();

    scratch.sh("mkfs.fat -C -n CARD fat.img 1024").ok();
    let mount = Mount::new(&scratch.path("fat.img"), "");
    assert_eq!(python(&mount, "print(get_label(), set_label(b'X'))"), "CARD ENOTTY\n");
    mount.unmount();
}

#[test]
fn fstrim_frees_the_space_of_removed_files_and_no_other() {
    for format in ["fat16", "exfat", "ext4"] {
        let scratch = Scratch::new();
        let image = scratch.make_image("disk.img", format, 24);
        let mount = Mount::new(&image, "fakeroot");
        fs::write(mount.path("removed"), noise(1, 2 << 20)).unwrap();
        fs::write(mount.path("kept"), noise(2, 100_000)).unwrap();
        mount.sh("sync removed; rm removed").ok();
        let code =
            "print(trim(1 << 40, 1 << 20, 0), struct.unpack('QQQ', trim(0, 1 << 40, 1 << 30))[1])";
        assert_eq!(python(&mount, code), "EINVAL 0\n", "{format}");
        let before = image.metadata().unwrap().blocks();
        mount.sh("fstrim .").ok();
        let freed = (before - image.metadata().unwrap().blocks()) * 512;
        assert!(freed >= 2_000_000, "{format}: {freed}");
        fs::write(mount.path("later"), noise(3, 100_000)).unwrap();
        mount.unmount();
        scratch.assert_clean("disk.img");
        for (name, seed) in [("kept", 2), ("later", 3)] {
            assert!(scratch.platterfs(&["cat", "disk.img", name]).stdout == noise(seed, 100_000));
        }
    }
}

#[test]
fn a_shutdown_keeps_earlier_changes_and_refuses_later_ones() {
    let scratch = Scratch::new();
    let mount = Mount::new(&scratch.make_image("disk.img", "ext4", 8), "fakeroot");
    fs::write(mount.path("before"), "saved").unwrap();
    python(&mount, "assert isinstance(ioctl(0x8004587d, bytes(4)), bytes)");
    assert_eq!(fs::create_dir(mount.path("after")).unwrap_err().raw_os_error(), Some(libc::EIO));
    mount.unmount();
    scratch.assert_clean("disk.img");
    assert_eq!(scratch.tool("debugfs", &["-R", "cat before", "disk.img"]).ok(), "saved");
}

/// FUSE passes on these modes and no others.
#[test]
fn fallocate_allocates_punches_and_zeroes() {
    let scratch = Scratch::new();
    let mount = Mount::new(&scratch.make_image("disk.img", "ext4", 8), "fakeroot");
    let mut expected = noise(1, 40_000);
    fs::write(mount.path("f"), &expected).unwrap();
    mount
        .sh("fallocate -n -l 90000 f; fallocate -p -o 100 -l 9000 f
             fallocate -zn -o 39000 -l 9000 f; fallocate -z -o 20000 -l 10 f; fallocate -l 50000 f")
        .ok();
    expected.resize(50_000, 0);
    [100..9100, 39_000..40_000, 20_000..20_010].into_iter().for_each(|it| expected[it].fill(0));
    mount.unmount();
    scratch.assert_clean("disk.img");
    assert!(scratch.tool("debugfs", &["-R", "cat f", "disk.img"]).stdout == expected);
}
