//! A mount answers as a host folder does, and other software reads what it wrote.

use std::fs;
use std::path::Path;

use crate::calls::Caller;
use crate::common::Scratch;
use crate::common::kernel::KernelMount;
use crate::common::mount::Mount;
use crate::snapshot::{Detail, Snapshot};

const CALLS: usize = 3000;

const OPTIONS: [&str; 4] = [
    "alloc=bitmap,cache=64K,writeback",
    "alloc=freelist,nowriteback",
    "alloc=freelist,cache=64K,writeback",
    "alloc=bitmap,cache=64K,nowriteback",
];

/// Makes the same calls in both folders, and compares each answer and then the trees.
pub fn race(ours: &Path, host: &Path, seed: u64, calls: usize, detail: Detail) {
    let [mut here, mut there] = [ours, host].map(|root| Caller::new(root, seed, detail));
    let (tracing, mut successes) = (std::env::var_os("PROOF_TRACE").is_some(), 0);
    for call in 0..calls {
        let (answer, expected) = (here.call(), there.call());
        if tracing {
            println!("{call}: {answer:?}");
        }
        assert_eq!(answer, expected, "seed {seed}, call {call}");
        successes += usize::from(answer.1.is_ok());
    }
    assert!(successes > calls / 4, "only {successes} calls did anything");
    drop((here, there));
    Snapshot::of(ours, detail).assert_equals(&Snapshot::of(host, detail), &format!("seed {seed}"));
}

fn against_the_host(format: &str, mebibytes: u64) {
    let detail = if format.contains("fat") { Detail::Bytes } else { Detail::Posix };
    for seed in crate::seeds(0..4) {
        let options = format!("dev,noatime,nopoll,{}", OPTIONS[seed as usize % OPTIONS.len()]);
        println!("PROOF_SEEDS={seed}: {format} with {options}");
        let scratch = Scratch::new();
        let (image, host) =
            (scratch.make_image("disk.img", format, mebibytes), scratch.path("host"));
        fs::create_dir(&host).unwrap();
        let mount = Mount::new(&image, &options);
        race(&mount.dir, &host, seed, CALLS, detail);
        mount.unmount();
        scratch.assert_clean("disk.img");
        scratch.platterfs(&["fsck", "disk.img"]).ok();

        let (mount, expected) = (Mount::new(&image, "ro"), Snapshot::of(&host, detail));
        Snapshot::of(&mount.dir, detail).assert_equals(&expected, "mounted again");
        if format == "exfat" {
            // mtools cannot read it. exfat-fuse has its turn in `tests/exfat`.
            mount.unmount();
        } else if detail == Detail::Bytes {
            mount.unmount();
            scratch.sh("mkdir copy; mcopy -snQ -i disk.img :: copy").ok();
            let copy = Snapshot::of(&scratch.path("copy"), detail).without_times();
            copy.assert_equals(&expected.without_times(), "read by mtools");
        } else {
            let ours = Snapshot::of(&mount.dir, Detail::Volume);
            mount.unmount();
            let kernel = KernelMount::new(&image);
            Snapshot::of(&kernel.dir, Detail::Volume).assert_equals(&ours, "read by the kernel");
        }
    }
}

#[test]
fn fat12() {
    against_the_host("fat12", 24);
}

#[test]
fn fat16() {
    against_the_host("fat16", 32);
}

#[test]
fn fat32() {
    against_the_host("fat32", 48);
}

#[test]
fn exfat() {
    against_the_host("exfat", 48);
}

#[test]
fn ext2() {
    against_the_host("ext2", 32);
}

#[test]
fn ext4() {
    against_the_host("ext4", 600);
}
