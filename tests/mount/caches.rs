//! The kernel's caches show what the volume holds, and hide no loss.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::IntoRawFd;
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;

use crate::common::mount::{Mount, wait_until};
use crate::common::{Scratch, noise};
use crate::posix::{PRELUDE, require_root};
use crate::{IMAGE, on_each, scratch_with, session};

/// Starts a script in Python with `f` open for reading and writing, and holding 8 KiB.
const PYTHON: &str = r#"python() { /usr/bin/python3 -c "import fcntl, mmap, os, struct, subprocess
f = os.open('f', os.O_RDWR | os.O_CREAT)
os.write(f, b'old ' * 2048)
$1"; }
"#;

#[test]
fn close_reports_a_loss_to_every_writer_although_a_reader_closed_first() {
    for format in ["fat16", "ext4"] {
        let scratch = scratch_with(format, 16);
        session(&scratch, "writeback", |mount| {
            mount.sh("fallocate -l $(($(stat -fc '%a * %S' .) - 100000)) filler").ok();
            let open = || File::options().create(true).append(true).open(mount.path("f")).unwrap();
            let mut writers = [open(), open()];
            assert_eq!(writers[0].write(&vec![1; 1 << 20]).unwrap(), 1 << 20);
            drop(File::open(mount.path("f")).unwrap());
            let close = |file: File| nix::unistd::close(file.into_raw_fd());
            let latecomer = open();
            assert_eq!(writers.map(close), [Err(Errno::ENOSPC); 2], "{format}");
            assert_eq!(close(latecomer), Ok(()), "{format}");
            fs::remove_file(mount.path("f")).unwrap();
        });
    }
}

#[test]
fn a_writer_that_recovers_from_a_full_volume_closes_without_error() {
    session(&scratch_with("ext4", 16), "writeback", |mount| {
        let script = "python \"
os.system('fallocate -l %d filler' % (os.statvfs('.').f_bavail * 1024 - 100000))
os.pwrite(f, b'x' * 2000000, 0)
try: os.fsync(f); exit('there was space')
except OSError: pass
os.unlink('filler'); os.ftruncate(f, 0); os.pwrite(f, b'new', 0); os.fsync(f); os.close(f)\"";
        assert_eq!(mount.sh(&format!("{PYTHON}{script}; cat f")).ok(), "new");
    });
}

#[test]
fn an_open_file_counts_its_blocks() {
    on_each(&["fat32", "ext4"], |mount| {
        let blocks = |name| fs::metadata(mount.path(name)).unwrap().blocks();
        fs::write(mount.path("empty"), "").unwrap();
        wait_until("the closed file has no blocks", || blocks("empty") == 0);
        for name in ["new", "empty"] {
            let mut file =
                File::options().create(true).append(true).open(mount.path(name)).unwrap();
            file.write_all(&noise(1, 1 << 20)).unwrap();
            assert!(blocks(name) > 0, "{name}");
            file.sync_all().unwrap();
            assert!(blocks(name) >= 2048, "{name}");
        }
    });
}

#[test]
fn tar_saves_what_is_only_in_a_mapping() {
    on_each(&["ext4"], |mount| {
        let script = "python \"
os.ftruncate(f, 0); os.ftruncate(f, 1 << 20)
mapped = mmap.mmap(f, 0); mapped[70000:70004] = b'kept'
assert os.stat('f').st_blocks > 0 and os.lseek(f, 0, os.SEEK_DATA) <= 70000
os.system('tar --sparse -cf ../backup.tar f')\"; tar -xOf ../backup.tar | tr -d '\\0'";
        assert_eq!(mount.sh(&format!("{PYTHON}{script}")).ok(), "kept");
    });
}

