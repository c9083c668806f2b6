//! File content, and what happens when it does not fit.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{SeekFrom, seek, statvfs};

use crate::common::mount::{Mount, wait_until};
use crate::common::noise;
use crate::{FORMATS, IMAGE, errno, on_each, outside_read, scratch_with, session};

#[test]
fn what_is_written_is_read_by_other_tools_and_by_the_next_mount() {
    for format in ["fat12", "fat16", "fat32", "ext2", "ext3", "ext4"] {
        let scratch = scratch_with(format, if format == "fat12" { 8 } else { 40 });
        let sizes = [0, 1, 4096, 5000, 65_536, 65_537, 3_000_001];
        let files = sizes.map(|size| (format!("file-of-{size}.bin"), noise(size as u64, size)));
        session(&scratch, "writeback", |mount| {
            files.iter().for_each(|(name, bytes)| fs::write(mount.path(name), bytes).unwrap());
        });
        session(&scratch, "", |mount| {
            for (name, bytes) in &files {
                assert!(outside_read(&scratch, IMAGE, format, name) == *bytes, "{format} {name}");
                assert!(fs::read(mount.path(name)).unwrap() == *bytes, "{format} {name}");
            }
        });
    }
}

#[test]
fn an_open_file_outlives_its_name_and_its_space_comes_back() {
    on_each(&FORMATS, |mount| {
        let free = || statvfs(&mount.dir).unwrap().f_bfree;
        let (before, bytes) = (free(), noise(1, 1 << 20));
        let mut file = File::create_new(mount.path("f")).unwrap();
        fs::remove_file(mount.path("f")).unwrap();
        file.write_all(&bytes).and_then(|()| file.sync_all()).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        let mut back = vec![0; bytes.len()];
        file.read_exact_at(&mut back, 0).unwrap();
        assert!(back == bytes && free() < before && file.metadata().unwrap().nlink() == 0);
        drop(file);
        wait_until("the space is free", || free() == before);
    });
}

#[test]
fn a_small_volume_keeps_every_byte_that_write_accepted() {
    for format in ["fat16", "ext2", "ext4"] {
        let (scratch, mut accepted) = (scratch_with(format, 16), 0);
        session(&scratch, "", |mount| {
            let (mut file, chunk) = (File::create(mount.path("f")).unwrap(), noise(2, 100_000));
            while let Ok(count) = file.write(&chunk) {
                accepted += count;
            }
            assert_eq!(errno(file.write(&chunk)), libc::ENOSPC);
            assert!(statvfs(&mount.dir).unwrap().f_bavail < 4, "{format} has room left");
        });
        assert_eq!(outside_read(&scratch, IMAGE, format, "f").len(), accepted, "{format}");
    }
}

#[test]
fn an_endless_writer_is_stopped_even_behind_the_writeback_cache() {
    for format in ["fat16", "ext2", "ext4"] {
        let scratch = scratch_with(format, 16);
        let stored = || outside_read(&scratch, IMAGE, format, "f").len() as u64;
        let mut shown = 0;
        session(&scratch, "writeback", |mount| {
            mount.sh("dd if=/dev/zero of=f bs=64k").fails_with(&["error writing", "No space left"]);
            mount.sh("sync .").ok();
            shown = stored();
            // The kernel tells us of the last `close` only after it has returned.
            let size = || fs::metadata(mount.path("f")).unwrap().len();
            wait_until("the file shows its stored size", || size() == shown);
            mount.sh("cp --sparse=never f g").fails_with(&["No space left"]);
            mount.sh("rm g; cat f >/dev/null").ok();
        });
        assert_eq!(stored(), shown, "{format}");
        session(&scratch, "writeback", |mount| {
            mount.sh("rm f; head -c 10M /dev/zero >g; sync g").ok();
        });
    }
}

#[test]
fn fat_refuses_a_file_of_4_gib() {
    on_each(&["fat32"], |mount| {
        let file = File::create(mount.path("f")).unwrap();
        assert_eq!(errno(file.set_len(1 << 32)), libc::EFBIG);
        let write = || file.write_all_at(b"x", (1 << 32) - 1).and_then(|()| file.sync_all());
        assert_eq!(errno(write()), libc::EFBIG);
        drop(file);
        wait_until("the size is back", || fs::metadata(mount.path("f")).unwrap().len() == 0);
    });
}

#[test]
fn unwritten_pages_are_not_taken_for_holes() {
    on_each(&["ext2", "ext4"], |mount| {
        let file = File::create(mount.path("f")).unwrap();
        file.set_len(8 << 20).and_then(|()| file.write_all_at(&[1; 4096], 1 << 20)).unwrap();
        assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(1 << 20));
        assert_eq!(seek(&file, SeekFrom::Hole(1 << 20)), Ok((1 << 20) + 4096));
    });
}

