//! The volumes of the simulation tests, which mkfs.btrfs makes from a directory.

use std::sync::Arc;

use crate::device::Device;
use crate::device::testing::Memory;
use crate::fs::Format;
use crate::simulation::outside::Image;
use crate::simulation::{Access, Setup, Source, Suite, Tools, Verdict};

/// Inline and regular files, links, a deep tree, and enough names for a tree of two levels.
const TREE: &str = r#"set -e; top=$(mktemp -d); trap 'rm -rf "$top"' EXIT; cd "$top"
    mkdir -p tree/1/2/3/4 tree/many; cd tree
    long=$(printf %0200d 7); echo long >$long; ln -s /a/../b link; mkfifo fifo
    seq 20000 >text; echo deep >1/2/3/4/file; ln $long 1/twin
    for n in $(seq 120); do echo $n >"many/entry $n"; done
    cd ..; find tree -exec touch -hd @1700000000 {} +"#;

const fn volume(name: &'static str, arguments: &'static str) -> Setup {
    let source = Source::Theirs(arguments);
    Setup { name, format: Format::BTRFS, kib: 0, source, tools: &BtrfsProgs }
}

pub static SUITES: &[Suite] = &[Suite {
    name: "btrfs",
    setups: &[
        volume("btrfs-no-holes", "-O no-holes"),
        volume("btrfs-xxhash", "-O ^no-holes,^skinny-metadata --csum xxhash"),
    ],
    access: Access::ReadOnly,
}];

struct BtrfsProgs;

impl Tools for BtrfsProgs {
    fn mkfs(&self, _: &Setup, arguments: &str, blank: &dyn Device) -> Verdict<Arc<Memory>> {
        let mkfs = "mkfs.btrfs -q --nodesize 4k -m dup --shrink --rootdir tree";
        Image::after(blank, &format!("{TREE}\n{mkfs} {arguments} \"$0\""))
    }
}
