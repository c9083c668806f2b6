//! How a mount ends, and when its changes reach the image.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use rustix::fs::{SeekFrom, seek};
use rustix::process::Signal;

use crate::common::mount::{Mount, wait_until};
use crate::common::{Scratch, noise};
use crate::{FORMATS, IMAGE, errno, outside_read, scratch_with, session};

#[test]
fn signals_flush_and_unmount() {
    for (format, signal) in FORMATS.into_iter().zip([Signal::INT, Signal::TERM, Signal::HUP]) {
        let scratch = scratch_with(format, 40);
        let mount = Mount::new(&scratch.path(IMAGE), "writeback");
        fs::write(mount.path("f"), "saved").unwrap();
        mount.signal(signal);
        assert!(mount.wait().success() && !mount.is_mounted());
        scratch.assert_clean(IMAGE);
        assert_eq!(outside_read(&scratch, IMAGE, format, "f"), b"saved");
    }
}

#[test]
fn a_busy_mount_is_refused_but_a_signal_lets_its_users_finish() {
    let scratch = scratch_with("fat32", 40);
    let mount = Mount::new(&scratch.path(IMAGE), "writeback");
    let mut file = File::create(mount.path("f")).unwrap();
    mount.try_unmount().fails_with(&["busy", "--lazy"]);
    file.write_all(b"early, ").unwrap();
    mount.signal(Signal::TERM);
    wait_until("the folder is free", || !mount.is_mounted());
    wait_until("the start is saved", || outside_read(&scratch, IMAGE, "fat32", "f") == b"early, ");
    file.write_all(b"late").unwrap();
    wait_until("the rest is saved", || outside_read(&scratch, IMAGE, "fat32", "f").len() == 11);
    drop(file);
    assert!(mount.wait().success());
    scratch.assert_clean(IMAGE);
    assert_eq!(outside_read(&scratch, IMAGE, "fat32", "f"), b"early, late");
}

#[test]
fn a_lazy_unmount_saves_what_was_written() {
    let scratch = scratch_with("ext2", 40);
    let mount = Mount::new(&scratch.path(IMAGE), "writeback");
    let mut file = File::create(mount.path("f")).unwrap();
    file.write_all(b"early").unwrap();
    mount.sh("$PLATTERFS unmount --lazy .").ok();
    mount.kill();
    assert_eq!(outside_read(&scratch, IMAGE, "ext2", "f"), b"early");
}

#[test]
fn a_copy_right_after_a_plain_unmount_is_whole() {
    for format in FORMATS {
        let scratch = scratch_with(format, 40);
        let script = "mkdir m; for round in 1 2 3 4; do
            platterfs mount -o writeback disk.img m
            mkdir m/$round; for n in {1..50}; do echo $round >m/$round/$n; done
            exec 3>m/orphan; rm m/orphan; echo x >&3; exec 3>&-
            fusermount3 -u m && cp disk.img copy$round.img
        done";
        scratch.sh_mounting(script).ok();
        for round in 1..=4 {
            let (copy, last) = (format!("copy{round}.img"), format!("{round}/50"));
            scratch.assert_clean(&copy);
            assert_eq!(
                outside_read(&scratch, &copy, format, &last),
                format!("{round}\n").as_bytes()
            );
        }
    }
}

/// By itself, the kernel would keep the pages for 30 seconds.
#[test]
fn changes_reach_the_image_though_the_file_stays_open() {
    let cases = FORMATS.into_iter().flat_map(|format| [(format, false), (format, true)]);
    let start = |(format, is_detached)| {
        let scratch = scratch_with(format, 40);
        let mount = Mount::new(&scratch.path(IMAGE), "writeback");
        let mut file = File::create(mount.path("log")).unwrap();
        if is_detached {
            mount.sh("fusermount3 -uz $PWD").ok();
        }
        file.write_all(b"a line").unwrap();
        (file, mount, scratch, format, Instant::now())
    };
    let volumes: Vec<_> = cases.map(start).collect();
    for (file, mount, scratch, format, written) in &volumes {
        // Opening the image would make the daemon flush, so a mount that answers is asked instead.
        wait_until("the line is saved", || match mount.is_mounted() {
            true => {
                // Closing a copy of the descriptor waits for the write that has been counted.
                mount.stats()["requests"]["write"] != 0
                    && file.try_clone().map(drop).is_ok()
                    && mount.stats()["cache"]["dirty_bytes"] == 0
            }
            false => outside_read(scratch, IMAGE, format, "log") == b"a line",
        });
        assert!(written.elapsed() < Duration::from_secs(29), "{format}");
        mount.kill();
        assert_eq!(outside_read(scratch, IMAGE, format, "log"), b"a line", "{format}");
    }
}

