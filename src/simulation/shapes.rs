//! Trees 10,000 deep and directory cycles overflow no stack and trap no walk.

use std::sync::Arc;

use super::abuse::{Walk, rework};
use super::audit;
use super::outside;
use super::setup::{Case, Family, Setup, ours};
use super::trial::{Context, Verdict};
use crate::device::testing::Memory;
use crate::device::{Device, Overlay};
use crate::fs::{Format, Kind, NewNode};

const DEPTH: usize = 10_000;

/// Too small for one frame of 16 bytes and its return address for each level.
const STACK: usize = 200 << 10;

static ROOMY: [Setup; 3] = [
    ours("roomy-fat", Format::FAT16, 16 << 10, 512),
    ours("roomy-ext2", Format::EXT2, 64 << 10, 1024),
    ours("roomy-ext4", Format::EXT4, 64 << 10, 1024),
];

for_each_family!(deep_and_cyclic);

fn deep_and_cyclic(family: Family) {
    let case = Case::on(&ROOMY[family as usize], 3);
    let thread = std::thread::Builder::new().stack_size(STACK);
    thread.spawn(move || run(&case).unwrap()).unwrap().join().unwrap();
}

fn run(case: &Case) -> Verdict {
    let disk = case.setup.volume()?;
    let driver = case.open(disk.clone())?;
    let mut chain = vec![driver.capabilities().root];
    for level in 1..=DEPTH {
        let name: &[u8] = if level == DEPTH {
            b"BOTTOM"
        } else if level == 1 {
            b"TOP"
        } else {
            b"D"
        };
        let new = NewNode::new(Kind::Directory, 0o755);
        chain.push(driver.create(chain[level - 1], Some(name), &new)?.id);
    }
    driver.close()?;
    drop(driver);
    audit::is_clean_by_us(case, disk.clone()).during("a deep tree")?;
    let walk = Walk::of(&case.open_read_only(disk.clone())?);
    ensure!(walk.errors.is_empty() && walk.found.len() >= DEPTH, "a walk: {:?}", walk.errors);

    // The bottom entry leads back to the top, and then the ring is cut off from the root.
    let ring = match case.setup.family() == Family::Fat {
        true => fat_ring(&disk),
        false => {
            let [top, above] = [1, DEPTH - 1].map(|level| chain[level].0);
            let script = format!("cd <{above}>\nunlink BOTTOM\nln <{top}> BOTTOM");
            [
                outside::debugfs(&*disk, &script)?,
                outside::debugfs(&*disk, &(script + "\nunlink /TOP"))?,
            ]
        }
    };
    for (disk, what) in ring.into_iter().zip(["a cycle", "a detached cycle"]) {
        Walk::of(&case.open_read_only(disk.clone())?);
        rework(&case.open(Arc::new(Overlay::new(disk.clone())))?, case.rng());
        let report = case.repair(disk.clone()).during(what)?;
        ensure!(!report.is_clean() && report.mended, "{what}:{}", audit::findings(&report));
        audit::is_clean_by_us(case, disk.clone()).during(what)?;
        let walk = Walk::of(&case.open_read_only(disk)?);
        ensure!(walk.errors.is_empty(), "{what}, after repair: {:?}", walk.errors);
    }
    Ok(())
}

fn fat_ring(disk: &Memory) -> [Arc<Memory>; 2] {
    const FIRST_CLUSTER: usize = 26;
    const DELETED: u8 = 0xe5;
    let bytes = disk.to_bytes();
    let entry = |name| bytes.chunks(32).position(|entry| entry.starts_with(name)).unwrap() * 32;
    let (top, bottom) = (entry(b"TOP        "), entry(b"BOTTOM     "));
    let ring = disk.copy();
    ring.write_at((bottom + FIRST_CLUSTER) as u64, &bytes[top + FIRST_CLUSTER..][..2]).unwrap();
    let detached = ring.copy();
    detached.write_at(top as u64, &[DELETED]).unwrap();
    [ring, detached].map(Arc::new)
}
