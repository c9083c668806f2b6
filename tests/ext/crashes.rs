//! States that the kernel leaves when its power goes.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::fs::{FallocateFlags, fallocate};

use super::common::differential::{Content, seeds};
use super::common::kernel::KernelMount;
use super::common::mount::Mount;
use super::differential::work_and_sync;
use super::*;

#[track_caller]
fn assert_kernel_reads(scratch: &Scratch, image: &str, synced: &Content) {
    let found = Content::of_folder(&KernelMount::new(&scratch.path(image)).dir, "");
    for (path, bytes) in &synced.files {
        assert!(found.files.get(path) == Some(bytes), "{path:?} is lost or changed in {image}");
    }
}

#[test]
fn a_root_made_by_other_tools_is_written_cut_off_repaired_and_read_by_linux() {
    for options in ["-t ext4", "-t ext4 -O ^has_journal,^metadata_csum,uninit_bg"] {
        println!("{options}");
        let scratch = with_tree();
        make(&scratch, "live.img", options);
        let mount = Mount::new(&scratch.path("live.img"), "noatime");
        // Opened now, since an open waits for the daemon, which will be stopped.
        let mut live = File::open(scratch.path("live.img")).unwrap();
        let synced = work_and_sync(&mount.dir, 1);
        mount.signal(rustix::process::Signal::STOP);
        std::io::copy(&mut live, &mut File::create(scratch.path("a.img")).unwrap()).unwrap();
        mount.signal(rustix::process::Signal::CONT);
        mount.unmount();
        scratch.sh("$PLATTERFS fsck --repair a.img || [ $? = 1 ]").ok();
        scratch.assert_clean("a.img");
        assert_kernel_reads(&scratch, "a.img", &synced);

        // Now Linux is the one that is cut off.
        let kernel = KernelMount::new(&scratch.path("a.img"));
        let mut synced = work_and_sync(&kernel.dir, 2);
        scratch.sh("cp a.img b.img; $PLATTERFS fsck --repair b.img || [ $? = 1 ]").ok();
        scratch.assert_clean("b.img");
        if options.contains("^has_journal") {
            // Without a journal, Linux does not sync the names that `link` and `rename` make.
            let found = Content::of_folder(&KernelMount::new(&scratch.path("b.img")).dir, "");
            let kept: Vec<_> = found.files.values().collect();
            assert!(synced.files.values().all(|bytes| kept.contains(&bytes)));
            synced.files.retain(|path, _| found.files.contains_key(path));
        }
        assert_kernel_reads(&scratch, "b.img", &synced);
    }
}

#[test]
fn fast_commits_are_replayed_in_memory_and_in_place() {
    let kinds = [
        "-b 4096",
        "-b 1024 -O ^metadata_csum,^64bit",
        "-b 4096 -O inline_data",
        "-b 4096 -C 16384 -O bigalloc",
    ];
    for seed in seeds(0..4) {
        println!("PROOF_SEEDS={seed}");
        let scratch = Scratch::new();
        let options = kinds[seed as usize % kinds.len()];
        scratch.sh(&format!("mke2fs -qF -t ext4 -O fast_commit {options} live.img 64M")).ok();
        let kernel = KernelMount::new(&scratch.path("live.img"));
        let mut rng = fastrand::Rng::with_seed(seed);
        let holed = File::create(kernel.dir.join("holed")).unwrap();
        holed.write_all_at(&noise(seed, 200_000), 0).and_then(|()| holed.sync_all()).unwrap();
        work_and_sync(&kernel.dir, seed);
        fs::remove_file(kernel.dir.join(format!("unsynced {seed}"))).unwrap();
        for step in 0..12 {
            let modes = [FallocateFlags::PUNCH_HOLE, FallocateFlags::empty()];
            let mode = modes[step % 2] | FallocateFlags::KEEP_SIZE;
            fallocate(&holed, mode, rng.u64(..70) * 4096, 8192).unwrap();
            holed.write_all_at(&noise(seed, 5000), rng.u64(..300_000)).unwrap();
            holed.sync_all().unwrap();
        }
        fs::write(kernel.dir.join("last"), "words").unwrap();
        File::open(kernel.dir.join("last")).unwrap().sync_all().unwrap();
        scratch.sh("cp live.img a.img; cp a.img b.img; cp a.img before.img").ok();
        let synced = Content::of_folder(&kernel.dir, "");
        drop((holed, kernel));
        let log = scratch.tool("debugfs", &["-c", "-R", "logdump", "a.img"]).ok();
        assert!(log.contains("CREAT_DENTRY"), "the kernel left no fast commit:\n{log}");

        scratch.sh("$PLATTERFS get a.img / out; $PLATTERFS fsck a.img; cmp a.img before.img").ok();
        assert!(Content::of_folder(&scratch.path("out"), "").files == synced.files);
        scratch.sh("$PLATTERFS fsck --repair a.img; $PLATTERFS put b.img out/last /more").ok();
        for image in ["a.img", "b.img"] {
            scratch.assert_clean(image);
            assert_kernel_reads(&scratch, image, &synced);
        }
        if seed == 0 {
            interrupt_replay(&scratch, "before.img", &synced);
        }
    }
}

