//! Reads tree nodes and file data by logical address. Every read is verified, and goes to the next
//! copy if one is unreadable or wrong.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::chunks::ChunkMap;
use super::disk::Logical;
use super::disk::checksum::Checksum;
use super::disk::key::{Key, item_type, objectid};
use super::disk::node::{self, NodePointer};
use super::disk::root::Root;
use super::disk::superblock::Superblock;
use super::tree::{Flow, Tree};
use crate::codec::{Block, DecodedCache};
use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};

/// The `EXTENT_CSUM` items of the fsync log, by the address of their first sector.
pub type LoggedChecksums = BTreeMap<Logical, Vec<u8>>;

pub struct Store {
    pub device: Arc<dyn Device>,
    pub chunks: ChunkMap,
    pub checksum: Checksum,
    pub sector_size: usize,
    pub node_size: usize,
    pub logged_checksums: LoggedChecksums,
    fsid: [u8; 16],
    root_tree: NodePointer,
    checksum_tree: OnceLock<NodePointer>,
    /// Verified nodes, by their address and generation.
    nodes: DecodedCache,
    has_reported_bad_copy: AtomicBool,
}

pub fn read_device(device: &dyn Device, at: ByteOffset, buf: &mut [u8]) -> Result<()> {
    device.read_at(at, buf).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => Error::damage(
            format_args!("byte {at}"),
            "the image is truncated: it ends before the end of its volume",
        ),
        _ => Error::io(format_args!("cannot read byte {at} of the volume"), error),
    })
}

impl Store {
    /// Reads the chunk tree. The superblock has been validated.
    pub fn open(
        device: Arc<dyn Device>,
        superblock: &Superblock,
        checksum: Checksum,
    ) -> Result<Self> {
        let mut store = Self {
            device,
            chunks: ChunkMap::of_superblock(superblock)?,
            checksum,
            sector_size: superblock.sectorsize.get() as usize,
            node_size: superblock.nodesize.get() as usize,
            logged_checksums: LoggedChecksums::new(),
            fsid: superblock.node_fsid(),
            root_tree: superblock.root_tree(),
            checksum_tree: OnceLock::new(),
            nodes: DecodedCache::without_budget(),
            has_reported_bad_copy: AtomicBool::new(false),
        };
        let mut chunks = ChunkMap::default();
        let keys = Key::all_of(objectid::FIRST_CHUNK_TREE, item_type::CHUNK_ITEM);
        Tree::new(&store, superblock.chunk_tree())
            .for_each(keys, |key, item| chunks.add(key, item, &superblock.dev_item).map(drop))?;
        store.chunks = chunks;
        Ok(store)
    }

