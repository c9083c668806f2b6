//! A volume that the tests run on, and the options that a seed picks.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use super::runner::{Verdict, variable};
use super::suite::{Properties, Suite, Tools};
use crate::allocator::Policy;
use crate::device::Device;
use crate::device::testing::Memory;
use crate::driver::Driver;
use crate::error::Result;
use crate::formats;
use crate::fs::{Clock, Content, Fallbacks, Format, Options, Recipe, Report, Silent, Timestamp};

/// What a new volume's free space holds, so that old bytes show. No file contains it.
pub const POISON: u8 = 0xa5;

/// The time of every change.
pub const NOW: Timestamp = Timestamp { secs: 1_700_000_000, nanos: 0 };

/// Who makes a volume.
#[derive(Clone, Copy)]
pub enum Source {
    Ours {
        cluster_size: u64,
    },
    /// Arguments for [`Tools::mkfs`].
    Theirs(&'static str),
}

pub struct Setup {
    /// Unique among all formats.
    pub name: &'static str,
    pub format: Format,
    pub kib: u64,
    pub source: Source,
    pub tools: &'static dyn Tools,
}

impl Setup {
    pub fn named(name: &str) -> &'static Self {
        let all = || Suite::all().flat_map(Suite::all_setups);
        all().find(|setup| setup.name == name).unwrap_or_else(|| {
            let names: Vec<_> = all().map(|setup| setup.name).collect();
            panic!("there is no setup {name}, only {}", names.join(", "))
        })
    }

    pub fn has(&self, wanted: Properties) -> bool {
        self.tools.properties(self).contains(wanted)
    }

    pub fn judge(&self, device: &dyn Device) -> Verdict {
        self.tools.judge(self, device)
    }

    pub fn judge_soundness(&self, device: &dyn Device) -> Verdict {
        self.tools.judge_soundness(self, device)
    }

    /// A new volume.
    pub fn volume(&self) -> Verdict<Arc<Memory>> {
        Ok(Arc::new(self.shared_volume()?.copy()))
    }

    /// A new volume that must not be written.
    pub fn shared_volume(&self) -> Verdict<Arc<Memory>> {
        static MADE: Mutex<BTreeMap<&str, Arc<Memory>>> = Mutex::new(BTreeMap::new());
        let mut made = MADE.lock();
        if !made.contains_key(self.name) {
            made.insert(self.name, self.make()?);
        }
        Ok(made[self.name].clone())
    }

    fn make(&self) -> Verdict<Arc<Memory>> {
        let device = Arc::new(Memory::from_bytes(&vec![POISON; self.kib as usize * 1024]));
        match self.source {
            Source::Theirs(arguments) => self.tools.mkfs(self, arguments, &*device),
            Source::Ours { cluster_size } => {
                let recipe = Recipe {
                    cluster_size: Some(cluster_size),
                    clock: Clock::Fixed(NOW),
                    content: Content {
                        directories: vec![vec![]; self.kib as usize / 6],
                        ..Content::default()
                    },
                    ..Recipe::new(self.format)
                };
                formats::mkfs(device.clone(), &recipe)?;
                Ok(device)
            }
        }
    }
}

/// All that a seed decides, apart from the calls.
pub struct Case {
    pub seed: u64,
    pub setup: &'static Setup,
    pub options: Options,
}

impl Case {
    pub fn new(suite: &'static Suite, seed: u64) -> Self {
        let chosen = variable("PROOF_SETUP").map(|name| Setup::named(&name));
        let by_seed = &suite.setups[seed as usize % suite.setups.len()];
        Self::on(chosen.filter(|setup| suite.holds(setup)).unwrap_or(by_seed), seed)
    }

    /// For a test of the layers above the formats.
    pub fn any_writable() -> Self {
        Self::on(&Suite::all().find(|suite| suite.is_writable()).unwrap().setups[0], 0)
    }

    pub fn on(setup: &'static Setup, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(!seed);
        let mut options = Options {
            writable: true,
            sync: rng.u8(..8) == 0,
            cache_bytes: [16 << 10, 16 << 10, 256 << 10, 64 << 20][rng.usize(..4)],
            policy: if rng.bool() { Policy::Bitmap } else { Policy::FreeList },
            clock: Clock::Fixed(NOW),
            use_reserve: true,
            fallbacks: Fallbacks { time_offset: Some(0), ..Fallbacks::default() },
            ..Options::default()
        };
        setup.tools.adjust(setup, &mut options);
        Self { seed, setup, options }
    }

    pub fn rng(&self) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.seed)
    }

    pub fn open(&self, device: Arc<dyn Device>) -> Result<Driver> {
        self.open_with(device, &self.options)
    }

    pub fn open_read_only(&self, device: Arc<dyn Device>) -> Result<Driver> {
        self.open_with(device, &self.plain_options(false))
    }

    fn open_with(&self, device: Arc<dyn Device>, options: &Options) -> Result<Driver> {
        Driver::new(formats::open(device, options)?, options)
    }

    pub fn open_with_little_read_ahead(&self, device: Arc<dyn Device>) -> Result<Driver> {
        self.open_with(device, &Options { cache_bytes: 0, ..self.plain_options(false) })
    }

    pub fn check(&self, device: Arc<dyn Device>) -> Result<Report> {
        formats::check(device, &self.plain_options(false), &Silent)
    }

    pub fn check_with_little_read_ahead(&self, device: Arc<dyn Device>) -> Result<Report> {
        formats::check(device, &Options { cache_bytes: 0, ..self.plain_options(false) }, &Silent)
    }

    pub fn repair(&self, device: Arc<dyn Device>) -> Result<Report> {
        formats::check(device, &self.plain_options(true), &Silent)
    }

    fn plain_options(&self, writable: bool) -> Options {
        Options { writable, sync: false, cache_bytes: 4 << 20, ..self.options.clone() }
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Options { policy, cache_bytes, sync, .. } = self.options;
        let (seed, name, kib) = (self.seed, self.setup.name, cache_bytes >> 10);
        write!(f, "seed {seed} ({name}, {policy:?}, cache {kib}K, sync {sync})")
    }
}
