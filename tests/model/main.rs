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

use common::differential::seeds;
