//! An open volume. A node's id is the address of its file entry.

use std::ops::Range;
use std::sync::Arc;

use super::descriptors::{Descriptors, LastAnchor};
use super::directory::Listing;
use super::disk::volume::{FileSet, SpaceBitmap, TAG_FILE_SET, TAG_SPACE_BITMAP};
use super::disk::{Address, parse, text};
use super::node::{Content, Node};
use super::partitions::{self, Map};
use super::space::{Replica, Space, with_fallback};
use crate::cache::Cache;
use crate::device::{ByteOffset, Device};
use crate::error::{Errno, Error, Result};
use crate::formats::memo::Memo;
use crate::fs::{Attr, Fallbacks, Kind, NodeFlags, NodeId, Options};

const CACHE_UNIT: usize = 4096;
/// The highest UDF revision, in binary-coded decimal.
const LAST_REVISION: u16 = 0x260;
/// The owner that Linux shows for a file that has none.
const NOBODY: u32 = 65534;
/// The bound on a symlink's stored components, which may be twice as long as its target.
const MAX_SYMLINK: u64 = 16 << 10;

impl From<Address> for NodeId {
    fn from(address: Address) -> Self {
        Self(u64::from(address.partition) << 32 | u64::from(address.block))
    }
}

impl From<NodeId> for Address {
    fn from(id: NodeId) -> Self {
        Self { partition: (id.0 >> 32) as u16, block: id.0 as u32 }
    }
}

pub struct Volume {
    pub descriptors: Descriptors,
    pub maps: Vec<(u16, Map)>,
    pub space: Space,
    pub root: NodeId,
    pub fallbacks: Fallbacks,
    listings: Memo<Listing, NodeId>,
    contents: Memo<Content, NodeId>,
}

impl Volume {
    pub fn open(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        let descriptors = Descriptors::read(&device)?;
        let revision = descriptors.logical.domain_identifier.udf_revision.get();
        if revision > LAST_REVISION {
            return Err(Error::Unsupported(format!(
                "the volume has UDF revision {}, and platterfs reads up to 2.60: try `7z x`",
                revision_name(revision)
            )));
        }
        let maps = partitions::parse_maps(&descriptors)?;
        let share = options.cache_bytes / 3;
        let cache = Arc::new(Cache::new(device, CACHE_UNIT, 0, share));
        let space = partitions::load(cache, &descriptors, &maps)?;
        let at = descriptors.logical.file_set_descriptor.address();
        let file_set = parse::<FileSet>(&space.descriptor(at, &[TAG_FILE_SET])?, 0);
        let file_set = file_set.ok_or_else(|| Error::damage(at, "the file set is cut short"))?;
        let volume = Self {
            descriptors,
            maps,
            space,
            root: file_set.root_directory_icb.address().into(),
            fallbacks: options.fallbacks.clone(),
            listings: Memo::new(share as usize),
            contents: Memo::new(share as usize),
        };
        match volume.node(volume.root)? {
            (_, Kind::Directory) => Ok(volume),
            _ => Err(Error::damage(at, "the root is not a directory")),
        }
    }

    /// A write-once disc is always marked as open, and its partition reaches past the image.
    pub fn is_write_once(&self) -> bool {
        self.maps.iter().any(|(_, map)| matches!(map, Map::Virtual))
    }

    pub fn is_unclean(&self) -> bool {
        self.descriptors.is_open && !self.is_write_once()
    }

    pub fn size(&self) -> u64 {
        let ends = self.space.partitions.iter().map(|partition| {
            u64::from(partition.physical.start) + u64::from(partition.physical.length)
        });
        if self.is_write_once() || self.descriptors.last_anchor == Some(LastAnchor::Own) {
            return self.space.cache.device().size();
        }
        ends.max().unwrap_or(0) * self.space.block_size
    }

    pub fn node(&self, id: NodeId) -> Result<(Node, Kind)> {
        let node = self.space.node(id.into())?;
        match node.entry.header.kind() {
            Some(kind) => Ok((node, kind)),
            None => Err(Error::damage(node.address, "the file entry is of no known kind")),
        }
    }

    pub fn listing(&self, dir: NodeId) -> Result<Arc<Listing>> {
        self.listings.get_or(dir, || match self.node(dir)? {
            (node, Kind::Directory) => Listing::read(&self.space, dir.into(), &node),
            _ => Err(Errno::NOTDIR.into()),
        })
    }

