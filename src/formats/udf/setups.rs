//! The volumes of the simulation tests, which genisoimage makes.
//!
//! mkudffs makes only empty volumes, so `tests/udf/` damages those that Linux has filled.

use std::sync::Arc;

use crate::device::Device;
use crate::device::testing::Memory;
use crate::fs::Format;
use crate::simulation::outside::Image;
use crate::simulation::{Access, Setup, Source, Suite, Tools, Verdict};

/// UDF's recognition sequence replaces the descriptors of ISO 9660, so that the disc opens as UDF.
const DISC: &str = r#"set -e; top=$(mktemp -d); trap 'rm -rf "$top"' EXIT; cd "$top"
    mkdir -p tree/1/2/3 tree/many; seq 20000 >tree/text; echo deep >tree/1/2/3/file
    for n in $(seq 80); do echo $n >"tree/many/entry số $n"; done
    genisoimage -udf -input-charset utf-8 -no-pad -quiet -o "$0" tree
    dd if="$0" of="$0" bs=2048 skip=18 seek=16 count=5 conv=notrunc status=none"#;

pub static SUITES: &[Suite] = &[Suite {
    name: "udf",
    setups: &[Setup {
        name: "udf-disc",
        format: Format::UDF,
        kib: 0,
        source: Source::Theirs(DISC),
        tools: &Genisoimage,
    }],
    access: Access::ReadOnly,
}];

struct Genisoimage;

impl Tools for Genisoimage {
    fn mkfs(&self, _: &Setup, script: &str, blank: &dyn Device) -> Verdict<Arc<Memory>> {
        Image::after(blank, script)
    }
}
