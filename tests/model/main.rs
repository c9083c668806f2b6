//! Random system calls through real mounts, held against a host folder and the kernel's ext4.
//!
//! `PROOF_SEEDS=7` or `PROOF_SEEDS=0..50` picks the seeds, and `PROOF_TRACE=1` prints each call.

#[path = "../common/mod.rs"]
mod common;

mod calls;
mod crowd;
mod host;
mod kernel;
mod snapshot;

use std::ops::Range;

fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("PROOF_SEEDS") else { return default };
    let number = |text: &str| text.parse::<u64>().expect("PROOF_SEEDS is like 7 or 0..50");
    match text.split_once("..") {
        Some((start, end)) => number(start)..number(end),
        None => number(&text)..number(&text) + 1,
    }
}
