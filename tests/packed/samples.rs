//! The tree that goes into the images, and the comparison with the kernel.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::common::aging::{Work, age};
use crate::common::kernel::KernelMount;
use crate::common::mount::Mount;
use crate::common::trees::{Aspects, assert_same_tree};
use crate::common::{Scratch, noise};

pub fn seed() -> u64 {
    std::env::var("PROOF_SEED").map_or(1, |seed| seed.parse().unwrap())
}

/// Bytes that compress to about a third.
pub fn text(seed: u64, len: usize) -> Vec<u8> {
    let words = noise(seed, len / 4 + 1).into_iter();
    words.flat_map(|word| format!("<{}> ", word % 50).into_bytes()).take(len).collect()
}

/// A folder whose `tree` has files of every size class, with data that compresses well, badly and
/// not at all, and `aging_steps` of random work.
pub fn with_tree(aging_steps: usize) -> Scratch {
    let scratch = Scratch::new();
    let seed = seed();
    for len in [0, 1, 100, 4095, 4096, 4097, 8192, 20_000, 131_072, 140_000] {
        scratch.write(format!("tree/text/{len}"), text(seed + len as u64, len));
        scratch.write(format!("tree/noise/{len}"), noise(seed + len as u64, len));
    }
    let mixed =
        [text(seed, 300_001), noise(seed, 30_003), vec![0; 700_000], text(seed + 1, 50_005)];
    let mixed = mixed.concat();
    scratch.write("tree/mixed", &mixed);
    scratch.write("tree/shifted", [b"a new start", &mixed[..200_000], b"and end"].concat());
    scratch.write("tree/text/copy", text(seed + 20_000, 20_000));
    let sparse = File::create(scratch.path("tree/sparse")).unwrap();
    sparse.write_all_at(b"middle", 1_300_000).unwrap();
    sparse.set_len(2_500_000).unwrap();
    for number in 0..150 {
        scratch.write(format!("tree/many/{number:0>150}"), text(number, number as usize * 7));
    }
    let long_value = "v".repeat(900);
    let script = format!(
        "cd tree; touch ./- '!first' é; ln -s text/100 link; ln mixed text/twin; mknod null c 259 70000
         setfattr -n user.shared -v {long_value} text/1*; setfattr -n user.own -v 1 text/1 many
         setfattr -hn trusted.link -v 2 link; setfattr -n security.device -v 3 null"
    );
    scratch.sh(&script).ok();
    fs::create_dir(scratch.path("tree/aged")).unwrap();
    let work = Work::all() - Work::HUGE_FILES - Work::LARGE_XATTRS - Work::REFLINKS;
    age(&scratch.path("tree/aged"), seed, aging_steps, work);
    scratch
}

/// Makes `image` with `command`, and compares our mount of it with the kernel's.
#[track_caller]
pub fn assert_as_kernel(scratch: &Scratch, format: &str, command: &str, aspects: Aspects) {
    println!("seed {}: {command}", seed());
    scratch.sh(&format!("rm -f image; {command}")).ok();
    let ours = Mount::new(&scratch.path("image"), "ro");
    let judge = KernelMount::with(&scratch.path("image"), format, "ro");
    assert!(assert_same_tree(&ours.dir, &judge.dir, aspects) > 180);
    ours.unmount();
}

/// Compares what `get` makes of `image` with the tree that went into it.
#[track_caller]
pub fn assert_get_restores_tree(scratch: &Scratch) {
    scratch.sh("rm -rf copy; $PLATTERFS get image / copy").ok();
    let aspects = Aspects::MODES | Aspects::SHARED_INODES | Aspects::DEVICE_NUMBERS;
    assert!(assert_same_tree(&scratch.path("copy"), &scratch.path("tree"), aspects) > 180);
}

/// Reads `mixed` at random places, through a cache that is too small to help.
#[track_caller]
pub fn assert_random_reads(scratch: &Scratch) {
    let expected = scratch.read("tree/mixed");
    let mount = Mount::new(&scratch.path("image"), "ro,cache=64K");
    let file = File::open(mount.path("mixed")).unwrap();
    let mut random = fastrand::Rng::with_seed(seed());
    for _ in 0..60 {
        let at = random.usize(..expected.len());
        let mut bytes = vec![0; random.usize(..9000).min(expected.len() - at)];
        file.read_exact_at(&mut bytes, at as u64).unwrap();
        assert!(bytes == expected[at..][..bytes.len()], "{} bytes at {at} differ", bytes.len());
    }
    drop(file);
    mount.unmount();
}
