//! Tests that need a recording device or private items. Those with other tools are in `tests/fat`.

use std::sync::Arc;

use super::disk::boot::Boot;
use crate::allocator::{Cluster, Run};
use crate::device::Device;
use crate::device::testing::{Event, Memory, Recorder};
use crate::driver::Driver;
use crate::error::Errno;
use crate::formats;
use crate::formats::fat_shared::ids::ROOT;
use crate::formats::fat_shared::time::{Stamp, Zone};
use crate::fs::FileOffset;
use crate::fs::*;

const MIB: u64 = 1 << 20;

fn blank(format: Format, size: u64) -> Arc<Recorder> {
    let disk = Arc::new(Memory::new(size));
    formats::mkfs(disk.clone(), &Recipe::new(format)).unwrap();
    Arc::new(Recorder::new(disk))
}

fn open(disk: &Arc<Recorder>) -> Driver {
    let options = Options { writable: true, ..Options::default() };
    Driver::new(super::FatFamily.open(disk.clone(), &options).unwrap(), &options).unwrap()
}

fn make(driver: &Driver, dir: NodeId, name: &str, kind: Kind) -> NodeId {
    driver.create(dir, Some(name.as_bytes()), &NewNode::new(kind, 0o644)).unwrap().id
}

fn file(driver: &Driver, name: &str, bytes: &[u8]) -> NodeId {
    let id = make(driver, ROOT, name, Kind::File);
    driver.write(id, FileOffset::START, bytes, Times::Touch).unwrap();
    id
}

fn content(driver: &Driver, name: &str) -> Vec<u8> {
    let attr = driver.lookup(ROOT, name.as_bytes()).unwrap();
    let mut bytes = vec![0; attr.size as usize];
    driver.read(attr.id, FileOffset::START, &mut bytes).unwrap();
    bytes
}

fn rename(driver: &Driver, from: &str, to: &str) {
    let [from, to] = [from, to].map(|name| Name { dir: ROOT, name: name.as_bytes() });
    driver.rename(from, to, RenameMode::Replace).unwrap();
}

fn findings(disk: Arc<dyn Device>) -> Vec<Finding> {
    formats::check(disk, &Options::default(), &Silent).unwrap().findings
}

fn finish(driver: &Driver, disk: Arc<Recorder>) {
    driver.close().unwrap();
    let findings = findings(disk);
    assert!(findings.is_empty(), "{findings:?}");
}

#[test]
fn times_are_rounded_clamped_and_shifted() {
    let zone = Zone::new(Some(90));
    let (stamp, centis) = zone.encode(Timestamp { secs: 1_000_000_001, nanos: 259_000_000 });
    // 2001-09-09 03:16:41.25
    assert_eq!((stamp.date.get(), stamp.time.get(), centis), (0x2b29, 0x1a14, 125));
    assert_eq!(zone.decode(stamp, 0), Timestamp::from_secs(1_000_000_000));
    assert_eq!(zone.decode(stamp, centis), Timestamp { secs: 1_000_000_001, nanos: 250_000_000 });

    let utc = Zone::new(Some(0));
    let stored = |secs| utc.decode(utc.encode(Timestamp::from_secs(secs)).0, 0).secs;
    assert_eq!([i64::MIN, i64::MAX].map(stored), [315_532_800, 4_354_819_198]);
    assert_eq!(utc.decode(Stamp { time: 0.into(), date: 0.into() }, 0).secs, 315_532_800);
}

#[test]
fn an_unreadable_fat_falls_back_to_its_mirror() {
    let disk = blank(Format::FAT32, 300 * MIB);
    let (driver, bytes) = (open(&disk), vec![7; 9 << 20]);
    file(&driver, "old", &bytes);
    driver.close().unwrap();
    let geometry = Boot::read(&*disk).unwrap().geometry;
    disk.record.lock().faults.unreadable = geometry.copy_start(0)..geometry.copy_start(1);

    let driver = open(&disk);
    assert!(content(&driver, "old") == bytes);
    file(&driver, "new", &bytes);
    driver.close().unwrap();
    assert_eq!(findings(disk.clone())[0].kind, "fats-differ");
    disk.record.lock().faults.unreadable = 0..0;
    finish(&driver, disk);
}

#[test]
fn a_huge_volume_takes_a_write_after_a_few_reads() {
    let disk = blank(Format::FAT32, 2 << 40);
    let driver = open(&disk);
    let before = driver.view(|fs| fs.usage()).unwrap().free;
    file(&driver, "first", b"bytes");
    driver.close().unwrap();
    assert_eq!(open(&disk).view(|fs| fs.usage()).unwrap().free, before - 1);
    let reads = disk.record.lock().reads;
    assert!(reads < 50, "{reads} reads");
}

