//! Damage with correct checksums, which reaches the parsers.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::common::Scratch;
use crate::{IMAGE, new_volume};

const BLOCK: usize = 4096;
const SUPERBLOCK: u64 = 64 << 10;

fn read_block(scratch: &Scratch, image: &str, at: u64) -> [u8; BLOCK] {
    let mut block = [0; BLOCK];
    File::open(scratch.path(image)).unwrap().read_exact_at(&mut block, at).unwrap();
    block
}

/// Writes a superblock or a node of 4 KiB with a new CRC-32C.
fn write_sealed(scratch: &Scratch, image: &str, at: u64, mut block: [u8; BLOCK]) {
    let checksum = crc32c::crc32c(&block[32..]);
    block[..4].copy_from_slice(&checksum.to_le_bytes());
    scratch.patch(image, at, &block);
}

#[test]
fn unknown_features_are_refused_by_name() {
    const INCOMPAT_FLAGS: usize = 188;
    let scratch = new_volume("");
    let original = read_block(&scratch, IMAGE, SUPERBLOCK);
    for (bit, name) in [(12, "zoned"), (13, "extent-tree-v2"), (40, "flag 0x10000000000")] {
        let mut superblock = original;
        superblock[INCOMPAT_FLAGS + bit / 8] |= 1 << (bit % 8);
        write_sealed(&scratch, IMAGE, SUPERBLOCK, superblock);
        scratch.platterfs(&["ls", IMAGE]).fails_with(&[name]);
    }
}

/// Reads all of a volume through the library. Returns the number of calls that failed.
fn count_errors(scratch: &Scratch, image: &str) -> usize {
    let Ok(volume) = platterfs::OpenOptions::new().open(scratch.path(image)) else { return 1 };
    let mut errors = 0;
    let mut pending = vec![std::path::PathBuf::from("/")];
    // The damage can make a directory its own child.
    for _ in 0..300 {
        let Some(path) = pending.pop() else { break };
        let read = volume.symlink_metadata(&path).and_then(|metadata| {
            if metadata.is_dir() {
                pending.extend(volume.read_dir(&path)?.iter().map(|name| path.join(name)));
            } else if metadata.is_symlink() {
                volume.read_link(&path)?;
            } else if metadata.len() < 1 << 20 {
                volume.read(&path)?;
            }
            Ok(())
        });
        errors += usize::from(read.is_err());
    }
    errors
}

/// Damages the newest nodes one at a time. The volume has subvolumes and an fsync log.
#[test]
fn damaged_nodes_cause_errors_and_no_panic() {
    const GENERATION: std::ops::Range<usize> = 80..88;
    let scratch = Scratch::new();
    scratch.sh(&format!("truncate -s 32M {IMAGE}; mkfs.btrfs -qK --mixed {IMAGE}")).ok();
    let committed =
        "btrfs -q subvolume create sub; mkdir -p dir/deep; seq 9000 >dir/text; seq 300 >inline
        ln -s target link; setfattr -n user.a -v b inline; ln inline dir/twin; seq 3000 >sub/file
        btrfs -q subvolume snapshot sub snapshot";
    let logged = "seq 2000 >>dir/text; sync dir/text; rm dir/twin; echo new >dir/new; sync dir";
    crate::fsync_log::crash_after(&scratch, "compress=lzo", committed, logged);
    let image = "crashed.img";
    assert_eq!(count_errors(&scratch, image), 0);

    let bytes = scratch.read(image);
    let superblock = read_block(&scratch, image, SUPERBLOCK);
    let committed = u64::from_le_bytes(superblock[72..80].try_into().unwrap());
    let is_recent = |block: &[u8]| {
        let generation = u64::from_le_bytes(block[GENERATION].try_into().unwrap());
        block[32..48] == superblock[32..48] && generation + 1 >= committed
    };
    let blocks = bytes.chunks(BLOCK).zip((0..).step_by(BLOCK));
    let nodes: Vec<u64> = blocks.filter(|(block, _)| is_recent(block)).map(|(_, at)| at).collect();
    let rounds = std::env::var("PROOF_COUNT").map_or(300, |count| count.parse().unwrap());
    let mut noticed = 0;
    for seed in 0..rounds {
        let mut rng = fastrand::Rng::with_seed(seed);
        let at = nodes[rng.usize(..nodes.len())];
        let original = read_block(&scratch, image, at);
        let used: Vec<usize> = (96..BLOCK - 8).filter(|index| original[*index] != 0).collect();
        let mut block = original;
        for _ in 0..rng.usize(1..6) {
            let index = used.get(rng.usize(..used.len().max(1))).copied().unwrap_or(96);
            match rng.u8(..4) {
                0 => block[index..index + 8].fill(0xff),
                1 => block[index] = 0,
                2 => block[index] ^= 1 << rng.u8(..8),
                _ => block[index + rng.usize(..8)] = rng.u8(..),
            }
        }
        write_sealed(&scratch, image, at, block);
        println!("seed {seed}");
        noticed += u64::from(count_errors(&scratch, image) > 0);
        scratch.patch(image, at, &original);
    }
    assert!((rounds / 20..rounds).contains(&noticed), "{noticed} of {rounds} were noticed");
}
