//! An image as one operating system: `--inspect`, archives, patterns and `run`.
//!
//! The disks are made with sfdisk, mke2fs and mkfs.fat, and judged with debugfs and mtools.

#[path = "../common/mod.rs"]
mod common;

mod archives;
mod layers;
mod paths;
mod run;
mod scripts;

use common::Scratch;

/// A scratch directory with `disk.img`, which `disk.sh` lays out like a Raspberry Pi's card. `more`
/// runs first, and may change the directories `root`, `home` and `srv`.
fn disk(more: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("more.sh", more);
    scratch.sh(include_str!("disk.sh")).ok();
    scratch
}

/// Copies a partition of `disk.img` to a file, and returns that file's name.
fn partition(scratch: &Scratch, number: usize) -> String {
    let (start, size) = [(1, 4), (5, 16), (21, 4), (25, 2)][number - 1];
    scratch.sh(&format!("dd if=disk.img of=p{number} bs=1M skip={start} count={size}")).ok();
    format!("p{number}")
}

#[track_caller]
fn assert_all_clean(scratch: &Scratch) {
    (1..=4).for_each(|number| scratch.assert_clean(&partition(scratch, number)));
}

fn debugfs(scratch: &Scratch, number: usize, request: &str) -> String {
    scratch.tool("debugfs", &["-R", request, &partition(scratch, number)]).ok()
}

/// The mode, uid and gid of a file in an ext partition. Empty if there is no such file.
fn stored(scratch: &Scratch, number: usize, path: &str) -> String {
    let report = debugfs(scratch, number, &format!("stat {path}"));
    let words: Vec<&str> = report.split_whitespace().collect();
    let is_wanted = |pair: &&[&str]| ["Mode:", "User:", "Group:"].contains(&pair[0]);
    words.windows(2).filter(is_wanted).map(|pair| pair[1]).collect::<Vec<_>>().join(" ")
}

fn boot_file(scratch: &Scratch, name: &str) -> String {
    scratch.tool("mtype", &["-i", "disk.img@@1M", &format!("::{name}")]).ok()
}

/// Runs `platterfs` with the words of `line`, which a shell splits.
#[track_caller]
fn platterfs(scratch: &Scratch, line: &str) -> common::Outcome {
    scratch.sh(&format!("$PLATTERFS {line}"))
}

/// Asserts that `line` fails with `words` in its message, and leaves `disk.img` as it was.
#[track_caller]
fn assert_refused(scratch: &Scratch, line: &str, words: &[&str]) {
    let before = scratch.read("disk.img");
    platterfs(scratch, line).fails_with(words);
    assert!(scratch.read("disk.img") == before, "{line} changed the image");
}
