//! Crash states with an fsync log, which we replay in memory and the kernel replays on a copy.

use std::fs;
use std::os::unix::fs::FileExt;

use rustix::fs::{FallocateFlags, fallocate, ioctl_ficlone};

use crate::common::aging::{Work, age};
use crate::common::kernel::KernelMount;
use crate::common::mount::Mount;
use crate::common::trees::{Aspects, Tree};
use crate::common::{Scratch, noise};
use crate::{IMAGE, KERNEL, kernel};

const CRASHED: &str = "crashed.img";

/// Copies the image while the kernel has it mounted.
fn crash(scratch: &Scratch) {
    scratch.sh(&format!("cp --sparse=always {IMAGE} {CRASHED}")).ok();
}

/// A number in an image's superblock.
fn superblock_field(scratch: &Scratch, image: &str, name: &str) -> u64 {
    let dump = format!(
        "btrfs inspect-internal dump-super {image} | awk '$1 == \"{name}\" {{ print $2 }}'"
    );
    scratch.sh(&dump).ok().trim().parse().unwrap()
}

/// Runs two scripts in the kernel's mount, and leaves its crash state in `crashed.img`. The work
/// of the first is committed, and the work that the second syncs is only in the log.
#[track_caller]
pub fn crash_after(scratch: &Scratch, options: &str, committed: &str, logged: &str) {
    let _mount = kernel(scratch, &format!("commit=300,noatime,{options}"));
    scratch.sh(&format!("cd {KERNEL}\n{committed}\nsync -f .")).ok();
    let generation = superblock_field(scratch, IMAGE, "generation");
    scratch.sh(&format!("cd {KERNEL}\n{logged}")).ok();
    crash(scratch);
    let later_generation = superblock_field(scratch, CRASHED, "generation");
    assert_eq!(later_generation, generation, "the kernel committed instead of logging");
}

#[track_caller]
fn compare_replays(scratch: &Scratch) {
    // The kernel's replay sets the times of what it changes to the present.
    let aspects = Aspects::all() - Aspects::MTIMES - Aspects::CTIMES;
    let image = scratch.path(CRASHED);
    let mount = Mount::new(&image, "");
    let ours = Tree::read(&mount.dir, aspects);
    assert_eq!(mount.log(), "");
    drop(mount);
    drop(KernelMount::with(&image, "btrfs", "noatime"));
    ours.assert_equals(&Tree::read(&KernelMount::with(&image, "btrfs", "ro").dir, aspects));
}

/// On a small volume, the kernel commits early to reclaim its reservations.
fn large_volume(mkfs_arguments: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(&format!("truncate -s 8G {IMAGE}; mkfs.btrfs -qK {mkfs_arguments} {IMAGE}")).ok();
    scratch
}

#[test]
fn synced_changes_appear_as_after_the_kernels_replay() {
    let scratch = large_volume("");
    scratch.write("noise", noise(1, 300 << 10));
    // The first small extent needs a new block group, after which `fsync` would commit.
    let committed =
        "mkdir -p a b c/gone; for name in a/{cut,edited,old,removed,replaced,linked}; do
            cp ../noise $name; setfattr -n user.old -v 1 $name
        done; seq 50000 >small-extents";
    let logged = "truncate -s 5000 a/cut; sync a/cut
        seq 999 | dd of=a/edited bs=1K seek=9 conv=notrunc status=none; chmod 600 a/edited
        fallocate -p -o 64K -l 32K a/edited; fallocate -n -o 1M -l 1M a/edited
        setfattr -x user.old a/edited; setfattr -n user.new -v 2 a/edited; sync a/edited
        mv a/old a/renamed; sync a/renamed; ln a/linked b/twin; sync b/twin
        mkdir -p b/new/deep; seq 50000 >b/new/deep/file; sync b/new/deep/file
        ln -s far b/link; sync b
        echo new >a/temporary; mv a/temporary a/replaced; sync a/replaced
        rm a/removed; sync a; rmdir c/gone; sync c; echo lost >unsynced";
    crash_after(&scratch, "compress=zstd", committed, logged);
    assert_eq!(scratch.platterfs(&["cat", CRASHED, "/a/replaced"]).ok(), "new\n");
    let cloned = scratch.platterfs(&["clone", CRASHED, "copy.img"]).exits(0);
    assert!(cloned.stderr.contains("copied with its free space"), "{}", cloned.stderr);
    let skipped = format!("mkdir mnt; platterfs mount -o norecovery {CRASHED} mnt; ls mnt/b");
    let skipped = scratch.sh_mounting(&skipped);
    assert!(skipped.stderr.contains("recent changes may be missing"));
    assert_eq!(skipped.ok(), "");
    compare_replays(&scratch);
}

