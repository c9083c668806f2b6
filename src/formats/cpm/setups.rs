//! The disks of the simulation tests, which cpmtools makes.

use std::sync::Arc;

use crate::device::Device;
use crate::device::testing::Memory;
use crate::fs::{Format, Options};
use crate::simulation::outside::Image;
use crate::simulation::{Access, Setup, Source, Suite, Tools, Verdict};

/// Named after its disk definition.
const fn disk(name: &'static str, kib: u64, mkfs_flags: &'static str) -> Setup {
    Setup { name, format: Format::CPM, kib, source: Source::Theirs(mkfs_flags), tools: &Cpmtools }
}

pub static SUITES: &[Suite] = &[Suite {
    name: "cpm",
    setups: &[disk("ibm-3740", 251, ""), disk("kpiv", 400, ""), disk("p112", 1440, "-t -L LABEL")],
    access: Access::ReadOnly,
}];

struct Cpmtools;

impl Tools for Cpmtools {
    fn mkfs(&self, setup: &Setup, flags: &str, blank: &dyn Device) -> Verdict<Arc<Memory>> {
        let name = setup.name;
        let script = format!(
            r#"set -e; top=$(mktemp -d); trap 'rm -rf "$top"' EXIT; cd "$top"
            for lines in 0 1 30 900 9000; do seq $lines >$lines.txt; done
            mkfs.cpm -f {name} {flags} "$0"
            for user in 0 3; do cpmcp -f {name} "$0" *.txt $user:; done"#
        );
        Image::after(blank, &script)
    }

    fn adjust(&self, setup: &Setup, options: &mut Options) {
        options.format_options.set("diskdef", setup.name);
    }
}
