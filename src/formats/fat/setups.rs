//! The FAT volumes of the simulation tests, with dosfstools as their maker and judge.

use std::sync::Arc;

use super::volume::Volume;
use crate::device::Device;
use crate::device::testing::Memory;
use crate::formats::fat_shared::codec::Header;
use crate::fs::{Format, Options};
use crate::simulation::outside::Image;
use crate::simulation::{
    Access, DeepTree, Leftovers, Properties, Setup, Source, Suite, Tools, Verdict,
};

const fn ours(name: &'static str, format: Format, kib: u64, cluster_size: u64) -> Setup {
    Setup { name, format, kib, source: Source::Ours { cluster_size }, tools: &Dosfstools }
}

const fn theirs(name: &'static str, format: Format, kib: u64, arguments: &'static str) -> Setup {
    Setup { name, format, kib, source: Source::Theirs(arguments), tools: &Dosfstools }
}

pub static SUITES: &[Suite] = &[Suite {
    name: "fat",
    setups: &[
        ours("fat12", Format::FAT12, 1440, 512),
        ours("fat16", Format::FAT16, 4400, 1024),
        ours("fat32", Format::FAT32, 34_000, 512),
        theirs("fat12-8k", Format::FAT12, 4096, "-F 12 -s 16 -r 64"),
        theirs("fat16-one-fat", Format::FAT16, 2400, "-F 16 -s 1 -f 1"),
        theirs("fat12-4k-sectors", Format::FAT12, 3072, "-F 12 -S 4096 -s 1"),
        theirs("fat32-theirs", Format::FAT32, 34_000, "-F 32 -s 1"),
    ],
    access: Access::Writable { roomy: ours("roomy-fat", Format::FAT16, 16 << 10, 512) },
}];

struct Dosfstools;

impl Tools for Dosfstools {
    fn mkfs(&self, _: &Setup, arguments: &str, blank: &dyn Device) -> Verdict<Arc<Memory>> {
        Image::after(blank, &format!("mkfs.fat --invariant {arguments} \"$0\""))
    }

    fn properties(&self, setup: &Setup) -> Properties {
        if setup.format == Format::FAT32 { Properties::empty() } else { Properties::FIXED_ROOT }
    }

    fn judge(&self, _: &Setup, device: &dyn Device) -> Verdict {
        Image::of(device).require_silence("fsck.fat -n \"$0\"", &["fsck.fat "])
    }

    /// fsck.fat 4.2 removes every label that is not ASCII, although Windows makes such labels.
    fn judge_soundness(&self, setup: &Setup, device: &dyn Device) -> Verdict {
        let image = Image::of(device);
        if image.require_silence("fsck.fat -n \"$0\"", &["fsck.fat "]).is_ok() {
            return Ok(());
        } else if Volume::open(image.load(), &Options::default())?.description()?.label.is_ascii() {
            return self.judge(setup, device);
        }
        let routine = ["fsck.fat ", "Volume label ", "  Auto-removing label", "Leaving filesystem"];
        image.require_silence("fsck.fat -n \"$0\"; true", &routine)
    }

    fn leftovers(&self) -> Leftovers {
        Leftovers {
            always: &[
                "dirty",
                "leaked",
                "free-count",
                // Clusters past the end of a file, a mirror that lags, and half-written names.
                "chain-too-long",
                "fats-differ",
                "orphaned-long-name",
                "entries-after-end",
            ],
            renaming: &["cross-linked", "duplicate-name", "dot-entries"],
            relocating: &["dot-entries"],
        }
    }

    fn cycles(&self, tree: &DeepTree<'_>) -> Verdict<[Arc<Memory>; 2]> {
        const FIRST_CLUSTER: usize = 26;
        const DELETED: u8 = 0xe5;
        let bytes = tree.disk.to_bytes();
        let entry = |name| bytes.chunks(32).position(|entry| entry.starts_with(name)).unwrap() * 32;
        let top = entry(b"TOP        ");
        let bottom = entry(b"BOTTOM     ");
        let ring = tree.disk.copy();
        ring.write_at((bottom + FIRST_CLUSTER) as u64, &bytes[top + FIRST_CLUSTER..][..2]).unwrap();
        let detached = ring.copy();
        detached.write_at(top as u64, &[DELETED]).unwrap();
        Ok([ring, detached].map(Arc::new))
    }
}

#[cfg(test)]
mod past_failures {
    use crate::simulation::power_cut::{replay, replay_with_discard};

    /// Both cut a rename on a volume that is too full for the repair to copy a file.
    #[test]
    fn a_full_fat_volume_keeps_the_names_of_a_half_made_rename() {
        replay("fat12", 630);
        replay("fat12-4k-sectors", 796);
    }

    #[test]
    fn a_half_made_rename_to_another_case_leaves_one_spelling() {
        replay("fat12", 98);
        replay("fat16-one-fat", 193);
        replay("fat32-theirs", 741);
        replay("fat12", 973);
        replay("fat12", 1015);
    }

    #[test]
    fn a_cut_leaves_no_file_past_an_end_mark() {
        replay_with_discard("fat16-one-fat", 193);
    }

    #[test]
    fn a_cut_during_a_fat_repair_uncovers_nothing_past_an_end_mark() {
        replay("fat16", 589);
    }
}
