//! The calls of [`FileSystem`].

use std::ops::Range;

use super::disk::NO_TABLE;
use super::volume::Volume;
use crate::device::ByteOffset;
use crate::error::Result;
use crate::formats::packed;
use crate::fs::{
    Attr, Capabilities, Cookie, Description, DirEntry, FileOffset, FileSystem, Format, Health,
    NameRules, NodeId, Seek, Stores, Usage,
};

static NAMES: NameRules = NameRules::posix("SquashFS");

impl FileSystem for Volume {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            root: self.root,
            stores: Stores::all() - Stores::FLAGS - Stores::FINE_TIMES,
            names: &NAMES,
            cluster_size: self.block_size as u32,
            max_file_size: i64::MAX as u64,
            atime_step: 1,
        }
    }

    fn health(&self) -> Health {
        Health { read_only: Some("SquashFS is a read-only format".into()), ..Health::default() }
    }

    fn describe(&self) -> Result<Description> {
        let features = [
            (self.compressor, true),
            ("fragments", self.superblock.frag_count != 0),
            ("xattrs", self.xattr_table.is_some()),
            ("exportable", self.superblock.export_table != NO_TABLE),
        ];
        Ok(Description {
            format: Format::SQUASHFS,
            label: Vec::new(),
            serial: String::new(),
            size: self.superblock.bytes_used.get(),
            geometry: Vec::new(),
            features: features.iter().filter(|(_, has)| *has).map(|(it, _)| (*it).into()).collect(),
        })
    }

    fn usage(&self) -> Result<Usage> {
        Ok(Usage {
            clusters: self.superblock.bytes_used.get().div_ceil(self.block_size),
            nodes: self.superblock.inode_count.get().into(),
            name_max: 256,
            ..Usage::default()
        })
    }

    /// An image has no free space.
    fn free_ranges(&self, _visit: &mut dyn FnMut(Range<ByteOffset>)) -> Result<()> {
        Ok(())
    }

    fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr> {
        Ok(self.find(&self.inode(dir)?, name)?.attr)
    }

    fn getattr(&self, node: NodeId) -> Result<Attr> {
        Ok(self.inode(node)?.attr)
    }

    fn read_dir(
        &self,
        dir: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        self.list(&self.inode(dir)?, from, visit)
    }

    fn read(&self, file: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        let file = self.inode(file)?;
        packed::require_file(&file.attr)?;
        self.read_ahead.announce(self, &file, offset.0, buf.len());
        packed::read(self, &file, offset.0, buf)
    }

    fn seek(&self, file: NodeId, offset: FileOffset, target: Seek) -> Result<FileOffset> {
        packed::seek(self, &self.inode(file)?, offset, target)
    }

    fn read_link(&self, link: NodeId) -> Result<Vec<u8>> {
        self.link_target(&self.inode(link)?)
    }

    fn get_xattr(&self, node: NodeId, name: &[u8]) -> Result<Vec<u8>> {
        self.xattr(&self.inode(node)?, name)
    }

    fn list_xattrs(&self, node: NodeId) -> Result<Vec<Vec<u8>>> {
        Ok(self.xattrs(&self.inode(node)?)?.into_iter().map(|(name, _)| name).collect())
    }
}
