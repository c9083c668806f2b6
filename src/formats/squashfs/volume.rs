//! An open SquashFS image.

use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use zerocopy::transmute;

use super::disk::{COMPRESSORS, NO_TABLE, Superblock, XattrTable};
use super::file::Checkpoints;
use super::inode::{Inode, node_id};
use crate::codec::Codec;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::packed::{ReadAhead, Storage};
use crate::fs::{Kind, NodeId, Options};

pub struct Volume {
    pub storage: Storage,
    pub superblock: Superblock,
    pub compressor: &'static str,
    pub codec: Codec,
    pub block_size: u64,
    pub root: NodeId,
    pub xattr_table: Option<XattrTable>,
    /// The parent of each directory that was listed or looked up. The image has only the parent's
    /// inode number, and the table that leads from a number to an inode is optional.
    pub parents: Mutex<FxHashMap<NodeId, NodeId>>,
    pub checkpoints: Checkpoints,
    pub read_ahead: ReadAhead<Inode>,
}

impl Volume {
    pub fn open(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        let storage = Storage::new(device, options.cache_bytes);
        let superblock: Superblock = transmute!(storage.array::<96>(0)?);
        if !superblock.is_version_4() || superblock.version_minor != 0 {
            return Err(Error::Unsupported(
                "only version 4.0 of SquashFS is read: extract the image with `unsquashfs`".into(),
            ));
        }
        let id = superblock.compressor.get();
        let &(compressor, codec) = COMPRESSORS.get(usize::from(id).wrapping_sub(1)).ok_or_else(|| {
            Error::Unsupported(format!(
                "the SquashFS compressor with id {id} is unknown: extract the image with its maker's tools"
            ))
        })?;
        let block_log = superblock.block_log.get();
        if !(12..=20).contains(&block_log) || superblock.block_size != 1 << block_log {
            let what =
                "block_size is not the power of two from 4 KiB to 1 MiB that block_log gives";
            return Err(Error::damage("the superblock", what));
        }
        // The tables lie at the end, so nothing of a truncated image can be read.
        if let Some(notice) = storage.truncation_notice(superblock.bytes_used.get()) {
            return Err(Error::damage("the volume", notice));
        }
        let xattr_table = match superblock.xattr_table.get() {
            NO_TABLE => None,
            at => Some(transmute!(storage.array::<16>(at)?)),
        };
        let reference = superblock.root_inode.get();
        let root = node_id(reference >> 16, reference as u16)?;
        let volume = Self {
            storage,
            superblock,
            compressor,
            codec,
            block_size: 1 << block_log,
            root,
            xattr_table,
            parents: Mutex::new([(root, root)].into_iter().collect()),
            checkpoints: Checkpoints::new(),
            read_ahead: ReadAhead::new(),
        };
        if volume.inode(root)?.attr.kind != Kind::Directory {
            return Err(Error::damage("the superblock", "root_inode is not a directory"));
        }
        Ok(volume)
    }
}
