//! A daemon that is killed under load keeps every synced file. `PROOF_KILLS` says how often.
//!
//! One image lives through all the kills of a test, as a user's would.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use crate::common::mount::{Mount, wait_until};
use crate::common::{Scratch, noise};

const SLOTS: usize = 8;
const LONGEST_LOG: usize = 1 << 20;

/// A writer with a folder of its own, who remembers what it has been promised.
struct Writer {
    name: String,
    rng: fastrand::Rng,
    /// Files that are replaced whole: each must hold one of these, where `None` is no file.
    slots: [Vec<Option<Vec<u8>>>; SLOTS],
    /// A file that grows to be this, and how much of it is synced.
    log: (Vec<u8>, usize),
    promises: u64,
}

impl Writer {
    fn new(number: u64) -> Self {
        Self {
            name: format!("Writer number {number}"),
            rng: fastrand::Rng::with_seed(number),
            slots: std::array::from_fn(|_| vec![None]),
            log: (noise(number, LONGEST_LOG), 0),
            promises: 0,
        }
    }

    fn bytes(&mut self) -> Vec<u8> {
        let most = [100, 5000, 40_000, 400_000][self.rng.usize(..4)];
        noise(self.rng.u64(..), self.rng.usize(..most))
    }

    fn step(&mut self, dir: &Path) -> io::Result<()> {
        match self.rng.u8(..10) {
            0 | 1 => self.replace(dir),
            2 => self.append(dir),
            _ => self.churn(&dir.join("churn")),
        }
    }

    fn replace(&mut self, dir: &Path) -> io::Result<()> {
        let (slot, bytes) = (self.rng.usize(..SLOTS), self.bytes());
        let mut file = File::create(dir.join("temporary file"))?;
        file.write_all(&bytes)?;
        file.sync_all()?;
        self.slots[slot].push(Some(bytes.clone()));
        fs::rename(dir.join("temporary file"), dir.join(format!("Slot number {slot}")))?;
        if self.rng.bool() {
            File::open(dir)?.sync_all()?;
            self.slots[slot] = vec![Some(bytes)];
            self.promises += 1;
        }
        Ok(())
    }

    fn append(&mut self, dir: &Path) -> io::Result<()> {
        let (start, end) = (self.log.1, LONGEST_LOG.min(self.log.1 + self.rng.usize(1..900)));
        let file =
            File::options().write(true).create(true).truncate(false).open(dir.join("log"))?;
        file.write_all_at(&self.log.0[start..end], start as u64)?;
        file.sync_all()?;
        self.log.1 = end;
        self.promises += 1;
        Ok(())
    }

    /// Changes that are never synced, and that take and free space.
    fn churn(&mut self, dir: &Path) -> io::Result<()> {
        let [one, other] = [(); 2].map(|()| dir.join(format!("Folder {}", self.rng.u8(..4))));
        let file = one.join(format!("A passing file {}", self.rng.u8(..6)));
        let result = match self.rng.u8(..10) {
            0 => fs::remove_dir_all(one),
            1 => fs::rename(one, other),
            2 => fs::rename(file, other.join("moved")),
            3 | 4 => fs::create_dir(one),
            _ => fs::write(file, self.bytes()),
        };
        let is_ordinary = |error: &io::Error| {
            matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTEMPTY | libc::EEXIST))
        };
        result.or_else(|error| if is_ordinary(&error) { Ok(()) } else { Err(error) })
    }

    fn verify(&self, root: &Path, when: &str) {
        let read = |name: &str| match fs::read(root.join(&self.name).join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            other => Some(other.unwrap_or_else(|error| panic!("{when}: {name}: {error}"))),
        };
        for (slot, allowed) in self.slots.iter().enumerate() {
            let found = read(&format!("Slot number {slot}"));
            let len = found.as_ref().map(Vec::len);
            assert!(allowed.contains(&found), "{when}: {}, slot {slot}: {len:?} bytes", self.name);
        }
        let log = read("log").unwrap_or_default();
        assert!(log.starts_with(&self.log.0[..self.log.1]), "{when}: {}'s log", self.name);
    }
}

fn survive(format: &str) {
    let kills = std::env::var("PROOF_KILLS").map_or(8, |text| text.parse().unwrap());
    let scratch = Scratch::new();
    let image = scratch.make_image("disk.img", format, 96);
    let (mut rng, mut writers) = (fastrand::Rng::with_seed(0), [0, 1, 2].map(Writer::new));
    let mut repairs = 0;
    for kill in 0..kills {
        let cache = ["cache=64K", "cache=1M", "cache=64M"][kill % 3];
        let alloc = ["alloc=bitmap", "alloc=freelist"][kill % 2];
        let writeback = ["writeback", "writeback", "nowriteback"][rng.usize(..3)];
        let mount = Mount::new(&image, &format!("nopoll,{cache},{alloc},{writeback}"));
        mount.sh("rm -rf FOUND.* lost+found/*").ok();
        for writer in &writers {
            writer.verify(&mount.dir, &format!("before kill {kill}"));
            let dir = mount.path(&writer.name);
            fs::create_dir_all(dir.join("churn")).unwrap();
            // A rename that was cut short may have left this as a second name of a slot.
            let _ = fs::remove_file(dir.join("temporary file"));
        }
        std::thread::scope(|scope| {
            for writer in &mut writers {
                let dir = mount.path(&writer.name);
                scope.spawn(move || {
                    let error = std::iter::repeat_with(|| writer.step(&dir)).find_map(Result::err);
                    let errno = error.as_ref().and_then(io::Error::raw_os_error);
                    let dead = [libc::ENOTCONN, libc::ECONNABORTED, libc::EIO].map(Some);
                    assert!(dead.contains(&errno), "{error:?}");
                });
            }
            // On a busy machine, the pause alone might end before any work has been done.
            wait_until("a sync", || mount.stats()["requests"]["fsync"].as_u64() >= Some(4));
            std::thread::sleep(Duration::from_millis(rng.u64(20..300)));
            mount.kill();
        });
        assert!(!mount.log().contains("ERROR"), "{}", mount.log());
        mount.try_unmount();
        assert!(!mount.is_mounted(), "unmount did not clear the dead mount");

        // With a journal, mounting is all it takes.
        let mount = Mount::new(&image, if format == "ext4" { "rw" } else { "ro" });
        writers.iter().for_each(|writer| writer.verify(&mount.dir, &format!("after kill {kill}")));
        mount.unmount();
        if format != "ext4" {
            let repair = scratch.platterfs(&["fsck", "--repair", "disk.img"]);
            assert!(matches!(repair.code, Some(0 | 1)), "{}{}", repair.text(), repair.stderr);
            repairs += usize::from(repair.code == Some(1));
        }
        scratch.assert_clean("disk.img");
    }
    let mount = Mount::new(&image, "ro");
    writers.iter().for_each(|writer| writer.verify(&mount.dir, "at the end"));
    let promises: u64 = writers.iter().map(|writer| writer.promises).sum();
    println!("{format}: {kills} kills, {repairs} repairs, {promises} syncs kept");
    assert!(promises > 0, "nothing was synced");
}

#[test]
fn fat32() {
    survive("fat32");
}

#[test]
fn exfat() {
    survive("exfat");
}

#[test]
fn ext2() {
    survive("ext2");
}

#[test]
fn ext4() {
    survive("ext4");
}
