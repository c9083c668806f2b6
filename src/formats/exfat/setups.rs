//! The exFAT volumes of the simulation tests, with exfatprogs as their maker and judge.

use std::sync::Arc;

use zerocopy::{FromBytes, IntoBytes};

use super::disk::entry::{Entry, Type};
use super::disk::set::Set;
use crate::device::Device;
use crate::device::testing::Memory;
use crate::formats::fat_shared::SLOT;
use crate::fs::{Format, NodeId};
use crate::simulation::outside::Image;
use crate::simulation::{Access, DeepTree, Leftovers, Setup, Source, Suite, Tools, Verdict};

const fn setup(name: &'static str, kib: u64, source: Source) -> Setup {
    Setup { name, format: Format::EXFAT, kib, source, tools: &Exfatprogs }
}

pub static SUITES: &[Suite] = &[Suite {
    name: "exfat",
    setups: &[
        setup("exfat-512", 1440, Source::Ours { cluster_size: 512 }),
        setup("exfat-1k", 4400, Source::Ours { cluster_size: 1024 }),
        setup("exfat-4k", 3072, Source::Ours { cluster_size: 4096 }),
        setup("exfat-theirs", 4096, Source::Theirs("-c 512 -b 16K -L theirs")),
        setup("exfat-16k-theirs", 6144, Source::Theirs("-c 16K -b 64K")),
    ],
    access: Access::Writable {
        roomy: setup("roomy-exfat", 16 << 10, Source::Ours { cluster_size: 512 }),
    },
}];

struct Exfatprogs;

impl Tools for Exfatprogs {
    fn mkfs(&self, _: &Setup, arguments: &str, blank: &dyn Device) -> Verdict<Arc<Memory>> {
        Image::after(blank, &format!("mkfs.exfat {arguments} \"$0\" && tune.exfat -I 0x17 \"$0\""))
    }

    fn judge(&self, _: &Setup, device: &dyn Device) -> Verdict {
        Image::of(device).require_silence("fsck.exfat -n \"$0\"", &["exfatprogs "])
    }

    fn leftovers(&self) -> Leftovers {
        Leftovers {
            always: &["dirty", "leaked", "chain-too-long", "stray-entries", "entries-after-end"],
            renaming: &["cross-linked", "duplicate-name"],
            relocating: &[],
        }
    }

    fn cycles(&self, tree: &DeepTree<'_>) -> Verdict<[Arc<Memory>; 2]> {
        // An id is the place of a node's first entry, and these sets have three.
        let set_at = |at: u64| {
            let mut bytes = [0; 3 * SLOT as usize];
            tree.disk.read_at(at, &mut bytes).unwrap();
            Set::parse(&<[Entry; 3]>::read_from_bytes(&bytes).unwrap()).unwrap()
        };
        let place = |id: NodeId| id.0 * SLOT;
        let geometry = super::disk::boot::Boot::read(tree.disk)?.geometry;
        let above = set_at(place(tree.above_bottom)).head().allocation().first;
        let at = crate::formats::fat_shared::codec::Layout::offset(&geometry, above);
        let mut bottom = set_at(at);
        let ring = tree.disk.copy();
        bottom.set_head(set_at(place(tree.top)).head());
        ring.write_at(at, bottom.entries().as_bytes()).unwrap();
        let detached = ring.copy();
        detached.write_at(place(tree.top), Type::FILE.deleted().as_bytes()).unwrap();
        Ok([ring, detached].map(Arc::new))
    }
}
