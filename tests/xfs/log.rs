//! Volumes with a dirty log: our replay in memory against the kernel's replay.

use std::fs;

use crate::common::aging::{Work, age};
use crate::common::differential::seeds;
use crate::common::mount::Mount;
use crate::common::{Scratch, noise};
use crate::{IMAGE, assert_same_as_kernel, kernel_mount, new_volume, with_kernel};

/// Writes the log and stops the volume, which leaves it as a power cut does.
const CRASH: &str = "xfs_io -x -c 'shutdown -f' xfs.kernel";

/// The flags of mkfs.xfs and the mount options, which the seeds take in turn.
const VARIANTS: [(&str, &str); 4] = [
    ("", "noatime"),
    ("-b size=1024 -n size=8192 -i nrext64=1", "noatime,logbsize=256k"),
    ("-s size=4096 -m bigtime=0,rmapbt=1 -l su=32k", "noatime,logbsize=64k"),
    ("-b size=1024 -i size=1024", "noatime,wsync"),
];

#[test]
fn replays_match_the_kernel() {
    for seed in seeds(0..3) {
        let (flags, options) = VARIANTS[seed as usize % VARIANTS.len()];
        println!("seed {seed}: {flags}");
        let scratch = new_volume(flags);
        let mount = kernel_mount(&scratch, IMAGE, options);
        for round in 0..3 {
            age(&mount.dir, seed * 3 + round, 40 + seed as usize % 7 * 10, Work::all());
            scratch.sh("xfs_io -f -c 'pwrite 0 1' -c fsync xfs.kernel/forces-the-log").ok();
        }
        scratch.sh(CRASH).ok();
        drop(mount);
        let listing = scratch.platterfs(&["ls", IMAGE, "/"]).exits(0);
        assert!(listing.stderr.contains("replayed in memory"), "{}", listing.stderr);
        assert!(assert_same_as_kernel(&scratch, IMAGE) > 20);
    }
}

#[test]
fn a_copy_of_a_mounted_volume_has_its_synced_files() {
    let scratch = new_volume("");
    with_kernel(
        &scratch,
        "mkdir xfs.kernel/dir; for n in $(seq 100); do echo $n >xfs.kernel/dir/$n; done
        sync -f xfs.kernel; cp --sparse=always xfs.img copy.img; cp copy.img before.img",
    );
    assert_eq!(scratch.platterfs(&["cat", "copy.img", "/dir/77"]).ok(), "77\n");
    let stale = Mount::new(&scratch.path("copy.img"), "norecovery");
    assert!(stale.log().contains("recent changes may be missing"), "{}", stale.log());
    assert!(!stale.path("dir/77").exists());
    stale.unmount();
    scratch.tool("cmp", &["copy.img", "before.img"]).ok();
    // The free space on disk is out of date, so a clone must not trust it.
    scratch.platterfs(&["clone", "copy.img", "clone.img"]).ok();
    scratch.tool("cmp", &["copy.img", "clone.img"]).ok();
    assert_eq!(assert_same_as_kernel(&scratch, "copy.img"), 102);
}

#[test]
fn freed_metadata_is_not_replayed_over_the_file_that_reuses_it() {
    let scratch = new_volume("-d agcount=1,size=24m -l size=8m");
    scratch.write("noise", noise(5, 20 << 20));
    with_kernel(
        &scratch,
        &format!(
            "mkdir xfs.kernel/dir; (cd xfs.kernel/dir; seq -f %0100g 1500 | xargs touch)
            sync -f xfs.kernel; rm -r xfs.kernel/dir; sync -f xfs.kernel
            ! dd if=noise of=xfs.kernel/file bs=64k 2>/dev/null; sync -f xfs.kernel; {CRASH}"
        ),
    );
    let log = scratch.tool("xfs_logprint", &["-t", IMAGE]).ok();
    assert!(
        log.lines()
            .any(|line| line.contains("BUF") && line.contains("bmap size") && line.ends_with('2'))
    );
    let file = scratch.platterfs(&["cat", IMAGE, "/file"]).exits(0).stdout;
    assert!(file.len() > 8 << 20 && scratch.read("noise").starts_with(&file));
    assert_eq!(assert_same_as_kernel(&scratch, IMAGE), 2);
}

/// The byte positions of the log's record headers, on a volume whose log has not wrapped.
fn record_positions(scratch: &Scratch) -> Vec<u64> {
    let image = fs::read(scratch.path(IMAGE)).unwrap();
    let sectors = image.chunks(512).zip((0..).step_by(512));
    sectors.filter(|(it, _)| it.starts_with(b"\xfe\xed\xba\xbe\0\0\0\x01")).map(|it| it.1).collect()
}

#[test]
fn a_torn_record_ends_the_log_as_it_does_for_the_kernel() {
    let scratch = new_volume("-d size=32m");
    with_kernel(
        &scratch,
        &format!("for n in 1 2 3 4 5; do xfs_io -f -c fsync xfs.kernel/$n; done; {CRASH}"),
    );
    scratch.tool("truncate", &["-s", "32M", IMAGE]).ok();
    let records = record_positions(&scratch);
    scratch.patch(IMAGE, records[records.len() - 2] + 600, b"torn");
    assert_eq!(scratch.platterfs(&["ls", IMAGE, "/"]).ok(), "1\n2\n3\n");
    assert_eq!(assert_same_as_kernel(&scratch, IMAGE), 4);
}

#[test]
fn a_torn_first_record_still_gets_a_notice() {
    let scratch = new_volume("-d size=32m");
    with_kernel(&scratch, &format!("xfs_io -f -c fsync xfs.kernel/file; {CRASH}"));
    scratch.tool("truncate", &["-s", "32M", IMAGE]).ok();
    for record in &record_positions(&scratch)[1..] {
        scratch.patch(IMAGE, record + 600, b"torn");
    }
    let listing = scratch.platterfs(&["ls", IMAGE, "/"]).exits(0);
    assert!(listing.stderr.contains("not cleanly unmounted"), "{}", listing.stderr);
}

#[test]
fn an_external_log_gets_a_notice() {
    let scratch = Scratch::new();
    scratch.sh("truncate -s 300M data log; mkfs.xfs -q -l logdev=log,size=64m data").ok();
    let listing = scratch.platterfs(&["ls", "data", "/"]).exits(0);
    assert!(listing.stderr.contains("on another device"), "{}", listing.stderr);
}