#[test]
fn a_file_stops_short_of_4_gib() {
    let disk = blank(Format::FAT32, 20 << 30);
    let driver = open(&disk);
    let id = file(&driver, "big", b"start");
    assert!(
        driver
            .write(id, FileOffset((1 << 32) - 1), b"x", Times::Touch)
            .unwrap_err()
            .is(Errno::FBIG)
    );
    let change = SetAttr { size: Some(1 << 32), ..SetAttr::default() };
    assert!(driver.setattr(id, &change).unwrap_err().is(Errno::FBIG));
    driver.write(id, FileOffset((1 << 32) - 2), b"x", Times::Touch).unwrap();
    let mut end = [9; 4];
    assert_eq!(driver.read(id, FileOffset((1 << 32) - 4), &mut end).unwrap(), 3);
    assert_eq!(&end, b"\0\0x\x09");
    finish(&driver, disk);
}

#[test]
fn a_directory_holds_65536_slots() {
    let disk = blank(Format::FAT16, 16 * MIB);
    let driver = open(&disk);
    let dir = make(&driver, ROOT, "d", Kind::Directory);
    for n in 0..(65536 - 2) / 2 {
        make(&driver, dir, &format!("similar {n}"), Kind::File);
    }
    let one_more = || driver.create(dir, Some(b"X"), &NewNode::new(Kind::File, 0o644));
    assert!(one_more().unwrap_err().is(Errno::NOSPC));
    driver.remove(dir, b"SIMILAR 9", Removal::Unlink).unwrap();
    one_more().unwrap();
    finish(&driver, disk);
}

#[test]
fn an_id_survives_rename_and_unlink_and_is_not_shared() {
    let disk = blank(Format::FAT12, MIB);
    let driver = open(&disk);
    let first = file(&driver, "a", b"first");
    rename(&driver, "a", "b");
    let second = file(&driver, "a", b"second!");
    rename(&driver, "b", "B");
    assert_eq!(driver.lookup(ROOT, b"b").unwrap().id, first);
    rename(&driver, "a", "b");
    let seen = [first, second].map(|id| driver.getattr(id).map(|a| (a.links, a.size)).unwrap());
    assert_eq!(seen, [(0, 5), (1, 7)]);
    finish(&driver, disk);
}

#[test]
fn everyday_work_shares_one_batch() {
    let disk = blank(Format::FAT32, 64 * MIB);
    let driver = open(&disk);
    (0..100).for_each(|n| _ = file(&driver, &format!("old file {n}"), b"old"));
    driver.sync().unwrap();
    let epoch = driver.cache().epoch();
    for n in 0..100 {
        file(&driver, "index.lock", &[1; 3000]);
        rename(&driver, "index.lock", "index");
        rename(&driver, &format!("old file {n}"), &format!("new file {n}"));
        let dir = make(&driver, ROOT, "folder", Kind::Directory);
        make(&driver, dir, "inside", Kind::File);
        driver.remove(dir, b"inside", Removal::Unlink).unwrap();
        driver.remove(ROOT, b"folder", Removal::Rmdir).unwrap();
    }
    assert_eq!(driver.cache().epoch(), epoch);
    finish(&driver, disk);
}

#[test]
fn space_reserved_past_the_end_is_the_files_alone() {
    let disk = blank(Format::FAT12, MIB);
    let driver = open(&disk);
    let holder = file(&driver, "holder", b"");
    let other = file(&driver, "other", b"");
    let all = driver.view(|fs| fs.usage()).unwrap().free * 512;
    driver
        .change(|fs| {
            fs.fallocate(holder, FileOffset::START, all, Fallocate::Allocate { keep_size: true })
        })
        .unwrap();
    assert!(
        driver.write(other, FileOffset::START, b"x", Times::Touch).unwrap_err().is(Errno::NOSPC)
    );
    driver.write(holder, FileOffset(all / 2), b"x", Times::Touch).unwrap();
    driver.forget(holder, 1).unwrap();
    driver.write(other, FileOffset::START, b"x", Times::Touch).unwrap();
    finish(&driver, disk);
}

#[test]
fn a_fat12_link_across_two_sectors_moves_without_tearing() {
    let disk = blank(Format::FAT12, MIB);
    let driver = open(&disk);
    let bytes: Vec<u8> = (0..400 * 512).map(|n| (n / 509) as u8).collect();
    let id = file(&driver, "f", &bytes);
    driver.sync().unwrap();
    let state = Memory::new(MIB);
    let mut image = vec![0; MIB as usize];
    disk.read_at(0, &mut image).unwrap();
    state.write_at(0, &image).unwrap();
    disk.take_events();
    // The link of cluster 341 has a byte in each of the first two sectors.
    driver.relocate(id, &[(Run::new(Cluster(342), 2), Cluster(1001))]).unwrap();
    finish(&driver, disk.clone());
    for event in disk.take_events() {
        let Event::Write(at, written) = event else { continue };
        for (at, sector) in (at..).step_by(512).zip(written.chunks(512)) {
            state.write_at(at, sector).unwrap();
            assert!(content(&open(&Arc::new(Recorder::new(Arc::new(state.copy())))), "f") == bytes);
        }
    }
}
