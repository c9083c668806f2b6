//! The entries of a directory, read a batch at a time.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use super::{FileKind, Volume};
use crate::error::Errno;
use crate::files::{Follow, Node};
use crate::fs::Cookie;
use crate::text::printable_path;

/// How many entries are read at a time.
const BATCH: usize = 1024;

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirEntry {
    name: OsString,
    kind: FileKind,
}

impl DirEntry {
    /// The name, which holds neither `/` nor NUL and is neither `.` nor `..`.
    pub fn name(&self) -> &OsStr {
        &self.name
    }

    /// The kind of the node itself. A symlink is not followed.
    pub fn kind(&self) -> FileKind {
        self.kind
    }
}

/// An iterator over a directory, in the order in which it is stored. It ends after an error.
pub struct Entries<'a> {
    directory: Node<'a>,
    path: PathBuf,
    batch: VecDeque<io::Result<DirEntry>>,
    /// Where the next batch starts. `None` after the last.
    next: Option<Cookie>,
}

impl Volume {
    /// Iterates over a directory, in constant memory.
    pub fn entries(&self, path: impl AsRef<Path>) -> io::Result<Entries<'_>> {
        let path = path.as_ref();
        self.find(path, Follow::Yes, |directory| match directory.is_dir() {
            true => Ok(Entries {
                directory,
                path: path.to_owned(),
                batch: VecDeque::new(),
                next: Some(Cookie(0)),
            }),
            false => Err(Errno::NOTDIR.into()),
        })
    }
}

impl Entries<'_> {
    fn read_batch(&mut self, from: Cookie) {
        let read = self.directory.driver().view(|fs| {
            fs.read_dir(self.directory.id, from, &mut |entry| {
                if entry.name != b"." && entry.name != b".." {
                    let name = OsString::from_vec(entry.name.to_vec());
                    self.batch.push_back(Ok(DirEntry { name, kind: FileKind::of(entry.kind) }));
                }
                self.next = (self.batch.len() == BATCH).then_some(entry.next);
                self.next.is_none()
            })
        });
        if let Err(error) = read {
            self.batch.push_back(Err(error.about(printable_path(&self.path)).into()));
            self.next = None;
        }
    }
}

impl Iterator for Entries<'_> {
    type Item = io::Result<DirEntry>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.batch.is_empty()
            && let Some(from) = self.next.take()
        {
            self.read_batch(from);
        }
        self.batch.pop_front()
    }
}

impl fmt::Debug for Entries<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entries").field("path", &self.path).finish_non_exhaustive()
    }
}
