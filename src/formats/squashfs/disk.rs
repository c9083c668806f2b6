//! The structures of a SquashFS image. All are little-endian.

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32, U64};

use crate::codec::Codec;
use crate::fs::Kind;

/// The start of a table that the image does not have.
pub const NO_TABLE: u64 = u64::MAX;
/// The fragment or xattr index of an inode that has none.
pub const NO_INDEX: u32 = u32::MAX;
/// The decoded length of a full metadata block.
pub const METADATA_BLOCK: usize = 8192;
/// The flag in a metadata block's header for a block that is not compressed.
pub const METADATA_IS_PLAIN: u16 = 1 << 15;
/// The flag in the size of a data or fragment block that is not compressed.
pub const DATA_IS_PLAIN: u32 = 1 << 24;

/// The compressors, with the names that `mksquashfs -comp` takes. Their ids start at 1.
pub const COMPRESSORS: [(&str, Codec); 6] = [
    ("gzip", Codec::Zlib),
    ("lzma", Codec::Lzma),
    ("lzo", Codec::Lzo),
    ("xz", Codec::Xz),
    ("lz4", Codec::Lz4),
    ("zstd", Codec::Zstd),
];

/// The kinds of the basic inode types, which start at 1. The extended types follow in the same order.
pub const KINDS: [Kind; 7] = [
    Kind::Directory,
    Kind::File,
    Kind::Symlink,
    Kind::BlockDevice,
    Kind::CharDevice,
    Kind::Fifo,
    Kind::Socket,
];

#[derive(FromBytes)]
#[repr(C)]
pub struct Superblock {
    pub magic: [u8; 4],
    pub inode_count: U32,
    _mod_time: U32,
    pub block_size: U32,
    pub frag_count: U32,
    pub compressor: U16,
    pub block_log: U16,
    _flags: U16,
    pub id_count: U16,
    pub version_major: U16,
    pub version_minor: U16,
    pub root_inode: U64,
    pub bytes_used: U64,
    pub id_table: U64,
    pub xattr_table: U64,
    pub inode_table: U64,
    pub dir_table: U64,
    pub frag_table: U64,
    pub export_table: U64,
}

impl Superblock {
    pub fn is_version_4(&self) -> bool {
        self.magic == *b"hsqs" && self.version_major == 4
    }
}

#[derive(FromBytes)]
#[repr(C)]
pub struct InodeHeader {
    pub inode_type: U16,
    pub permissions: U16,
    /// An index into the id table, as is `gid`.
    pub uid: U16,
    pub gid: U16,
    pub mtime: U32,
    _inode_number: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct BasicDirectory {
    pub block_index: U32,
    pub link_count: U32,
    /// Three more than the length of the listing.
    pub file_size: U16,
    pub block_offset: U16,
    _parent_inode: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct ExtendedDirectory {
    pub link_count: U32,
    pub file_size: U32,
    pub block_index: U32,
    _parent_inode: U32,
    pub index_count: U16,
    pub block_offset: U16,
    pub xattr_index: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct BasicFile {
    pub blocks_start: U32,
    pub frag_index: U32,
    pub block_offset: U32,
    pub file_size: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct ExtendedFile {
    pub blocks_start: U64,
    pub file_size: U64,
    /// The number of bytes in holes.
    pub sparse: U64,
    pub link_count: U32,
    pub frag_index: U32,
    pub block_offset: U32,
    pub xattr_index: U32,
}

/// The start of a run of entries whose inodes lie in one metadata block.
#[derive(FromBytes)]
#[repr(C)]
pub struct DirectoryHeader {
    /// One less than the number of entries.
    pub count: U32,
    pub start: U32,
    _inode_number: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct DirectoryEntry {
    pub offset: U16,
    _inode_offset: U16,
    pub inode_type: U16,
    /// One less than the length of the name that follows.
    pub name_size: U16,
}

/// A pointer to the first header in one metadata block of a listing.
#[derive(FromBytes)]
#[repr(C)]
pub struct DirectoryIndex {
    /// The header's offset in the listing.
    pub index: U32,
    pub start: U32,
    /// One less than the length of the header's first name, which follows.
    pub name_size: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct FragmentEntry {
    pub start: U64,
    pub size: U32,
    _unused: U32,
}

/// The header of the xattr id table. The positions of the table's metadata blocks follow it.
#[derive(FromBytes)]
#[repr(C)]
pub struct XattrTable {
    pub kv_start: U64,
    pub count: U32,
    _unused: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct XattrId {
    pub xattr_ref: U64,
    pub count: U32,
    _size: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct XattrKey {
    pub key_type: U16,
    pub name_size: U16,
}