#[test]
fn truncating_and_allocating_touch_a_file_whose_size_stays() {
    on_each(&FORMATS, |mount| {
        mount.sh("touch -d @1000000000 old stamp; : >stamp; test stamp -nt old").ok();
    });
    on_each(&["ext2", "ext4"], |mount| {
        mount.sh("seq 99 >f; touch -d @1000000000 old f; fallocate -l 9 f; test f -nt old").ok();
    });
}

#[test]
fn a_file_is_never_modified_before_it_is_made() {
    on_each(&["ext2", "ext4"], |mount| {
        for name in 0..20 {
            let path = mount.path(name.to_string());
            let times = fs::write(&path, "x").and_then(|()| fs::metadata(&path)).unwrap();
            let modified = times.modified().unwrap();
            assert!(times.created().unwrap() <= modified && times.accessed().unwrap() <= modified);
        }
    });
}

#[test]
fn a_write_is_never_older_than_what_came_before_it() {
    on_each(&["ext2", "ext4"], |mount| {
        let modified = |name| fs::metadata(mount.path(name)).unwrap().modified().unwrap();
        let mut file = File::create(mount.path("file")).unwrap();
        for _ in 0..20 {
            fs::create_dir(mount.path("folder")).unwrap();
            file.write_all(b"x").unwrap();
            assert!(modified("folder").max(modified(".")) <= modified("file"));
            fs::remove_dir(mount.path("folder")).unwrap();
        }
    });
}

#[test]
fn times_survive_writing_and_remounting() {
    for format in FORMATS {
        let scratch = scratch_with(format, 40);
        session(&scratch, "writeback", |mount| {
            mount.sh("echo a >old; touch -d @1000000000 old; cp -p old copy; cp -p old new").ok();
            mount.sh("echo b >>new; test new -nt old").ok();
        });
        session(&scratch, "", |mount| {
            let times = mount.sh("test new -nt old; stat -c %Y old copy").ok();
            assert_eq!(times, "1000000000\n1000000000\n", "{format}");
        });
    }
}

#[test]
fn mapped_writes_that_did_not_fit_fail_the_unmount_unless_the_file_has_gone() {
    let fill = "python3 -c \"
import ctypes, os
f, size, libc = os.open('f', os.O_RDWR | os.O_CREAT), 20 << 20, ctypes.CDLL(None)
os.ftruncate(f, size)
libc.mmap.restype = ctypes.c_void_p
at = libc.mmap(None, ctypes.c_size_t(size), 3, 1, f, ctypes.c_long(0))
os.close(f)
ctypes.memset(at, 1, size)\"";
    for options in ["writeback", "nowriteback"] {
        let scratch = scratch_with("ext4", 16);
        session(&scratch, options, |mount| _ = mount.sh(&format!("{fill}; rm f")).ok());
        let mount = Mount::new(&scratch.path(IMAGE), options);
        mount.sh(fill).ok();
        mount.try_unmount().fails_with(&["not all changes were saved", "No space left"]);
        assert!(!mount.wait().success());
        scratch.assert_clean(IMAGE);
    }
}

#[test]
fn an_open_file_reaches_the_image_on_a_kernel_without_close_range() {
    for missing in ["close_range", "close_range,unshare"] {
        let script = format!(
            "mkdir m; strace -f --seccomp-bpf -o /dev/null -e trace={missing} \\
                -e inject={missing}:error=ENOSYS platterfs mount -f -o writeback disk.img m &
            until platterfs stats m; do sleep .05; done
            perl -e 'open F, q(>m/f); syswrite F, q(hello); sleep 60' & writer=$!
            timeout 25 sh -c 'until mtype -i disk.img ::f | grep hello; do sleep .2; done'
            kill $writer; wait $writer || true; platterfs unmount m; wait"
        );
        scratch_with("fat16", 16).sh_mounting(&script).ok();
    }
}

#[test]
fn a_small_volume_gathers_writes_and_no_loss_goes_unreported() {
    for format in ["fat16", "ext4"] {
        let scratch = scratch_with(format, 100);
        let mount = Mount::new(&scratch.path(IMAGE), "");
        mount.sh("dd if=/dev/zero of=small bs=512 count=2000").ok();
        assert!(mount.stats()["requests"]["write"].as_u64().unwrap() < 20, "{format}");
        mount.sh("fallocate -l $(($(stat -fc '%a * %S' .) - (1 << 20))) big").ok();
        // One write, which the kernel takes whole. Rust ignores what `close` says.
        let accepted = File::create(mount.path("lost")).unwrap().write(&vec![1; 9 << 20]).unwrap();
        assert_eq!(accepted, 9 << 20);
        if mount.sh("printf '6.18\\n%s\\n' $(uname -r) | sort -VC").code == Some(0) {
            let next = File::create(mount.path("next")).unwrap().write_all(&vec![1; 1 << 20]);
            assert_eq!(errno(next), libc::ENOSPC, "{format}: a full volume answers each write");
        }
        mount.try_unmount().fails_with(&["not all changes were saved", "No space left"]);
        mount.wait();
        scratch.assert_clean(IMAGE);
    }
}
