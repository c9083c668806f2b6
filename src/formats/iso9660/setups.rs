//! The discs of the simulation tests, which xorriso and genisoimage make.

use std::sync::Arc;

use crate::device::Device;
use crate::device::testing::Memory;
use crate::fs::Format;
use crate::simulation::outside::Image;
use crate::simulation::{Access, Setup, Source, Suite, Tools, Verdict};

/// Long names, a link, a deep tree, a file with two names, and a compressed one.
const TREE: &str = r#"set -e; top=$(mktemp -d); trap 'rm -rf "$top"' EXIT; cd "$top"
    mkdir -p plain/1/2/3/4/5/6/7/8/9 plain/many; cd plain
    long=$(printf %0200d 7); echo long >$long; ln -s /a/../b link
    seq 20000 >text; echo deep >1/2/3/4/5/6/7/8/9/file; ln $long 1/twin
    for n in $(seq 40); do echo $n >"many/entry số $n"; done
    cd ..; mkzftree plain tree; ln tree/many/*40 tree/twin
    find tree -exec touch -hd @1700000000 {} +; export SOURCE_DATE_EPOCH=1700000000"#;

const fn disc(name: &'static str, command: &'static str) -> Setup {
    let source = Source::Theirs(command);
    Setup { name, format: Format::ISO9660, kib: 0, source, tools: &Mastering }
}

pub static SUITES: &[Suite] = &[Suite {
    name: "iso9660",
    setups: &[
        disc("iso-plain", "genisoimage -D"),
        disc("iso-joliet", "genisoimage -D -J"),
        disc("iso-relocated", "genisoimage -R -z"),
        // genisoimage cannot store a link that needs a continuation area.
        disc(
            "iso-xorriso",
            "ln -s $long/$long tree/far; xorriso -as mkisofs -R -J -z -b text -no-emul-boot",
        ),
    ],
    access: Access::ReadOnly,
}];

struct Mastering;

impl Tools for Mastering {
    fn mkfs(&self, _: &Setup, command: &str, blank: &dyn Device) -> Verdict<Arc<Memory>> {
        Image::after(blank, &format!("{TREE}\n{command} -no-pad -quiet -o \"$0\" tree"))
    }
}
