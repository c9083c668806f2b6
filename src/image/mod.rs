//! From a path to a volume: the host file and its locks, then the partition, then the format.

mod foreign;
mod holder;
mod host;
mod locate;
mod open;

pub use holder::is_locked;
pub use host::{Access, Image};
pub use locate::{Contents, Disk, Place, Selector};
pub use open::{Volume, claim, open};
