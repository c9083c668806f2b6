//! The structures of an EROFS image. All are little-endian.

use zerocopy::FromBytes;
use zerocopy::little_endian::{I64, U16, U32, U64};

use crate::codec::Codec;

pub const SUPERBLOCK_AT: u64 = 1024;
pub const MAGIC: u32 = 0xe0f5_e1e2;
/// An inode's number, its nid, is its position in units of this size.
pub const INODE_SLOT: u64 = 32;
/// The flag in the nid of an inode that lies in the metabox, which is a file of metadata.
pub const NID_IN_METABOX: u64 = 1 << 63;

/// The compression algorithms by number, with the names that `mkfs.erofs -z` takes.
pub const ALGORITHMS: [(&str, Codec); 4] = [
    ("lz4", Codec::Lz4),
    ("lzma", Codec::MicroLzma),
    ("deflate", Codec::Deflate),
    ("zstd", Codec::Zstd),
];

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    pub struct Compat: u32 {
        const SB_CSUM = 0x1;
        const MTIME = 0x2;
        const XATTR_FILTER = 0x4;
        const SHARED_EA_IN_METABOX = 0x8;
        const PLAIN_XATTR_PFX = 0x10;
    }

    /// Three of the bits have two meanings each, which came into the format together.
    #[derive(Clone, Copy)]
    pub struct Incompat: u32 {
        const ZERO_PADDING = 0x1;
        /// Also `BIG_PCLUSTER`.
        const COMPR_CFGS = 0x2;
        const CHUNKED_FILE = 0x4;
        /// Also `COMPR_HEAD2`.
        const DEVICE_TABLE = 0x8;
        const ZTAILPACKING = 0x10;
        /// Also `DEDUPE`.
        const FRAGMENTS = 0x20;
        const XATTR_PREFIXES = 0x40;
        /// `48BIT`.
        const WIDE_ADDRESSES = 0x80;
        const METABOX = 0x100;
    }

    /// `h_advise` of a compressed file.
    #[derive(Clone, Copy)]
    pub struct Advise: u16 {
        /// With a compact index: most entries take two bytes. With a full one: `EXTENTS`.
        const COMPACTED_2B_OR_EXTENTS = 0x1;
        const BIG_PCLUSTER_1 = 0x2;
        const BIG_PCLUSTER_2 = 0x4;
        const INLINE_PCLUSTER = 0x8;
        const INTERLACED_PCLUSTER = 0x10;
        const FRAGMENT_PCLUSTER = 0x20;
    }
}

#[derive(FromBytes)]
#[repr(C)]
pub struct Superblock {
    pub magic: U32,
    pub checksum: U32,
    pub feature_compat: U32,
    pub blkszbits: u8,
    _sb_extslots: u8,
    /// `blocks_hi` if `rootnid_8b` is used.
    pub rootnid_2b: U16,
    pub inos: U64,
    /// The time from which compact inodes count.
    pub epoch: I64,
    pub fixed_nsec: U32,
    pub blocks_lo: U32,
    pub meta_blkaddr: U32,
    pub xattr_blkaddr: U32,
    pub uuid: [u8; 16],
    pub volume_name: [u8; 16],
    pub feature_incompat: U32,
    /// Valid with `COMPR_CFGS`.
    pub available_compr_algs: U16,
    pub extra_devices: U16,
    pub devt_slotoff: U16,
    pub dirblkbits: u8,
    pub xattr_prefix_count: u8,
    pub xattr_prefix_start: U32,
    pub packed_nid: U64,
    _reserved: [u8; 4],
    _build_time: U32,
    pub rootnid_8b: U64,
    _reserved2: U64,
    pub metabox_nid: U64,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct DeviceSlot {
    _tag: [u8; 64],
    _blocks_lo: U32,
    /// The block at which the device starts if it is appended to the image.
    pub uniaddr_lo: U32,
    _blocks_hi: U16,
    pub uniaddr_hi: U16,
    _reserved: [u8; 52],
}

/// The fields with which both forms of an inode start.
#[derive(FromBytes)]
#[repr(C)]
pub struct InodeHeader {
    pub i_format: U16,
    pub i_xattr_icount: U16,
    pub i_mode: U16,
    /// The link count of a compact inode, or the high bits of `i_u`.
    pub i_nb: U16,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct CompactInode {
    _header: InodeHeader,
    pub i_size: U32,
    pub i_mtime: U32,
    /// The first block, the number of compressed blocks, the device number or the chunk format.
    pub i_u: U32,
    _i_ino: U32,
    pub i_uid: U16,
    pub i_gid: U16,
    _i_reserved: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct ExtendedInode {
    _header: InodeHeader,
    pub i_size: U64,
    pub i_u: U32,
    _i_ino: U32,
    pub i_uid: U32,
    pub i_gid: U32,
    pub i_mtime: I64,
    pub i_mtime_nsec: U32,
    pub i_nlink: U32,
    _i_reserved2: [u8; 16],
}

#[derive(FromBytes)]
#[repr(C)]
pub struct ChunkIndex {
    pub startblk_hi: U16,
    pub device_id: U16,
    pub startblk_lo: U32,
}

#[derive(FromBytes, zerocopy::Immutable, zerocopy::KnownLayout, zerocopy::Unaligned)]
#[repr(C)]
pub struct Dirent {
    pub nid: U64,
    pub nameoff: U16,
    pub file_type: u8,
    _reserved: u8,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct XattrHeader {
    _h_name_filter: U32,
    pub h_shared_count: u8,
    _h_reserved2: [u8; 7],
}

#[derive(FromBytes)]
#[repr(C)]
pub struct XattrEntry {
    pub e_name_len: u8,
    pub e_name_index: u8,
    pub e_value_size: U16,
}

/// `z_erofs_map_header`, which precedes the index of a compressed file.
#[derive(FromBytes)]
#[repr(C)]
pub struct MapHeader {
    /// Also `h_extents_lo`, and in its high half `h_idata_size`.
    pub h_fragmentoff: U32,
    pub h_advise: U16,
    /// This and the next field are also `h_extents_hi`.
    pub h_algorithmtype: u8,
    pub h_clusterbits: u8,
}

/// `z_erofs_lcluster_index`, an entry of a full index.
#[derive(FromBytes)]
#[repr(C)]
pub struct FullIndex {
    pub di_advise: U16,
    pub di_clusterofs: U16,
    /// `blkaddr` in a head. Otherwise its low half is `delta[0]`.
    pub di_u: U32,
}

/// `z_erofs_extent`. A file stores its first 4, 8 or 16 bytes, or pads it to 32.
#[derive(FromBytes)]
#[repr(C)]
pub struct ExtentRecord {
    pub plen: U32,
    pub pstart: U64,
    pub lstart: U64,
}
