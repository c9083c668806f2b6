//! Layers: containers, archives, partition tables and volume managers.
//!
//! A layer turns one or more devices into more devices, its children. Layers know nothing of each
//! other or of file systems: the image tree stacks them, to any depth.

mod android_super;
mod archive;
pub mod container;
mod context;
mod fields;
pub mod luks;
mod lvm;
pub mod partition;
mod raid;

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

pub use context::{Context, Host, Meter, Occupancy, RelatedFiles};

use crate::device::{ByteOffset, Device, ExtentMap, Segment};
use crate::error::{Error, Result};
use partition::{Partition, Table};

/// The layers that are not containers. Within a class, the first that matches gets the region.
static LAYERS: &[&dyn Layer] = &[
    &partition::PartitionTable,
    &raid::Raid,
    &lvm::Lvm,
    &luks::Luks,
    &android_super::AndroidSuper,
];

/// Every layer, in the order of probing.
pub fn all() -> impl Iterator<Item = &'static dyn Layer> {
    let containers = container::CONTAINERS.iter().map(|row| row as &dyn Layer);
    let archives = [&archive::ZIP, &archive::TAR].map(|row| row as &dyn Layer);
    // An archive comes first, because it may end with a member that has a VHD footer.
    archives.into_iter().chain(containers).chain(LAYERS.iter().copied())
}

pub trait Layer: Sync {
    /// The word for scripts and for `--as`, such as `qcow2`. The signature table uses the same.
    fn name(&self) -> &'static str;

    /// The name in a message, such as `a VMDK file`.
    fn what(&self) -> &'static str;

    fn class(&self) -> Class;

    /// Whether the device has this layer's signature. A failed read is an error, not a mismatch.
    fn probe(&self, device: &dyn Device) -> io::Result<Option<Probe>>;

    /// Whether opening takes a passphrase, and so waits until the layer is chosen.
    fn needs_key(&self) -> bool {
        false
    }

    /// Reads the layer's metadata, and writes nothing. `members` has one device, unless the probe
    /// named a group. Returns `None` if the signature turns out to be a leftover.
    fn open(
        &self,
        members: &[Arc<dyn Device>],
        context: &mut Context<'_>,
    ) -> Result<Option<Opened>>;
}

/// Where a layer is looked for, and what its children are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// A compressed file, such as xz. Its child is a file, in which seeking is expensive.
    Compression,
    /// Its children are files, which may name each other but no file of the host.
    Archive,
    /// A file that holds a guest's disk, such as qcow2. The guest's bytes name no other file.
    VirtualDisk,
    PartitionTable,
    /// It maps parts of disks to new disks, as a volume manager or disk encryption does.
    Mapper,
}

impl Class {
    /// Whether this is a format of files, as opposed to one of disks.
    pub fn is_file_format(self) -> bool {
        matches!(self, Self::Compression | Self::Archive | Self::VirtualDisk)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Probe {
    /// Regions of the same group are opened together.
    pub group: Option<Group>,
    /// A hash of the header. A layer that needs a key stays open for as long as this is the same.
    pub fingerprint: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Group {
    /// The name is unique, such as a volume group's UUID.
    Named(String),
    /// The region does not record its group, but the other members record the region.
    Any,
}

/// An open layer.
#[derive(Default)]
pub struct Opened {
    pub children: Vec<Child>,
    /// A few words each, for `info`.
    pub details: Vec<String>,
    /// Anything that the user should be told.
    pub notices: Vec<String>,
    /// The places in which old data of a child survives being overwritten, such as `its snapshots`.
    pub remnants: Vec<&'static str>,
    pub table: Option<Table>,
    /// The containers of the backing files, nearest first.
    pub backing: Vec<ContainerInfo>,
    /// The other files that the layer reads.
    pub related: Vec<PathBuf>,
    /// In an archive, how one member finds another.
    pub members: Option<Arc<dyn RelatedFiles>>,
}

/// One device that a layer yields.
pub struct Child {
    /// The child's part of a path, such as `2` or `vg/root`. Empty for a container's only child.
    pub name: String,
    /// The size that the layer states. The device of a truncated image is shorter.
    pub size: u64,
    /// The error says why this child cannot be read, although its siblings can.
    pub device: Result<Arc<dyn Device>>,
    pub mapping: Mapping,
    /// Why the child cannot be written.
    pub read_only: Option<String>,
    /// The size of its sectors, if the layer records it.
    pub sector_size: Option<u64>,
    pub partition: Option<Partition>,
    /// Reading is expensive, so its content is not examined until it is chosen.
    pub is_lazy: bool,
}

impl Child {
    pub fn new(name: impl Into<String>, device: Arc<dyn Device>, mapping: Mapping) -> Self {
        Self { size: device.size(), ..Self::with_device(name.into(), Ok(device), mapping) }
    }

    /// A child that is pieced together from ranges of the layer's members.
    fn of_segments(name: String, members: &[Arc<dyn Device>], segments: Vec<Segment>) -> Self {
        let stored = segments.iter().flat_map(Segment::stored);
        let extents = stored.map(|(member, range)| Extent { member, range }).collect();
        Self::new(name, Arc::new(ExtentMap::new(members, segments)), Mapping::Extents(extents))
    }

    /// A child that is listed, but refused with `error` when it is chosen.
    pub fn refused(name: impl Into<String>, size: u64, error: Error) -> Self {
        Self { size, ..Self::with_device(name.into(), Err(error), Mapping::Extents(Vec::new())) }
    }

    fn with_device(name: String, device: Result<Arc<dyn Device>>, mapping: Mapping) -> Self {
        Self {
            name,
            size: 0,
            device,
            mapping,
            read_only: None,
            sector_size: None,
            partition: None,
            is_lazy: false,
        }
    }
}

/// Where a child's bytes are stored. Locks and write grants are derived from it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mapping {
    /// The child is the first member's own bytes, from this offset on.
    Window(ByteOffset),
    /// Byte for byte from this offset of the first member, but transformed, as by a cipher.
    Transformed(ByteOffset),
    /// Somewhere within these ranges of the members.
    Extents(Vec<Extent>),
    /// Anywhere in the members.
    Opaque,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    /// An index into the `members` that were given to [`Layer::open`].
    pub member: usize,
    pub range: Range<ByteOffset>,
}

/// One container of an image or of a backing file, as `info` lists it.
#[derive(Clone, Debug)]
pub struct ContainerInfo {
    pub name: &'static str,
    /// The size of the disk inside.
    pub size: u64,
    pub details: Vec<String>,
    /// The backing file that it is in. `None` for the image's own file.
    pub file: Option<PathBuf>,
}
