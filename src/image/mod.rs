//! From a path to a volume: the host file and its locks, then its containers, the partition and the format.

mod foreign;
mod host;
mod locate;
mod mirror;
mod open;
mod related;
mod settings;
mod survey;

pub use host::{Access, Image};
pub use locate::{Contents, Disk, Place, Selector};
pub use open::{Claim, Volume, claim, claim_all, open, open_device};
pub use settings::{Remedy, Settings};
