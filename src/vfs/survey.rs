//! What a format says about a whole volume.

use super::{Format, NodeId};
use crate::allocator::Run;

/// What a format can hold, so that no caller needs to know which one it is.
#[derive(Clone, Copy, Debug)]
pub struct Traits {
    pub root: NodeId,
    /// Several spellings name one entry.
    pub ignores_case: bool,
    /// Owners, modes, links, special files, flags, attributes and ACLs are stored.
    pub posix: bool,
    pub cluster_size: u32,
    pub max_file_size: u64,
    /// The step in which access times are stored, in seconds; 0 if it is less than one.
    pub atime_step: i64,
}

#[derive(Clone, Debug, Default)]
pub struct Health {
    /// Not cleanly unmounted, or marked for checking. Check it before writing.
    pub unclean: bool,
    /// There is work for [`super::FileSystem::recover`].
    pub needs_recovery: bool,
    /// Why it can be read but not written: a feature, a truncated image, a lost boot sector.
    pub read_only: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    InUse,
    Clean,
    NeedsCheck,
}

/// Counts of clusters and nodes, as `statfs` reports them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub clusters: u64,
    pub free: u64,
    /// Free and not reserved.
    pub available: u64,
    pub nodes: u64,
    pub free_nodes: u64,
    /// The longest name, in bytes.
    pub name_max: u32,
}

#[derive(Clone, Debug)]
pub struct Description {
    pub format: Format,
    /// As text that is not yet escaped. Empty if there is none.
    pub label: Vec<u8>,
    /// The serial number or UUID, as `blkid` prints it. Empty if there is none.
    pub serial: String,
    /// In bytes.
    pub size: u64,
    /// Named by their JSON keys, such as `sector_size`.
    pub geometry: Vec<(&'static str, u64)>,
    pub features: Vec<String>,
}

/// Clusters of one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub run: Run,
    /// Pointers to the node's data, as opposed to the data.
    pub is_index: bool,
}

#[derive(Clone, Debug)]
pub struct Terrain {
    pub all: Run,
    /// In order, and joined where they touch.
    pub fixed: Vec<Run>,
}

/// What a format's `probe` found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Match {
    /// The boot sector or superblock is bad, but a backup is good.
    Backup,
    Primary,
}
