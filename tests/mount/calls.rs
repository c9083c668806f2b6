//! Calls that few programs make: whiteouts, file handles, DOS attributes and `copy_file_range`.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};

use rustix::fs::{CWD, RenameFlags, copy_file_range, renameat_with};
use rustix::io::Errno;

use crate::common::mount::Mount;
use crate::common::{Scratch, is_root, noise};
use crate::{FORMATS, IMAGE, on_each, outside_read, scratch_with, session};

fn rename_with_whiteout(mount: &Mount, from: &str, to: &str) -> Result<(), Errno> {
    renameat_with(CWD, mount.path(from), CWD, mount.path(to), RenameFlags::WHITEOUT)
}

#[test]
fn a_rename_leaves_a_whiteout_or_changes_nothing() {
    on_each(&["ext2", "ext4"], |mount| {
        mount.sh("mkdir -p d/sub full/x e; echo 1 >f; echo 2 >d/g").ok();
        assert_eq!(rename_with_whiteout(mount, "e", "full"), Err(Errno::NOTEMPTY));
        for (from, to) in [("f", "d/g"), ("d/sub", "moved")] {
            rename_with_whiteout(mount, from, to).unwrap();
            let left = fs::symlink_metadata(mount.path(from)).unwrap();
            assert!(left.file_type().is_char_device() && left.rdev() == 0);
        }
        assert_eq!(
            mount.sh("cat d/g; ls -A . d | xargs").ok(),
            "1\n.: d e f full lost+found moved d: g sub\n"
        );
    });
    on_each(&["fat32"], |mount| {
        mount.sh("touch f").ok();
        assert_eq!(rename_with_whiteout(mount, "f", "g"), Err(Errno::INVAL));
    });
}

#[test]
fn overlayfs_takes_the_mount_as_its_upper_layer() {
    let work = r#"mount -t overlay -o lowerdir=lower,upperdir=m/upper,workdir=m/work$1 none merged
        cd merged; echo more >>dir/changed; rm gone; mv old new; rm -r tree; mkdir tree
        chmod 600 closed/file; ln new linked
        test "$(find . -mindepth 1 | sort | xargs)" = \
            './closed ./closed/file ./dir ./dir/changed ./linked ./new ./tree'
        touch tree/probe"#;
    let script = |enter: &str, options: &str| {
        format!(
            "mkdir -p m merged lower/{{dir,tree/deep,closed}}; touch lower/{{gone,old,closed/file}}
            echo text >lower/dir/changed; chmod 555 lower/closed
            mke2fs -q -t ext4 -E root_owner disk.img 16M; platterfs mount -o writeback disk.img m
            mkdir m/upper m/work; unshare {enter} bash -euc 'eval \"$0\"' \"$(cat work)\" {options}
            test -c m/upper/gone -a -c m/upper/old; platterfs unmount m; chmod 755 lower/closed"
        )
    };
    for as_user in [true, !is_root()] {
        let scratch = Scratch::new();
        fs::write(scratch.path("work"), work).unwrap();
        match as_user {
            true => scratch.sh_as_user(&script("-rm", ",userxattr")).ok(),
            false => scratch.sh_mounting(&script("-m", ",index=on,redirect_dir=on")).ok(),
        };
        scratch.assert_clean(IMAGE);
        assert_eq!(outside_read(&scratch, IMAGE, "ext4", "upper/dir/changed"), b"text\nmore\n");
    }
}

/// `save NAME...` stores handles beside the mount. `open NAME...` prints where each leads.
const HANDLES: &str = r#"handles() { /usr/bin/python3 - "$@" <<'END'
import ctypes, os, struct, sys
libc, root = ctypes.CDLL(None, use_errno=True), os.open('.', os.O_RDONLY)
for name in sys.argv[2:]:
    store = '../handle-' + name.replace('/', '-')
    if sys.argv[1] == 'save':
        handle = ctypes.create_string_buffer(struct.pack('I', 128), 136)
        assert libc.name_to_handle_at(root, name.encode(), handle, ctypes.byref(ctypes.c_int()), 0) == 0
        open(store, 'wb').write(handle.raw)
    elif (fd := libc.open_by_handle_at(root, open(store, 'rb').read(), os.O_RDONLY)) < 0:
        print(os.strerror(ctypes.get_errno()))
    elif os.path.isdir(fd):
        print(os.path.relpath(os.readlink(f'/proc/self/fd/{fd}')))
    else:
        print(os.read(fd, 99).decode().strip())