    pub fn content(&self, file: NodeId) -> Result<Arc<Content>> {
        self.contents.get_or(file, || match self.node(file)? {
            (node, Kind::File) => self.space.content(&node),
            (_, Kind::Directory) => Err(Errno::ISDIR.into()),
            _ => Err(Errno::INVAL.into()),
        })
    }

    pub fn link_target(&self, link: &Node) -> Result<Vec<u8>> {
        with_fallback(|replica| {
            let target = text::link_target(&self.space.read_all(link, MAX_SYMLINK, replica)?);
            let target = target.filter(|target| target.len() < libc::PATH_MAX as usize);
            let unusable = || Error::damage(link.address, "the symlink has no usable target");
            target.map(String::into_bytes).ok_or_else(unusable)
        })
    }

    pub fn attr(&self, id: NodeId) -> Result<Attr> {
        let (node, kind) = self.node(id)?;
        let entry = &node.entry;
        let owner = |stored: u32, given: u32| match stored {
            _ if self.fallbacks.is_owner_given => given,
            u32::MAX => NOBODY,
            _ => stored,
        };
        let rdev = match kind {
            Kind::CharDevice | Kind::BlockDevice => entry.device_number(),
            _ => Some(0),
        };
        Ok(Attr {
            id,
            generation: 0,
            kind,
            permissions: entry.header.mode(),
            // A directory has no entry for `.`, so its stored count lacks one.
            links: u32::from(entry.header.file_link_count.get()).max(1)
                + u32::from(kind == Kind::Directory),
            uid: owner(entry.header.uid.get(), self.fallbacks.uid),
            gid: owner(entry.header.gid.get(), self.fallbacks.gid),
            size: match kind {
                Kind::Symlink => self.link_target(&node)?.len() as u64,
                _ => entry.header.information_length.get(),
            },
            sectors: entry.logical_blocks_recorded.saturating_mul(self.space.block_size) / 512,
            rdev: rdev.ok_or_else(|| Error::damage(node.address, "the device has no number"))?,
            atime: entry.access_time.decode().unwrap_or_default(),
            mtime: entry.modification_time.decode().unwrap_or_default(),
            ctime: entry.attribute_time.decode().unwrap_or_default(),
            birth: entry.creation_time.and_then(|time| time.decode()),
            flags: NodeFlags::empty(),
        })
    }

    /// The free blocks of a volume with one plain partition and a space bitmap. The bitmap has no
    /// checksum, so it counts only if it agrees with the integrity descriptor.
    pub fn visit_free_ranges(&self, visit: &mut dyn FnMut(Range<ByteOffset>)) -> Result<()> {
        let [(number, Map::Plain)] = self.maps[..] else { return Ok(()) };
        let partition = &self.descriptors.partitions[&number];
        if partition.unallocated_space_bitmap.extent_length.get() == 0 {
            return Ok(());
        }
        let block = partition.unallocated_space_bitmap.extent_location.get();
        let address = Address { partition: 0, block };
        let inconsistent = || Error::damage(address, "the space bitmap is inconsistent");
        let header = parse::<SpaceBitmap>(&self.space.descriptor(address, &[TAG_SPACE_BITMAP])?, 0);
        let blocks = u64::from(partition.partition_length.get());
        if header.is_none_or(|header| header.number_of_bits != partition.partition_length)
            || blocks * self.space.block_size > self.space.cache.device().size()
        {
            return Err(inconsistent());
        }
        let mut bitmap = vec![0; blocks.div_ceil(8) as usize];
        let (at, _) = self.space.locate(address, size_of::<SpaceBitmap>() as u64, Replica::Main)?;
        self.space.cache.read_data(at, &mut bitmap)?;
        let is_free = |block: &u64| bitmap[(block / 8) as usize] >> (block % 8) & 1 == 1;
        let counted = (0..blocks).filter(is_free).count() as u32;
        if self.descriptors.free_blocks.first() != Some(&Some(counted)) {
            return Err(inconsistent());
        }
        let start = u64::from(partition.partition_starting_location.get());
        let position = |block: u64| (start + block) * self.space.block_size;
        let mut end = 0;
        while let Some(first) = (end..blocks).find(is_free) {
            end = (first..blocks).find(|block| !is_free(block)).unwrap_or(blocks);
            visit(position(first)..position(end));
        }
        Ok(())
    }
}

/// Such as `2.01`.
pub fn revision_name(revision: u16) -> String {
    format!("{:x}.{:02x}", revision >> 8, revision & 0xff)
}
