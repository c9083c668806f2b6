//! Volumes that other drivers aged, judged by the originals' hashes and against `tsk_recover`.
//!
//! `PROOF_SEED` chooses another history, and `--nocapture` shows the counts.

use std::collections::{BTreeMap, BTreeSet};

use crate::common::Scratch;
use crate::common::kernel::KernelMount;
use crate::ntfs3g::{Ntfs3g, new_volume};

/// Makes and ages `card.img`, and leaves the record of the deleted files in `record`.
fn aged_volume(format: &str, rounds: u32) -> Scratch {
    let scratch = if format == "ntfs" { new_volume(16, "") } else { Scratch::new() };
    scratch.write("age.py", include_str!("age.py"));
    let seed = std::env::var("PROOF_SEED").unwrap_or("1".into());
    let age = |dir: &str| format!("python3 age.py {dir} record {seed} {rounds}");
    if format == "ntfs" {
        let mount = Ntfs3g::mount(&scratch, "big_writes");
        scratch.sh(&age("theirs")).ok();
        drop(mount);
        scratch.sh("mv ntfs.img card.img").ok();
        return scratch;
    }
    let image = scratch.make_image("card.img", format, 40);
    if format.starts_with("ext") {
        let _mount = KernelMount::new(&image);
        scratch.sh(&age("card.kernel")).ok();
    } else if format == "exfat" {
        let script = format!(
            r#"mkdir m; loop=$(losetup -f --show card.img); trap 'umount m; losetup -d $loop' EXIT
            mount.exfat-fuse $loop m; {}; sync m"#,
            age("m")
        );
        scratch.sh(&script).ok();
    } else {
        let script = format!("mkdir m; mount -o loop,utf8 card.img m; {}; umount m", age("m"));
        scratch.linux(&[], &script).ok();
    }
    scratch
}

/// Lines of a hash and a path, by path.
fn by_path(lines: &str) -> BTreeMap<String, String> {
    let pairs = lines.lines().map(|line| line.split_once(' ').unwrap());
    pairs.map(|(hash, path)| (path.trim_start_matches([' ', '.']).into(), hash.into())).collect()
}

fn hashes_below(scratch: &Scratch, dir: &str) -> BTreeMap<String, String> {
    by_path(&scratch.sh(&format!("cd {dir}; find . -type f -exec sha256sum {{}} +")).ok())
}

/// Returns the originals that did not come back under their old paths.
fn recover_and_compare(format: &str, rounds: u32) -> Vec<String> {
    let scratch = aged_volume(format, rounds);
    let before = scratch.sh("cksum card.img").ok();
    let report = scratch.platterfs(&["undelete", "--json", "card.img", "ours"]).exits(0).json();
    assert_eq!(scratch.sh("cksum card.img").ok(), before);
    scratch.sh("mkdir theirs.d; tsk_recover card.img theirs.d").ok();

    let originals = by_path(&String::from_utf8(scratch.read("record")).unwrap());
    let wanted: BTreeSet<&String> = originals.values().collect();
    let copies = hashes_below(&scratch, "ours");
    let their_copies = hashes_below(&scratch, "theirs.d");
    let ours: BTreeSet<_> = copies.values().filter(|hash| wanted.contains(hash)).collect();
    let theirs: BTreeSet<_> = their_copies.values().filter(|hash| wanted.contains(hash)).collect();
    let whole = report.as_array().unwrap().iter().filter(|item| item["prospects"] == "whole");
    let whole: Vec<_> = whole.map(|it| format!("/{}", it["saved_as"].as_str().unwrap())).collect();
    let wrong: Vec<_> = whole.iter().filter(|path| !wanted.contains(&copies[*path])).collect();
    println!(
        "{format}, {rounds} rounds: of {} files, ours {} ({} called whole), tsk_recover {}",
        wanted.len(),
        ours.len(),
        whole.len(),
        theirs.len()
    );
    assert!(ours.is_superset(&theirs), "tsk_recover found {:?}", theirs.difference(&ours));
    assert!(wrong.is_empty(), "these are called whole, but are not: {wrong:?}");
    assert!(!whole.is_empty());
    // ntfs-3g erases the name of a directory that had an attribute list.
    let nameless = |path: &str| path.replace("/Old photos", "/lost+found/#64");
    let missed = originals.iter().filter(|(path, hash)| {
        let copy = copies.get(*path).or(copies.get(&nameless(path)).filter(|_| format == "ntfs"));
        copy != Some(hash)
    });
    missed.map(|(path, _)| path.clone()).collect()
}

fn check(format: &str) {
    assert_eq!(recover_and_compare(format, 0), [""; 0]);
    recover_and_compare(format, 4);
}

#[test]
fn fat16_under_linux() {
    recover_and_compare("fat16", 4);
}

#[test]
fn fat32_under_linux() {
    check("fat32");
}

#[test]
fn exfat_under_exfat_fuse() {
    check("exfat");
}

#[test]
fn ntfs_under_ntfs_3g() {
    check("ntfs");
}

#[test]
fn ext3_under_linux() {
    check("ext3");
}

#[test]
fn ext4_under_linux() {
    check("ext4");
}
