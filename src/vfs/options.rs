//! How to open a volume, and how to make one.

use std::fmt;

use rustix::time::{ClockId, clock_gettime};

use super::Timestamp;
use crate::allocator::Policy;
use crate::device::ByteOffset;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Fat12,
    Fat16,
    Fat32,
    Ext2,
    Ext3,
    Ext4,
}

impl Format {
    pub fn is_fat(self) -> bool {
        matches!(self, Self::Fat12 | Self::Fat16 | Self::Fat32)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["fat12", "fat16", "fat32", "ext2", "ext3", "ext4"][*self as usize])
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub enum Clock {
    /// The last tick, as the kernel puts it on the writes that it caches. Times from a finer clock
    /// would make those seem older than what came before them.
    #[default]
    System,
    /// For images that must come out the same every time.
    Fixed(Timestamp),
}

impl Clock {
    pub fn now(self) -> Timestamp {
        match self {
            Self::System => {
                let now = clock_gettime(ClockId::RealtimeCoarse);
                Timestamp { secs: now.tv_sec, nanos: now.tv_nsec as u32 }
            }
            Self::Fixed(time) => time,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Atime {
    #[default]
    Never,
    Relative,
    Always,
}

#[derive(Clone, Debug)]
pub struct Options {
    /// If false, the device is never written.
    pub writable: bool,
    /// Every change is on disk before its call returns.
    pub sync: bool,
    pub atime: Atime,
    pub cache_bytes: u64,
    pub policy: Policy,
    pub clock: Clock,
    /// ext: any file may use the reserved blocks, not only those of root and the reserve's owner.
    pub use_reserve: bool,
    pub fat: FatOptions,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            writable: false,
            sync: false,
            atime: Atime::default(),
            cache_bytes: 64 << 20,
            policy: Policy::default(),
            clock: Clock::default(),
            use_reserve: false,
            fat: FatOptions::default(),
        }
    }
}

/// What FAT does not store, and so must be told.
#[derive(Clone, Debug)]
pub struct FatOptions {
    pub uid: u32,
    pub gid: u32,
    pub file_mask: u16,
    pub dir_mask: u16,
    pub codepage: u16,
    /// How many minutes the volume's times are ahead of UTC. `None` is the local time zone.
    pub time_offset: Option<i32>,
}

impl Default for FatOptions {
    fn default() -> Self {
        let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
        Self { uid, gid, file_mask: 0o022, dir_mask: 0o022, codepage: 437, time_offset: None }
    }
}

/// What `mkfs` is to make. It fills its device.
#[derive(Clone, Debug)]
pub struct Recipe {
    pub format: Format,
    pub label: String,
    /// In bytes. `None` picks one to suit the size.
    pub cluster_size: Option<u64>,
    /// The source of the serial number, UUID and hash seed.
    pub seed: [u8; 16],
    pub clock: Clock,
    /// The root directory's uid and gid.
    pub owner: (u32, u32),
    /// Where the volume starts on its disk, which a FAT boot sector records.
    pub start: ByteOffset,
    /// What the volume must have room for, apart from space: inodes, root directory entries.
    pub content: Content,
}

impl Recipe {
    pub fn new(format: Format) -> Self {
        Self {
            format,
            label: String::new(),
            cluster_size: None,
            seed: *b"platterfs volume",
            clock: Clock::default(),
            owner: (0, 0),
            start: 0,
            content: Content::default(),
        }
    }
}

/// The measure of a tree that is to go into a new volume.
#[derive(Clone, Debug, Default)]
pub struct Content {
    /// For each node that is not a directory: its size, and how many bytes of that are not holes.
    pub files: Vec<(u64, u64)>,
    /// For each directory, the root first: the lengths of its names, in bytes.
    pub directories: Vec<Vec<usize>>,
    /// How many nodes have extended attributes.
    pub with_xattrs: u64,
    /// The most bytes that must share one cluster: a symlink's target, or a node's attributes.
    pub largest_indivisible: u64,
}
