//! The volumes of the simulation tests. mkfs.ntfs makes them, and wimlib and ntfscp fill them
//! without a mount.

use std::sync::Arc;

use crate::device::Device;
use crate::device::testing::Memory;
use crate::fs::Format;
use crate::simulation::outside::Image;
use crate::simulation::{Access, Setup, Source, Suite, Tools, Verdict};

/// Symlinks, an index with blocks, a named stream, and a file whose names need an attribute list.
const FILL: &str = r#"top=$(mktemp -d); trap 'rm -rf "$top"' EXIT; cd "$top"
    mkdir -p tree/1/2 tree/many; cd tree
    seq 20000 >text; echo small >1/2/file; ln -s ../text 1/near; ln -s "$PWD/text" 1/2/far
    for n in $(seq 40); do echo $n >"many/entry số $n"; done
    for n in $(seq 6); do ln text "1/$(printf %0100d $n)"; done
    find . -exec touch -hd @1700000000 {} +; cd ..
    wimlib-imagex capture tree tree.wim --compress=none; wimlib-imagex apply tree.wim "$0"
    ntfscp "$0" tree/text copy; ntfscp -N stream "$0" tree/1/2/file copy"#;

const fn volume(name: &'static str, arguments: &'static str) -> Setup {
    Setup {
        name,
        format: Format::NTFS,
        kib: 3072,
        source: Source::Theirs(arguments),
        tools: &Ntfs3g,
    }
}

pub static SUITES: &[Suite] = &[Suite {
    name: "ntfs",
    setups: &[
        volume("ntfs-compressed", "-C -c 4096"),
        volume("ntfs-small-clusters", "-c 512"),
        volume("ntfs-large-sectors", "-s 4096 -c 8192"),
    ],
    access: Access::ReadOnly,
}];

struct Ntfs3g;

impl Tools for Ntfs3g {
    fn mkfs(&self, _: &Setup, arguments: &str, blank: &dyn Device) -> Verdict<Arc<Memory>> {
        Image::after(blank, &format!("set -e; mkfs.ntfs -qQFT {arguments} \"$0\"\n{FILL}"))
    }
}
