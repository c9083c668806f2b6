//! Tables that sfdisk and sgdisk made, changed by us and compared with their own changes.

use std::process::Command;
use std::sync::Arc;

use super::model::Limit;
use super::{Model, Obstacle, readings};
use crate::device::Device;
use crate::device::testing::{Event, Memory, Recorder};

const MIB: u64 = 1 << 20;
const LOGICAL: &str =
    "printf 'label-id: 0x1234abcd\\n,1M,c,*\\n,10M,5\\nd5:size=1M\\nd6:size=1M\\n' | sfdisk -q d";
const GPT: &str = "sgdisk -j 64 -n 1:2048:+1M -c 1:boot -A 1:set:60 -n 3:8192:+2M -c 3:røøt d";

/// Runs a script on a file `d` that holds `disk`.
fn after(disk: &Memory, script: &str) -> Memory {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("d"), disk.to_bytes()).unwrap();
    let script = format!("PATH=$PATH:/usr/sbin:/sbin; {script}");
    let run = Command::new("sh").args(["-ec", &script]).current_dir(&dir).output().unwrap();
    assert!(run.status.success(), "{script}: {run:?}");
    Memory::load(&dir.path().join("d"))
}

fn disk(script: &str) -> Memory {
    let blank = Memory::new(16 * MIB);
    let disk = after(&blank, script);
    disk.write_at(0, &[0xfa; 440]).unwrap();
    disk
}

fn model(disk: &dyn Device) -> Model {
    Model::load(disk, &readings(disk)[0]).unwrap()
}

fn sizes(disk: &dyn Device) -> Vec<(u32, u64)> {
    readings(disk)[0].partitions.iter().map(|found| (found.number, found.size / MIB)).collect()
}

fn grown(disk: &Memory, size: u64) -> Memory {
    let mut bytes = disk.to_bytes();
    bytes.resize(size as usize, 0);
    Memory::from_bytes(&bytes)
}

fn resize(disk: &dyn Device, number: u32, size: u64) {
    let mut model = model(disk);
    model.set_disk_size(disk.size()).unwrap();
    model.resize(number, size).unwrap();
    model.write(disk).unwrap();
}

#[test]
fn a_logical_partition_takes_its_container_along() {
    let disk = disk(LOGICAL);
    let limit = |number| model(&disk).limit(number).unwrap();
    assert_eq!(limit(1), Limit { size: MIB, obstacle: Obstacle::Partition(2) });
    assert_eq!(limit(5), Limit { size: MIB, obstacle: Obstacle::Partition(6) });
    assert_eq!(limit(6), Limit { size: 11 * MIB, obstacle: Obstacle::EndOfDisk });
    assert!(model(&disk).resize(5, MIB + 1).is_err() && model(&disk).limit(2).is_err());
    let theirs = after(
        &disk,
        "echo ,14M | sfdisk -q -N2 d; echo ,11M | sfdisk -q -N6 d; sfdisk -d d >dump; mv dump d",
    );
    resize(&disk, 6, 11 * MIB);
    assert_eq!(
        after(&disk, "sfdisk -V d; sfdisk -d d >dump; mv dump d").to_bytes(),
        theirs.to_bytes()
    );
    resize(&disk, 6, 2 * MIB);
    assert_eq!(sizes(&disk), [(1, 1), (2, 5), (5, 1), (6, 2)]);
    assert_eq!(
        (model(&disk).least_disk_size(), &disk.to_bytes()[..440]),
        (7 * MIB, &[0xfa; 440][..])
    );
}

#[test]
fn a_gpt_that_grows_and_shrinks_again_is_as_it_was() {
    for script in [GPT.to_owned(), format!("{GPT} -h 3")] {
        let small = disk(&script);
        let large = grown(&small, 24 * MIB);
        assert_eq!(model(&large).limit(3).unwrap().obstacle, Obstacle::Table);
        resize(&large, 3, 19 * MIB);
        after(&large, "sgdisk -v d | grep 'No problems'; sfdisk -V d; sgdisk -i 3 d | grep røøt");
        let is_mirrored = super::mbr::read(&large, 512).map(|mbr| mbr.partitions[0].size);
        assert_eq!(is_mirrored, script.contains("-h").then_some(19 * MIB));
        let mut back = model(&large);
        assert!(back.set_disk_size(16 * MIB).is_err());
        back.resize(3, 2 * MIB).and_then(|()| back.set_disk_size(16 * MIB)).unwrap();
        back.write(&large).unwrap();
        assert!(grown(&large, 16 * MIB).to_bytes() == small.to_bytes(), "{script}");
    }
}

#[test]
fn a_cut_at_any_point_leaves_the_old_table_or_the_new() {
    let (mut rng, gpt) = (fastrand::Rng::with_seed(1), disk(GPT));
    for (start, number, disk_size) in
        [(&disk(LOGICAL), 6, 24 * MIB), (&gpt, 3, 24 * MIB), (&gpt, 3, 16 * MIB + 4096)]
    {
        let durable = grown(start, disk_size);
        let recorder = Recorder::new(Arc::new(durable.copy()));
        resize(&recorder, number, 10 * MIB);
        let ends = [sizes(&durable).pop().unwrap(), (number, 10)];
        let events = recorder.take_events();
        for batch in events.split(|event| matches!(event, Event::Barrier)) {
            for chance in [0.1, 0.5, 0.9, 1.0] {
                let cut = durable.copy();
                for event in batch {
                    let Event::Write(at, bytes) = event else { continue };
                    for (at, sector) in (*at..).step_by(512).zip(bytes.chunks(512)) {
                        if rng.f64() < chance {
                            cut.write_at(at, sector).unwrap();
                        }
                        if chance == 1.0 {
                            durable.write_at(at, sector).unwrap();
                        }
                    }
                }
                assert!(ends.contains(&sizes(&cut).pop().unwrap()));
                resize(&cut, number, 10 * MIB);
                assert!(!readings(&cut)[0].from_backup && sizes(&cut).pop() == Some(ends[1]));
            }
        }
    }
}
