//! `scan`, and what the other commands do on a disk whose partition table is lost.

#[path = "../common/mod.rs"]
mod common;
mod lost;
mod overlaps;
mod tables;

use common::Scratch;

const MIB: u64 = 1 << 20;

/// `put MIB SIZE COMMAND...` formats a file of SIZE, and copies what was written to that offset of
/// `disk`. `lose` zeroes the partition table.
const PRELUDE: &str = r#"
put() {
    rm -f part; truncate -s "$2" part
    "${@:3}" part >/dev/null 2>&1
    dd if=part of=disk bs=4K seek=$(($1 * 256)) conv=notrunc,sparse status=none
}
zero() { dd if=/dev/zero of=disk bs=512 seek="$1" count="$2" conv=notrunc status=none; }
lose() { zero 0 1; }
"#;

#[track_caller]
fn disk(script: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(&format!("{PRELUDE}{script}")).ok();
    scratch
}

/// The offset in MiB, the type and the state of each volume that `scan` lists.
#[track_caller]
fn scanned(scratch: &Scratch) -> Vec<String> {
    let json = scratch.platterfs(&["scan", "--json", "disk"]).exits(0).json();
    let describe = |volume: &serde_json::Value| {
        let offset = volume["offset"].as_f64().unwrap() / MIB as f64;
        let [kind, state] =
            ["type", "state"].map(|key| volume[key].as_str().unwrap().to_lowercase());
        format!(
            "{offset} {kind} {state}{}",
            if volume["from_backup"] == true { " backup" } else { "" }
        )
    };
    json["volumes"].as_array().unwrap().iter().map(describe).collect()
}
