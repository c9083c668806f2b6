//! Eight processes on one mount cause no deadlock and leave a clean volume.
//!
//! Each has a folder of its own, which it holds against the host, and all fight over a shared one.
//! `PROOF_SECONDS` says for how long.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, fs};

use crate::calls::Caller;
use crate::common::mount::Mount;
use crate::common::{Scratch, command};
use crate::host::race;
use crate::snapshot::Detail;

const PROCESSES: u64 = 8;

fn crowd(format: &str) {
    let seconds = env::var("PROOF_SECONDS").map_or(3, |text| text.parse().unwrap());
    let detail = if format.starts_with("fat") { Detail::Bytes } else { Detail::Posix };
    if let (Ok(dir), Ok(number)) = (env::var("CROWD_MOUNT"), env::var("CROWD_NUMBER")) {
        return work(Path::new(&dir), number.parse().unwrap(), seconds, detail);
    }
    let scratch = Scratch::new();
    // The mount's watchdog turns a deadlock into failed calls.
    let mount = Mount::new(&scratch.make_image("disk.img", format, 512), "dev,cache=1M");
    fs::create_dir(mount.path("shared")).unwrap();
    let spawn = |number: u64| {
        let mut worker = command(env::current_exe().unwrap());
        worker.args(["--exact", std::thread::current().name().unwrap()]);
        worker.env("CROWD_MOUNT", &mount.dir).env("CROWD_NUMBER", number.to_string());
        worker.stdout(std::process::Stdio::piped()).spawn().unwrap()
    };
    let workers: Vec<_> = (0..PROCESSES).map(spawn).collect();
    let outputs: Vec<_> = workers.into_iter().map(|w| w.wait_with_output().unwrap()).collect();
    for output in outputs {
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() && said.contains(" 1 passed"), "{said}");
    }
    println!("{format}: {}", mount.stats()["requests"]);
    mount.unmount();
    scratch.assert_clean("disk.img");
}

fn work(mount: &Path, number: u64, seconds: u64, detail: Detail) {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    let mut shared = Caller::new(&mount.join("shared"), number, detail);
    for seed in (number..).step_by(PROCESSES as usize) {
        for _ in 0..600 {
            let (what, result) = shared.call();
            let broken = [libc::EIO, libc::EROFS, libc::ENOTCONN, libc::ECONNABORTED, libc::ENOSPC];
            assert!(!broken.iter().any(|errno| result == Err(Some(*errno))), "{what}: {result:?}");
        }
        let (own, host) = (mount.join(format!("own {number}")), Scratch::new());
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
fn ext2() {
    crowd("ext2");
}

#[test]
fn ext4() {
    crowd("ext4");
}
