//! The traits that a format must provide to the shared driver.
//!
//! [`Variant`] names its types. [`Entries`], [`Lookup`], [`Editing`] and [`Header`] are implemented
//! on its [`Volume`](super::volume::Volume). Methods with a default are needed by one format only.

use std::ops::Range;
use std::sync::Arc;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::chain::{Allocation, Chain};
use super::directory::Directory;
use super::index::{Index, Key};
use super::names::{Found, NewName};
use super::node::{Attributes, EntryTimes, Node};
use super::pool::FreeMap;
use super::table::Packing;
use super::undelete::DeletedEntries;
use super::{FIRST_CLUSTER, Slot};
use crate::allocator::{Cluster, Run};
use crate::device::ByteOffset;
use crate::error::Result;
use crate::fs::{Capabilities, Description, NodeId, State, Timestamp};

pub trait Variant: Sized + Send + Sync {
    type Geometry: Layout;
    type Entry: NodeEntry;
    type FreeMap: FreeMap;
    /// The entries of a name that a lookup has read, apart from its [`Variant::Entry`].
    type StoredName;
    /// A new name, encoded.
    type Spelling;

    /// Whether the clusters of a contiguous file can be left out of the FAT (NoFatChain).
    const HAS_CONTIGUOUS_FILES: bool;
    /// Whether a file can grow without writing zeros (ValidDataLength).
    const HAS_VALID_SIZE: bool;
    /// Whether a directory's entry records its size.
    const HAS_DIRECTORY_SIZES: bool;

    /// The files and subdirectories among the slots of a directory.
    fn nodes(entries: &[RawEntryOf<Self>]) -> impl Iterator<Item = Self::Entry>;

    /// The first slot from `start` on at which a name of `len` slots may begin.
    fn align_name(start: Slot, _len: Slot) -> Slot {
        start
    }
}

/// The places of a volume's FAT and clusters. Sizes are in bytes.
pub trait Layout: Copy + Send + Sync {
    type RawEntry: RawEntry;

    fn cluster_size(&self) -> u64;

    fn clusters(&self) -> Run;

    /// The position of the first cluster.
    fn heap_start(&self) -> ByteOffset;

    fn packing(&self) -> Packing;

    /// The position of one copy of the FAT.
    fn table_bytes(&self, copy: u8) -> Range<ByteOffset>;

    fn offset(&self, cluster: Cluster) -> ByteOffset {
        self.heap_start() + (cluster - FIRST_CLUSTER) * self.cluster_size()
    }

    fn bytes_of(&self, run: Run) -> Range<ByteOffset> {
        self.offset(run.start)..self.offset(run.end())
    }

    /// The end of the last cluster.
    fn end(&self) -> ByteOffset {
        self.offset(self.clusters().end())
    }

    /// The cluster that holds `at`, or the first if `at` lies before it.
    fn cluster_at(&self, at: ByteOffset) -> Cluster {
        FIRST_CLUSTER + at.saturating_sub(self.heap_start()) / self.cluster_size()
    }

    fn clusters_for(&self, bytes: u64) -> u64 {
        bytes.div_ceil(self.cluster_size())
    }

    /// The size of the cache's units.
    fn unit_size(&self) -> u64 {
        self.cluster_size().min(4096)
    }

    /// The end of the cache unit that holds `at`.
    fn unit_end(&self, at: ByteOffset) -> ByteOffset {
        at + (self.unit_size() - at.wrapping_sub(self.heap_start()) % self.unit_size())
    }
}

/// The content of any directory slot.
pub trait RawEntry: FromBytes + IntoBytes + Immutable + Copy + PartialEq {
    /// Whether it marks the end of its directory.
    fn is_end(&self) -> bool;

    /// The slot without the remains of a deleted name. A slot in use stays as it is.
    fn blanked(self, is_past_end: bool) -> Self;
}

pub type RawEntryOf<F> = <<F as Variant>::Geometry as Layout>::RawEntry;
pub type DirectoryOf<F> = Arc<Directory<<F as Variant>::Geometry>>;

/// The entries that describe a file or directory, without its long name.
pub trait NodeEntry: Copy + PartialEq + Send + Sync {
    fn attributes(&self) -> Attributes;

    fn set_attributes(&mut self, attributes: Attributes);

    fn size(&self) -> u64;

    /// The bytes past this size were never written, and read as zeros.
    fn valid_size(&self) -> u64 {
        self.size()
    }

    fn set_valid_size(&mut self, _size: u64) {}

    fn has(&self, attribute: Attributes) -> bool {
        self.attributes().contains(attribute)
    }

    fn set(&mut self, attribute: Attributes, on: bool) {
        let others = self.attributes() - attribute;
        self.set_attributes(if on { others | attribute } else { others });
    }

    fn is_dir(&self) -> bool {
        self.has(Attributes::DIRECTORY)
    }

    /// Boot loaders give the system attribute to files whose place they record, such as
    /// `LDLINUX.SYS`.
    fn is_system_file(&self) -> bool {
        !self.is_dir() && self.has(Attributes::SYSTEM)
    }
}

/// Reading and writing the entry of one node.
pub trait Entries<F: Variant> {
    /// An entry without name or clusters, with all its times set to now.
    fn new_entry(&self, attributes: Attributes) -> F::Entry;

    /// `None` if no node has its entry at `at`.
    fn read_entry(&self, at: ByteOffset) -> Result<Option<F::Entry>>;

