//! Btrfs, read-only, from one device.
//!
//! From the bottom: `disk` declares the structures, `chunks` maps logical addresses to the device,
//! and `store` reads tree nodes and data and verifies their checksums. `tree` searches a B-tree, and
//! `log` replays the fsync log into changes that lie over the trees in memory. `volume` holds an
//! open volume, which `subvolumes`, `directory`, `file` and `free_space` read.
//!
//! Specification: the [on-disk format] and the [design] pages of the Btrfs documentation.
//! Fields have the names of Linux's public header `linux/btrfs_tree.h`.
//!
//! [on-disk format]: https://btrfs.readthedocs.io/en/latest/dev/On-disk-format.html
//! [design]: https://btrfs.readthedocs.io/en/latest/dev/dev-btrfs-design.html

mod chunks;
mod compression;
mod directory;
mod disk;
mod family;
mod file;
mod filesystem;
mod free_space;
mod ids;
mod log;
#[cfg(any(test, fuzzing))]
mod setups;
mod store;
mod subvolumes;
mod tree;
mod volume;

pub use family::BtrfsFamily;
