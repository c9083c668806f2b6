//! Making a volume.

use std::sync::Arc;

use super::{Clock, Format, Options, Stores};
use crate::device::{ByteOffset, Device};
use crate::error::Result;

pub trait Maker: Sync {
    /// The names that `mkfs --type` takes for this family.
    fn types(&self) -> &'static [MkfsType];

    /// The capabilities of a new volume.
    fn stores(&self) -> Stores;

    /// A size in bytes at which the recipe's content fits.
    fn size_for(&self, recipe: &Recipe) -> Result<u64>;

    /// Fails as [`Maker::mkfs`] would on a device of `size` bytes, without needing one.
    fn validate(&self, recipe: &Recipe, size: u64) -> Result<()>;

    /// Makes a volume that fills the device, whatever it held before.
    fn mkfs(&self, device: Arc<dyn Device>, recipe: &Recipe) -> Result<()>;

    /// The byte that an MBR usually has for a partition of this format.
    fn partition_type(&self, _format: Format) -> u8 {
        LINUX_PARTITION
    }

    /// Changes a volume that is safe to write, and that no driver has changes for. Returns what the
    /// user should be told.
    fn relabel(
        &self,
        device: Arc<dyn Device>,
        options: &Options,
        change: Relabel<'_>,
    ) -> Result<Option<&'static str>>;
}

const LINUX_PARTITION: u8 = 0x83;

/// A new label, a new UUID, or both. Each is as a [`Recipe`] takes it.
#[derive(Clone, Copy, Debug)]
pub struct Relabel<'a> {
    pub label: Option<&'a str>,
    pub uuid: Option<&'a str>,
}

/// A name that users give for what is to be made.
#[derive(Debug)]
pub struct MkfsType {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    /// The first that suits the size is used.
    pub formats: &'static [Format],
}

impl MkfsType {
    /// A type that stands for one format, and has its name.
    pub const fn only(format: &'static Format) -> Self {
        Self { name: format.0, aliases: &[], formats: std::slice::from_ref(format) }
    }
}

/// The description of a volume for `mkfs` to make. The volume fills its device.
#[derive(Clone, Debug)]
pub struct Recipe {
    pub format: Format,
    pub label: String,
    /// In bytes. `None` picks one to suit the size.
    pub cluster_size: Option<u64>,
    /// The disk's sector size in bytes, if known. A volume's sectors or blocks are no smaller.
    pub sector_size: Option<u64>,
    /// The UUID or serial number, as `blkid` prints it. `None` takes one from the seed.
    pub uuid: Option<String>,
    /// At least this many. A format without inodes refuses it.
    pub inodes: Option<u64>,
    /// A list of features to turn on, or with `^` off. A format without features refuses it.
    pub features: Option<String>,
    /// The source of the serial number, UUID and hash seed.
    pub seed: [u8; 16],
    pub clock: Clock,
    /// The root directory's uid and gid.
    pub owner: (u32, u32),
    /// Where the volume starts on its disk, which a FAT boot sector records.
    pub start: ByteOffset,
    /// The content to be stored, which decides the number of inodes and root directory entries.
    pub content: Content,
}

impl Recipe {
    pub fn new(format: Format) -> Self {
        Self {
            format,
            label: String::new(),
            cluster_size: None,
            sector_size: None,
            uuid: None,
            inodes: None,
            features: None,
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
