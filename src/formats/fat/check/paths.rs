//! The paths in findings. Names are read again when one is needed, so a survey keeps none.

use crate::allocator::Cluster;
use crate::formats::fat::entry::Slot;
use crate::formats::fat::folder::Folder;
use crate::formats::fat::name;
use crate::formats::fat::volume::Volume;

/// A deeper path is shown from this many levels above its end.
const MAX_LEVELS: usize = 32;

/// A directory, numbered in the order in which the survey entered it. The root is 0.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct DirNumber(u32);

#[derive(Clone, Copy)]
pub enum Spot {
    Root,
    /// The short entry in this slot.
    In(DirNumber, Slot),
}

pub struct Paths {
    directories: Vec<(Spot, Cluster)>,
}

impl Paths {
    pub const ROOT: DirNumber = DirNumber(0);

    pub fn new(root: Cluster) -> Self {
        Self { directories: vec![(Spot::Root, root)] }
    }

    pub fn enter(&mut self, spot: Spot, first: Cluster) -> DirNumber {
        self.directories.push((spot, first));
        DirNumber(self.directories.len() as u32 - 1)
    }

    /// The first cluster of the directory that holds `spot`.
    pub fn holder(&self, spot: Spot) -> Cluster {
        let DirNumber(number) = match spot {
            Spot::Root => Self::ROOT,
            Spot::In(dir, _) => dir,
        };
        self.directories[number as usize].1
    }

    pub fn of(&self, mut spot: Spot, volume: &Volume) -> String {
        let mut names = Vec::new();
        while let Spot::In(DirNumber(number), slot) = spot {
            if names.len() == MAX_LEVELS {
                names.push("...".into());
                break;
            }
            let dir;
            (spot, dir) = self.directories[number as usize];
            let read = |folder: &Folder| {
                folder.find(&volume.cache, slot, |l| {
                    Some(name::text(l.entry, l.long, volume.codepage))
                })
            };
            let name = volume.folder(dir).and_then(|folder| read(&folder));
            names.push(name.ok().flatten().unwrap_or_else(|| "?".into()));
        }
        names.reverse();
        format!("/{}", names.join("/"))
    }
}
