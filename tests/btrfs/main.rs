//! Btrfs volumes that mkfs.btrfs made and the kernel aged, with the kernel as the judge.

#[path = "../common/mod.rs"]
mod common;

mod copies;
mod damage;
mod fsync_log;
mod reading;
mod subvolumes;

use std::fs::File;
use std::os::unix::fs::FileExt;

use common::Scratch;
use common::kernel::KernelMount;
use common::mount::Mount;
use common::trees::{Aspects, assert_same_tree};
use rustix::fs::{SeekFrom, seek};

const IMAGE: &str = "volume.img";
/// The directory on which [`kernel`] mounts [`IMAGE`].
const KERNEL: &str = "volume.kernel";

/// A scratch directory with a new volume in [`IMAGE`].
#[track_caller]
fn new_volume(mkfs_arguments: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(&format!("truncate -s 256M {IMAGE}; mkfs.btrfs -qK {mkfs_arguments} {IMAGE}")).ok();
    scratch
}

#[track_caller]
fn kernel(scratch: &Scratch, options: &str) -> KernelMount {
    KernelMount::with(&scratch.path(IMAGE), "btrfs", options)
}

/// Runs a script in the kernel's mount of [`IMAGE`].
#[track_caller]
fn change(scratch: &Scratch, options: &str, script: &str) {
    let _mount = kernel(scratch, options);
    scratch.sh(&format!("cd {KERNEL}\n{script}")).ok();
}

/// Compares our mount of [`IMAGE`] with the kernel's, and returns the number of names.
#[track_caller]
fn compare(scratch: &Scratch, options: &str, aspects: Aspects) -> usize {
    let ours = Mount::new(&scratch.path(IMAGE), options);
    let judge = kernel(scratch, &format!("ro,{options}"));
    assert_same_tree(&ours.dir, &judge.dir, aspects)
}

/// The positions of `needle` in an image, whose holes are skipped.
fn positions(scratch: &Scratch, image: &str, needle: &str) -> Vec<u64> {
    let file = File::open(scratch.path(image)).unwrap();
    let mut found = Vec::new();
    let mut end = 0;
    while let Ok(start) = seek(&file, SeekFrom::Data(end)) {
        end = seek(&file, SeekFrom::Hole(start)).unwrap();
        let mut bytes = vec![0; (end - start) as usize];
        file.read_exact_at(&mut bytes, start).unwrap();
        let text = bytes.windows(needle.len()).zip(start..);
        found.extend(text.filter(|(text, _)| *text == needle.as_bytes()).map(|(_, at)| at));
    }
    found
}
