//! Directories in all four forms: inside the inode, one block, with one leaf, and with a tree.
//!
//! A listing reads the data blocks in order, and its cookie is a byte position in them. A lookup
//! reads only the index and the data block that the name's hash leads to.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::disk::block::BlockKind;
use super::disk::inode::{FORMAT_LOCAL, Inode, damaged_inode};
use super::disk::{array, big_endian};
use super::hash_tree::{HashEntry, HashTree, name_hash, with_hash};
use super::volume::{Block, Volume};
use crate::error::{Errno, Error, Result};
use crate::fs::{Cookie, DirEntry, Kind, NodeId};

/// `XFS_DIR2_LEAF_OFFSET`: the byte of the fork where the data blocks end and the index starts.
const LEAF_OFFSET: u64 = 32 << 30;
/// Entries start at multiples of this, which is also the unit of a leaf's addresses.
const ALIGNMENT: usize = 8;
const FREE_TAG: [u8; 2] = [0xff; 2];
/// The kinds for the values of `ftype` from 1 on.
const FILE_TYPES: [Kind; 7] = [
    Kind::File,
    Kind::Directory,
    Kind::CharDevice,
    Kind::BlockDevice,
    Kind::Fifo,
    Kind::Socket,
    Kind::Symlink,
];

struct Entry<'a> {
    name: &'a [u8],
    inumber: u64,
    kind: Option<Kind>,
}

pub struct Directory<'a> {
    volume: &'a Volume,
    inode: Inode,
}

/// The lower case of ASCII and Latin-1, as `mkfs.xfs -n version=ci` defines it.
fn fold_case(byte: u8) -> u8 {
    if matches!(byte, b'A'..=b'Z' | 0xc0..=0xd6 | 0xd8..=0xde) { byte + 0x20 } else { byte }
}

fn kind_of(ftype: &[u8]) -> Option<Kind> {
    FILE_TYPES.get(usize::from(*ftype.first()?).checked_sub(1)?).copied()
}

impl Volume {
    pub fn directory(&self, number: u64) -> Result<Directory<'_>> {
        let inode = self.inode(number)?;
        if inode.kind != Kind::Directory {
            return Err(Errno::NOTDIR.into());
        }
        Ok(Directory { volume: self, inode })
    }
}

