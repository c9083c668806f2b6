//! What a format's folder tells the tests: its volumes, and the outside tools that know them.

use std::sync::Arc;

use super::runner::{Failure, Verdict, variable};
use super::setup::Setup;
use crate::device::Device;
use crate::device::testing::Memory;
use crate::formats::FAMILIES;
use crate::fs::{NodeId, Options};

/// Volumes that share a test's count of seeds. A family has one suite, or one for each design.
pub struct Suite {
    pub name: &'static str,
    /// Small, so that they fill up and reuse what was freed.
    pub setups: &'static [Setup],
    pub access: Access,
}

pub enum Access {
    /// [`Tools::mkfs`] gives volumes with files on them. They get the scramble test alone.
    ReadOnly,
    /// `roomy` has space for 10,000 directories.
    Writable { roomy: Setup },
}

impl Suite {
    pub fn all() -> impl Iterator<Item = &'static Self> {
        FAMILIES.iter().flat_map(|family| family.test_suites())
    }

    /// The suites that `PROOF_SUITE` and `PROOF_SETUP` select, or all if neither is set.
    pub fn chosen() -> Vec<&'static Self> {
        let (name, setup) = (variable("PROOF_SUITE"), variable("PROOF_SETUP"));
        let chosen: Vec<_> = Self::all()
            .filter(|suite| name.as_ref().is_none_or(|name| suite.name == name))
            .filter(|suite| setup.as_ref().is_none_or(|name| suite.holds(Setup::named(name))))
            .collect();
        let names: Vec<_> = Self::all().map(|suite| suite.name).collect();
        assert!(!chosen.is_empty(), "no suite fits; there are {}", names.join(", "));
        chosen
    }

    pub fn holds(&self, setup: &Setup) -> bool {
        self.all_setups().any(|own| own.name == setup.name)
    }

    /// The setups that a seed can choose, and the extra setups that run only when named.
    pub fn all_setups(&self) -> impl Iterator<Item = &'static Setup> + use<> {
        let extra = self.setups[0].tools.extra_setups().iter();
        let format = self.setups[0].format;
        self.setups.iter().chain(extra.filter(move |setup| setup.format == format))
    }

    pub fn is_writable(&self) -> bool {
        matches!(self.access, Access::Writable { .. })
    }
}

bitflags::bitflags! {
    /// What the tests must know of a volume, beyond its capabilities.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Properties: u8 {
        /// After a power cut it needs a replay, and no repair.
        const JOURNAL = 1;
        /// Metadata that a power cut tore is unreadable until the repair.
        const CHECKSUMS = 1 << 1;
        /// The root directory cannot grow.
        const FIXED_ROOT = 1 << 2;
        /// It takes every mode of `fallocate`, and keeps 2% back for the growth of extent trees.
        const EXTENTS = 1 << 3;
        /// It starts with the nodes of [`super::preset`].
        const PRESET = 1 << 4;
        /// It allocates four of its clusters at a time, and cannot move them.
        const CLUSTERS = 1 << 5;
        /// It ignores case, but a rename never changes how a name that exists is spelt.
        const KEEPS_SPELLING = 1 << 6;
        /// A new owner may take space.
        const QUOTAS = 1 << 7;
    }
}

/// The kinds of finding that a power cut may leave on a volume without a journal.
#[derive(Default)]
pub struct Leftovers {
    /// At any time, if they are harmless: leaked space, stale counters.
    pub always: &'static [&'static str],
    /// While a name stands in both places.
    pub renaming: &'static [&'static str],
    pub relocating: &'static [&'static str],
}

/// A chain of directories, whose first is named `TOP` and whose last is named `BOTTOM`.
pub struct DeepTree<'a> {
    pub disk: &'a Memory,
    pub top: NodeId,
    pub above_bottom: NodeId,
}

/// A read-only format implements `mkfs`, and perhaps `adjust`.
pub trait Tools: Sync {
    /// Has an outside program make a volume, on a copy of `blank` if it takes a device.
    fn mkfs(&self, setup: &Setup, arguments: &str, blank: &dyn Device) -> Verdict<Arc<Memory>>;

    /// Adds the options without which the volume does not open.
    fn adjust(&self, _setup: &Setup, _options: &mut Options) {}

    /// Setups that no seed chooses. `PROOF_SETUP` and a format's own tests reach them by name.
    fn extra_setups(&self) -> &'static [Setup] {
        &[]
    }

    fn properties(&self, _setup: &Setup) -> Properties {
        Properties::empty()
    }

    /// Fails unless the outside checker has nothing to say.
    fn judge(&self, _setup: &Setup, _device: &dyn Device) -> Verdict {
        lacks("an outside checker")
    }

    /// As [`Tools::judge`], but what is sound and could be tidier passes.
    fn judge_soundness(&self, setup: &Setup, device: &dyn Device) -> Verdict {
        self.judge(setup, device)
    }

    fn leftovers(&self) -> Leftovers {
        Leftovers::default()
    }

    /// Copies of the volume whose journals outside programs have replayed, with their names.
    fn replays(&self, _device: &dyn Device) -> Verdict<Vec<(&'static str, Arc<Memory>)>> {
        lacks("an outside replay of its journal")
    }

    /// A copy in which `BOTTOM` leads back to `TOP`, and one in which the root has also lost `TOP`.
    fn cycles(&self, _tree: &DeepTree<'_>) -> Verdict<[Arc<Memory>; 2]> {
        lacks("a way to make a directory cycle")
    }
}

fn lacks<T>(what: &str) -> Verdict<T> {
    Err(Failure(format!("the format's test setups lack {what}")))
}

#[test]
fn every_family_has_suites_that_are_writable_if_it_is() {
    for family in FAMILIES {
        assert!(!family.test_suites().is_empty(), "{} has no test suite", family.name());
        for suite in family.test_suites() {
            let case = super::setup::Case::on(&suite.setups[0], 0);
            let options = Options { writable: false, ..case.options.clone() };
            let mut fs = family.open(case.setup.volume().unwrap(), &options).unwrap();
            assert_eq!(fs.writable().is_some(), suite.is_writable(), "{}", suite.name);
        }
    }
}
