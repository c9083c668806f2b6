//! Seeded damage to each layer's metadata: no panic and no hang. The checksums are put right, so
//! that the parsers see the damage.

use std::ops::Range;

use platterfs::OpenOptions;
use sha2::{Digest, Sha256};

use crate::common::Scratch;
use crate::images::{KEY, MIB, scene};

pub fn sign_luks2(header: &mut [u8]) {
    header[448..512].fill(0);
    let checksum = Sha256::digest(&header[..16 << 10]);
    header[448..480].copy_from_slice(&checksum);
}

fn lvm_checksum(bytes: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new_with_initial(!0xf597_a6cf);
    hasher.update(bytes);
    (!hasher.finalize()).to_le_bytes()
}

/// The current text of a metadata area.
fn lvm_text(area: &[u8]) -> Range<usize> {
    let [offset, size] = [40, 48].map(|at| u32::from_le_bytes(*area[at..].first_chunk().unwrap()));
    offset as usize..(offset + size) as usize
}

fn sign_lvm(area: &mut [u8]) {
    let text = lvm_checksum(&area[lvm_text(area)]);
    area[56..60].copy_from_slice(&text);
    let header = lvm_checksum(&area[4..512]);
    area[..4].copy_from_slice(&header);
}

fn sign_raid(sb: &mut [u8]) {
    sb[216..220].fill(0);
    let max_dev = u32::from_le_bytes(*sb[220..].first_chunk().unwrap()) as usize;
    let words = sb[..(256 + 2 * max_dev).min(4096)].as_chunks().0.iter();
    let sum: u64 = words.map(|word| u64::from(u32::from_le_bytes(*word))).sum();
    sb[216..220].copy_from_slice(&(sum as u32).wrapping_add((sum >> 32) as u32).to_le_bytes());
}

/// A structure of an image, and the part of it that is damaged.
pub struct Subject<'a> {
    pub image: &'a str,
    pub structure: Range<usize>,
    pub damaged: fn(&[u8]) -> Range<usize>,
    pub sign: fn(&mut [u8]),
    pub rounds: u64,
}

/// Some of the damage must be harmless and some fatal, or the test misses the parser.
pub fn survive(scratch: &Scratch, subject: &Subject<'_>) {
    let original = scratch.read(subject.image)[subject.structure.clone()].to_vec();
    let path = scratch.path(subject.image);
    let is_readable = |seed: &u64| {
        println!("{}, seed {seed}", subject.image);
        let mut random = fastrand::Rng::with_seed(*seed);
        let mut bytes = original.clone();
        for _ in 0..random.usize(1..4) {
            let byte = &mut bytes[random.usize((subject.damaged)(&original))];
            *byte = match random.u8(..4) {
                0 => *byte ^ 1,
                1 => 0xff,
                _ if byte.is_ascii_digit() => random.u8(b'0'..=b'9'),
                _ => *random.choice(b"\x00\x80{}[]\"=,9").unwrap(),
            };
        }
        (subject.sign)(&mut bytes);
        scratch.patch(subject.image, subject.structure.start as u64, &bytes);
        let mut options = OpenOptions::new();
        let Ok(tree) = options.passphrase(KEY).tree(&path) else { return false };
        tree.volumes().first().is_some_and(|volume| {
            let mut options = options.clone();
            if !volume.path.is_empty() {
                options.volume(&volume.path);
            }
            options.open(&path).and_then(|volume| volume.read("/name")).is_ok()
        })
    };
    let readable = (0..subject.rounds).filter(is_readable).count();
    assert!((1..subject.rounds as usize).contains(&readable), "{readable} rounds were readable");
}

#[test]
fn damaged_lvm_metadata_is_survived() {
    let scratch = scene(&["lvm.img"]);
    // The second physical volume would supply a sound copy.
    scratch.patch("lvm.img", 21 * MIB + 4096, &[0; 512]);
    let area = MIB as usize + 4096..MIB as usize + (128 << 10);
    let subject = Subject {
        image: "lvm.img",
        structure: area,
        damaged: lvm_text,
        sign: sign_lvm,
        rounds: 60,
    };
    survive(&scratch, &subject);
}

#[test]
fn damaged_luks_headers_are_survived() {
    let scratch = scene(&["luks1-cbc", "luks2-cbc-4k"]);
    // A damaged count of iterations is merely slow.
    let keep_iterations: fn(&mut [u8]) = |phdr| {
        [164, 212].into_iter().for_each(|at| phdr[at..at + 2].fill(0));
    };
    let luks1 = Subject {
        image: "luks1-cbc",
        structure: 0..592,
        damaged: |_| 6..300,
        sign: keep_iterations,
        rounds: 12,
    };
    survive(&scratch, &luks1);
    let luks2 = Subject {
        image: "luks2-cbc-4k",
        structure: 0..16 << 10,
        damaged: |_| 3800..4900,
        sign: sign_luks2,
        rounds: 30,
    };
    survive(&scratch, &luks2);
}

#[test]
fn damaged_raid_superblocks_are_survived() {
    let scratch = scene(&["md1.2"]);
    let subject = Subject {
        image: "md1.2",
        structure: 4096..8192,
        damaged: |_| 0..260,
        sign: sign_raid,
        rounds: 60,
    };
    survive(&scratch, &subject);
}
