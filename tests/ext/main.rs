//! ext images made, damaged and judged by e2fsprogs.

mod bigalloc;
mod casefold;
#[path = "../common/mod.rs"]
mod common;
mod crashes;
mod differential;
mod ea_inode;
mod expectations;
mod features;
mod journal;
mod kernel_states;
mod layouts;
mod limits;
mod mmp;
mod protected;
mod quota;
mod repair;
mod rescue;
mod running_out;

use common::{Scratch, noise};

/// A scratch folder with `tree`, which has something for each of the format's structures.
fn with_tree() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("tree/small", "alpha\n");
    scratch.write("tree/medium", noise(1, 100));
    scratch.write("tree/big", noise(2, 400_000));
    scratch.write("tree/other", noise(3, 20_000));
    scratch.write("tree/dir/sub/Hệ điều hành", "deep\n");
    for i in 0..300 {
        scratch.write(format!("tree/many/entry numbér {i} of a large directory"), i.to_string());
    }
    let script = "cd tree; ln small hard; ln -s small short; ln -s $(printf 'x%.0s' {1..100}) long
        for i in 0 3 6 9 12 15 70000; do echo $i | dd of=sparse bs=1K seek=$((i * 4 + 1)) conv=notrunc status=none; done";
    scratch.sh(script).ok();
    scratch
}

/// Makes `image` from `tree`, with its large directory indexed.
fn make(scratch: &Scratch, image: &str, options: &str) {
    let size = if options.contains("65536") { "128M" } else { "20M" };
    let script =
        format!("mke2fs -q -F {options} -d tree {image} {size}; e2fsck -fyD {image} || [ $? = 1 ]");
    scratch.sh(&script).ok();
}

/// Runs debugfs commands, which are separated by semicolons.
fn debugfs(scratch: &Scratch, image: &str, commands: &str) {
    scratch.write("commands", commands.replace("; ", "\n") + "\n");
    scratch.tool("debugfs", &["-w", "-f", "commands", image]).ok();
}

/// The block that holds block `index` of a file.
fn block_of(scratch: &Scratch, image: &str, path: &str, index: u64) -> u64 {
    scratch
        .tool("debugfs", &["-R", &format!("bmap {path} {index}"), image])
        .ok()
        .trim()
        .parse()
        .unwrap()
}

fn assert_holds_tree(scratch: &Scratch, image: &str, path: &str) {
    scratch.sh(&format!("rm -rf out; $PLATTERFS get {image} {path} out; diff -r --no-dereference -x lost+found tree out")).ok();
}

/// Runs a script in the root of `image`, which platterfs mounts meanwhile. In it, `fails`
/// expects a command to fail.
#[track_caller]
fn mounted(scratch: &Scratch, image: &str, script: &str) -> String {
    let mount = format!("mkdir -p m; timeout 60 $PLATTERFS mount {image} m >&2");
    scratch.write("script", format!("fails() {{ ! \"$@\"; }}\n{script}"));
    let run = "trap 'timeout 60 $PLATTERFS unmount m >&2' EXIT; (cd m; timeout 60 bash -euo pipefail ../script)";
    scratch.sh(&format!("{mount}; {run}")).ok()
}