#[test]
fn a_change_through_a_mapping_sets_the_mtime_and_keeps_a_later_one() {
    for (steps, is_old) in [("{set}; {change}", false), ("{change}; {set}", true)] {
        let steps = steps
            .replace("{set}", "os.utime(f, (1600000000, 1600000000))")
            .replace("{change}", "mapped[:3] = b'new'");
        for (format, options) in
            [("ext4", "writeback"), ("ext4", "nowriteback"), ("fat16", "nowriteback")]
        {
            let scratch = scratch_with(format, 16);
            let script =
                format!("{PYTHON}python \"mapped = mmap.mmap(f, 0); {steps}; mapped.flush()\"");
            session(&scratch, options, |mount| _ = mount.sh(&script).ok());
            session(&scratch, "ro", |mount| {
                let mtime = fs::metadata(mount.path("f")).unwrap().mtime();
                assert_eq!(mtime == 1_600_000_000, is_old, "{format}, {options}: {steps}");
            });
        }
    }
}

#[test]
fn a_file_that_became_immutable_while_open_keeps_its_content() {
    require_root();
    on_each(&["ext4"], |mount| {
        let script = "python \"
mapped = mmap.mmap(f, 0)
os.system('chattr +i f')
try: os.pwrite(f, b'new', 0); exit('the write was accepted')
except PermissionError: pass
assert os.pread(f, 9999, 0) == b'old ' * 2048
mapped[:3] = b'new'
try: mapped.flush(); exit('the page was accepted')
except OSError: pass
subprocess.run(['timeout', '30', 'sh', '-c', 'while grep -q new f; do sleep .01; done'], check=True)\"
            is \"$(getcap f)\" ''; chattr -i f; rm f";
        mount.sh(&format!("{PRELUDE}{PYTHON}{script}")).ok();
    });
}

#[test]
fn no_spelling_of_an_open_file_outlives_its_name() {
    on_each(&["fat32"], |mount| {
        for round in 0..10 {
            let file = File::create(mount.path("readme")).unwrap();
            match round % 2 {
                0 => fs::remove_file(mount.path("README")).unwrap(),
                _ => fs::rename(mount.path("README"), mount.path("moved")).unwrap(),
            }
            assert!(!mount.path("readme").exists(), "round {round}");
            drop(file);
        }
    });
}

#[test]
fn a_change_under_another_spelling_leaves_inner_mounts() {
    require_root();
    for options in ["umask=0", "umask=0,allow_other"] {
        let script = format!(
            "mkdir m; platterfs mount -o {options} disk.img m; mkdir -p m/a/inner
            mount -t tmpfs none m/a/inner; trap 'umount -l $HOME/m/a/inner; tidy' EXIT
            echo precious >m/a/inner/f
            echo x >m/closed; cat m/CLOSED >&2; rm m/CLOSED; test ! -e m/closed
            exec 3>m/open; mv m/OPEN m/moved; echo new >m/open; test ! -s m/moved
            cat m/a/inner/f m/open"
        );
        assert_eq!(scratch_with("fat16", 16).sh_mounting(&script).ok(), "precious\nnew\n");
    }
}

#[test]
fn a_refused_user_unmounts_nothing() {
    require_root();
    let script = "mkdir m; chmod 755 .; platterfs mount -o allow_root,fakeroot disk.img m
        mkdir -p m/a/inner; mount -t tmpfs -o mode=700 none m/a/inner
        trap 'umount -l $HOME/m/a/inner; tidy' EXIT
        echo precious >m/a/inner/f; ls -lR m >&2; fails user cat m/a/inner/f; cat m/a/inner/f";
    let said = scratch_with("ext4", 16).sh_mounting(&format!("{PRELUDE}{script}"));
    assert_eq!(said.ok(), "precious\n");
}

#[test]
fn a_failed_fallocate_changes_no_size() {
    for format in ["fat16", "exfat", "ext2", "ext4"] {
        let scratch = Scratch::new();
        scratch.make_image(IMAGE, format, 16);
        let mount = Mount::new(&scratch.path(IMAGE), "writeback,fakeroot");
        mount.sh("echo one >f; fallocate -l 20M f").fails_with(&["No space left"]);
        // Some formats keep the blocks that they could allocate, so the line goes into the first.
        assert_eq!(mount.sh("echo two >>f; cat f").ok(), "one\ntwo\n", "{format}");
        mount.unmount();
        scratch.assert_clean(IMAGE);
        assert_eq!(scratch.platterfs(&["cat", IMAGE, "f"]).ok(), "one\ntwo\n", "{format}");
    }
}
