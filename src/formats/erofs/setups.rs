//! The images of the simulation tests, which mkfs.erofs makes.

use std::sync::Arc;

use crate::device::Device;
use crate::device::testing::Memory;
use crate::fs::Format;
use crate::simulation::outside::Image;
use crate::simulation::{Access, Setup, Source, Suite, Tools, Verdict};

/// Long and short files, links, attributes, and a directory of several blocks.
const TREE: &str = r#"set -e; top=$(mktemp -d); trap 'rm -rf "$top"' EXIT; cd "$top"
    mkdir -p tree/1/2/3 tree/many; cd tree; seq 30000 >text; ln text 1/twin; ln -s /a/../b link
    truncate -s 20K sparse; echo end >>sparse; mkfifo pipe
    for n in $(seq 50); do echo $n >many/$(printf %0200d $n); done
    setfattr -n user.shared -v a many/* && setfattr -n user.own -v b text || true; cd .."#;

const fn image(name: &'static str, flags: &'static str) -> Setup {
    let source = Source::Theirs(flags);
    Setup { name, format: Format::EROFS, kib: 0, source, tools: &MkfsErofs }
}

pub static SUITES: &[Suite] = &[Suite {
    name: "erofs",
    setups: &[
        image("erofs-chunked", "--chunksize=4096 -Enosbcrc,force-inode-extended"),
        image("erofs-lz4", "-zlz4 -Enosbcrc"),
        image("erofs-big-clusters", "-zlz4 -C16384 -Enosbcrc,ztailpacking"),
    ],
    access: Access::ReadOnly,
}];

struct MkfsErofs;

impl Tools for MkfsErofs {
    fn mkfs(&self, _: &Setup, flags: &str, blank: &dyn Device) -> Verdict<Arc<Memory>> {
        let fixed = "--quiet -T0 -U 01234567-89ab-cdef-0123-456789abcdef";
        // mkfs.erofs 1.5 cannot write chunks to another file system than that of its temporary file.
        let make = format!("mkfs.erofs {fixed} {flags} image tree; cat image >\"$0\"");
        Image::after(blank, &format!("{TREE}\n{make}"))
    }
}
