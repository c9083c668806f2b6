//! From a path to a volume: opening the image, finding the partition, recognising the format and
//! taking the lock. Also the work that needs no mount: paths, tree copies and defragmenting.

pub mod build;
pub mod chart;
pub mod copy;
pub mod defrag;
mod foreign;
pub mod format;
mod holder;
mod image;
mod job;
mod locate;
mod open;
pub mod partition;
mod remove;
mod resolve;
mod walk;

pub use holder::is_locked;
pub use image::{Access, Image};
pub use job::Job;
pub use locate::{Contents, Disk, Place, Selector};
pub use open::{Volume, claim, open};
pub use partition::Scheme;
pub use remove::remove;
pub use resolve::{Follow, Node, resolve};
