//! The images of these tests, which one boot of Linux makes.

use std::collections::HashMap;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use crate::common::{Outcome, Scratch, noise};

pub const MIB: u64 = 1 << 20;
/// A key file may hold any bytes.
pub const KEY: &[u8] = b"open\0sesame\n\xff";

/// The name, the size in MiB and the partitions of each disk, in the order that `make.sh` expects.
const DISKS: &[(&str, u64, &str)] = &[
    ("lvm.img", 44, ",20M\n,14M\n,"),
    ("server.img", 16, ",2M,ef\n,"),
    ("luks1-xts", 10, ""),
    ("luks1-cbc", 10, ""),
    ("luks2-cbc-4k", 6, ""),
    ("luks2-xts-4k", 10, ""),
    ("md0.90", 6, ""),
    ("md1.0", 6, ""),
    ("md1.1", 8, ""),
    ("md1.2", 8, ""),
    ("nas.img", 30, ",7M\n,7M\n,7M\n,7M"),
];

const BLOCK: usize = 4096;

/// The size of an image, and the blocks that are not zero.
type Sparse = (u64, Vec<(u64, Vec<u8>)>);

pub fn file() -> Vec<u8> {
    noise(1, 150_001)
}

/// Runs a script under Linux, with device mapper and RAID.
pub fn boot(scratch: &Scratch, disks: &[&str], script: &str) -> Outcome {
    // `scripts/test.sh` unpacks mdadm here if it is not installed.
    let unpacked = concat!(env!("CARGO_MANIFEST_DIR"), "/target/mdadm");
    let prelude = include_str!("prelude.sh");
    scratch
        .linux(disks, &format!("PATH+=':{unpacked}/sbin:{unpacked}/usr/sbin'\n{prelude}{script}"))
}

static IMAGES: LazyLock<HashMap<&str, Sparse>> = LazyLock::new(|| {
    let scratch = scene(&[]);
    for (name, size, partitions) in DISKS {
        scratch.sh(&format!("truncate -s {size}M {name}")).ok();
        if !partitions.is_empty() {
            scratch.sh(&format!("echo '{partitions}' | sfdisk -q {name}")).ok();
        }
    }
    let names: Vec<_> = DISKS.iter().map(|(name, ..)| *name).collect();
    boot(&scratch, &names, include_str!("make.sh")).ok();
    let load = |name: &str| {
        let bytes = scratch.read(name);
        let blocks = (0..).step_by(BLOCK).zip(bytes.chunks(BLOCK));
        let stored = blocks.filter(|(_, block)| *block != [0; BLOCK]);
        (bytes.len() as u64, stored.map(|(at, block)| (at, block.to_vec())).collect())
    };
    names.into_iter().map(|name| (name, load(name))).collect()
});

/// A directory with copies of these images, the key file `key`, and `file`.
pub fn scene(names: &[&str]) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("key", KEY);
    scratch.write("file", file());
    for name in names {
        let (size, blocks) = &IMAGES[name];
        let image = std::fs::File::create(scratch.path(name)).unwrap();
        image.set_len(*size).unwrap();
        blocks.iter().for_each(|(at, block)| image.write_all_at(block, *at).unwrap());
    }
    scratch
}

/// Runs a command line whose arguments hold no spaces.
pub fn run(scratch: &Scratch, line: &str) -> Outcome {
    scratch.platterfs(&line.split_whitespace().collect::<Vec<_>>())
}

/// `target` is the image and the flags that choose a volume, which `make.sh` filled as `name`.
#[track_caller]
pub fn assert_reads(scratch: &Scratch, target: &str, name: &str) {
    assert_eq!(run(scratch, &format!("cat {target} /name")).ok(), format!("{name}\n"));
    assert!(run(scratch, &format!("cat {target} /file")).exits(0).stdout == file(), "{target}");
}

/// Asserts that no command writes to the volume, and that each refusal has these words.
#[track_caller]
pub fn assert_never_written(scratch: &Scratch, image: &str, flags: &str, words: &[&str]) {
    let before = scratch.read(image);
    for command in ["put @ key /new", "label @ other", "trim @", "fsck --repair @", "defrag @"] {
        let outcome = run(scratch, &command.replace('@', &format!("{flags} {image}")));
        assert_ne!(outcome.code, Some(0), "{command}");
        assert!(words.iter().all(|word| outcome.stderr.contains(word)), "{}", outcome.stderr);
    }
    assert!(scratch.read(image) == before);
}
