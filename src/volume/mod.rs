//! From a path to a volume: opening the image, finding the partition, recognising the format and
//! taking the lock. Also the work that needs no mount: paths, tree copies and defragmenting.

mod foreign;
pub mod format;
mod holder;
mod image;
mod locate;
mod open;
pub mod partition;

pub use image::{Access, Image};
pub use locate::{Contents, Disk, Place, Selector};
pub use open::{Claim, Volume, claim, open};
