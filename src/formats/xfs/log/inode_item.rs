//! A logged inode: its core in the writer's byte order, and the forks that changed.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, big_endian};

use super::replay::BufferId;
use super::transactions::Item;
use crate::device::ByteOffset;
use crate::formats::xfs::disk::block::BlockKind;
use crate::formats::xfs::disk::inode::{self, Core};
use crate::formats::xfs::disk::superblock::Superblock;
use crate::formats::xfs::disk::{BASIC_BLOCK, view};
use crate::formats::xfs::extents::{ROOT_HEADER, pointers_offset};

const ILOG_DEV: u32 = 0x10;
/// The bits of `ilf_fields` for each fork: its inline data or extents, and the root of its tree.
const ILOG_FORKS: [(u32, u32); 2] = [(0x2 | 0x4, 0x8), (0x40 | 0x80, 0x100)];

/// The end of `xfs_inode_log_format`. Its start has other padding on 32-bit machines.
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct FormatTail {
    ilfu_rdev: U32,
    _ilfu_pad: [u8; 12],
    ilf_blkno: U64,
    ilf_len: U32,
    ilf_boffset: U32,
}

pub struct InodeItem<'a> {
    ilf_fields: u32,
    format: &'a FormatTail,
    core: &'a [u8],
    forks: &'a [Vec<u8>],
}

/// Converts a little-endian `xfs_log_dinode` to the disk's byte order.
fn disk_core(logged: &[u8]) -> Core {
    let mut core = Core::of(logged);
    macro_rules! swap {
        ($($field:ident)*) => { $(core.$field.as_mut_bytes().reverse();)* };
    }
    swap!(di_magic di_mode di_onlink di_uid di_gid di_nlink di_projid_lo di_projid_hi);
    swap!(di_big_nextents di_size di_nblocks di_extsize di_nextents di_anextents di_dmevmask);
    swap!(di_dmstate di_flags di_gen di_changecount di_flags2 di_cowextsize di_ino);
    // A time is one number with bigtime, and otherwise two: seconds, then nanoseconds.
    let width = if core.has_big_times() { 8 } else { 4 };
    for time in [&mut core.di_atime, &mut core.di_mtime, &mut core.di_ctime, &mut core.di_crtime] {
        time.as_mut_bytes().chunks_mut(width).for_each(<[u8]>::reverse);
    }
    core
}

/// Converts a tree's root from the form of a block, in which it is logged, to that of a fork.
fn store_root(superblock: &Superblock, logged: &[u8], fork: &mut [u8]) -> Option<()> {
    let (header, body) = logged.split_at_checked(BlockKind::ExtentTree.header_size(superblock))?;
    let len = usize::from(view::<big_endian::U16>(header, 6)?.get()) * 8;
    let (fork_header, fork_body) = fork.split_at_mut_checked(ROOT_HEADER)?;
    fork_header.copy_from_slice(&header[4..8]);
    let (keys, pointers) = body.split_at(pointers_offset(body.len()));
    let (fork_keys, fork_pointers) = fork_body.split_at_mut(pointers_offset(fork_body.len()));
    fork_keys.get_mut(..len)?.copy_from_slice(keys.get(..len)?);
    fork_pointers.get_mut(..len)?.copy_from_slice(pointers.get(..len)?);
    Some(())
}

impl<'a> InodeItem<'a> {
    pub fn parse(item: &Item<'a>) -> Option<Self> {
        let (core, forks) = item.regions.split_first()?;
        let format = view(item.format, item.format.len().checked_sub(size_of::<FormatTail>())?)?;
        Some(Self { ilf_fields: view::<U32>(item.format, 4)?.get(), format, core, forks })
    }

    /// The cluster that holds the inode.
    pub fn buffer(&self) -> BufferId {
        (self.format.ilf_blkno.get(), self.format.ilf_len.get().into())
    }

    pub fn position(&self) -> ByteOffset {
        let cluster = self.format.ilf_blkno.get().saturating_mul(BASIC_BLOCK);
        cluster.saturating_add(self.format.ilf_boffset.get().into())
    }

    /// Changes the inode in `slot`. `None` if the item is malformed.
    pub fn apply(&self, superblock: &Superblock, lsn: u64, slot: &mut [u8]) -> Option<()> {
        let di_next_unlinked = Core::of(slot).di_next_unlinked;
        let core = Core { di_next_unlinked, di_lsn: lsn.into(), ..disk_core(self.core) };
        if core.di_magic != inode::MAGIC {
            return None;
        }
        let size = core.size_on_disk();
        slot[..size].copy_from_slice(&core.as_bytes()[..size]);
        if self.ilf_fields & ILOG_DEV != 0 {
            slot[size..][..4].copy_from_slice(&self.format.ilfu_rdev.get().to_be_bytes());
        }
        let mut logged = self.forks.iter();
        for (range, (plain, root)) in core.fork_ranges(slot.len())?.into_iter().zip(ILOG_FORKS) {
            let fork = &mut slot[range];
            if self.ilf_fields & plain != 0 {
                let bytes = logged.next()?;
                fork.get_mut(..bytes.len())?.copy_from_slice(bytes);
            } else if self.ilf_fields & root != 0 {
                let bytes = logged.next()?;
                // Metadata inodes hold other kinds of tree, which we never read.
                if !core.is_metadata() {
                    store_root(superblock, bytes, fork)?;
                }
            }
        }
        if superblock.is_v5() {
            inode::update_checksum(slot);
        }
        Some(())
    }
}
