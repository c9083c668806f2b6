//! The volume's partitions, which turn logical blocks into positions on the device.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::disk::{Address, identify};
use crate::cache::Cache;
use crate::device::ByteOffset;
use crate::error::{Error, Result};

/// A partition as it lies on the device, in sectors.
#[derive(Clone, Default)]
pub struct Physical {
    pub start: u32,
    pub length: u32,
    /// The blocks in a packet of a sparable partition, and otherwise 0.
    pub packet_length: u32,
    /// Maps the first block of each defective packet to the sector that replaces it.
    pub spared: BTreeMap<u32, u32>,
}

impl Physical {
    /// The sector that holds a block, and how many blocks are contiguous from it.
    fn locate(&self, block: u32) -> Option<(u64, u32)> {
        let left = self.length.checked_sub(block).filter(|left| *left > 0)?;
        if let Some((first, spare)) = self.spared.range(..=block).next_back()
            && block - first < self.packet_length
        {
            let within = block - first;
            return Some((u64::from(*spare) + u64::from(within), self.packet_length - within));
        }
        let next_spared = self.spared.range(block + 1..).next();
        let count = next_spared.map_or(left, |(next, _)| left.min(next - block));
        Some((u64::from(self.start) + u64::from(block), count))
    }
}

/// Blocks of a metadata partition that are contiguous in the physical partition.
#[derive(Clone, Copy)]
pub struct MetadataRun {
    pub first: u64,
    pub count: u32,
    pub physical: u32,
}

/// The translation of a partition's blocks to those of the physical partition beneath it.
#[derive(Clone)]
pub enum Translation {
    Identity,
    /// The virtual allocation table of a write-once disc, UDF 2.2.11.
    Virtual(Vec<u32>),
    /// The sorted runs of the metadata file and of its mirror, UDF 2.2.13.
    Metadata([Vec<MetadataRun>; 2]),
}

#[derive(Clone)]
pub struct Partition {
    pub physical: Physical,
    pub translation: Translation,
}

/// Which of a metadata partition's two files to read. Other partitions have only one.
#[derive(Clone, Copy)]
pub enum Replica {
    Main,
    Mirror,
}

/// Runs `read` on the main copy of the metadata, and on the mirror if that is damaged.
pub fn with_fallback<T>(mut read: impl FnMut(Replica) -> Result<T>) -> Result<T> {
    match read(Replica::Main) {
        Err(error) if error.is_damage() => read(Replica::Mirror).map_err(|_| error),
        main => main,
    }
}

impl Partition {
    fn locate(&self, block: u32, replica: Replica) -> Option<(u64, u32)> {
        let (block, most) = match &self.translation {
            Translation::Identity => (block, u32::MAX),
            Translation::Virtual(table) => (*table.get(block as usize)?, 1),
            Translation::Metadata(files) => {
                let runs = &files[replica as usize];
                let run = runs[..runs.partition_point(|run| run.first <= block.into())].last()?;
                let within = (u64::from(block) - run.first) as u32;
                let left = run.count.checked_sub(within).filter(|left| *left > 0)?;
                (run.physical.checked_add(within)?, left)
            }
        };
        self.physical.locate(block).map(|(sector, count)| (sector, count.min(most)))
    }
}

pub struct Space {
    pub cache: Arc<Cache>,
    pub block_size: u64,
    /// The index is the partition reference number.
    pub partitions: Vec<Partition>,
    /// Whether descriptors were written after the virtual allocation table that is in use.
    pub has_later_writes: bool,
}

impl Space {
    /// The position of the byte `offset` after `start`, and how many bytes are contiguous from it.
    pub fn locate(
        &self,
        start: Address,
        offset: u64,
        replica: Replica,
    ) -> Result<(ByteOffset, u64)> {
        let block = u32::try_from(u64::from(start.block) + offset / self.block_size).ok();
        let partition = self.partitions.get(usize::from(start.partition));
        let found = partition.zip(block).and_then(|(it, block)| it.locate(block, replica));
        let (sector, count) =
            found.ok_or_else(|| Error::damage(start, "an extent lies outside its partition"))?;
        let within = offset % self.block_size;
        Ok((sector * self.block_size + within, u64::from(count) * self.block_size - within))
    }

    /// The block of a descriptor that has one of `tags`.
    pub fn descriptor(&self, address: Address, tags: &[u16]) -> Result<Vec<u8>> {
        with_fallback(|replica| {
            let mut block = vec![0; self.block_size as usize];
            self.cache.read(self.locate(address, 0, replica)?.0, &mut block)?;
            match identify(&block, address.block) {
                Some(tag) if tags.contains(&tag) => Ok(block),
                Some(_) => Err(Error::damage(address, "it holds another kind of descriptor")),
                None => Err(Error::damage(address, "the descriptor's tag or checksum is wrong")),
            }
        })
    }
}
