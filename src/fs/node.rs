//! Nodes, their attributes, and the arguments of calls on them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::FileOffset;

/// A file, directory or other node, and also its `st_ino`. Any number will do, 0 and 1 too, except
/// the three highest. The root's is in [`super::Capabilities`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u64);

impl NodeId {
    /// The substitutes for 0 and 1. `readdir(3)` skips inode 0, and FUSE reserves 1 for the root.
    const SUBSTITUTES: [u64; 2] = [u64::MAX - 1, u64::MAX - 2];

    /// The inode number that the kernel is told, on a volume whose root is `root`.
    pub fn to_inode_number(self, root: Self) -> u64 {
        match self.0 {
            1 if self == root => 1,
            low @ (0 | 1) => Self::SUBSTITUTES[low as usize],
            number => number,
        }
    }

    /// The inverse of [`Self::to_inode_number`].
    pub fn from_inode_number(number: u64) -> Self {
        let low = Self::SUBSTITUTES.iter().position(|substitute| *substitute == number);
        Self(low.map_or(number, |low| low as u64))
    }
}

/// A position in a directory listing: below 2^63, and 0 at the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cookie(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    CharDevice,
    BlockDevice,
    Fifo,
    Socket,
}

impl Kind {
    const MODES: [(Self, u32); 7] = [
        (Self::File, libc::S_IFREG),
        (Self::Directory, libc::S_IFDIR),
        (Self::Symlink, libc::S_IFLNK),
        (Self::CharDevice, libc::S_IFCHR),
        (Self::BlockDevice, libc::S_IFBLK),
        (Self::Fifo, libc::S_IFIFO),
        (Self::Socket, libc::S_IFSOCK),
    ];

    /// From the type bits of an `st_mode`.
    pub fn from_mode(mode: u32) -> Option<Self> {
        Self::MODES.iter().find(|(_, bits)| *bits == mode & libc::S_IFMT).map(|(kind, _)| *kind)
    }

    pub fn mode_bits(self) -> u32 {
        Self::MODES[self as usize].1
    }
}

/// Seconds since 1970 in UTC, and nanoseconds below 10^9.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    pub secs: i64,
    pub nanos: u32,
}

impl Timestamp {
    pub fn from_secs(secs: i64) -> Self {
        Self { secs, nanos: 0 }
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            secs: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let secs = Duration::from_secs(time.secs.unsigned_abs());
        let whole = if time.secs < 0 { UNIX_EPOCH - secs } else { UNIX_EPOCH + secs };
        whole + Duration::from_nanos(time.nanos.into())
    }
}

bitflags::bitflags! {
    /// The flags of `chattr`, with the values of `FS_IOC_GETFLAGS`. Other bits pass through.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct NodeFlags: u32 {
        const IMMUTABLE = 0x10;
        const APPEND = 0x20;
        const NODUMP = 0x40;
        const NOATIME = 0x80;
        const ENCRYPTED = 0x800;
        const VERITY = 0x10_0000;
        const CASEFOLD = 0x4000_0000;
        const _ = !0;
    }
}

bitflags::bitflags! {
    /// The attributes of DOS that a user may change, with the values that FAT and exFAT store.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct DosAttributes: u8 {
        const READ_ONLY = 0x01;
        const HIDDEN = 0x02;
        const SYSTEM = 0x04;
        const ARCHIVE = 0x20;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attr {
    pub id: NodeId,
    /// A number that distinguishes the nodes that have had this id over time.
    pub generation: u32,
    pub kind: Kind,
    /// The low twelve bits of `st_mode`.
    pub permissions: u16,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    /// `st_blocks`: 512-byte units.
    pub sectors: u64,
    /// A device number as Linux packs it into 32 bits.
    pub rdev: u32,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub birth: Option<Timestamp>,
    pub flags: NodeFlags,
}

impl Attr {
    /// The position after the last byte.
    pub fn end(&self) -> FileOffset {
        FileOffset(self.size)
    }
}

/// The attributes to change. Unless given, ctime becomes now, and so does mtime if the size changes.
#[derive(Clone, Copy, Debug, Default)]
pub struct SetAttr {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Timestamp>,
    pub mtime: Option<Timestamp>,
    pub ctime: Option<Timestamp>,
    pub flags: Option<NodeFlags>,
    /// Given only together with `flags`.
    pub project: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
pub struct NewNode<'a> {
    pub kind: Kind,
    pub permissions: u16,
    /// Applied by the format, since a default ACL overrides it.
    pub umask: u16,
    pub uid: u32,
    /// Gives way to the group of a setgid directory.
    pub gid: u32,
    pub rdev: u32,
    /// Where a symlink points.
    pub target: &'a [u8],
}

impl NewNode<'_> {
    /// Owned by root, with no umask.
    pub fn new(kind: Kind, permissions: u16) -> Self {
        Self { kind, permissions, umask: 0, uid: 0, gid: 0, rdev: 0, target: b"" }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct DirEntry<'a> {
    /// Never empty, and holds neither `/` nor NUL.
    pub name: &'a [u8],
    pub id: NodeId,
    pub kind: Kind,
    /// Where to go on after this entry.
    pub next: Cookie,
}

impl DirEntry<'_> {
    pub fn is_dot(&self) -> bool {
        matches!(self.name, b"." | b"..")
    }
}

/// A name in a directory.
#[derive(Clone, Copy, Debug)]
pub struct Name<'a> {
    pub dir: NodeId,
    pub name: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    Unlink,
    Rmdir,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

#[derive(Clone, Copy, Debug)]
pub struct Renamed {
    pub moved: NodeId,
    /// The node that had the new name.
    pub displaced: Option<NodeId>,
}

/// Whether a write sets mtime and ctime. The kernel's writeback cache sends its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Times {
    Touch,
    Keep,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallocate {
    Allocate { keep_size: bool },
    ZeroRange { keep_size: bool },
    PunchHole,
}

#[derive(Clone, Copy, Debug)]
pub enum XattrChange<'a> {
    Set(&'a [u8]),
    Create(&'a [u8]),
    Replace(&'a [u8]),
    Remove,
}
