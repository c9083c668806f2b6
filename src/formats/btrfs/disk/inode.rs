//! The inode item.

use zerocopy::little_endian::{I64, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::fs::{Attr, Kind, NodeFlags, NodeId, Timestamp};

const NODATASUM: u64 = 1;
/// Each `BTRFS_INODE_*` flag that `lsattr` shows, and its value in `FS_IOC_GETFLAGS`.
const CHATTR_FLAGS: [(u64, u32); 10] = [
    (1 << 1, 0x80_0000),  // NODATACOW
    (1 << 3, 0x400),      // NOCOMPRESS
    (1 << 5, 0x8),        // SYNC
    (1 << 6, 0x10),       // IMMUTABLE
    (1 << 7, 0x20),       // APPEND
    (1 << 8, 0x40),       // NODUMP
    (1 << 9, 0x80),       // NOATIME
    (1 << 10, 0x1_0000),  // DIRSYNC
    (1 << 11, 0x4),       // COMPRESS
    (1 << 32, 0x10_0000), // RO_VERITY
];

/// `btrfs_timespec`.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Timespec {
    sec: I64,
    nsec: U32,
}

impl Timespec {
    fn get(self) -> Timestamp {
        // The lowest second cannot be negated, which a conversion to `SystemTime` needs.
        Timestamp { secs: self.sec.get().max(-i64::MAX), nanos: self.nsec.get().min(999_999_999) }
    }
}

/// `btrfs_inode_item`.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct InodeItem {
    pub generation: U64,
    _transid: U64,
    pub size: U64,
    pub nbytes: U64,
    _block_group: U64,
    pub nlink: U32,
    uid: U32,
    gid: U32,
    mode: U32,
    rdev: U64,
    flags: U64,
    _sequence: U64,
    _reserved: [u8; 32],
    atime: Timespec,
    ctime: Timespec,
    mtime: Timespec,
    otime: Timespec,
}

impl InodeItem {
    pub fn kind(&self) -> Option<Kind> {
        Kind::from_mode(self.mode.get())
    }

    pub fn has_data_checksums(&self) -> bool {
        self.flags.get() & NODATASUM == 0
    }

    /// Returns `None` if the mode or the size is impossible.
    pub fn attr(&self, id: NodeId, sector_size: u64) -> Option<Attr> {
        let kind = self.kind()?;
        // Btrfs stores the kernel's internal device number, which has a 20-bit minor part.
        let major = self.rdev.get() as u32 >> 20;
        let minor = self.rdev.get() as u32 & 0xf_ffff;
        let is_device = matches!(kind, Kind::CharDevice | Kind::BlockDevice);
        let flags = CHATTR_FLAGS.iter().filter(|(stored, _)| self.flags.get() & stored != 0);
        i64::try_from(self.size.get()).ok()?;
        Some(Attr {
            id,
            generation: self.generation.get() as u32,
            kind,
            permissions: (self.mode.get() & 0o7777) as u16,
            links: self.nlink.get(),
            uid: self.uid.get(),
            gid: self.gid.get(),
            size: self.size.get(),
            sectors: self.nbytes.get().div_ceil(sector_size) * (sector_size / 512),
            rdev: if is_device { minor & 0xff | major << 8 | (minor & !0xff) << 12 } else { 0 },
            atime: self.atime.get(),
            mtime: self.mtime.get(),
            ctime: self.ctime.get(),
            birth: Some(self.otime.get()),
            flags: NodeFlags::from_bits_retain(flags.map(|(_, shown)| shown).sum()),
        })
    }
}
