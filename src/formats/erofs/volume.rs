//! An open EROFS image.

use std::sync::Arc;

use zerocopy::transmute;

use super::directory::Successors;
use super::disk::{Compat, Incompat, MAGIC, SUPERBLOCK_AT, Superblock};
use super::inode::Inode;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::packed::{ReadAhead, Storage};
use crate::fs::{Kind, NodeId, Options};

pub struct Volume {
    pub storage: Storage,
    pub superblock: Superblock,
    pub compat: Compat,
    pub incompat: Incompat,
    pub block_size: u64,
    pub blocks: u64,
    pub root: NodeId,
    pub successors: Successors,
    pub read_ahead: ReadAhead<Inode>,
}

/// The checksum covers the rest of the superblock's block, or a whole block if that is small.
fn verify_checksum(storage: &Storage, block_size: u64, stored: u32) -> Result<()> {
    let len = if block_size > SUPERBLOCK_AT { block_size - SUPERBLOCK_AT } else { block_size };
    let mut bytes = vec![0; len as usize];
    storage.read(SUPERBLOCK_AT, &mut bytes)?;
    bytes[4..8].fill(0);
    // Builds for fuzzing accept any checksum, so that damage reaches the parsers.
    if !crc32c::crc32c(&bytes) != stored && !cfg!(fuzzing) {
        return Err(Error::damage("the superblock", "it fails its checksum"));
    }
    Ok(())
}

fn unsupported(feature: &str) -> Error {
    Error::Unsupported(format!("{feature} is not supported: mount the image with `erofsfuse`"))
}

impl Volume {
    pub fn open(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        let storage = Storage::new(device, options.cache_bytes);
        let superblock: Superblock = transmute!(storage.array::<136>(SUPERBLOCK_AT)?);
        if superblock.magic != MAGIC || !(9..=16).contains(&superblock.blkszbits) {
            return Err(Error::damage(
                "the superblock",
                "its magic number or blkszbits is invalid",
            ));
        }
        let block_size = 1 << superblock.blkszbits;
        let compat = Compat::from_bits_truncate(superblock.feature_compat.get());
        if compat.contains(Compat::SB_CSUM) {
            verify_checksum(&storage, block_size, superblock.checksum.get())?;
        }
        let bits = superblock.feature_incompat.get();
        let incompat = Incompat::from_bits(bits).ok_or_else(|| {
            let unknown = bits & !Incompat::all().bits();
            unsupported(&format!("the EROFS feature {unknown:#x} in feature_incompat"))
        })?;
        if superblock.dirblkbits != 0 {
            return Err(unsupported("an EROFS directory block size of its own (dirblkbits)"));
        }
        let mut blocks = u64::from(superblock.blocks_lo.get());
        let mut root = u64::from(superblock.rootnid_2b.get());
        if incompat.contains(Incompat::WIDE_ADDRESSES) && superblock.rootnid_8b != 0 {
            blocks |= root << 32;
            root = superblock.rootnid_8b.get();
        }
        let volume = Self {
            storage,
            superblock,
            compat,
            incompat,
            block_size,
            blocks,
            root: NodeId(root),
            successors: Successors::new(),
            read_ahead: ReadAhead::new(),
        };
        if volume.inode(volume.root)?.attr.kind != Kind::Directory {
            return Err(Error::damage("the superblock", "the root inode is not a directory"));
        }
        Ok(volume)
    }

    pub fn byte_of(&self, block: impl Into<u64>) -> u64 {
        block.into().saturating_mul(self.block_size)
    }
}