/// Changes an aged tree at random, and syncs some of the files and directories.
fn change_and_sync(scratch: &Scratch, seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let find = |kind: &str| -> Vec<_> {
        let found =
            scratch.sh(&format!("find {KERNEL} -type {kind} -size -9000 -print0 | sort -z")).ok();
        found.split_terminator('\0').map(|name| scratch.path(name)).collect()
    };
    let mut directories = find("d");
    let mut files = find("f");
    for step in 0..rng.u64(5..40) {
        let index = rng.usize(..files.len());
        let file = files[index].clone();
        let mut directory = directories[rng.usize(..directories.len())].clone();
        let new_name = directory.join(format!("name {step}"));
        let open = || fs::File::options().write(true).open(&file).unwrap();
        match rng.u8(..14) {
            0 => open().set_len(rng.u64(..50_000)).unwrap(),
            1 | 2 => {
                let bytes = noise(step, rng.usize(1..30_000));
                open().write_all_at(&bytes, rng.u64(..90_000)).unwrap();
            }
            3 => {
                fs::rename(&file, &new_name).unwrap();
                files[index] = new_name;
            }
            4 => {
                fs::hard_link(&file, &new_name).unwrap();
                files.push(new_name);
            }
            5 if files.len() > 1 => fs::remove_file(files.swap_remove(index)).unwrap(),
            6 => {
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                let mode = [punch, FallocateFlags::KEEP_SIZE, FallocateFlags::empty()];
                fallocate(open(), mode[rng.usize(..3)], rng.u64(..60_000), rng.u64(1..30_000))
                    .unwrap();
            }
            7 => {
                let moved = file.with_file_name(format!("moved {step}"));
                fs::rename(&file, &moved).unwrap();
                fs::write(&file, "in place of the moved file").unwrap();
                files.push(moved);
            }
            8 => {
                fs::create_dir(&new_name).unwrap();
                directories.push(new_name);
            }
            9 if directory != scratch.path(KERNEL) => {
                let moved = directory.with_file_name(format!("moved {step}"));
                fs::rename(&directory, &moved).unwrap();
                for path in files.iter_mut().chain(&mut directories) {
                    if let Ok(rest) = path.strip_prefix(&directory) {
                        *path = moved.iter().chain(rest).collect();
                    }
                }
                directory = moved;
            }
            10 => {
                let other = rng.usize(..files.len());
                fs::rename(&file, &files[other]).unwrap();
                fs::write(&file, noise(step, 100)).unwrap();
            }
            11 => {
                let source = fs::File::open(&files[rng.usize(..files.len())]).unwrap();
                let target = fs::File::create(&new_name).unwrap();
                ioctl_ficlone(&target, &source).unwrap();
                files.push(new_name);
            }
            _ => {
                fs::write(&new_name, noise(step, rng.usize(..9000))).unwrap();
                files.push(new_name);
            }
        }
        let changed = files.get(index).unwrap_or(&directory);
        let synced = [changed, changed, files.last().unwrap(), &directory];
        if let Some(path) = synced.get(rng.usize(..6)) {
            fs::File::open(path).unwrap().sync_all().unwrap();
        }
    }
}

#[test]
fn random_changes_appear_as_after_the_kernels_replay() {
    let rounds = std::env::var("PROOF_COUNT").map_or(3, |count| count.parse().unwrap());
    let mut logs = 0;
    for seed in 0..rounds {
        println!("seed {seed}");
        let scratch = large_volume(["", "-O ^no-holes -n 4k"][seed as usize % 2]);
        let mount = kernel(&scratch, "commit=300,noatime");
        let work = Work::HARD_LINKS | Work::XATTRS | Work::PREALLOCATION | Work::REFLINKS;
        age(&mount.dir, seed, 50, work);
        scratch.sh(&format!("sync -f {KERNEL}")).ok();
        change_and_sync(&scratch, seed);
        crash(&scratch);
        drop(mount);
        logs += u64::from(superblock_field(&scratch, CRASHED, "log_root") != 0);
        compare_replays(&scratch);
    }
    assert!(logs * 2 > rounds, "only {logs} of {rounds} crash states had a log");
}
