//! Walks a tree of the volume, depth first and by name, without recursion.
//!
//! Each directory is entered once, so neither a cycle nor a shared directory makes the walk endless.

use rustc_hash::FxHashSet;

use super::resolve::{Child, Node};
use crate::error::{Error, Result};
use crate::fs::NodeId;
use crate::text::printable;

pub enum Step<'a> {
    /// Call [`Walk::enter`] with a directory to see what is in it.
    Entry { name: Vec<u8>, node: Node<'a> },
    /// All entries of a directory have been seen.
    Leave { name: Vec<u8>, dir: Node<'a> },
}

struct Frame<'a> {
    name: Vec<u8>,
    dir: Node<'a>,
    ahead: std::vec::IntoIter<Child<'a>>,
    /// Why the listing ended early.
    fault: Option<Error>,
    path_len: usize,
}

pub struct Walk<'a> {
    top: Option<Step<'a>>,
    frames: Vec<Frame<'a>>,
    entered: FxHashSet<NodeId>,
    path: Vec<u8>,
}

/// Adds a component to a path.
pub fn push_name(path: &mut Vec<u8>, name: &[u8]) {
    if !path.ends_with(b"/") {
        path.push(b'/');
    }
    path.extend_from_slice(name);
}

impl<'a> Walk<'a> {
    /// The first step is `node` itself, under `name`. Messages call it `path`.
    pub fn new(node: Node<'a>, name: &[u8], path: &[u8]) -> Self {
        let top = Some(Step::Entry { name: name.to_vec(), node });
        Self { top, frames: Vec::new(), entered: FxHashSet::default(), path: path.to_vec() }
    }

    /// The path of the last step, safe to print.
    pub fn path(&self) -> String {
        printable(&self.path)
    }

    pub fn raw_path(&self) -> &[u8] {
        &self.path
    }

    /// The directory that holds the last step, unless that is the top.
    pub fn parent(&self) -> Option<&Node<'a>> {
        self.frames.last().map(|frame| &frame.dir)
    }

    /// Call it before [`Walk::enter`]. It fails for a directory that was already entered.
    pub fn admit(&mut self, dir: &Node<'a>) -> Result<()> {
        let is_root = dir.id == dir.driver().capabilities().root && !self.frames.is_empty();
        if is_root || !self.entered.insert(dir.id) {
            return Err(Error::damage(
                "the directory tree",
                "this directory has more than one entry pointing to it",
            ));
        }
        Ok(())
    }

    pub fn enter(&mut self, name: Vec<u8>, dir: Node<'a>) {
        let (children, listed) = dir.children();
        let ahead = children.into_iter();
        let fault = listed.err();
        self.frames.push(Frame { name, dir, ahead, fault, path_len: self.path.len() });
    }
}

/// An error concerns [`Walk::path`], and the walk continues after it.
impl<'a> Iterator for Walk<'a> {
    type Item = Result<Step<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        let Some(frame) = self.frames.last_mut() else { return self.top.take().map(Ok) };
        self.path.truncate(frame.path_len);
        if let Some((name, node)) = frame.ahead.next() {
            push_name(&mut self.path, &name);
            if frame.ahead.as_slice().first().is_some_and(|(next, _)| *next == name) {
                return Some(Err(Error::damage("its directory", "two entries have this name")));
            }
            return Some(node.map(|node| Step::Entry { name, node }));
        }
        if let Some(fault) = frame.fault.take() {
            return Some(Err(fault));
        }
        self.frames.pop().map(|Frame { name, dir, .. }| Ok(Step::Leave { name, dir }))
    }
}
