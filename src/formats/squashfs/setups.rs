//! The images of the simulation tests, which mksquashfs makes.

use std::sync::Arc;

use crate::device::Device;
use crate::device::testing::Memory;
use crate::fs::Format;
use crate::simulation::outside::Image;
use crate::simulation::{Access, Setup, Source, Suite, Tools, Verdict};

/// Blocks, a hole, fragments, links, attributes, and a directory that is long enough for an index.
const TREE: &str = r#"set -e; top=$(mktemp -d); trap 'rm -rf "$top"' EXIT; cd "$top"
    mkdir -p tree/1/2/3 tree/many; cd tree; seq 9000 >text; ln text 1/twin; ln -s /a/../b link
    truncate -s 20K sparse; echo end >>sparse; mkfifo pipe; setfattr -n user.a -v b text || true
    for n in $(seq 50); do echo $n >many/$(printf %0200d $n); done; cd .."#;

const fn image(name: &'static str, flags: &'static str) -> Setup {
    let source = Source::Theirs(flags);
    Setup { name, format: Format::SQUASHFS, kib: 0, source, tools: &Mksquashfs }
}

pub static SUITES: &[Suite] = &[Suite {
    name: "squashfs",
    setups: &[
        // Without compression, damage reaches the parsers and not just the codecs.
        image("squashfs-plain", "-noI -noD -noF -noX"),
        image("squashfs-lz4", "-comp lz4"),
        image("squashfs-lzo", "-comp lzo -noI -always-use-fragments"),
        image("squashfs-xz", "-comp xz -noI"),
    ],
    access: Access::ReadOnly,
}];

struct Mksquashfs;

impl Tools for Mksquashfs {
    fn mkfs(&self, _: &Setup, flags: &str, blank: &dyn Device) -> Verdict<Arc<Memory>> {
        let fixed = "-b 4096 -noappend -quiet -no-progress -mkfs-time 0 -all-time 0";
        Image::after(blank, &format!("{TREE}\nmksquashfs tree \"$0\" {fixed} {flags}"))
    }
}
