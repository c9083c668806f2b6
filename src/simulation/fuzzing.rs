//! The entry points of the targets in `fuzz/`.

use super::setup::{Family, SETUPS};
use super::specimen::{Harm, Specimen};
use crate::device::SECTOR;
use crate::device::testing::Memory;

/// Reads `input` as a disk, as it is and with the checksums of a GPT put right.
pub fn partition(input: &[u8]) {
    read_tables(input);
    let mut bytes = input.to_vec();
    if sign_gpt(&mut bytes).is_some() {
        read_tables(&bytes);
    }
}

fn sign_gpt(disk: &mut [u8]) -> Option<()> {
    let [len, checksum, array, entries, entry_len, array_checksum] =
        [12, 16, 72, 80, 84, 88].map(|field| SECTOR + field);
    let get =
        |disk: &[u8], at: usize| Some(u32::from_le_bytes(*disk.get(at..)?.first_chunk()?) as usize);
    let sign = |disk: &mut [u8], at: usize, start: usize, len: usize| {
        disk.get_mut(at..at + 4)?.fill(0);
        let sum =
            crc32fast::hash(disk.get(start..).and_then(|rest| rest.get(..len)).unwrap_or_default());
        disk[at..at + 4].copy_from_slice(&sum.to_le_bytes());
        Some(())
    };
    let (start, array_len) =
        (get(disk, array)? * SECTOR, get(disk, entries)? * get(disk, entry_len)?);
    sign(disk, array_checksum, start, array_len)?;
    let header_len = get(disk, len)?;
    sign(disk, checksum, SECTOR, header_len)
}

fn read_tables(bytes: &[u8]) {
    let disk = Memory::from_bytes(bytes);
    crate::formats::probe(&disk);
    for table in crate::partition::readings(&disk) {
        for partition in table.partitions {
            assert!(partition.start.checked_add(partition.size).is_some());
        }
    }
}

/// Harms a FAT volume as `input` says, then reads, writes, checks and repairs it.
pub fn fat(input: &[u8]) {
    volume(true, input);
}

/// As [`fat`], for ext2, ext3 and ext4.
pub fn ext(input: &[u8]) {
    volume(false, input);
}

/// Two bytes pick the specimen, and every six after them are one [`Harm`].
fn volume(fat: bool, input: &[u8]) {
    let [setup, variant, harms @ ..] = input else { return };
    let setups: Vec<_> = SETUPS.iter().filter(|s| (s.family() == Family::Fat) == fat).collect();
    let setup = setups[usize::from(*setup) % setups.len()];
    let harms = harms.as_chunks().0.iter().map(|&[a, b, c, d, style, value]| Harm {
        sector: u16::from_le_bytes([a, b]),
        offset: u16::from_le_bytes([c, d]),
        style,
        value,
    });
    let specimen = Specimen::get(setup, (*variant).into()).unwrap();
    if let Err(failure) = specimen.torment(&harms.collect::<Vec<_>>()) {
        panic!("{}: {}", setup.name, failure.0);
    }
}

/// Every input that a fuzzer has found a fault with is kept in `fuzz/found/TARGET/`.
#[test]
fn past_finds_stay_mended() {
    let found = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/found");
    for (name, target) in [("partition", partition as fn(&[u8])), ("fat", fat), ("ext", ext)] {
        target(&[0; 1024]);
        for file in std::fs::read_dir(found.join(name)).into_iter().flatten() {
            let path = file.unwrap().path();
            println!("{}", path.display());
            target(&std::fs::read(path).unwrap());
        }
    }
}