END
}
"#;

#[test]
fn a_file_handle_outlives_a_remount_but_not_its_file() {
    for format in ["ext2", "ext4"] {
        let scratch = scratch_with(format, 40);
        let run = |script: &str, expected: &str| {
            session(&scratch, "", |mount| {
                assert_eq!(mount.sh(&format!("{HANDLES}{script}")).ok(), expected, "{format}");
                assert_eq!(mount.log(), "");
            });
        };
        run(
            "mkdir -p a/b/c; echo kept >a/f; touch freed reused; handles save a/f a/b/c freed reused",
            "",
        );
        run("mv a/f a/b/moved; mv a z; stat -c %i reused >../number; rm reused", "");
        run("echo new >new; test $(stat -c %i new) = $(cat ../number); rm freed", "");
        let expected = match is_root() {
            true => "kept\nz/b/c\nStale file handle\nStale file handle\n2\n".to_owned(),
            false => "Operation not permitted\n".repeat(4) + "2\n",
        };
        run("handles open a/f a/b/c freed reused; stat -c %i .; touch still-writable", &expected);
    }
}

#[test]
fn fatattr_sets_what_mtools_reads() {
    let scratch = scratch_with("fat16", 16);
    session(&scratch, "writeback", |mount| {
        let script = "mkdir d; echo x >f; fatattr +hs f d; fatattr +r -a f; fatattr f d | tr -d ' '
            stat -c %A f; ! fatattr +h . 2>/dev/null";
        assert_eq!(mount.sh(script).ok(), "rhsf\nhsdd\n-r-xr-xr-x\n");
    });
    let seen = scratch.sh("mattrib -i disk.img ::f ::d | tr -d ' '").ok();
    assert_eq!(seen, "SHR::/f\nSH::/d\n");
    session(&scratch_with("ext4", 16), "", |mount| {
        mount.sh("touch f; fatattr f").fails_with(&["Inappropriate ioctl"]);
    });
}

#[test]
fn copy_file_range_copies_inside_the_image_and_keeps_holes() {
    on_each(&FORMATS, |mount| {
        let mut expected = noise(3, 2_500_000);
        expected[100_000..2_400_000].fill(0);
        expected.resize(3_000_000, 0);
        let source = File::create_new(mount.path("source")).unwrap();
        source.set_len(3_000_000).unwrap();
        for part in [0..100_000, 2_400_000..2_500_000] {
            source.write_all_at(&expected[part.clone()], part.start as u64).unwrap();
        }
        fs::write(mount.path("over"), vec![7; 3_000_100]).unwrap();
        for name in ["new", "over"] {
            let target =
                File::options().write(true).create(true).truncate(false).open(mount.path(name));
            let copied =
                copy_file_range(&source, Some(&mut 0), target.unwrap(), Some(&mut 5), 1 << 30);
            assert_eq!(copied, Ok(3_000_000));
        }
        assert!(mount.stats()["requests"]["copy"] == 2);
        assert!(fs::read(mount.path("new")).unwrap() == [&[0; 5], &expected[..]].concat());
        assert!(
            fs::read(mount.path("over")).unwrap() == [&[7; 5], &expected[..], &[7; 95]].concat()
        );
        let blocks = |name| fs::metadata(mount.path(name)).unwrap().blocks();
        assert!(blocks("new") <= blocks("source") + 64);
    });
}

#[test]
fn dos_attributes_survive_a_remount_on_exfat() {
    let script = "platterfs mkfs --type exfat --size 16M disk.img >&2; mkdir m
        platterfs mount disk.img m; echo x >m/f; fatattr +hs -a m/f; platterfs unmount m
        fsck.exfat -n disk.img >&2
        platterfs mount disk.img m; fatattr m/f | tr -d ' '; platterfs unmount m";
    assert_eq!(Scratch::new().sh_mounting(script).ok(), "hsm/f\n");
}
