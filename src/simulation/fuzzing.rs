//! The entry points of the targets in `fuzz/`.

use super::fixture::{Corruption, Fixture};
use crate::device::SECTOR;
use crate::formats::FAMILIES;
use crate::fs::Family;

const EVERY_FAMILY: &str = "volume";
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
    for table in crate::layers::partition::readings(&disk) {
        for partition in table.partitions {
            assert!(partition.start.checked_add(partition.size).is_some());
        }
    }
}

/// Corrupts a sample of a container, then reads and writes it.
pub fn container(input: &[u8]) {
    super::containers::corrupt(input);
}

/// Surveys a disk with the metadata of LVM, LUKS, a RAID or Android's super partition.
pub fn mapper(input: &[u8]) {
    super::mappers::survey(input);
}

/// The name of a family's target: its own, in lower-case letters and digits.
fn target_name(family: &dyn Family) -> String {
    family.name().to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "")
}

/// Corrupts a volume, then reads it, and writes, checks and repairs it if its format allows.
/// `FUZZ_TARGET` may name one family.
#[cfg(fuzzing)]
pub fn volume(input: &[u8]) {
    volume_of(&super::runner::variable("FUZZ_TARGET").unwrap_or(EVERY_FAMILY.into()), input);
}

/// Two bytes pick the fixture, and every six after them are one [`Corruption`].
fn volume_of(target: &str, input: &[u8]) {
    let [setup, variant, corruptions @ ..] = input else { return };
    let families =
        FAMILIES.iter().filter(|it| target == EVERY_FAMILY || target_name(**it) == target);
    let setups: Vec<_> =
        families.flat_map(|it| it.test_suites()).flat_map(|it| it.setups).collect();
    assert!(!setups.is_empty(), "no family has the target {target}");
    let setup = setups[usize::from(*setup) % setups.len()];
    let corruptions =
        corruptions.as_chunks().0.iter().map(|&[a, b, c, d, style, value]| Corruption {
            sector: u16::from_le_bytes([a, b]),
            offset: u16::from_le_bytes([c, d]),
            style,
            value,
        });
    let fixture = Fixture::get(setup, (*variant).into()).unwrap();
    if let Err(failure) = fixture.exercise(&corruptions.collect::<Vec<_>>()) {
        panic!("{}: {}", setup.name, failure.0);
    }
}

/// Every input that a fuzzer has found a fault with is kept in `fuzz/found/TARGET/`.
#[test]
fn past_finds_stay_mended() {
    let found = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/found");
    let families = FAMILIES.iter().map(|family| target_name(*family));
    for name in families.chain(["partition", "container", "mapper", EVERY_FAMILY].map(String::from))
    {
        let target = |input: &[u8]| match &*name {
            "partition" => partition(input),
            "container" => container(input),
            "mapper" => mapper(input),
            family => volume_of(family, input),
        };
        target(&[0; 1024]);
        for file in std::fs::read_dir(found.join(&name)).into_iter().flatten() {
            let path = file.unwrap().path();
            println!("{}", path.display());
            target(&std::fs::read(path).unwrap());
        }
    }
}
