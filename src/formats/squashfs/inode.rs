//! Inodes. A node's id is the place of its inode in the inode table.

use super::directory::Listing;
use super::disk::{
    BasicDirectory, BasicFile, DirectoryIndex, ExtendedDirectory, ExtendedFile, InodeHeader, KINDS,
    METADATA_BLOCK, NO_INDEX,
};
use super::file::FileMap;
use super::metadata::{Cursor, Position};
use super::volume::Volume;
use crate::error::{Errno, Error, Result};
use crate::formats::packed::{self, MAX_TARGET};
use crate::fs::{Attr, Kind, NodeFlags, NodeId, Timestamp};

/// Ids are packed tightly, so that most fit the 32-bit `st_ino` of old programs.
const OFFSET_BITS: u32 = METADATA_BLOCK.ilog2();

/// The id of the inode at `offset` in the block that lies `block` bytes into the inode table.
pub fn node_id(block: u64, offset: u16) -> Result<NodeId> {
    if usize::from(offset) >= METADATA_BLOCK {
        return Err(Error::damage("an inode reference", "its offset is 8 KiB or more"));
    }
    Ok(NodeId(block << OFFSET_BITS | u64::from(offset)))
}

#[derive(Clone)]
pub enum Body {
    Directory(Listing),
    File(FileMap),
    /// The place of the target.
    Symlink(Position),
    Special,
}

#[derive(Clone)]
pub struct Inode {
    pub attr: Attr,
    pub body: Body,
    pub xattr_index: u32,
    /// The place after the fixed fields, where a block list or a directory index starts.
    pub rest: Position,
}

impl packed::Inode for Inode {
    fn attr(&self) -> &Attr {
        &self.attr
    }

    fn may_have_holes(&self) -> bool {
        matches!(&self.body, Body::File(map) if map.is_sparse)
    }
}

impl Volume {
    fn owner(&self, index: u16) -> Result<u32> {
        let table = self.superblock.id_table.get();
        let count = self.superblock.id_count.get().into();
        self.table_entry("id", table, count, index.into()).map(u32::from_le_bytes)
    }

    pub fn inode(&self, id: NodeId) -> Result<Inode> {
        let table = self.superblock.inode_table.get();
        let offset = id.0 as usize % METADATA_BLOCK;
        let mut cursor = self.cursor(Position::new(table, id.0 >> OFFSET_BITS, offset))?;
        let header: InodeHeader = cursor.take()?;
        let type_index = usize::from(header.inode_type.get()).wrapping_sub(1);
        if type_index >= 2 * KINDS.len() {
            return Err(cursor.damage("an inode has an unknown type"));
        }
        let is_extended = type_index >= KINDS.len();
        let time = Timestamp::from_secs(header.mtime.get().into());
        let attr = Attr {
            id,
            generation: 0,
            kind: KINDS[type_index % KINDS.len()],
            permissions: header.permissions.get() & 0o7777,
            links: 1,
            uid: self.owner(header.uid.get())?,
            gid: self.owner(header.gid.get())?,
            size: 0,
            sectors: 0,
            rdev: 0,
            atime: time,
            mtime: time,
            ctime: time,
            birth: None,
            flags: NodeFlags::empty(),
        };
        let rest = cursor.position();
        let mut inode = Inode { attr, body: Body::Special, xattr_index: NO_INDEX, rest };
        match attr.kind {
            Kind::Directory => inode.parse_directory(&mut cursor, is_extended)?,
            Kind::File => inode.parse_file(&mut cursor, is_extended)?,
            _ => inode.parse_other(&mut cursor, is_extended)?,
        }
        inode.rest = cursor.position();
        Ok(inode)
    }