    /// Replaces the entry `old`, and returns `new` as it was stored.
    fn write_entry(&self, at: ByteOffset, old: &F::Entry, new: F::Entry) -> Result<F::Entry>;

    /// Fails if the node's entry is too damaged for any change to rely on it.
    fn ensure_trusted(&self, _node: &Node<F>) -> Result<()> {
        Ok(())
    }

    fn allocation(&self, entry: &F::Entry) -> Allocation;

    fn set_allocation(&self, entry: &mut F::Entry, allocation: Allocation);

    fn times(&self, entry: &F::Entry) -> EntryTimes;

    fn set_modified(&self, entry: &mut F::Entry, time: Timestamp);

    fn set_accessed(&self, entry: &mut F::Entry, time: Timestamp);

    fn is_executable(&self, _entry: &F::Entry) -> bool {
        true
    }
}

/// Receives a name, its node, and the slot after it. Returns false to stop the listing.
pub type ListVisitor<'a, F> = &'a mut dyn FnMut(&str, &Node<F>, Slot) -> bool;

/// Reading directories.
pub trait Lookup<F: Variant> {
    /// Fails with ENOTDIR if the node is a file.
    fn directory_of(&self, node: &Node<F>) -> Result<DirectoryOf<F>>;

    fn build_index(&self, directory: &Directory<F::Geometry>) -> Result<Index>;

    fn find(&self, parent: NodeId, name: &[u8]) -> Result<Option<Found<F>>>;

    /// The root is its own parent.
    fn parent_of(&self, dir: NodeId) -> Result<NodeId>;

    fn list_from(
        &self,
        directory: &Directory<F::Geometry>,
        from: Slot,
        visit: ListVisitor<'_, F>,
    ) -> Result<()>;
}

/// Changing directories. A directory is known by its first cluster.
pub trait Editing<F: Variant> {
    /// Encodes a name for `parent`, and counts its slots. In a rename, `old` is the present name.
    fn spell(
        &mut self,
        parent: NodeId,
        name: &[u8],
        old: Option<&Found<F>>,
    ) -> Result<(F::Spelling, Slot)>;

    /// Writes a new name to its slots. Also returns the keys under which it is found.
    fn write_name(&mut self, name: NewName<F>, entry: F::Entry) -> Result<(Found<F>, Vec<Key>)>;

    fn keys_of(&self, name: &Found<F>) -> Result<Vec<Key>>;

    /// The first bytes that delete the slots of a name, starting with the slot at [`Found::at`].
    fn deletion_marks(&self, name: &Found<F>) -> Vec<(Slot, u8)>;

    /// Makes a name lead to the node of `entry`, with one write.
    fn overwrite(&self, name: &Found<F>, entry: F::Entry) -> Result<()>;

    /// Gives the name `target` to the node of `source`, and returns the new place of `entry`.
    fn take_over(
        &mut self,
        _source: &Found<F>,
        target: &Found<F>,
        entry: F::Entry,
    ) -> Result<ByteOffset> {
        self.overwrite(target, entry).map(|()| target.at)
    }

    /// Changes the case of a name if that takes only one sector, and returns whether it did.
    fn respell_in_place(&mut self, old: &Found<F>, name: &[u8]) -> Result<bool>;

    /// Whether the node has further entries after its name, such as a vendor's.
    fn has_extra_entries(&self, _name: &Found<F>) -> bool {
        false
    }

    /// The clusters that those entries own.
    fn extra_allocations(&self, _name: &Found<F>) -> Vec<Allocation> {
        Vec::new()
    }

    /// Gives a new directory its first cluster.
    fn start_directory(&mut self, parent: NodeId, entry: &mut F::Entry) -> Result<()>;

    /// Adds clusters to a directory until it has `slots` slots.
    fn grow(&mut self, dir: NodeId, slots: Slot) -> Result<()>;

    /// Fails unless the directory can be removed.
    fn ensure_empty(&self, directory: &Directory<F::Geometry>) -> Result<()>;

    /// Frees the clusters of a directory that was removed.
    fn free_directory(&mut self, entry: &F::Entry) -> Result<()>;

    /// Remembers that the entry of the directory `dir` is now at `at` in `parent`.
    fn remember_parent(&mut self, dir: Cluster, parent: Cluster, at: ByteOffset);

    /// Updates the `..` entry of a directory.
    fn write_parent(&self, _dir: Cluster, _parent: Cluster) -> Result<()> {
        Ok(())
    }

    /// Updates all that refers to a directory whose clusters have moved away from `old`.
    fn follow_directory(&mut self, dir: &Node<F>, old: Chain) -> Result<()>;
}

/// The volume as a whole.
pub trait Header {
    fn format_capabilities(&self) -> Capabilities;

    fn description(&self) -> Result<Description>;

    /// Sets or clears the dirty flag.
    fn set_state(&mut self, state: State) -> Result<()>;

    /// False if the record of free clusters is missing.
    fn can_count_free(&self) -> bool {
        true
    }

    /// Adds the volume's count of free clusters to the open batch.
    fn write_free_count(&mut self) -> Result<()> {
        Ok(())
    }

    /// The clusters that defragmentation must leave in place, in order.
    fn fixed_clusters(&self) -> Result<Vec<Run>>;
}

pub trait Codec<F: Variant>:
    Entries<F> + Lookup<F> + Editing<F> + DeletedEntries<F> + Header
{
}

impl<F: Variant, T: Entries<F> + Lookup<F> + Editing<F> + DeletedEntries<F> + Header> Codec<F>
    for T
{
}
