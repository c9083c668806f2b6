//! The calls of a workload.

use std::ops::Range;

use super::content::Tag;
use crate::fs::{Fallocate, FileOffset, Kind, Removal, RenameMode, Times, Timestamp};

/// A node of the model. No key is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(pub u32);

impl Key {
    pub const ROOT: Self = Self(0);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub dir: Key,
    pub name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    Set,
    Create,
    Replace,
    Remove,
}

/// The value of an attribute or the target of a symlink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value {
    pub tag: Tag,
    pub len: u64,
}

impl Value {
    pub fn bytes(self) -> Vec<u8> {
        self.tag.bytes(FileOffset::START.span(self.len))
    }
}

#[derive(Clone, Debug)]
pub enum Op {
    /// `target` is empty unless it makes a symlink.
    Create {
        at: Place,
        key: Key,
        kind: Kind,
        target: Value,
    },
    /// An open file without a name.
    Tmpfile {
        dir: Key,
        key: Key,
    },
    Link {
        node: Key,
        at: Place,
    },
    Remove {
        at: Place,
        what: Removal,
    },
    Rename {
        from: Place,
        to: Place,
        mode: RenameMode,
    },
    Write {
        file: Key,
        range: Range<FileOffset>,
        tag: Tag,
        times: Times,
    },
    Resize {
        file: Key,
        size: u64,
    },
    Fallocate {
        file: Key,
        range: Range<FileOffset>,
        mode: Fallocate,
    },
    SetAttr {
        node: Key,
        permissions: u16,
        owner: (u32, u32),
        mtime: Timestamp,
    },
    Xattr {
        node: Key,
        name: &'static str,
        value: Value,
        mode: XattrMode,
    },
    /// Moves some clusters, which `choice` picks.
    Relocate {
        node: Key,
        choice: u64,
    },
    Lookup(Place),
    Read {
        file: Key,
        range: Range<FileOffset>,
    },
    /// Reads on in the listing that is under way, or else starts one of `dir`.
    List {
        dir: Key,
        count: usize,
    },
    Open(Key),
    Close(Key),
    /// Forgets every node that is not open.
    Evict,
    /// Writes what is sealed, as the background thread would.
    Drain,
    Sync,
    Settle,
    /// Closes the volume and opens it again.
    Reopen,
}

impl Op {
    /// Whether its success promises that all earlier changes are on disk.
    pub fn is_sync(&self) -> bool {
        matches!(self, Self::Sync | Self::Settle | Self::Reopen)
    }
}
