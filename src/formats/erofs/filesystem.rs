//! The calls of [`FileSystem`].

use std::ops::Range;

use uuid::Uuid;

use super::disk::{ALGORITHMS, Incompat};
use super::inode::damage;
use super::volume::Volume;
use crate::device::ByteOffset;
use crate::error::{Errno, Result};
use crate::formats::packed::{self, MAX_TARGET};
use crate::fs::{
    Attr, Capabilities, Cookie, Description, DirEntry, FileOffset, FileSystem, Format, Health,
    Kind, NameRules, NodeId, Seek, Stores, Usage,
};

static NAMES: NameRules = NameRules::posix("EROFS");

impl Volume {
    /// An image without `COMPR_CFGS` can use only LZ4, and says so through `ZERO_PADDING`.
    fn features(&self) -> Vec<String> {
        let used = if self.incompat.contains(Incompat::COMPR_CFGS) {
            self.superblock.available_compr_algs.get()
        } else {
            self.incompat.contains(Incompat::ZERO_PADDING).into()
        };
        let algorithms = (0..).zip(ALGORITHMS).filter(|(bit, _)| used >> bit & 1 != 0);
        let algorithms = algorithms.map(|(_, (name, _))| name);
        let compat = self.compat.iter_names().map(|(name, _)| name);
        let incompat = self.incompat.iter_names().map(|(name, _)| name);
        algorithms.chain(compat).chain(incompat).map(str::to_lowercase).collect()
    }
}

impl FileSystem for Volume {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            root: self.root,
            stores: Stores::all() - Stores::FLAGS,
            names: &NAMES,
            cluster_size: self.block_size as u32,
            max_file_size: i64::MAX as u64,
            atime_step: 0,
        }
    }

    fn health(&self) -> Health {
        Health { read_only: Some("EROFS is a read-only format".into()), ..Health::default() }
    }

    fn notices(&self) -> Vec<String> {
        self.storage.truncation_notice(self.byte_of(self.blocks)).into_iter().collect()
    }

    fn describe(&self) -> Result<Description> {
        let name = self.superblock.volume_name.iter().copied();
        let uuid = Uuid::from_bytes(self.superblock.uuid);
        Ok(Description {
            format: Format::EROFS,
            label: name.take_while(|byte| *byte != 0).collect(),
            serial: if uuid.is_nil() { String::new() } else { uuid.to_string() },
            size: self.byte_of(self.blocks),
            geometry: Vec::new(),
            features: self.features(),
        })
    }

    fn usage(&self) -> Result<Usage> {
        let nodes = self.superblock.inos.get();
        Ok(Usage { clusters: self.blocks, nodes, name_max: 255, ..Usage::default() })
    }

    /// An image has no free space.
    fn free_ranges(&self, _visit: &mut dyn FnMut(Range<ByteOffset>)) -> Result<()> {
        Ok(())
    }

    fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr> {
        self.getattr(self.find(&self.inode(dir)?, name)?)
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
        let inode = self.inode(link)?;
        if inode.attr.kind != Kind::Symlink {
            return Err(Errno::INVAL.into());
        }
        let mut target = vec![0; inode.attr.size.min(MAX_TARGET) as usize];
        packed::read(self, &inode, 0, &mut target)?;
        if !(1..=MAX_TARGET).contains(&inode.attr.size) || target.contains(&0) {
            return Err(damage(link, "the symlink's target is empty or too long, or holds a NUL"));
        }
        Ok(target)
    }

    fn get_xattr(&self, node: NodeId, name: &[u8]) -> Result<Vec<u8>> {
        self.xattr(&self.inode(node)?, name)
    }

    fn list_xattrs(&self, node: NodeId) -> Result<Vec<Vec<u8>>> {
        Ok(self.xattrs(&self.inode(node)?)?.into_iter().map(|attribute| attribute.name).collect())
    }
}
