//! The kinds of metadata block, and the fields by which a version 5 block describes itself.

use super::superblock::Superblock;
use super::{BASIC_BLOCK, big_endian, has_valid_checksum};
use crate::device::ByteOffset;

/// The byte offsets of a header's fields. Version 4 has only the magic number.
pub struct Layout {
    magic: usize,
    crc: usize,
    uuid: usize,
    lsn: usize,
    blkno: Option<usize>,
    /// The offset and the width of the owner: an inode, or an allocation group.
    owner: (usize, usize),
}

/// `xfs_btree_block` with long pointers.
const LONG_BTREE: Layout =
    Layout { magic: 0, crc: 64, uuid: 40, lsn: 32, blkno: Some(24), owner: (56, 8) };
/// `xfs_btree_block` with short pointers.
const SHORT_BTREE: Layout =
    Layout { magic: 0, crc: 52, uuid: 32, lsn: 24, blkno: Some(16), owner: (48, 4) };
/// `xfs_dir3_blk_hdr`
const DIRECTORY: Layout =
    Layout { magic: 0, crc: 4, uuid: 24, lsn: 16, blkno: Some(8), owner: (40, 8) };
/// `xfs_da3_blkinfo`
const HASH_TREE: Layout =
    Layout { magic: 8, crc: 12, uuid: 32, lsn: 24, blkno: Some(16), owner: (48, 8) };
/// `xfs_dsymlink_hdr` and `xfs_attr3_rmt_hdr`
const REMOTE: Layout =
    Layout { magic: 0, crc: 12, uuid: 16, lsn: 48, blkno: Some(40), owner: (32, 8) };
const AGF: Layout = Layout { magic: 0, crc: 216, uuid: 64, lsn: 208, blkno: None, owner: (8, 4) };
const AGI: Layout = Layout { magic: 0, crc: 312, uuid: 296, lsn: 320, blkno: None, owner: (8, 4) };

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BlockKind {
    ExtentTree,
    /// The entries and the index of a directory of one block.
    DirectoryBlock,
    DirectoryData,
    /// The whole index of a directory.
    DirectoryLeaf,
    /// One of several leaves of a directory's index.
    DirectoryNodeLeaf,
    HashNode,
    XattrLeaf,
    XattrValue,
    Symlink,
    FreeByBlock,
    FreeBySize,
    Agf,
    Agi,
}

/// A kind's layout, and its magic number and header size in versions 4 and 5.
struct Description(&'static Layout, [&'static [u8]; 2], [usize; 2]);

impl BlockKind {
    const ALL: [Self; 13] = [
        Self::ExtentTree,
        Self::DirectoryBlock,
        Self::DirectoryData,
        Self::XattrValue,
        Self::Symlink,
        Self::FreeByBlock,
        Self::FreeBySize,
        Self::Agf,
        Self::Agi,
        Self::DirectoryLeaf,
        Self::DirectoryNodeLeaf,
        Self::HashNode,
        Self::XattrLeaf,
    ];

    fn description(self) -> Description {
        match self {
            Self::ExtentTree => Description(&LONG_BTREE, [b"BMAP", b"BMA3"], [24, 72]),
            Self::DirectoryBlock => Description(&DIRECTORY, [b"XD2B", b"XDB3"], [16, 64]),
            Self::DirectoryData => Description(&DIRECTORY, [b"XD2D", b"XDD3"], [16, 64]),
            Self::DirectoryLeaf => Description(&HASH_TREE, [b"\xd2\xf1", b"\x3d\xf1"], [16, 64]),
            Self::DirectoryNodeLeaf => {
                Description(&HASH_TREE, [b"\xd2\xff", b"\x3d\xff"], [16, 64])
            }
            Self::HashNode => Description(&HASH_TREE, [b"\xfe\xbe", b"\x3e\xbe"], [16, 64]),
            Self::XattrLeaf => Description(&HASH_TREE, [b"\xfb\xee", b"\x3b\xee"], [32, 80]),
            Self::XattrValue => Description(&REMOTE, [b"", b"XARM"], [0, 56]),
            Self::Symlink => Description(&REMOTE, [b"", b"XSLM"], [0, 56]),
            Self::FreeByBlock => Description(&SHORT_BTREE, [b"ABTB", b"AB3B"], [16, 56]),
            Self::FreeBySize => Description(&SHORT_BTREE, [b"ABTC", b"AB3C"], [16, 56]),
            Self::Agf => Description(&AGF, [b"XAGF"; 2], [0; 2]),
            Self::Agi => Description(&AGI, [b"XAGI"; 2], [0; 2]),
        }
    }

    pub fn header_size(self, superblock: &Superblock) -> usize {
        self.description().2[usize::from(superblock.is_v5())]
    }

    /// Whether `bytes`, which are at least one sector, have this kind's magic number.
    pub fn matches(self, superblock: &Superblock, bytes: &[u8]) -> bool {
        let Description(layout, magics, _) = self.description();
        bytes[layout.magic..].starts_with(magics[usize::from(superblock.is_v5())])
    }

    /// Checks what a version 5 block says of itself. `is_replayed` skips the checksum, which the
    /// log does not carry.
    pub fn verify(
        self,
        superblock: &Superblock,
        bytes: &[u8],
        at: ByteOffset,
        owner: u64,
        is_replayed: bool,
    ) -> Result<(), &'static str> {
        let layout = self.description().0;
        let number = |field: usize, width: usize| big_endian(&bytes[field..][..width]);
        if !superblock.is_v5() {
            Ok(())
        } else if !is_replayed && !has_valid_checksum(bytes, layout.crc) {
            Err("has a wrong checksum")
        } else if !bytes[layout.uuid..].starts_with(superblock.metadata_uuid()) {
            Err("belongs to another volume")
        } else if layout.blkno.is_some_and(|field| number(field, 8) != at / BASIC_BLOCK) {
            Err("belongs at another position")
        } else if number(layout.owner.0, layout.owner.1) != owner {
            Err("has another owner")
        } else {
            Ok(())
        }
    }

    /// The log sequence number of the last change that was written to a block of this volume.
    pub fn written_lsn(superblock: &Superblock, sector: &[u8]) -> Option<u64> {
        let kind = Self::ALL.into_iter().find(|kind| kind.matches(superblock, sector))?;
        let layout = kind.description().0;
        let is_ours =
            superblock.is_v5() && sector[layout.uuid..].starts_with(superblock.metadata_uuid());
        is_ours.then(|| big_endian(&sector[layout.lsn..][..8]))
    }
}
