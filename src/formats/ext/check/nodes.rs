//! The few facts that a check keeps in memory about each inode in use.

use rustc_hash::FxHashMap;

use super::encryption::PolicyId;
use crate::formats::ext::disk::Ino;
use crate::fs::Kind;

#[derive(Clone, Copy)]
pub struct InodeSummary {
    pub ino: Ino,
    pub kind: Kind,
    /// `i_links_count`.
    pub links: u16,
    /// The number of entries that name the inode. For a directory, its number of subdirectories.
    pub counted: u32,
    /// A directory that names the inode.
    pub parent: Option<Ino>,
    pub policy: Option<PolicyId>,
    /// True for an EA inode, which holds an attribute's value, and for AFS's "imagic" inodes.
    pub needs_no_name: bool,
}

impl InodeSummary {
    pub fn new(ino: Ino, kind: Kind, links: u16) -> Self {
        Self { ino, kind, links, counted: 0, parent: None, policy: None, needs_no_name: false }
    }
}

#[derive(Default)]
pub struct Nodes {
    /// Sorted by inode number.
    list: Vec<InodeSummary>,
    /// For each 64 inode numbers: the position in `list` of the first that is in use, and a bit
    /// for each. Every directory entry needs a lookup, so a binary search would be too slow.
    index: FxHashMap<u32, (usize, u64)>,
}

impl Nodes {
    fn position(&self, ino: Ino) -> Option<usize> {
        let (first, in_use) = self.index.get(&(ino.0 / 64))?;
        let bit = 1 << (ino.0 % 64);
        (in_use & bit != 0).then(|| first + (in_use & (bit - 1)).count_ones() as usize)
    }

    /// Expensive unless the inode has the highest number so far.
    pub fn insert(&mut self, node: InodeSummary) {
        if self.list.last().is_none_or(|last| last.ino < node.ino) {
            let (_, in_use) = self.index.entry(node.ino.0 / 64).or_insert((self.list.len(), 0));
            *in_use |= 1 << (node.ino.0 % 64);
            self.list.push(node);
        } else {
            let old = std::mem::take(self).list;
            let before = old.iter().filter(|other| other.ino < node.ino);
            let after = old.iter().filter(|other| other.ino > node.ino);
            before.chain([&node]).chain(after).for_each(|node| self.insert(*node));
        }
    }

    pub fn get(&self, ino: Ino) -> Option<&InodeSummary> {
        Some(&self.list[self.position(ino)?])
    }

    /// Does nothing if the inode is not in use.
    pub fn update(&mut self, ino: Ino, change: impl FnOnce(&mut InodeSummary)) {
        if let Some(at) = self.position(ino) {
            change(&mut self.list[at]);
        }
    }

    pub fn all(&self) -> &[InodeSummary] {
        &self.list
    }

    pub fn directories(&self) -> Vec<Ino> {
        self.list.iter().filter(|node| node.kind == Kind::Directory).map(|node| node.ino).collect()
    }
}
