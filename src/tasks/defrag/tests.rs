//! Random interleavings on volumes of any fullness come out as one run a file, with the same bytes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::*;
use crate::device::testing::Memory;
use crate::files::{Follow, Node, resolve};
use crate::formats;
use crate::fs::{
    FileOffset, Format, Kind, NewNode, Options, Progress, Recipe, Removal, Silent, Times,
};

type Files = Vec<(String, Vec<u8>)>;

fn open(device: &Arc<Memory>) -> Driver {
    let options = Options { writable: true, use_reserve: true, ..Options::default() };
    Driver::new(formats::open(device.clone(), &options).unwrap(), &options).unwrap()
}

/// Grows files in turn until `spare` clusters are left. Every tenth is then removed, unless the
/// volume is to be nearly full.
fn churn(format: Format, seed: u64, spare: Option<u64>) -> (Arc<Memory>, Files) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let size = if format == Format::FAT12 { 2 << 20 } else { 10 << 20 };
    let device = Arc::new(Memory::new(size));
    formats::mkfs(device.clone(), &Recipe { cluster_size: Some(1024), ..Recipe::new(format) })
        .unwrap();
    let driver = open(&device);
    let create = |dir, name: &str, kind| {
        Node::adopt(
            &driver,
            driver.create(dir, Some(name.as_bytes()), &NewNode::new(kind, 0o755)).unwrap(),
        )
    };
    let dir = create(driver.capabilities().root, "dir", Kind::Directory);
    let mut files: Vec<(String, Vec<u8>, Node<'_>)> = Vec::new();
    // ext4 keeps a hundredth of the volume for its extent trees.
    let kept_back = if format == Format::EXT4 { size / 1024 / 100 } else { 0 };
    let free = || driver.view(|fs| fs.usage()).unwrap().free.saturating_sub(kept_back);
    while free() > spare.unwrap_or(16) + 8 {
        if files.is_empty() || files.len() < 90 && free() > 100 && rng.u8(..4) == 0 {
            let name = format!("a file with a long name, number {}", files.len());
            let node = create(dir.id, &name, Kind::File);
            files.push((name, Vec::new(), node));
        }
        let which = rng.usize(..files.len()).min(rng.usize(..files.len()));
        let (_, content, node) = &mut files[which];
        let most = (free() - spare.unwrap_or(16)).saturating_sub(8).clamp(1, 40);
        let mut bytes = vec![0; rng.usize(1..=most as usize * 1024)];
        rng.fill(&mut bytes);
        driver.write(node.id, FileOffset(content.len() as u64), &bytes, Times::Keep).unwrap();
        content.extend(bytes);
    }
    let mut kept = Vec::new();
    for (at, (name, content, _)) in files.into_iter().enumerate() {
        if spare.is_none() && at % 10 == 3 {
            driver.remove(dir.id, name.as_bytes(), Removal::Unlink).unwrap();
        } else {
            kept.push((format!("dir/{name}"), content));
        }
    }
    drop(dir);
    driver.close().unwrap();
    (device, kept)
}

fn defragment(device: &Arc<Memory>, progress: &dyn Progress, stop: &AtomicBool) -> Outcome {
    let driver = open(device);
    let outcome = run(&driver, &Job::new(progress, stop, &|text| panic!("{text}"))).unwrap();
    driver.close().unwrap();
    outcome
}

fn assert_whole(device: &Arc<Memory>, files: &Files) {
    let report = formats::check(device.clone(), &Options::default(), &Silent).unwrap();
    assert!(report.is_clean(), "{:?}", report.findings);
    let driver = open(device);
    for (path, content) in files {
        let mut found = vec![0; content.len() + 1];
        let file = resolve(&driver, path.as_bytes(), Follow::No).unwrap();
        let len = driver.read(file.id, FileOffset::START, &mut found).unwrap();
        assert!(found[..len] == *content, "{path} changed");
    }
}

const FORMATS: [Format; 4] = [Format::FAT12, Format::FAT16, Format::EXT2, Format::EXT4];

#[test]
fn every_file_becomes_one_run_however_little_is_free() {
    for format in FORMATS {
        for (seed, spare) in [(1, None), (2, Some(200)), (3, Some(24))] {
            let (device, files) = churn(format, seed, spare);
            let Outcome { before, after, .. } =
                defragment(&device, &Silent, &AtomicBool::new(false));
            assert!(before.files > 5, "{format} {seed}: {before:?}");
            assert_eq!((after.files, after.directories), (0, 0), "{format} {seed}");
            assert_whole(&device, &files);
            assert_eq!(defragment(&device, &Silent, &AtomicBool::new(false)).moved, 0);
        }
    }
}

/// Large files poured into the gaps between small ones need trees of thousands of extents.
#[test]
fn shredded_files_on_a_full_volume_are_mended_with_their_index() {
    for format in [Format::EXT2, Format::EXT4] {
        let (mut rng, device) = (fastrand::Rng::with_seed(5), Arc::new(Memory::new(12 << 20)));
        formats::mkfs(device.clone(), &Recipe { cluster_size: Some(1024), ..Recipe::new(format) })
            .unwrap();
        let driver = open(&device);
        let (root, mut files) = (driver.capabilities().root, Files::new());
        let mut add = |name: String, len: usize, files: &mut Files| -> Result<()> {
            let file =
                driver.create(root, Some(name.as_bytes()), &NewNode::new(Kind::File, 0o644))?;
            let (file, mut bytes) = (Node::adopt(&driver, file), vec![0; len]);
            rng.fill(&mut bytes);
            driver
                .write(file.id, FileOffset::START, &bytes, Times::Keep)
                .map(|()| files.push((name, bytes)))
        };
        for n in 0.. {
            if add(format!("small {n}"), 1 + n * 7919 % 24_000, &mut files).is_err() {
                break;
            }
        }
        let mut is_kept = false;
        files.retain(|(name, _)| {
            is_kept = !is_kept;
            is_kept || driver.remove(root, name.as_bytes(), Removal::Unlink).is_err()
        });
        driver.sync().unwrap();
        let free = driver.view(|fs| fs.usage()).unwrap().free as usize;
        (0..3).for_each(|n| add(format!("large {n}"), free * 310, &mut files).unwrap());
        driver.close().unwrap();
        assert_eq!(
            defragment(&device, &Silent, &AtomicBool::new(false)).after.files,
            0,
            "{format}"
        );
        assert_whole(&device, &files);
    }
}

/// Asks to stop at the first move.
#[derive(Default)]
struct Impatient {
    is_moving: AtomicBool,
    stop: AtomicBool,
}

impl Progress for Impatient {
    fn begin(&self, step: &str, _total: u64) {
        self.is_moving.store(step == "moving", Ordering::Relaxed);
    }

    fn advance(&self, _done: u64) {
        self.stop.store(self.is_moving.load(Ordering::Relaxed), Ordering::Relaxed);
    }
}

#[test]
fn an_interrupted_run_loses_nothing_and_the_next_finishes() {
    for format in FORMATS {
        let ((device, files), user) = (churn(format, 4, None), Impatient::default());
        let outcome = defragment(&device, &user, &user.stop);
        assert!(outcome.was_interrupted && outcome.moved > 0 && outcome.after.files > 0);
        assert_whole(&device, &files);
        assert_eq!(defragment(&device, &Silent, &AtomicBool::new(false)).after.files, 0);
    }
}