    /// The id of the inode after `inode` in the table. `None` at the end of the table.
    pub fn following(&self, inode: &Inode) -> Result<Option<NodeId>> {
        let mut cursor = self.cursor(inode.rest)?;
        match &inode.body {
            Body::File(map) => cursor.skip(self.block_count(inode.attr.size, map) * 4)?,
            Body::Directory(listing) => {
                for _ in 0..listing.index_count {
                    let index: DirectoryIndex = cursor.take()?;
                    cursor.skip(u64::from(index.name_size.get() as u8) + 1)?;
                }
            }
            Body::Symlink(_) | Body::Special => {}
        }
        let Position { block, offset } = cursor.position();
        let is_within = block < self.superblock.dir_table.get();
        let block = block.saturating_sub(self.superblock.inode_table.get());
        is_within.then(|| node_id(block, offset as u16)).transpose()
    }

    pub fn link_target(&self, link: &Inode) -> Result<Vec<u8>> {
        let Body::Symlink(at) = link.body else { return Err(Errno::INVAL.into()) };
        let mut cursor = self.cursor(at)?;
        let target = cursor.bytes(link.attr.size as usize)?;
        if target.is_empty() || target.contains(&0) {
            return Err(cursor.damage("a symlink's target is empty or holds a NUL"));
        }
        Ok(target)
    }
}

impl Inode {
    fn parse_directory(&mut self, cursor: &mut Cursor<'_>, is_extended: bool) -> Result<()> {
        let listing = if is_extended {
            let fields: ExtendedDirectory = cursor.take()?;
            self.attr.links = fields.link_count.get();
            self.attr.size = fields.file_size.get().into();
            self.xattr_index = fields.xattr_index.get();
            Listing {
                block: fields.block_index.get(),
                offset: fields.block_offset.get(),
                index_count: fields.index_count.get(),
            }
        } else {
            let fields: BasicDirectory = cursor.take()?;
            self.attr.links = fields.link_count.get();
            self.attr.size = fields.file_size.get().into();
            let offset = fields.block_offset.get();
            Listing { block: fields.block_index.get(), offset, index_count: 0 }
        };
        self.body = Body::Directory(listing);
        Ok(())
    }

    fn parse_file(&mut self, cursor: &mut Cursor<'_>, is_extended: bool) -> Result<()> {
        let mut sparse = 0;
        let map = if is_extended {
            let fields: ExtendedFile = cursor.take()?;
            self.attr.links = fields.link_count.get();
            self.attr.size = fields.file_size.get();
            self.xattr_index = fields.xattr_index.get();
            sparse = fields.sparse.get();
            FileMap {
                blocks_start: fields.blocks_start.get(),
                frag_index: fields.frag_index.get(),
                frag_offset: fields.block_offset.get(),
                is_sparse: sparse > 0,
            }
        } else {
            let fields: BasicFile = cursor.take()?;
            self.attr.size = fields.file_size.get().into();
            FileMap {
                blocks_start: fields.blocks_start.get().into(),
                frag_index: fields.frag_index.get(),
                frag_offset: fields.block_offset.get(),
                is_sparse: false,
            }
        };
        if i64::try_from(self.attr.size).is_err() {
            return Err(cursor.damage("a file's size is negative"));
        }
        self.attr.sectors = self.attr.size.saturating_sub(sparse).div_ceil(512);
        self.body = Body::File(map);
        Ok(())
    }

    fn parse_other(&mut self, cursor: &mut Cursor<'_>, is_extended: bool) -> Result<()> {
        self.attr.links = cursor.u32()?;
        match self.attr.kind {
            Kind::Symlink => {
                self.attr.size = cursor.u32()?.into();
                if self.attr.size > MAX_TARGET {
                    return Err(cursor.damage("a symlink's target is longer than 4096 bytes"));
                }
                self.body = Body::Symlink(cursor.position());
                cursor.skip(self.attr.size)?;
            }
            Kind::BlockDevice | Kind::CharDevice => self.attr.rdev = cursor.u32()?,
            _ => {}
        }
        if is_extended {
            self.xattr_index = cursor.u32()?;
        }
        Ok(())
    }
}
