//! `mount --raw`, with other programs working on its files, and images inside mounted volumes.

#[path = "../common/mod.rs"]
mod common;

mod files;
mod nesting;
mod tools;

use common::{Scratch, noise};

const MIB: usize = 1 << 20;

/// Makes `disk.img`, which is full of noise: partitions 1 and 2 have 2 MiB each and start at 1 and
/// 3 MiB, and the logical partition 5 has 1 MiB and starts at 6 MiB. `before.img` is a copy.
fn small_disk() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("disk.img", noise(1, 8 * MIB));
    let table = "1M,2M\\n3M,2M\\n5M,3M,5\\n6M,1M\\n";
    scratch
        .sh(&format!("printf '{table}' | sfdisk -q disk.img; cp disk.img before.img; mkdir raw"))
        .ok();
    scratch
}
