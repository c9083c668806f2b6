//! From a path to an open volume.
//!
//! An [`Image`] is a locked host file and its [`ImageTree`]: the regions that the layers yield, to
//! any depth. Three rules stand here, and every command goes through them:
//!
//! - `identify` decides what a region holds, from the one signature table.
//! - `soundness` decides whether a volume is fit for a [`Purpose`].
//! - `ownership`, `occupant` and `neighbours` decide whose bytes a range holds. The disk's guard refuses every write that has
//!   not been granted, and the locks are taken before the survey that a grant rests on.

mod access;
mod encrypted;
mod groups;
mod host_file;
mod identify;
mod locking;
mod lost;
mod mirror;
mod neighbours;
mod occupant;
mod open;
mod open_all;
mod ownership;
mod raw;
mod region;
mod related;
mod select;
mod settings;
mod soundness;
mod summary;
mod survey;
mod tree;
mod unpacked;

pub use access::Access;
pub use identify::check_format_name;
pub use locking::Image;
pub use lost::usual_offsets;
pub use neighbours::ResizeRanges;
pub use occupant::Overwrite;
pub use open::{LockedVolume, OpenVolume, lock, lock_all, open, open_device};
pub use open_all::{OpenVolumes, open_all};
pub use raw::open_raw_files;
pub use region::{Content, Region};
pub use select::{Selector, is_ambiguity};
pub use settings::{Remedy, Settings};
pub use soundness::{Purpose, Verdict};
pub use tree::ImageTree;
