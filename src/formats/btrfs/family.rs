//! How the registry detects and opens Btrfs volumes.

use std::sync::Arc;

use super::disk::superblock::{SUPERBLOCK_OFFSETS, SUPERBLOCK_SIZE, Superblock};
use super::volume::Volume;
use crate::device::Device;
use crate::error::Result;
use crate::fs::{Family, FileSystem, Format, Match, OptionSpec, Options};

impl Format {
    pub const BTRFS: Self = Self("btrfs");
}

pub const SUBVOL: OptionSpec =
    OptionSpec::value("subvol", "PATH", "The Btrfs subvolume to open; / is the top-level one")
        .also_flag();
pub const SUBVOLID: OptionSpec =
    OptionSpec::value("subvolid", "N", "The Btrfs subvolume to open, by its id");

/// The options of btrfs(5) that change only how Linux writes, caches or finds devices.
#[rustfmt::skip]
const IGNORED_OPTIONS: &[&str] = &[
    "autodefrag", "noautodefrag", "barrier", "nobarrier", "clear_cache", "commit=", "compress",
    "compress=", "compress-force", "compress-force=", "datacow", "nodatacow", "datasum",
    "nodatasum", "degraded", "device=", "discard=", "enospc_debug", "noenospc_debug",
    "fatal_errors=", "flushoncommit", "noflushoncommit", "max_inline=", "metadata_ratio=",
    "skip_balance", "space_cache", "space_cache=", "nospace_cache", "ssd", "nossd", "ssd_spread",
    "nossd_spread", "thread_pool=", "treelog", "notreelog", "user_subvol_rm_allowed",
];

pub struct BtrfsFamily;

impl Family for BtrfsFamily {
    fn name(&self) -> &'static str {
        "Btrfs"
    }

    fn signature(&self) -> &'static str {
        "btrfs"
    }

    fn repair_advice(&self) -> Option<&'static str> {
        Some(
            "mount it once with Linux, or run `btrfs check` on its file in `platterfs mount --raw`",
        )
    }

    fn options(&self) -> &'static [OptionSpec] {
        &[SUBVOL, SUBVOLID]
    }

    fn ignored_options(&self) -> &'static [&'static str] {
        IGNORED_OPTIONS
    }

    /// The copies are no evidence of a volume, because `wipefs` leaves them in place.
    fn probe(&self, device: &dyn Device) -> Option<Match> {
        let mut block = [0; SUPERBLOCK_SIZE];
        device.read_at(SUPERBLOCK_OFFSETS[0], &mut block).ok()?;
        Superblock::detect(&block, SUPERBLOCK_OFFSETS[0]).map(|_| Match::Primary)
    }

    fn open(&self, device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>> {
        Ok(Box::new(Volume::open(device, options)?))
    }

    #[cfg(any(test, fuzzing))]
    fn test_suites(&self) -> &'static [crate::simulation::Suite] {
        super::setups::SUITES
    }
}