/// Linux moves the inline data to a block in a transaction that the fast commit does not include.
#[test]
fn inline_data_survives_a_fast_commit_of_its_move_to_a_block() {
    let scratch = Scratch::new();
    let new_card = "truncate -s 32M live.img";
    let used_card = "head -c 32M /dev/zero | tr '\\0' x > live.img";
    for (card, changes) in [
        (new_card, "fallocate -n -l 20000 a; fallocate -l 20000 b; truncate -s 20000 c"),
        (used_card, "fallocate -n -l 20000 a; seq 100 1<> b; head -c 9000 /dev/zero 1<> c"),
    ] {
        let make = "mke2fs -qF -t ext4 -O fast_commit,inline_data -E nodiscard live.img";
        scratch.sh(&format!("rm -rf live.img out; {card}; {make}")).ok();
        let kernel = KernelMount::new(&scratch.path("live.img"));
        let work = format!(
            "cd {}; echo precious | tee a b c; sync -f a; echo x > other; sync other
            {changes}; sync a b c",
            kernel.dir.display()
        );
        scratch.sh(&work).ok();
        scratch.sh("cp live.img a.img").ok();
        let synced = Content::of_folder(&kernel.dir, "");
        drop(kernel);
        let log = scratch.tool("debugfs", &["-c", "-R", "logdump", "a.img"]).ok();
        assert!(log.contains("ADD_RANGE"), "the kernel left no fast commit:\n{log}");

        scratch.sh("$PLATTERFS get a.img / out; $PLATTERFS fsck --repair a.img").ok();
        assert!(Content::of_folder(&scratch.path("out"), "").files == synced.files);
        scratch.assert_clean("a.img");
        assert_kernel_reads(&scratch, "a.img", &synced);
    }
}

/// Stops a repair at each of its first barriers, and repeats it.
fn interrupt_replay(scratch: &Scratch, image: &str, synced: &Content) {
    for barrier in 1..=7 {
        let script = format!(
            "cp {image} cut.img
            strace -fo trace -e trace=fsync,fdatasync -e inject=fsync,fdatasync:signal=KILL:when={barrier} \
                $PLATTERFS fsck --repair cut.img || true
            grep -q SIGKILL trace; $PLATTERFS fsck --repair cut.img"
        );
        scratch.sh(&script).ok();
        scratch.assert_clean("cut.img");
        assert_kernel_reads(scratch, "cut.img", synced);
    }
}

/// The superblock on disk has the old size, and the journal the new one and the new groups.
#[test]
fn a_journal_that_grows_the_volume_is_replayed() {
    let scratch = Scratch::new();
    scratch.write("note", "precious");
    let files: String = (0..40).map(|n| format!("write note {n}; ")).collect();
    let make = "truncate -s 4M a.img; mke2fs -q -t ext4 -b 1024 -g 1024 -G 1 -N 32 -J size=1 \
        -O ^resize_inode,^metadata_csum a.img 3073; truncate -s 9M a.img; cp a.img new.img; resize2fs new.img";
    scratch.sh(make).ok();
    debugfs(&scratch, "new.img", &format!("{files}feature needs_recovery"));
    let [old, new] = ["a.img", "new.img"].map(|image| scratch.read(image));
    let blocks = old.chunks(1024).zip(new.chunks(1024)).enumerate();
    let changed: Vec<_> = blocks.filter(|(_, (old, new))| old != new).collect();
    // debugfs logs no block past the end, so the transaction is put together here.
    let words =
        |words: &[usize]| words.iter().flat_map(|word| (*word as u32).to_be_bytes()).collect();
    let (same_uuid, last) = (2, 8);
    let flags = |i: usize| if i + 1 == changed.len() { same_uuid | last } else { same_uuid };
    let tags = changed.iter().enumerate().flat_map(|(i, (block, _))| [*block, flags(i)]);
    let mut log: Vec<Vec<u8>> = vec![words(&[vec![0xc03b_3998, 1, 1], tags.collect()].concat())];
    log.extend(changed.iter().map(|(_, (_, new))| new.to_vec()));
    log.push(words(&[0xc03b_3998, 2, 1]));
    let places = scratch.tool("debugfs", &["-R", "blocks <8>", "a.img"]).ok();
    let mut places = places.split_whitespace().map(|block| block.parse::<u64>().unwrap() * 1024);
    scratch.patch("a.img", places.next().unwrap() + 0x1c, &words(&[1]));
    places.zip(log).for_each(|(at, block)| scratch.patch("a.img", at, &block));
    debugfs(&scratch, "a.img", "feature needs_recovery");

    assert_eq!(scratch.platterfs(&["cat", "a.img", "/39"]).ok(), "precious");
    scratch.platterfs(&["fsck", "--repair", "a.img"]).ok();
    scratch.assert_clean("a.img");
    assert_eq!(scratch.tool("debugfs", &["-R", "cat 39", "a.img"]).ok(), "precious");
}
