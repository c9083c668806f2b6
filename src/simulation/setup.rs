//! The volumes that the tests run on, and the options that a seed picks.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use super::trial::{Verdict, variable};
use super::{outside, starter};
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Fat,
    Ext2,
    /// With ext3.
    Ext4,
}

#[derive(Clone, Copy)]
enum Maker {
    Ours {
        cluster_size: u64,
    },
    /// Arguments for `mkfs.fat` or `mke2fs`.
    Theirs(&'static str),
}

pub struct Setup {
    pub name: &'static str,
    pub format: Format,
    kib: u64,
    maker: Maker,
}

pub const fn ours(name: &'static str, format: Format, kib: u64, cluster_size: u64) -> Setup {
    Setup { name, format, kib, maker: Maker::Ours { cluster_size } }
}

const fn theirs(name: &'static str, format: Format, kib: u64, arguments: &'static str) -> Setup {
    Setup { name, format, kib, maker: Maker::Theirs(arguments) }
}

/// Small, so that they fill up and reuse what was freed.
pub static SETUPS: &[Setup] = &[
    ours("fat12", Format::FAT12, 1440, 512),
    ours("fat16", Format::FAT16, 4400, 1024),
    ours("fat32", Format::FAT32, 34_000, 512),
    theirs("fat12-8k", Format::FAT12, 4096, "-F 12 -s 16 -r 64"),
    theirs("fat16-one-fat", Format::FAT16, 2400, "-F 16 -s 1 -f 1"),
    theirs("fat12-4k-sectors", Format::FAT12, 3072, "-F 12 -S 4096 -s 1"),
    theirs("fat32-theirs", Format::FAT32, 34_000, "-F 32 -s 1"),
    ours("ext2-1k", Format::EXT2, 2048, 1024),
    ours("ext2-4k", Format::EXT2, 4096, 4096),
    theirs("ext2-groups", Format::EXT2, 3072, "-b 1024 -g 512 -N 768 -O ^resize_inode"),
    theirs("ext2-4k-theirs", Format::EXT2, 4096, "-b 4096 -N 768"),
    theirs("ext2-small-inodes", Format::EXT2, 2048, "-b 2048 -I 128 -N 256 -O ^dir_index"),
    ours("ext4-1k", Format::EXT4, 4096, 1024),
    ours("ext4-4k", Format::EXT4, 10_240, 4096),
    theirs("ext3", Format::EXT3, 3072, "-b 1024 -N 768"),
    theirs("ext4-theirs", Format::EXT4, 10_240, "-b 4096 -N 768 -O orphan_file,metadata_csum_seed"),
    theirs("ext4-inline", Format::EXT4, 3072, "-b 1024 -N 768 -O inline_data"),
    theirs("ext4-meta-bg", Format::EXT4, 5120, "-b 1024 -g 256 -N 960 -O meta_bg,^resize_inode"),
    theirs(
        "ext4-no-csum",
        Format::EXT4,
        4096,
        "-b 1024 -g 1024 -O ^metadata_csum,^64bit,uninit_bg",
    ),
    theirs("ext4-no-journal", Format::EXT4, 3072, "-b 1024 -g 1024 -N 768 -O ^has_journal"),
    theirs(
        "ext4-bare",
        Format::EXT4,
        3072,
        "-b 2048 -N 768 -O ^has_journal,^metadata_csum,inline_data",
    ),
];

impl Setup {
    pub fn named(name: &str) -> &'static Self {
        SETUPS.iter().find(|setup| setup.name == name).unwrap_or_else(|| {
            let names: Vec<_> = SETUPS.iter().map(|setup| setup.name).collect();
            panic!("there is no setup {name}, only {}", names.join(", "))
        })
    }

    pub fn family(&self) -> Family {
        match self.format {
            Format::EXT2 => Family::Ext2,
            Format::EXT3 | Format::EXT4 => Family::Ext4,
            _ => Family::Fat,
        }
    }

    pub fn has_fixed_root(&self) -> bool {
        matches!(self.format, Format::FAT12 | Format::FAT16)
    }

    pub fn has_starter(&self) -> bool {
        matches!(self.maker, Maker::Theirs(flags) if flags.contains("inline_data"))
    }

    pub fn has_checksums(&self) -> bool {
        self.format == Format::EXT4
            && !matches!(self.maker, Maker::Theirs(flags) if flags.contains("^metadata_csum"))
    }

    pub fn has_journal(&self) -> bool {
        self.family() == Family::Ext4
            && !matches!(self.maker, Maker::Theirs(flags) if flags.contains("^has_journal"))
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
        match self.maker {
            Maker::Theirs(arguments) if self.has_starter() => {
                starter::plant(&*outside::mkfs(self.format, arguments, &*device)?)
            }
            Maker::Theirs(arguments) => outside::mkfs(self.format, arguments, &*device),
            Maker::Ours { cluster_size } => {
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
    pub fn new(family: Family, seed: u64) -> Self {
        let setups: Vec<_> = SETUPS.iter().filter(|setup| setup.family() == family).collect();
        let setup = match variable("PROOF_SETUP").map(|name| Setup::named(&name)) {
            Some(chosen) if chosen.family() == family => chosen,
            _ => setups[seed as usize % setups.len()],
        };
        Self::on(setup, seed)
    }

    pub fn on(setup: &'static Setup, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(!seed);
        let options = Options {
            writable: true,
            sync: rng.u8(..8) == 0,
            cache_bytes: [16 << 10, 16 << 10, 256 << 10, 64 << 20][rng.usize(..4)],
            policy: if rng.bool() { Policy::Bitmap } else { Policy::FreeList },
            clock: Clock::Fixed(NOW),
            use_reserve: true,
            fallbacks: Fallbacks { time_offset: Some(0), ..Fallbacks::default() },
            ..Options::default()
        };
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
