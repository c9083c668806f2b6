//! A file entry, its list of extents, and the reading of its content.

use rustc_hash::FxHashSet;
use zerocopy::little_endian::{U16, U32};

use super::disk::file::{
    Allocation, FileEntry, TAG_ALLOCATION_EXTENT, TAG_EXTENDED_FILE_ENTRY, TAG_FILE_ENTRY,
    TAG_INDIRECT_ENTRY,
};
use super::disk::{Address, LongAd, parse};
use super::space::{Replica, Space};
use crate::error::{Errno, Error, Result};
use crate::formats::memo::Weigh;
use crate::fs::{FileOffset, Seek};

/// The ICB strategy of write-once media: the block after an entry may lead to a newer one.
const STRATEGY_CHAINED: u16 = 4096;
const MAX_INDIRECT_ENTRIES: usize = 1024;
/// The bound on a file's list of extents, which then takes 64 MiB.
const MAX_EXTENTS: usize = 2 << 20;
/// The values of the two high bits of an extent's length, 4/14.14.1.1. The other two are holes.
const EXTENT_RECORDED: u32 = 0;
const EXTENT_CONTINUATION: u32 = 3;

pub struct Node {
    /// The block of the prevailing file entry.
    pub address: Address,
    pub entry: FileEntry,
}

#[derive(Clone, Copy)]
pub struct Extent {
    /// The extent's bytes in the file.
    pub start: u64,
    pub end: u64,
    /// `None` for a hole.
    pub address: Option<Address>,
}

#[derive(Clone)]
pub struct Content {
    address: Address,
    pub size: u64,
    /// They cover the file without gaps, unless its data is embedded.
    pub extents: Vec<Extent>,
    embedded: Option<Vec<u8>>,
}

impl Weigh for Content {
    fn weight(&self) -> usize {
        self.extents.capacity() * size_of::<Extent>() + self.embedded.as_ref().map_or(0, Vec::len)
    }
}

/// Decodes an allocation descriptor into its extent's type, its length in the file, and its start.
/// `None` if it is compressed, as only an `ext_ad` can be, 4/14.14.3.
fn decode(form: Allocation, bytes: &[u8], own_partition: u16) -> Option<(u32, u32, Address)> {
    let word = |at| parse::<U32>(bytes, at).map(U32::get);
    let half_word = |at| parse::<U16>(bytes, at).map(U16::get);
    let extent_type = word(0)? >> 30;
    let length = word(0)? & 0x3fff_ffff;
    let (length, block, partition) = match form {
        Allocation::Long => (length, word(4)?, half_word(8)?),
        Allocation::Extended if extent_type == EXTENT_RECORDED => {
            let information_length = word(8)?;
            let is_plain = word(4)? == information_length && information_length <= length;
            (is_plain.then_some(information_length)?, word(12)?, half_word(16)?)
        }
        Allocation::Extended => (length, word(12)?, half_word(16)?),
        Allocation::Short | Allocation::Embedded => (length, word(4)?, own_partition),
    };
    Some((extent_type, length, Address { partition, block }))
}

impl Space {
    pub fn node(&self, mut address: Address) -> Result<Node> {
        for _ in 0..MAX_INDIRECT_ENTRIES {
            let block = self.descriptor(address, &[TAG_FILE_ENTRY, TAG_EXTENDED_FILE_ENTRY])?;
            let entry = FileEntry::parse(&block)
                .filter(|entry| i64::try_from(entry.header.information_length.get()).is_ok())
                .ok_or_else(|| Error::damage(address, "the file entry's lengths are impossible"))?;
            let is_chained = entry.header.strategy_type.get() == STRATEGY_CHAINED;
            match if is_chained { self.newer_entry(address)? } else { None } {
                Some(newer) => address = newer,
                None => return Ok(Node { address, entry }),
            }
        }
        Err(Error::damage(address, "the file's indirect entries form a loop"))
    }