#[test]
fn under_nohup_a_hangup_leaves_the_mount() {
    let script = "mkdir m; nohup platterfs mount -f disk.img m >/dev/null &
        until platterfs stats m >/dev/null 2>&1; do sleep .01; done
        grep -q '^SigIgn:.*[13579bdf]$' /proc/$!/status
        kill -HUP $!; echo saved >m/f; mountpoint -q m; kill $!; wait $!; mtype -i disk.img ::f";
    assert_eq!(scratch_with("fat16", 16).sh_mounting(script).ok(), "saved\n");
}

#[test]
fn with_sync_each_call_survives_a_kill() {
    for format in FORMATS {
        let scratch = scratch_with(format, 400);
        let mount = Mount::new(&scratch.path(IMAGE), "sync");
        fs::create_dir(mount.path("d")).unwrap();
        let mut file = File::create(mount.path("d/f")).unwrap();
        file.write_all(b"at once").unwrap();
        mount.kill();
        session_after_kill(&scratch, |mount| assert_eq!(mount.sh("cat d/f").ok(), "at once"));
    }
}

fn session_after_kill(scratch: &Scratch, work: impl FnOnce(&Mount)) {
    let mount = Mount::new(&scratch.path(IMAGE), "");
    work(&mount);
    mount.unmount();
}

#[test]
fn a_dead_daemon_holds_nobody_up_and_is_cleared() {
    let scratch = scratch_with("fat32", 40);
    let mount = Mount::new(&scratch.path(IMAGE), "writeback");
    let file = File::create(mount.path("f")).unwrap();
    mount.kill();
    assert_eq!(errno(fs::write(mount.path("g"), "")), libc::ENOTCONN);
    let dir = format!("{}/", mount.dir.display());
    scratch.platterfs(&["mount", IMAGE, &dir]).fails_with(&["dead mount", "platterfs unmount"]);
    scratch.platterfs(&["stats", &dir]).fails_with(&["died"]);
    assert!(scratch.platterfs(&["unmount", &dir]).exits(0).stderr.contains("had died"));
    assert!(!mount.is_mounted());
    drop(file);
}

#[test]
fn a_kill_during_a_search_for_holes_holds_nobody_up() {
    for _ in 0..4 {
        let scratch = scratch_with("ext4", 40);
        let mount = Mount::new(&scratch.path(IMAGE), "writeback");
        let file = File::create(mount.path("f")).unwrap();
        let (report, rounds) = mpsc::channel();
        std::thread::spawn(move || {
            let bytes = vec![1; 16 << 20];
            let write = || file.write_all_at(&bytes, 0).is_ok() && report.send(()).is_ok();
            while write() && seek(&file, SeekFrom::Hole(0)).is_ok() {}
        });
        rounds.recv().unwrap();
        std::thread::sleep(Duration::from_millis(2));
        mount.signal(Signal::KILL);
        let end = std::iter::repeat_with(|| rounds.recv_timeout(Duration::from_secs(20)));
        if end.filter_map(Result::err).next() == Some(RecvTimeoutError::Timeout) {
            scratch.tool("umount", &["-cfl", mount.dir.to_str().unwrap()]);
            panic!("the caller hangs");
        }
    }
}

