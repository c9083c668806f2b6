//! The paths in findings. Names are read again when one is needed, so a survey keeps none.

use crate::allocator::Cluster;
use crate::formats::fat::dir::slots::Directory;
use crate::formats::fat::disk::entry::Slot;
use crate::formats::fat::disk::name;
use crate::formats::fat::volume::Volume;

/// A deeper path is shown from this many levels above its end.
const MAX_LEVELS: usize = 32;

/// A directory, numbered in the order in which the survey entered it. The root is 0.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct DirNumber(u32);

#[derive(Clone, Copy)]
pub enum EntryPath {
    Root,
    /// The short entry in this slot.
    In(DirNumber, Slot),
}

pub struct Paths {
    directories: Vec<(EntryPath, Cluster)>,
}

impl Paths {
    pub const ROOT: DirNumber = DirNumber(0);

    pub fn new(root: Cluster) -> Self {
        Self { directories: vec![(EntryPath::Root, root)] }
    }

    pub fn enter(&mut self, path: EntryPath, first: Cluster) -> DirNumber {
        self.directories.push((path, first));
        DirNumber(self.directories.len() as u32 - 1)
    }

    /// The first cluster of the directory that holds `path`.
    pub fn holder(&self, path: EntryPath) -> Cluster {
        let DirNumber(number) = match path {
            EntryPath::Root => Self::ROOT,
            EntryPath::In(dir, _) => dir,
        };
        self.directories[number as usize].1
    }

    pub fn of(&self, mut path: EntryPath, volume: &Volume) -> String {
        let mut names = Vec::new();
        while let EntryPath::In(DirNumber(number), slot) = path {
            if names.len() == MAX_LEVELS {
                names.push("...".into());
                break;
            }
            let dir;
            (path, dir) = self.directories[number as usize];
            let read = |directory: &Directory| {
                directory.find(&volume.cache, slot, |l| {
                    Some(name::text(l.entry, l.long, volume.format.codepage))
                })
            };
            let name = volume.directory(dir).and_then(|directory| read(&directory));
            names.push(name.ok().flatten().unwrap_or_else(|| "?".into()));
        }
        names.reverse();
        format!("/{}", names.join("/"))
    }
}
