//! The attributes of a file.

use std::time::SystemTime;

use crate::fs::{Attr, Kind};

/// The attributes of a file, directory or other node, at the time that they were asked for.
#[derive(Clone, Debug)]
pub struct Metadata(pub(super) Attr);

/// The kind of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FileKind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
}

impl FileKind {
    pub(super) fn of(kind: Kind) -> Self {
        match kind {
            Kind::File => Self::File,
            Kind::Directory => Self::Directory,
            Kind::Symlink => Self::Symlink,
            Kind::CharDevice => Self::CharDevice,
            Kind::BlockDevice => Self::BlockDevice,
            Kind::Fifo => Self::Fifo,
            Kind::Socket => Self::Socket,
        }
    }
}

impl Metadata {
    /// The kind of the node.
    pub fn kind(&self) -> FileKind {
        FileKind::of(self.0.kind)
    }

    /// Whether it is a regular file.
    pub fn is_file(&self) -> bool {
        self.0.kind == Kind::File
    }

    /// Whether it is a directory.
    pub fn is_dir(&self) -> bool {
        self.0.kind == Kind::Directory
    }

    /// Whether it is a symlink.
    pub fn is_symlink(&self) -> bool {
        self.0.kind == Kind::Symlink
    }

    /// The size in bytes.
    pub fn len(&self) -> u64 {
        self.0.size
    }

    /// Whether the size is 0.
    pub fn is_empty(&self) -> bool {
        self.0.size == 0
    }

    /// `st_mode`: the type and the permission bits.
    pub fn mode(&self) -> u32 {
        self.0.kind.mode_bits() | u32::from(self.0.permissions)
    }

    /// The owner. Where the format stores none, that is whoever runs the program.
    pub fn uid(&self) -> u32 {
        self.0.uid
    }

    /// The group. Where the format stores none, that is the group of whoever runs the program.
    pub fn gid(&self) -> u32 {
        self.0.gid
    }

    /// When the contents last changed.
    pub fn modified(&self) -> SystemTime {
        self.0.mtime.into()
    }
}
