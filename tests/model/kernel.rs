//! What the kernel's driver wrote, we read the same, also from a journal that it left.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::calls::Caller;
use crate::common::Scratch;
use crate::common::kernel::KernelMount;
use crate::common::mount::Mount;
use crate::snapshot::{Detail, Snapshot};

/// Random calls, and a directory that is large enough to be hashed.
fn work_in(dir: &Path, seed: u64) {
    let mut caller = Caller::new(dir, seed, Detail::Posix);
    (0..2000).for_each(|_| drop(caller.call()));
    let crowd = dir.join(format!("crowd {seed}"));
    fs::create_dir(&crowd).unwrap();
    let member = |n: usize| crowd.join(format!("{n:m<len$}", len = n % 256));
    (0..700).for_each(|n| fs::write(member(n), vec![b'x'; n % 200]).unwrap());
    (0..700).step_by(3).for_each(|n| fs::remove_file(member(n)).unwrap());
}

fn make(scratch: &Scratch, arguments: &str) -> PathBuf {
    scratch.sh(&format!("mke2fs -qF {arguments} disk.img 64M")).ok();
    scratch.path("disk.img")
}

fn take_turns(arguments: &str) {
    for seed in crate::seeds(0..1) {
        println!("PROOF_SEEDS={seed}");
        let scratch = Scratch::new();
        let image = make(&scratch, arguments);
        work_in(&KernelMount::new(&image).dir, seed);
        let expected = Snapshot::of(&KernelMount::new(&image).dir, Detail::Volume);
        scratch.platterfs(&["fsck", "disk.img"]).ok();

        let mount = Mount::new(&image, "noatime,nopoll");
        Snapshot::of(&mount.dir, Detail::Volume).assert_equals(&expected, "read by us");
        work_in(&mount.dir, !seed);
        let ours = Snapshot::of(&mount.dir, Detail::Posix);
        mount.unmount();
        scratch.assert_clean("disk.img");
        let kernel = KernelMount::new(&image);
        Snapshot::of(&kernel.dir, Detail::Posix).assert_equals(&ours, "read by the kernel");
    }
}

#[test]
fn ext2_takes_turns_with_the_kernel() {
    take_turns("-t ext2");
}

#[test]
fn ext4_takes_turns_with_the_kernel() {
    take_turns("-t ext4");
}

#[test]
fn inline_data_takes_turns_with_the_kernel() {
    take_turns("-t ext4 -b 4096 -O inline_data,orphan_file");
}

#[test]
fn a_journal_that_the_kernel_left_is_replayed() {
    for arguments in ["-t ext3", "-t ext4", "-t ext4 -b 4096 -O ^64bit,orphan_file"] {
        let scratch = Scratch::new();
        let kernel = KernelMount::new(&make(&scratch, arguments));
        work_in(&kernel.dir, 1);
        rustix::fs::syncfs(File::open(&kernel.dir).unwrap()).unwrap();
        // These reach the journal alone. One frees logged blocks, and one leaves an orphan.
        fs::remove_dir_all(kernel.dir.join("crowd 1")).unwrap();
        let open = ["orphan", "last"].map(|name| {
            fs::write(kernel.dir.join(name), [1; 50_000]).unwrap();
            File::open(kernel.dir.join(name)).unwrap()
        });
        fs::remove_file(kernel.dir.join("orphan")).unwrap();
        open.iter().for_each(|file| file.sync_all().unwrap());
        let image = scratch.path("crashed.img");
        fs::copy(scratch.path("disk.img"), &image).unwrap();
        let expected = Snapshot::of(&kernel.dir, Detail::Volume);
        drop((open, kernel));
        let unreplayed = scratch.tool("debugfs", &["-c", "-R", "ls /", "crashed.img"]).ok();
        assert!(unreplayed.contains("crowd 1"), "the kernel left nothing to replay");

        let before = scratch.read("crashed.img");
        for options in ["ro", "noatime"] {
            assert!(scratch.read("crashed.img") == before, "a read-only mount wrote");
            let mount = Mount::new(&image, options);
            Snapshot::of(&mount.dir, Detail::Volume).assert_equals(&expected, arguments);
            mount.unmount();
        }
        scratch.assert_clean("crashed.img");
    }
}
