//! The volumes of the simulation tests. mkfs.ntfs makes them, and wimlib and ntfscp fill them
//! without a mount.

use std::sync::Arc;

use crate::device::Device;
use crate::device::testing::Memory;
use crate::fs::Format;
use crate::simulation::outside::Image;
use crate::simulation::{Access, Setup, Source, Suite, Tools, Verdict};

/// Symlinks, an index with blocks, a named stream, and a file whose names need an attribute list.
/// Deleting needs a mount, so some records are copied over unused ones and marked as free.
const FILL: &str = r#"top=$(mktemp -d); trap 'rm -rf "$top"' EXIT; cd "$top"
    mkdir -p tree/1/2 tree/many; cd tree
    seq 20000 >text; echo small >1/2/file; ln -s ../text 1/near; ln -s "$PWD/text" 1/2/far
    for n in $(seq 40); do echo $n >"many/entry số $n"; done
    for n in $(seq 6); do ln text "1/$(printf %0100d $n)"; done
    find . -exec touch -hd @1700000000 {} +; cd ..
    wimlib-imagex capture tree tree.wim --compress=none; wimlib-imagex apply tree.wim "$0"
    ntfscp "$0" tree/text copy; ntfscp -N stream "$0" tree/1/2/file copy
    python3 -c 'if True:
        import re, sys
        image = bytearray(open(sys.argv[1], "rb").read())
        starts = [found.start() for found in re.finditer(b"FILE0", image) if found.start() % 512 == 0]
        size = image[starts[0] + 29] * 256
        numbered = {image[at + 44]: at for at in starts}
        files = sorted(number for number in numbered if number >= 64 and image[numbered[number] + 22])
        for to, number in zip(range(32, 64), files[:8] + files[-8:]):
            image[numbered[to]:numbered[to] + size] = image[numbered[number]:numbered[number] + size]
            image[numbered[to] + 22] &= 0xfe
        open(sys.argv[1], "wb").write(image)' "$0""#;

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
