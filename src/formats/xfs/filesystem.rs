//! The calls of [`FileSystem`]. A node's id is its inode number.

use std::ops::Range;
use std::sync::Arc;

use uuid::Uuid;

use super::log::LogState;
use super::volume::Volume;
use crate::cache::Cache;
use crate::device::ByteOffset;
use crate::error::{Errno, Result};
use crate::fs::{
    Attr, Capabilities, Cookie, Description, DirEntry, FileOffset, FileSystem, Format, Health,
    NameRules, NodeId, Seek, Stores, Usage,
};

static NAMES: NameRules = NameRules::posix("XFS");
static NAMES_IGNORING_CASE: NameRules = NameRules { ignores_case: true, ..NameRules::posix("XFS") };

impl FileSystem for Volume {
    fn read_cache(&self) -> Option<&Arc<Cache>> {
        Some(&self.cache)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            root: NodeId(self.superblock.sb_rootino.get()),
            stores: Stores::all(),
            names: if self.superblock.ignores_case() { &NAMES_IGNORING_CASE } else { &NAMES },
            cluster_size: self.superblock.sb_blocksize.get(),
            max_file_size: i64::MAX as u64,
            atime_step: 0,
        }
    }

    fn health(&self) -> Health {
        Health {
            unclean: !matches!(self.log, LogState::Clean),
            read_only: Some("platterfs only reads XFS volumes".into()),
            ..Health::default()
        }
    }

    fn notices(&self) -> Vec<String> {
        let missing = self.superblock.size().saturating_sub(self.cache.device().size());
        let truncated = (missing > 0).then(|| {
            format!("the image lacks the last {missing} bytes of its volume: copy it again")
        });
        truncated.into_iter().chain(self.log.notice()).collect()
    }

    fn describe(&self) -> Result<Description> {
        let superblock = &self.superblock;
        Ok(Description {
            format: Format::XFS,
            label: superblock.sb_fname.into_iter().take_while(|byte| *byte != 0).collect(),
            serial: Uuid::from_bytes(superblock.sb_uuid).to_string(),
            size: superblock.size(),
            geometry: vec![
                ("version", superblock.version().into()),
                ("sector_size", superblock.sb_sectsize.get().into()),
                ("inode_size", superblock.sb_inodesize.get().into()),
                ("directory_block_size", superblock.directory_block_size()),
                ("groups", superblock.sb_agcount.get().into()),
                ("blocks_per_group", superblock.sb_agblocks.get().into()),
            ],
            features: superblock.feature_names(),
        })
    }

    fn usage(&self) -> Result<Usage> {
        self.count_usage()
    }

    fn free_ranges(&self, visit: &mut dyn FnMut(Range<ByteOffset>)) -> Result<()> {
        self.visit_free_ranges(visit)
    }

    fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr> {
        self.getattr(NodeId(self.directory(dir.0)?.find(name)?))
    }

    fn getattr(&self, node: NodeId) -> Result<Attr> {
        Ok(self.inode(node.0)?.attr(&self.superblock))
    }

    /// Only version 5 inodes carry their own number, which tells them from file data.
    fn find_by_id(&self, node: NodeId) -> Result<Attr> {
        if !self.superblock.is_v5() || self.superblock.is_internal_inode(node.0) {
            return Err(Errno::STALE.into());
        }
        match self.inode(node.0) {
            Ok(inode) if inode.core.di_nlink.get() > 0 && !inode.core.is_metadata() => {
                Ok(inode.attr(&self.superblock))
            }
            Err(error) if !error.is_damage() => Err(error),
            _ => Err(Errno::STALE.into()),
        }
    }

    fn project(&self, node: NodeId) -> Result<u32> {
        Ok(self.inode(node.0)?.core.project())
    }

    fn read_dir(
        &self,
        dir: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        self.directory(dir.0)?.list(from, visit)
    }

    fn read(&self, file: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        self.read_file(&self.file(file.0)?, offset, buf)
    }

    fn seek(&self, file: NodeId, offset: FileOffset, target: Seek) -> Result<FileOffset> {
        self.seek_file(&self.file(file.0)?, offset, target)
    }

    fn read_link(&self, link: NodeId) -> Result<Vec<u8>> {
        self.link_target(&self.inode(link.0)?)
    }

    fn get_xattr(&self, node: NodeId, name: &[u8]) -> Result<Vec<u8>> {
        self.xattr_value(&self.inode(node.0)?, name)
    }

    fn list_xattrs(&self, node: NodeId) -> Result<Vec<Vec<u8>>> {
        self.xattr_names(&self.inode(node.0)?)
    }
}
