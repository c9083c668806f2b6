//! The structures on disk, and the arithmetic on them. There is no I/O here.

pub mod checksum;
pub mod extent;
pub mod inode;
pub mod key;
pub mod names;
pub mod node;
pub mod root;
pub mod superblock;

use std::fmt;

/// A byte address in the volume's logical space, which chunks map to its devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Logical(pub u64);

impl Logical {
    /// The address `len` bytes further. It saturates, and no chunk holds the highest address.
    pub fn plus(self, len: u64) -> Self {
        Self(self.0.saturating_add(len))
    }
}

impl fmt::Display for Logical {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "logical address {}", self.0)
    }
}
