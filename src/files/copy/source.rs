//! What is to be copied into a volume, listed first: to put it in order, and to know its measure.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use rustc_hash::FxHashSet;

use super::spool::{Input, Spool};
use super::{NODE_WORK, host};
use crate::error::{Errno, Result};
use crate::files::Job;
use crate::fs::{Clock, Content, FileOffset, Kind, Timestamp};

/// A stretch of a file's data, and where it lies in the file of its [`Origin`].
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub at: FileOffset,
    pub stored_at: u64,
    pub len: u64,
}

/// Where the data of the files is.
pub enum Origin {
    /// In the files of the host that the items name.
    Host,
    /// In a copy of a stream, which is the only item.
    Stream(File),
    /// In an archive, or in a copy of its data.
    Archive(File),
}

impl Origin {
    pub fn store(&self) -> Option<&File> {
        match self {
            Self::Host => None,
            Self::Stream(file) | Self::Archive(file) => Some(file),
        }
    }
}

/// Sorts the names of a directory. One like LONGNA~1.TXT goes first, before a format can hand it
/// out as another's alias.
pub fn copy_order(name: &[u8]) -> (bool, &[u8]) {
    (name.len() > 12 || !name.contains(&b'~'), name)
}

#[derive(Clone)]
pub struct Item {
    /// For the top, its whole path.
    pub name: Vec<u8>,
    pub kind: Kind,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    /// How much of `size` is not holes, or a little more.
    pub data: u64,
    pub rdev: u32,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub target: Vec<u8>,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    /// The same for all names of a file that has several.
    pub link_group: Option<usize>,
    /// The data, unless it is in a file of the host.
    pub pieces: Vec<Piece>,
    /// The index after the last item beneath this one.
    pub end: usize,
}

impl Item {
    /// Nameless, empty and root's.
    pub fn new(kind: Kind, permissions: u16, time: Timestamp) -> Self {
        Self {
            name: Vec::new(),
            kind,
            permissions,
            uid: 0,
            gid: 0,
            size: 0,
            data: 0,
            rdev: 0,
            atime: time,
            mtime: time,
            target: Vec::new(),
            xattrs: Vec::new(),
            link_group: None,
            pieces: Vec::new(),
            end: 0,
        }
    }

    /// About how many bytes of it must share one cluster, headers included.
    fn indivisible(&self) -> u64 {
        const HEADER: usize = 24;
        let xattrs = self.xattrs.iter().map(|(key, value)| HEADER + key.len() + value.len());
        (2 * HEADER + xattrs.sum::<usize>()).max(self.target.len() + 1) as u64
    }
}

pub struct Source {
    /// Each directory is followed by what it holds.
    pub(super) items: Vec<Item>,
    pub(super) origin: Origin,
    pub(super) is_reproducible: bool,
}

impl Source {
    /// All that `input` gives, as a file made now by the caller. ENOSPC if that is over `limit`.
    pub fn stream(
        name: &[u8],
        input: &File,
        limit: u64,
        image: &Path,
        job: &Job<'_>,
    ) -> Result<Self> {
        let mut spool = Spool::new(image)?;
        let size = spool.append(Input { file: input, job }.take(limit.saturating_add(1)))?;
        if size > limit {
            return Err(Errno::NOSPC.into());
        }
        let (uid, gid) = host::caller();
        let item = Item {
            name: name.to_vec(),
            uid,
            gid,
            size,
            data: size,
            pieces: vec![Piece { at: FileOffset::START, stored_at: 0, len: size }],
            end: 1,
            ..Item::new(Kind::File, 0o666 & !host::umask(), Clock::System.now())
        };
        let origin = Origin::Stream(spool.finish()?);
        Ok(Self { items: vec![item], origin, is_reproducible: false })
    }

    /// Gives everything one owner.
    pub fn set_owner(&mut self, (uid, gid): (u32, u32)) {
        self.items.iter_mut().for_each(|item| (item.uid, item.gid) = (uid, gid));
    }

    pub(super) fn work(&self) -> u64 {
        self.items.iter().fold(0, |sum, item| sum.saturating_add(item.data + NODE_WORK))
    }

    /// The top's uid and gid.
    pub fn owner(&self) -> (u32, u32) {
        (self.items[0].uid, self.items[0].gid)
    }

    pub fn content(&self) -> Content {
        let (mut content, mut seen) = (Content::default(), FxHashSet::default());
        for (index, item) in self.items.iter().enumerate() {
            if item.link_group.is_some_and(|group| !seen.insert(group)) {
                continue;
            }
            content.with_xattrs += u64::from(!item.xattrs.is_empty());
            content.largest_indivisible = content.largest_indivisible.max(item.indivisible());
            if item.kind == Kind::Directory {
                let within = |at: usize| Some(at).filter(|at| *at < item.end);
                let children =
                    std::iter::successors(within(index + 1), |at| within(self.items[*at].end));
                content.directories.push(children.map(|at| self.items[at].name.len()).collect());
            } else {
                content.files.push((item.size, item.data));
            }
        }
        content
    }

    /// Feeds `digest` with the names, sizes and times of all below the top.
    pub fn summarise(&self, mut digest: impl FnMut(&[u8])) {
        for item in self.items.iter().skip(1) {
            digest(&item.name);
            for number in [item.size, item.mtime.secs as u64, item.end as u64] {
                digest(&number.to_le_bytes());
            }
        }
    }
}
