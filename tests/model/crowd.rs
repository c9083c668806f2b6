//! Eight processes on one mount cause no deadlock and leave a clean volume, and all the space that
//! they took comes back.
//!
//! Each has a folder of its own, which it holds against the host, and all fight over a shared one.
//! `PROOF_SECONDS` says for how long.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, fs};

use crate::calls::Caller;
use crate::common::mount::{Mount, wait_until};
use crate::common::{Scratch, command};
use crate::host::race;
use crate::snapshot::Detail;

const PROCESSES: u64 = 8;

fn crowd(format: &str) {
    let seconds = env::var("PROOF_SECONDS").map_or(3, |text| text.parse().unwrap());
    let detail = if format.contains("fat") { Detail::Bytes } else { Detail::Posix };
    if let (Ok(dir), Ok(number)) = (env::var("CROWD_FOLDER"), env::var("CROWD_NUMBER")) {
        return work(Path::new(&dir), number.parse().unwrap(), seconds, detail);
    }
    let scratch = Scratch::new();
    // The mount's watchdog turns a deadlock into failed calls.
    let mount = Mount::new(&scratch.make_image("disk.img", format, 512), "dev,cache=1M");
    let free = || rustix::fs::statvfs(&mount.dir).map(|fs| (fs.f_bfree, fs.f_ffree)).unwrap();
    let (top, at_first) = (mount.path("crowd"), free());
    fs::create_dir_all(top.join("shared")).unwrap();
    let spawn = |number: u64| {
        let mut worker = command(env::current_exe().unwrap());
        worker.args(["--exact", std::thread::current().name().unwrap()]);
        worker.env("CROWD_FOLDER", &top).env("CROWD_NUMBER", number.to_string());
        worker.stdout(std::process::Stdio::piped()).spawn().unwrap()
    };
    let workers: Vec<_> = (0..PROCESSES).map(spawn).collect();
    let outputs: Vec<_> = workers.into_iter().map(|w| w.wait_with_output().unwrap()).collect();
    for output in outputs {
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() && said.contains(" 1 passed"), "{said}");
    }
    println!("{format}: {}", mount.stats()["requests"]);
    fs::remove_dir_all(top).unwrap();
    wait_until("all space is free again", || free() == at_first);
    mount.unmount();
    scratch.assert_clean("disk.img");
}

/// Renames bury folders deeper than any call reaches, and these would fill the volume.
fn prune(shared: &Path) {
    for entry in fs::read_dir(shared).unwrap() {
        // The others are still at work in there, so this often loses a race.
        let _ = fs::remove_dir_all(entry.unwrap().path());
    }
}

fn work(top: &Path, number: u64, seconds: u64, detail: Detail) {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    let mut shared = Caller::new(&top.join("shared"), number, detail);
    for seed in (number..).step_by(PROCESSES as usize) {
        for _ in 0..600 {
            let (what, result) = shared.call();
            let broken = [libc::EIO, libc::EROFS, libc::ENOTCONN, libc::ECONNABORTED, libc::ENOSPC];
            assert!(!broken.iter().any(|errno| result == Err(Some(*errno))), "{what}: {result:?}");
        }
        if number == 0 {
            prune(&top.join("shared"));
        }
        let (own, host) = (top.join(format!("own {number}")), Scratch::new());
        fs::create_dir(&own).unwrap();
        race(&own, &host.path(""), seed, 600, detail);
        fs::remove_dir_all(own).unwrap();
        if Instant::now() > deadline {
            break;
        }
    }
}

#[test]
fn fat32() {
    crowd("fat32");
}

#[test]
fn exfat() {
    crowd("exfat");
}

#[test]
fn ext2() {
    crowd("ext2");
}

#[test]
fn ext4() {
    crowd("ext4");
}
