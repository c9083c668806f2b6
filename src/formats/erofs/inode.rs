//! Inodes. A node's id is its nid.

use std::fmt::Display;

use super::disk::{
    CompactInode, ExtendedInode, INODE_SLOT, InodeHeader, NID_IN_METABOX, XattrHeader,
};
use super::metadata::Space;
use super::volume::Volume;
use crate::error::{Error, Result};
use crate::formats::packed;
use crate::fs::{Attr, Kind, NodeFlags, NodeId, Timestamp};

/// The bits of `i_format`.
const EXTENDED: u16 = 0x1;
const DATA_LAYOUT: u16 = 0xe;
/// In a compact inode that is no directory: the link count is 1, and `i_nb` extends `i_u`.
const NLINK_1: u16 = 0x10;
/// No image is this large. The limit keeps sums of positions from overflowing.
const MAX_POSITION: u64 = 1 << 60;

#[derive(Clone, Copy)]
pub enum Layout {
    /// Consecutive blocks. Without a first block the whole file is a hole.
    Plain {
        first_block: Option<u64>,
    },
    /// Consecutive blocks, but the last one follows the inode.
    Inline {
        first_block: u64,
    },
    Chunked {
        format: u16,
    },
    Compressed {
        has_compact_index: bool,
    },
}

#[derive(Clone)]
pub struct Inode {
    pub attr: Attr,
    pub layout: Layout,
    pub space: Space,
    /// The position of the inode's own attributes.
    pub xattrs_at: u64,
    /// The position after them, where inline data or an index starts.
    pub end: u64,
}

pub fn damage(id: NodeId, what: impl Display) -> Error {
    Error::damage(format_args!("inode {}", id.0), what)
}

impl packed::Inode for Inode {
    fn attr(&self) -> &Attr {
        &self.attr
    }

    fn may_have_holes(&self) -> bool {
        !matches!(
            self.layout,
            Layout::Inline { .. } | Layout::Compressed { has_compact_index: true }
        )
    }
}

/// The fields in which the two forms of an inode differ.
struct Fields {
    len: usize,
    size: u64,
    i_u: u32,
    /// The high bits of a block address, if the inode has space for them.
    high_bits: Option<u16>,
    links: u32,
    uid: u32,
    gid: u32,
    secs: i64,
    nanos: u32,
}

impl Fields {
    fn extended(header: &InodeHeader, inode: &ExtendedInode) -> Self {
        Self {
            len: size_of::<ExtendedInode>(),
            size: inode.i_size.get(),
            i_u: inode.i_u.get(),
            high_bits: Some(header.i_nb.get()),
            links: inode.i_nlink.get(),
            uid: inode.i_uid.get(),
            gid: inode.i_gid.get(),
            secs: inode.i_mtime.get(),
            nanos: inode.i_mtime_nsec.get(),
        }
    }

    fn compact(volume: &Volume, header: &InodeHeader, inode: &CompactInode, kind: Kind) -> Self {
        let has_one_link = header.i_format.get() & NLINK_1 != 0 && kind != Kind::Directory;
        Self {
            len: size_of::<CompactInode>(),
            size: inode.i_size.get().into(),
            i_u: inode.i_u.get(),
            high_bits: has_one_link.then_some(header.i_nb.get()),
            links: if has_one_link { 1 } else { header.i_nb.get().into() },
            uid: inode.i_uid.get().into(),
            gid: inode.i_gid.get().into(),
            secs: volume.superblock.epoch.get().saturating_add(inode.i_mtime.get().into()),
            nanos: volume.superblock.fixed_nsec.get(),
        }
    }

    fn layout(&self, i_format: u16) -> Option<Layout> {
        let first_block = u64::from(self.high_bits.unwrap_or(0)) << 32 | u64::from(self.i_u);
        let is_null = self.i_u == u32::MAX && self.high_bits.is_none_or(|bits| bits == u16::MAX);
        match (i_format & DATA_LAYOUT) >> 1 {
            _ if i_format & !(EXTENDED | DATA_LAYOUT | NLINK_1) != 0 => None,
            0 => Some(Layout::Plain { first_block: (!is_null).then_some(first_block) }),
            1 => Some(Layout::Compressed { has_compact_index: false }),
            2 => Some(Layout::Inline { first_block }),
            3 => Some(Layout::Compressed { has_compact_index: true }),
            4 => Some(Layout::Chunked { format: self.i_u as u16 }),
            _ => None,
        }
    }
}

impl Volume {
    pub fn inode(&self, id: NodeId) -> Result<Inode> {
        let (space, base) = match id.0 & NID_IN_METABOX {
            0 => (Space::Image, self.byte_of(self.superblock.meta_blkaddr.get())),
            _ => (Space::Metabox, 0),
        };
        let at = (id.0 & !NID_IN_METABOX).saturating_mul(INODE_SLOT).min(MAX_POSITION) + base;
        let mut metadata = self.metadata(space);
        let header: InodeHeader = metadata.get(at)?;
        let i_format = header.i_format.get();
        let kind = Kind::from_mode(header.i_mode.get().into())
            .ok_or_else(|| damage(id, "i_mode has no known file type"))?;
        let fields = match i_format & EXTENDED {
            0 => Fields::compact(self, &header, &metadata.get(at)?, kind),
            _ => Fields::extended(&header, &metadata.get(at)?),
        };
        let layout = fields.layout(i_format).ok_or_else(|| {
            Error::Unsupported(format!(
                "inode {} has the unknown i_format {i_format:#x}: mount the image with `erofsfuse`",
                id.0
            ))
        })?;
        if i64::try_from(fields.size).is_err() {
            return Err(damage(id, "i_size is negative"));
        }
        // `tar --sparse` takes a file with no blocks for a hole, so a fragment counts with its size.
        let blocks = match layout {
            Layout::Compressed { .. } if fields.i_u != 0 => fields.i_u.into(),
            _ => fields.size.div_ceil(self.block_size),
        };
        let time = Timestamp { secs: fields.secs, nanos: fields.nanos.min(999_999_999) };
        let attr = Attr {
            id,
            generation: 0,
            kind,
            permissions: header.i_mode.get() & 0o7777,
            links: fields.links,
            uid: fields.uid,
            gid: fields.gid,
            size: fields.size,
            sectors: blocks * (self.block_size / 512),
            rdev: if matches!(kind, Kind::CharDevice | Kind::BlockDevice) { fields.i_u } else { 0 },
            atime: time,
            mtime: time,
            ctime: time,
            birth: None,
            flags: NodeFlags::empty(),
        };
        let xattrs_at = at + fields.len as u64;
        let xattrs_len = match header.i_xattr_icount.get() {
            0 => 0,
            count => size_of::<XattrHeader>() as u64 + u64::from(count - 1) * 4,
        };
        Ok(Inode { attr, layout, space, xattrs_at, end: xattrs_at + xattrs_len })
    }
}
