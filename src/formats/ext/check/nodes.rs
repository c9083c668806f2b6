//! What a check remembers of each inode in use.

use super::encryption::PolicyId;
use crate::formats::ext::disk::Ino;
use crate::fs::Kind;

#[derive(Clone, Copy)]
pub struct InodeSummary {
    pub ino: Ino,
    pub kind: Kind,
    /// What the inode says.
    pub links: u16,
    /// How many names lead to it; for a directory, how many subdirectories it has.
    pub counted: u32,
    /// A directory that names it.
    pub parent: Option<Ino>,
    pub policy: Option<PolicyId>,
    /// Whether it is the value of an attribute, and so needs no name.
    pub is_value: bool,
}

impl InodeSummary {
    pub fn new(ino: Ino, kind: Kind, links: u16) -> Self {
        Self { ino, kind, links, counted: 0, parent: None, policy: None, is_value: false }
    }
}

/// In order of inode number.
#[derive(Default)]
pub struct Nodes(Vec<InodeSummary>);

impl Nodes {
    fn position(&self, ino: Ino) -> Result<usize, usize> {
        self.0.binary_search_by_key(&ino, |node| node.ino)
    }

    pub fn insert(&mut self, node: InodeSummary) {
        let at = if self.0.last().is_none_or(|last| last.ino < node.ino) {
            Err(self.0.len())
        } else {
            self.position(node.ino)
        };
        match at {
            Ok(at) => self.0[at] = node,
            Err(at) => self.0.insert(at, node),
        }
    }

    pub fn get(&self, ino: Ino) -> Option<&InodeSummary> {
        self.0.get(self.position(ino).ok()?)
    }

    pub fn get_mut(&mut self, ino: Ino) -> Option<&mut InodeSummary> {
        let at = self.position(ino).ok()?;
        self.0.get_mut(at)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn all(&self) -> &[InodeSummary] {
        &self.0
    }

    pub fn directories(&self) -> Vec<Ino> {
        self.0.iter().filter(|node| node.kind == Kind::Directory).map(|node| node.ino).collect()
    }
}