    /// The target of the Indirect Entry, 4/14.7, that follows a file entry, if it has been written.
    fn newer_entry(&self, entry: Address) -> Result<Option<Address>> {
        let next = Address { block: entry.block.saturating_add(1), ..entry };
        match self.descriptor(next, &[TAG_INDIRECT_ENTRY]) {
            Ok(block) => Ok(parse::<LongAd>(&block, 36)
                .filter(|indirect_icb| indirect_icb.extent_length.get() != 0)
                .map(|indirect_icb| indirect_icb.address())),
            Err(error) if error.is_damage() => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn content(&self, node: &Node) -> Result<Content> {
        let damaged = |what: &str| Error::damage(node.address, what);
        let size = node.entry.header.information_length.get();
        let mut content =
            Content { address: node.address, size, extents: Vec::new(), embedded: None };
        let mut descriptors = node.entry.allocation_descriptors.clone();
        let form = node.entry.header.allocation();
        let form =
            form.ok_or_else(|| damaged("the kind of its allocation descriptors is unknown"))?;
        let width = match form {
            Allocation::Short => 8,
            Allocation::Long => 16,
            Allocation::Extended => 20,
            Allocation::Embedded if size > descriptors.len() as u64 => {
                return Err(damaged("the file is longer than its embedded data"));
            }
            Allocation::Embedded => return Ok(Content { embedded: Some(descriptors), ..content }),
        };
        let mut visited = FxHashSet::default();
        let mut at = 0;
        let mut start = 0;
        while start < size {
            let Some(bytes) = descriptors.get(at..at + width) else { break };
            let (extent_type, length, address) = decode(form, bytes, node.address.partition)
                .ok_or_else(|| Error::Unsupported("the file has a compressed UDF extent".into()))?;
            at += width;
            if length == 0 {
                break;
            } else if content.extents.len() + visited.len() >= MAX_EXTENTS {
                return Err(damaged("the file has too many extents"));
            } else if extent_type != EXTENT_CONTINUATION {
                let end = size.min(start + u64::from(length));
                let address = (extent_type == EXTENT_RECORDED).then_some(address);
                content.extents.push(Extent { start, end, address });
                start = end;
            } else if visited.insert(address) {
                descriptors = self.further_descriptors(address)?;
                at = 0;
            } else {
                return Err(damaged("the file's allocation extents form a loop"));
            }
        }
        Ok(content)
    }

    /// The allocation descriptors in an Allocation Extent Descriptor, 4/14.5.
    fn further_descriptors(&self, address: Address) -> Result<Vec<u8>> {
        let block = self.descriptor(address, &[TAG_ALLOCATION_EXTENT])?;
        let found = parse::<U32>(&block, 20).and_then(|len| block[24..].get(..len.get() as usize));
        let too_long = || Error::damage(address, "the allocation extent is longer than its block");
        found.map(<[u8]>::to_vec).ok_or_else(too_long)
    }

    pub fn read(
        &self,
        content: &Content,
        offset: FileOffset,
        buf: &mut [u8],
        replica: Replica,
    ) -> Result<usize> {
        let total = content.size.saturating_sub(offset.0).min(buf.len() as u64) as usize;
        if let Some(embedded) = content.embedded.as_ref().filter(|_| total > 0) {
            buf[..total].copy_from_slice(&embedded[offset.0 as usize..][..total]);
            return Ok(total);
        }
        let mut done = 0;
        while done < total {
            let position = offset.0 + done as u64;
            let extent =
                content.extents_from(position).first().ok_or_else(|| content.too_short())?;
            let mut len = (extent.end - position).min((total - done) as u64);
            if let Some(address) = extent.address {
                let (at, contiguous) = self.locate(address, position - extent.start, replica)?;
                len = len.min(contiguous);
                self.cache.read_data(at, &mut buf[done..][..len as usize])?;
            } else {
                buf[done..][..len as usize].fill(0);
            }
            done += len as usize;
        }
        Ok(total)
    }

    /// The whole content of a directory, a symlink or a table, which has at most `limit` bytes.
    pub fn read_all(&self, node: &Node, limit: u64, replica: Replica) -> Result<Vec<u8>> {
        let content = self.content(node)?;
        if content.size > limit.min(self.cache.device().size()) {
            return Err(Error::damage(node.address, "the file is too large for its kind"));
        }
        let mut bytes = vec![0; content.size as usize];
        self.read(&content, FileOffset::START, &mut bytes, replica).map(|_| bytes)
    }
}

impl Content {
    fn extents_from(&self, position: u64) -> &[Extent] {
        &self.extents[self.extents.partition_point(|extent| extent.end <= position)..]
    }

    fn too_short(&self) -> Error {
        Error::damage(self.address, "the file is longer than its extents")
    }

    pub fn seek(&self, from: FileOffset, target: Seek) -> Result<FileOffset> {
        let is_wanted = |extent: &&Extent| extent.address.is_some() == (target == Seek::Data);
        // Bytes that no extent covers count as data, so that a copy reads them and meets the error.
        let covered = self.extents.last().map_or(0, |last| last.end);
        let found = match (self.extents_from(from.0).iter().find(is_wanted), target) {
            (Some(extent), _) => Some(extent.start),
            (None, Seek::Hole) => Some(self.size),
            (None, Seek::Data) => Some(covered).filter(|covered| *covered < self.size),
        };
        let found = found.filter(|_| from.0 < self.size).ok_or(Errno::NXIO)?;
        Ok(from.max(FileOffset(found)))
    }
}