    pub fn root_tree(&self) -> Tree<'_> {
        Tree::new(self, self.root_tree)
    }

    /// The root item of the tree or subvolume with this id.
    pub fn root(&self, id: u64) -> Result<Option<Root>> {
        self.root_tree().first(Key::all_of(id, item_type::ROOT_ITEM), Root::parse)
    }

    /// The top node of a tree that must exist.
    pub fn top_node(&self, id: u64) -> Result<NodePointer> {
        let root = self.root(id)?.filter(|root| !root.is_deleted);
        let missing = || Error::damage("the root tree", format_args!("tree {id} is missing"));
        root.map(|root| root.node).ok_or_else(missing)
    }

    pub fn node(&self, pointer: NodePointer) -> Result<Block> {
        self.nodes.get((pointer.at.0, pointer.generation), || {
            let mut block = vec![0; self.node_size];
            self.read_good_copy(pointer.at, &mut block, |block| {
                let checked = match self.checksum.covers_block(block) {
                    true => node::validate(block, pointer, &self.fsid),
                    false => Err("its checksum is wrong"),
                };
                checked.map_err(|what| damaged_node(pointer, what))
            })?;
            Ok(block)
        })
    }

    /// Fills `buf` from the first copy that `verify` accepts, or returns the first copy's error.
    fn read_good_copy(
        &self,
        at: Logical,
        buf: &mut [u8],
        verify: impl Fn(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut first_error = None;
        for offset in self.chunks.find(at, buf.len())?.offsets_of(at) {
            let outcome = read_device(&*self.device, offset, buf).and_then(|()| verify(buf));
            let Err(error) = outcome else {
                first_error.inspect(|error| self.report_bad_copy(error));
                return Ok(());
            };
            first_error.get_or_insert(error);
        }
        first_error.map_or(Ok(()), Err)
    }

    fn report_bad_copy(&self, error: &Error) {
        if !self.has_reported_bad_copy.swap(true, Relaxed) {
            log::warn!(target: "platterfs::volume", "{error}; the second copy is used, and `btrfs scrub` repairs the first");
        }
    }

    /// Reads whole sectors of one data extent, and verifies them if the file has checksums.
    pub fn read_sectors(&self, at: Logical, buf: &mut [u8], has_checksums: bool) -> Result<()> {
        if !has_checksums {
            return self.read_good_copy(at, buf, |_| Ok(()));
        }
        let first_copy = self.chunks.find(at, buf.len())?.offsets_of(at).next();
        let sums = self.data_checksums(at, buf.len() / self.sector_size)?;
        // After a failure, each sector is read again below, which reports the error.
        let was_read = first_copy.is_some_and(|offset| self.device.read_at(offset, buf).is_ok());
        let sectors = buf.chunks_mut(self.sector_size).zip(sums.chunks(self.checksum.size()));
        for (index, (sector, sum)) in sectors.enumerate() {
            if was_read && self.checksum.matches(sector, sum) {
                continue;
            }
            let at = at.plus((index * self.sector_size) as u64);
            self.read_good_copy(at, sector, |sector| match self.checksum.matches(sector, sum) {
                true => Ok(()),
                false => Err(damaged_data(at, "its checksum is wrong")),
            })?;
        }
        Ok(())
    }

    /// The checksums of `count` sectors from `at` on, which one search of the tree finds.
    fn data_checksums(&self, at: Logical, count: usize) -> Result<Vec<u8>> {
        let size = self.checksum.size();
        let sector_size = self.sector_size as u64;
        let mut sums = vec![0; count * size];
        let mut is_found = vec![false; count];
        let mut copy_from = |start: Logical, item: &[u8]| {
            let skipped = usize::try_from(at.0.saturating_sub(start.0) / sector_size);
            let skipped = skipped.unwrap_or(usize::MAX);
            let first = (start.0.saturating_sub(at.0) / sector_size) as usize;
            let taken = (item.len() / size).saturating_sub(skipped).min(count - first);
            if taken > 0 {
                sums[first * size..][..taken * size]
                    .copy_from_slice(&item[skipped * size..][..taken * size]);
                is_found[first..][..taken].fill(true);
            }
        };
        let last = at.plus((count as u64).saturating_sub(1) * sector_size);
        let key = Key::new(objectid::EXTENT_CSUM, item_type::EXTENT_CSUM, at.0);
        self.checksum_tree()?.scan_covering(key..=key.at(last.0), |key, item| {
            copy_from(Logical(key.offset), item);
            Ok(Flow::Continue(()))
        })?;
        // Logged items may overlap, so each one that could reach `at` is examined.
        let longest_item = (self.node_size / size) as u64 * sector_size;
        let earliest = Logical(at.0.saturating_sub(longest_item));
        for (start, item) in self.logged_checksums.range(earliest..=last) {
            copy_from(*start, item);
        }
        match is_found.iter().position(|is_found| !is_found) {
            Some(index) => {
                Err(damaged_data(at.plus(index as u64 * sector_size), "its checksum is missing"))
            }
            None => Ok(sums),
        }
    }

    fn checksum_tree(&self) -> Result<Tree<'_>> {
        let top = match self.checksum_tree.get() {
            Some(top) => *top,
            None => {
                let top = self.top_node(objectid::CSUM_TREE)?;
                *self.checksum_tree.get_or_init(|| top)
            }
        };
        Ok(Tree::new(self, top))
    }
}

pub fn damaged_node(pointer: NodePointer, what: &str) -> Error {
    Error::damage(format_args!("the tree node at {}", pointer.at), what)
}

pub fn damaged_data(at: Logical, what: impl std::fmt::Display) -> Error {
    Error::damage(format_args!("the file data at {at}"), what)
}
