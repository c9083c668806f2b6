//! The list of files to copy into a volume. It is made first, to sort them and to know their size.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::spool::{Input, Spool};
use super::{NODE_WORK, host};
use crate::error::{Errno, Result};
use crate::files::Job;
use crate::files::resolve::Xattrs;
use crate::fs::{Clock, Content, FileOffset, Kind, Timestamp};

/// A range of a file's data, and where it lies in the file of its [`Origin`].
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

/// The sort key for a directory's names. A name like LONGNA~1.TXT goes first, before FAT can assign
/// it to another file as its short name.
pub fn copy_order(name: &[u8]) -> (bool, &[u8]) {
    (name.len() > 12 || !name.contains(&b'~'), name)
}

/// Stands for an id in an archive that Linux cannot store. It is an error only if it is to be kept.
pub const INVALID_ID: u32 = u32::MAX;

#[derive(Clone)]
pub struct Item {
    /// The file's name, or for the first item its whole path.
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
    /// Shared between hard links, as `pieces` is, so that a link costs little memory.
    pub xattrs: Arc<Xattrs>,
    /// The same for all names of a file that has several.
    pub link_group: Option<usize>,
    /// The data, unless it is in a file of the host.
    pub pieces: Arc<[Piece]>,
    /// The index after the last item beneath this one.
    pub end: usize,
    /// A directory that an archive has files in, but no entry for.
    pub is_implied: bool,
}

impl Item {
    /// An empty item without a name, which belongs to root.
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
            xattrs: Arc::default(),
            link_group: None,
            pieces: Arc::default(),
            end: 0,
            is_implied: false,
        }
    }

    /// An estimate of the bytes that must fit in one cluster: the attributes, or a symlink's target.
    fn indivisible(&self) -> u64 {
        const HEADER: usize = 24;
        let xattrs = self.xattrs.iter().map(|(key, value)| HEADER + key.len() + value.len());
        (2 * HEADER + xattrs.sum::<usize>()).max(self.target.len() + 1) as u64
    }
}

pub struct Source {
    /// Each directory is followed by its contents.
    pub(super) items: Vec<Item>,
    pub(super) origin: Origin,
    pub(super) is_reproducible: bool,
    /// The owner was not simply taken from the host.
    pub(super) is_owner_chosen: bool,
}

impl Source {
    /// Reads all of `input`, as a new file of the caller. ENOSPC if it is longer than `limit`.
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
            pieces: [Piece { at: FileOffset::START, stored_at: 0, len: size }].into(),
            end: 1,
            ..Item::new(Kind::File, 0o666 & !host::umask(), Clock::System.now())
        };
        let origin = Origin::Stream(spool.finish()?);
        Ok(Self { items: vec![item], origin, is_reproducible: false, is_owner_chosen: false })
    }

    /// Gives everything one owner.
    pub fn set_owner(&mut self, (uid, gid): (u32, u32)) {
        self.items.iter_mut().for_each(|item| (item.uid, item.gid) = (uid, gid));
        self.is_owner_chosen = true;
    }

    /// The index of the item at `path`, which starts at the first item.
    pub(super) fn find(&self, path: &[u8]) -> Option<usize> {
        let mut names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(0, |dir: usize, name| {
            let within = |at: usize| Some(at).filter(|at| *at < self.items[dir].end);
            std::iter::successors(within(dir + 1), |at| within(self.items[*at].end))
                .find(|at| self.items[*at].name == name)
        })
    }

    pub(super) fn work(&self) -> u64 {
        self.items
            .iter()
            .fold(0, |sum, item| sum.saturating_add(item.data).saturating_add(NODE_WORK))
    }

    /// The uid and gid of the top directory.
    pub fn owner(&self) -> (u32, u32) {
        (self.items[0].uid, self.items[0].gid)
    }

    pub fn content(&self) -> Content {
        let mut content = Content::default();
        let mut seen = FxHashSet::default();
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

    /// Feeds `digest` with the names, sizes and times of everything below the top directory.
    pub fn summarise(&self, mut digest: impl FnMut(&[u8])) {
        for item in self.items.iter().skip(1) {
            digest(&item.name);
            for number in [item.size, item.mtime.secs as u64, item.end as u64] {
                digest(&number.to_le_bytes());
            }
        }
    }
}