#[test]
fn read_only_and_snapshot_mounts_never_write() {
    for format in FORMATS {
        let scratch = scratch_with(format, 40);
        session(&scratch, "", |mount| fs::write(mount.path("f"), "old").unwrap());
        let stamp = || (scratch.read(IMAGE), scratch.sh("stat -c %y disk.img").ok());
        let before = stamp();
        session(&scratch, "ro", |mount| {
            assert_eq!(mount.sh("ls -R >/dev/null; cat f").ok(), "old");
            assert_eq!(errno(fs::write(mount.path("g"), "")), libc::EROFS);
        });
        session(&scratch, "snapshot", |mount| {
            fs::write(mount.path("g"), noise(3, 5 << 20)).unwrap();
            mount.sh("rm f; sync g; test $(dd if=g iflag=direct bs=1M | cksum | tr -d ' ') = $(cksum <g | tr -d ' ')").ok();
        });
        assert!(stamp() == before, "{format}");
    }
}

/// A user namespace lets anyone mount a small tmpfs, and FUSE on top of it.
#[test]
fn a_full_host_disk_is_reported_and_synced_files_stay_whole() {
    for format in FORMATS {
        let scratch = scratch_with(format, 400);
        scratch.write("kept", noise(4, 300_000));
        scratch.write(
            "script",
            "mkdir host m; mount -t tmpfs -o size=24m host host
            cp --sparse=always disk.img host; platterfs mount host/disk.img m
            cp kept m; sync m/kept
            head -c 40M /dev/zero | tr '\\0' x | dd of=m/big bs=1M conv=fsync 2>write.log || true
            platterfs unmount m 2>unmount.log && exit 1
            cp host/disk.img after.img",
        );
        let user = if crate::common::is_root() { "" } else { "--map-root-user" };
        let leave = "umount -alci -t fuse.platterfs || true";
        scratch.sh_mounting(&format!("unshare {user} -m bash -ec '{leave}; . ./script'")).ok();
        for log in ["write.log", "unmount.log"] {
            let said = String::from_utf8(scratch.read(log)).unwrap();
            assert!(said.contains("No space left"), "{format} {log}: {said}");
        }
        scratch.sh("$PLATTERFS get after.img /kept back; cmp kept back").ok();
    }
}

#[test]
fn an_idle_mount_sleeps() {
    session(&scratch_with("fat32", 40), "", |mount| {
        mount.sh("for n in {1..50}; do echo >$n; done").ok();
        let script = format!("cat /proc/{}/task/*/schedstat", mount.pid());
        let runs = || crate::common::run(crate::common::command("sh").args(["-c", &script])).ok();
        wait_until("no thread runs for a second and a half", || {
            let before = runs();
            std::thread::sleep(Duration::from_millis(1500));
            runs() == before
        });
    });
}

#[test]
fn a_signal_finds_a_mount_whose_folder_has_moved() {
    let scratch = scratch_with("ext2", 40);
    let script = "mkdir -p old/m; platterfs mount -f -o writeback disk.img old/m &
        until platterfs stats old/m >/dev/null 2>&1; do sleep 0.01; done
        mv old new; echo saved >new/m/f; kill $!; wait $!; fails mountpoint -q new/m";
    scratch.sh_mounting(script).ok();
    assert_eq!(outside_read(&scratch, IMAGE, "ext2", "f"), b"saved\n");
}

#[test]
fn an_unlinked_file_keeps_the_lease_until_it_is_freed() {
    let scratch = scratch_with("ext4", 40);
    let mount = Mount::new(&scratch.path(IMAGE), "");
    mount.sh("seq 9999 >f").ok();
    let file = File::open(mount.path("f")).unwrap();
    fs::remove_file(mount.path("f")).unwrap();
    std::thread::sleep(Duration::from_millis(1500));
    mount.signal(Signal::STOP);
    drop(file);
    let script = format!("(sleep 0.3; kill -CONT {}) & cp disk.img copy.img", mount.pid());
    scratch.sh(&format!("fusermount3 -u {}; {script}", mount.dir.display())).ok();
    scratch.assert_clean("copy.img");
}