impl Directory<'_> {
    fn damaged(&self) -> Error {
        damaged_inode(self.inode.number, "a directory entry is malformed")
    }

    fn ftype_size(&self) -> usize {
        self.volume.superblock.has_file_types().into()
    }

    /// The entries of `xfs_dir2_sf_hdr`, after `.` and `..`, which it does not store as entries.
    fn inline_entries<'b>(&self, bytes: &'b [u8]) -> Option<Vec<Entry<'b>>> {
        let ([count, i8count], rest) = bytes.split_first_chunk()?;
        let number_size = if *i8count == 0 { 4 } else { 8 };
        let (parent, mut rest) = rest.split_at_checked(number_size)?;
        let kind = Some(Kind::Directory);
        let mut entries = vec![
            Entry { name: b".", inumber: self.inode.number, kind },
            Entry { name: b"..", inumber: big_endian(parent), kind },
        ];
        for _ in 0..*count {
            let ([namelen, _, _], after) = rest.split_first_chunk()?;
            let (name, after) = after.split_at_checked((*namelen).into())?;
            let (ftype, after) = after.split_at_checked(self.ftype_size())?;
            let (inumber, after) = after.split_at_checked(number_size)?;
            entries.push(Entry { name, inumber: big_endian(inumber), kind: kind_of(ftype) });
            rest = after;
        }
        Some(entries)
    }

    /// The `xfs_dir2_data_entry` at byte `at`, or `None` for unused space, and the size of either.
    fn entry_at<'b>(&self, data: &'b [u8], at: usize) -> Option<(Option<Entry<'b>>, usize)> {
        let (inumber, rest) = data.get(at..)?.split_first_chunk::<8>()?;
        if inumber.starts_with(&FREE_TAG) {
            let size = big_endian(&inumber[2..4]) as usize;
            let is_valid = size > 0 && size.is_multiple_of(ALIGNMENT) && at + size <= data.len();
            return is_valid.then_some((None, size));
        }
        let (namelen, rest) = rest.split_first()?;
        let (name, rest) = rest.split_at_checked((*namelen).into())?;
        let kind = kind_of(rest.get(..self.ftype_size())?);
        let size = (11 + name.len() + self.ftype_size()).next_multiple_of(ALIGNMENT);
        // Each entry ends with a tag that repeats its position.
        let tag = big_endian(data.get(at + size - 2..at + size)?);
        let entry = Entry { name, inumber: big_endian(inumber), kind };
        (tag == at as u64).then_some((Some(entry), size))
    }

    /// The data block that holds the byte `position` of the directory.
    fn data_block(&self, position: u64) -> Result<Arc<Block>> {
        let superblock = &self.volume.superblock;
        let count = superblock.blocks_per_directory_block();
        let first = position / superblock.directory_block_size() * count;
        let kinds = &[BlockKind::DirectoryData, BlockKind::DirectoryBlock];
        self.volume.fork_block(self.inode.data_fork(), first, count, kinds)
    }

    /// Splits a data block into its entries, header included, and the index that ends it if it is
    /// the directory's only block.
    fn split<'b>(&self, block: &'b Block) -> Result<(&'b [u8], &'b [HashEntry])> {
        if block.kind == BlockKind::DirectoryData {
            return Ok((&block.bytes, &[]));
        }
        let tail = block.bytes.len() - 8;
        let count = big_endian(&block.bytes[tail..][..4]) as usize;
        let end = tail.checked_sub(count.saturating_mul(size_of::<HashEntry>()));
        let end = end.filter(|end| *end > block.header_size).ok_or_else(|| self.damaged())?;
        Ok((&block.bytes[..end], array(&block.bytes, end, count).ok_or_else(|| self.damaged())?))
    }

    /// The inode that `name` leads to. Where case is ignored, the exact spelling comes first.
    pub fn find(&self, name: &[u8]) -> Result<u64> {
        let superblock = &self.volume.superblock;
        let fold = |byte: &u8| if superblock.ignores_case() { fold_case(*byte) } else { *byte };
        let mut inexact = None;
        let mut compare = |entry: &Entry<'_>| {
            if entry.name == name {
                return ControlFlow::Break(entry.inumber);
            } else if entry.name.iter().map(fold).eq(name.iter().map(fold)) {
                inexact.get_or_insert(entry.inumber);
            }
            ControlFlow::Continue(())
        };
        let exact = if self.inode.core.di_format == FORMAT_LOCAL {
            let entries = self.inline_entries(self.inode.inline_data()?);
            entries.ok_or_else(|| self.damaged())?.iter().try_for_each(compare).break_value()
        } else {
            self.search_index(name_hash(name.iter().map(fold)), |indexed| {
                // An address of zero marks an entry that was removed.
                let position = u64::from(indexed.value.get()) * ALIGNMENT as u64;
                if position == 0 {
                    return Ok(ControlFlow::Continue(()));
                }
                let block = self.data_block(position)?;
                let at = (position % superblock.directory_block_size()) as usize;
                match self.entry_at(&block.bytes, at) {
                    Some((Some(entry), _)) => Ok(compare(&entry)),
                    _ => Err(self.damaged()),
                }
            })?
        };
        exact.or(inexact).ok_or(Errno::NOENT.into())
    }

    fn search_index(
        &self,
        hash: u32,
        mut visit: impl FnMut(&HashEntry) -> Result<ControlFlow<u64>>,
    ) -> Result<Option<u64>> {
        let superblock = &self.volume.superblock;
        if self.inode.size() == superblock.directory_block_size() {
            let block = self.data_block(0)?;
            if block.kind == BlockKind::DirectoryBlock {
                for entry in with_hash(self.split(&block)?.1, Some(hash)) {
                    if let ControlFlow::Break(found) = visit(entry)? {
                        return Ok(Some(found));
                    }
                }
                return Ok(None);
            }
        }
        let tree = HashTree {
            volume: self.volume,
            fork: self.inode.data_fork(),
            root: LEAF_OFFSET / superblock.block_size(),
            blocks_per_node: superblock.blocks_per_directory_block(),
            kinds: &[BlockKind::HashNode, BlockKind::DirectoryLeaf, BlockKind::DirectoryNodeLeaf],
        };
        tree.search(Some(hash), |_, entry| visit(entry))
    }

    pub fn list(&self, from: Cookie, visit: &mut dyn FnMut(DirEntry<'_>) -> bool) -> Result<()> {
        if self.inode.core.di_format != FORMAT_LOCAL {
            return self.list_blocks(from, visit);
        }
        let entries = self.inline_entries(self.inode.inline_data()?);
        let entries = entries.ok_or_else(|| self.damaged())?;
        for (entry, next) in entries.iter().zip(1..).skip(from.0 as usize) {
            if !visit(self.listed(entry, Cookie(next))?) {
                break;
            }
        }
        Ok(())
    }

    fn list_blocks(&self, from: Cookie, visit: &mut dyn FnMut(DirEntry<'_>) -> bool) -> Result<()> {
        let superblock = &self.volume.superblock;
        let block_size = superblock.directory_block_size();
        if !(block_size..=LEAF_OFFSET).contains(&self.inode.size()) {
            return Err(damaged_inode(self.inode.number, "di_size is impossible for a directory"));
        }
        let mut start = from.0 - from.0 % block_size;
        while start < self.inode.size() {
            let run =
                self.volume.run_at(self.inode.data_fork(), start / superblock.block_size())?;
            // A block whose entries were all removed is a hole. The first always has `.` and `..`.
            if run.at.is_none() && start > 0 {
                let hole = run.blocks.saturating_mul(superblock.block_size()).min(LEAF_OFFSET);
                start += hole.next_multiple_of(block_size);
                continue;
            }
            let block = self.data_block(start)?;
            let (data, _) = self.split(&block)?;
            let mut at = block.header_size;
            while at < data.len() {
                let (entry, size) = self.entry_at(data, at).ok_or_else(|| self.damaged())?;
                at += size;
                let next = Cookie(start + at as u64);
                if let Some(entry) = entry.filter(|_| next > from)
                    && !visit(self.listed(&entry, next)?)
                {
                    return Ok(());
                }
            }
            start += block_size;
        }
        Ok(())
    }

    fn listed<'b>(&self, entry: &Entry<'b>, next: Cookie) -> Result<DirEntry<'b>> {
        let Entry { name, inumber, kind } = *entry;
        let is_inside = self.volume.superblock.locate_inode(inumber).is_some();
        if name.is_empty() || name.contains(&0) || name.contains(&b'/') || !is_inside {
            return Err(self.damaged());
        }
        let kind = match kind.map_or_else(|| self.volume.inode(inumber).map(|it| it.kind), Ok) {
            // The name stays listed, and its lookup reports the damage.
            Err(error) if error.is_damage() => Kind::File,
            kind => kind?,
        };
        Ok(DirEntry { name, id: NodeId(inumber), kind, next })
    }
}
