//! Android's super partition.

use sha2::{Digest, Sha256};

use crate::common::Scratch;
use crate::damage::{Subject, survive};
use crate::images::{MIB, assert_never_written, assert_reads, run, scene};

const METADATA: usize = 12288;
const HEADER_SIZE: usize = 128;

/// Little-endian words.
fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

fn name(text: &str) -> Vec<u8> {
    text.bytes().chain([0; 36]).take(36).collect()
}

fn sign(metadata: &mut [u8]) {
    let tables_size = u32::from_le_bytes(*metadata[44..].first_chunk().unwrap()) as usize;
    let tables = Sha256::digest(&metadata[HEADER_SIZE..][..tables_size.min(2048)]);
    metadata[48..80].copy_from_slice(&tables);
    metadata[12..44].fill(0);
    let header = Sha256::digest(&metadata[..HEADER_SIZE]);
    metadata[12..44].copy_from_slice(&header);
}

/// `system_a` lies in two extents, with `vendor_a` between them. `system_b` is empty.
fn super_image() -> Scratch {
    let scratch = scene(&[]);
    let fill = "mkdir tree; cp file tree; truncate -s 4M super.img
        for name in system vendor; do
            echo $name >tree/name; mke2fs -qF -t ext2 -N 32 -d tree $name 1M
        done";
    scratch.sh(fill).ok();
    let system = scratch.read("system");
    scratch.patch("super.img", 3 * MIB, &system[..100 << 10]);
    scratch.patch("super.img", MIB, &system[100 << 10..]);
    scratch.patch("super.img", 2 * MIB, &scratch.read("vendor"));

    let mut geometry = words(&[0x616c_4467, 52, 0, 0, 0, 0, 0, 0, 0, 0, 4096, 1, 4096]);
    let checksum = Sha256::digest(&geometry);
    geometry[8..40].copy_from_slice(&checksum);
    let partition = |text, first, count| [name(text), words(&[1, first, count, 0])].concat();
    let extent = |sectors, start| words(&[sectors, 0, 0, start, 0, 0]);
    let tables = [
        [partition("system_a", 0, 2), partition("system_b", 2, 0), partition("vendor_a", 2, 1)]
            .concat(),
        [extent(200, 6144), extent(1848, 2048), extent(2048, 4096)].concat(),
        [name("default"), words(&[0, 0, 0])].concat(),
        [words(&[2048, 0, 1 << 20, 0, 4 << 20, 0]), name("super"), words(&[0])].concat(),
    ];
    let mut metadata = words(&[0x414c_5030, 10, HEADER_SIZE as u32]);
    metadata.resize(80, 0);
    metadata.extend(words(&[0, 3, 52, 156, 3, 24, 228, 1, 48, 276, 1, 64]));
    metadata[44..48].copy_from_slice(&words(&[340]));
    metadata.extend(tables.concat());
    sign(&mut metadata);
    for copy in [0, 4096] {
        scratch.patch("super.img", 4096 + copy, &geometry);
        scratch.patch("super.img", METADATA as u64 + copy, &metadata);
    }
    scratch
}

#[test]
fn partitions_are_read_by_name_from_a_raw_or_sparse_image() {
    let scratch = super_image();
    scratch.sh("img2simg super.img sparse.img").ok();
    for image in ["super.img", "sparse.img"] {
        assert_reads(&scratch, &format!("--volume system_a {image}"), "system");
        assert_reads(&scratch, &format!("--volume vendor_a {image}"), "vendor");
    }
    let listing = run(&scratch, "ls super.img").fails_with(&["system_a", "vendor_a"]);
    assert!(!listing.stderr.contains("system_b"));
    assert_never_written(&scratch, "super.img", "--volume system_a", &["Android super"]);
    assert_eq!(run(&scratch, "scan super.img").ok().lines().count(), 1);
}

#[test]
fn the_backups_stand_in_for_damaged_metadata() {
    let scratch = super_image();
    scratch.patch("super.img", 4096 + 41, b"x");
    scratch.patch("super.img", METADATA as u64 + 130, b"x");
    assert_reads(&scratch, "--volume system_a super.img", "system");
    scratch.patch("super.img", METADATA as u64 + 4096 + 130, b"x");
    run(&scratch, "ls --volume system_a super.img").fails_with(&["super partition is damaged"]);
}

#[test]
fn damaged_metadata_is_survived() {
    let scratch = super_image();
    scratch.patch("super.img", METADATA as u64 + 4096, &[0; 4096]);
    let structure = METADATA..METADATA + 4096;
    let subject = Subject { image: "super.img", structure, damaged: |_| 0..468, sign, rounds: 100 };
    survive(&scratch, &subject);
}
