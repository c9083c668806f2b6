//! A file system as plain maps. Copies share the nodes that they have in common.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::content::Content;
use super::op::{Key, Op, Place, Value, XattrMode};
use super::setup::NOW;
use crate::fs::{Capabilities, Fallocate, Kind, RenameMode, Times, Timestamp};

/// What every node is created with.
pub const PERMISSIONS: u16 = 0o755;
pub const DEVICE_NUMBER: u32 = 0x0012_3456;

#[derive(Clone, Debug)]
pub struct ModelNode {
    pub kind: Kind,
    pub names: Vec<Place>,
    /// By folded name: the name as it is spelt, and its node.
    pub entries: BTreeMap<Rc<str>, (Rc<str>, Key)>,
    pub content: Content,
    pub target: Vec<u8>,
    pub permissions: u16,
    pub owner: (u32, u32),
    /// `None` where Linux's own drivers differ.
    pub mtime: Option<Timestamp>,
    pub xattrs: BTreeMap<&'static str, Value>,
}

impl ModelNode {
    fn new(kind: Kind) -> Self {
        Self {
            kind,
            names: Vec::new(),
            entries: BTreeMap::new(),
            content: Content::default(),
            target: Vec::new(),
            permissions: PERMISSIONS,
            owner: (0, 0),
            mtime: Some(NOW),
            xattrs: BTreeMap::new(),
        }
    }
}

#[derive(Clone)]
pub struct Model {
    pub capabilities: Capabilities,
    pub nodes: BTreeMap<Key, Rc<ModelNode>>,
    pub open: BTreeSet<Key>,
}

impl Model {
    pub fn new(capabilities: Capabilities) -> Self {
        let nodes = BTreeMap::from([(Key::ROOT, Rc::new(ModelNode::new(Kind::Directory)))]);
        Self { capabilities, nodes, open: BTreeSet::new() }
    }

    pub fn node(&self, key: Key) -> &ModelNode {
        &self.nodes[&key]
    }

    pub fn edit(&mut self, key: Key) -> &mut ModelNode {
        Rc::make_mut(self.nodes.get_mut(&key).unwrap())
    }

    pub fn fold(&self, name: &str) -> String {
        if self.capabilities.names.ignores_case {
            name.to_ascii_lowercase()
        } else {
            name.to_owned()
        }
    }

    pub fn find(&self, at: &Place) -> Option<Key> {
        self.node(at.dir).entries.get(&*self.fold(&at.name)).map(|(_, key)| *key)
    }

    pub fn is_respelling(&self, from: &Place, to: &Place) -> bool {
        from != to && from.dir == to.dir && self.fold(&from.name) == self.fold(&to.name)
    }

    pub fn is_dir(&self, key: Key) -> bool {
        self.node(key).kind == Kind::Directory
    }

    pub fn is_named(&self, key: Key) -> bool {
        key == Key::ROOT || self.nodes.get(&key).is_some_and(|node| !node.names.is_empty())
    }

    /// Whether some path to `key` leads through `ancestor`, or they are the same.
    pub fn is_within(&self, key: Key, ancestor: Key) -> bool {
        key == ancestor || self.node(key).names.iter().any(|at| self.is_within(at.dir, ancestor))
    }

    pub fn path(&self, key: Key) -> String {
        let first = self.node(key).names.first();
        first.map_or_else(String::new, |at| format!("{}/{}", self.path(at.dir), at.name))
    }

    fn attach(&mut self, at: &Place, key: Key) {
        let folded = self.fold(&at.name).into();
        let dir = self.edit(at.dir);
        dir.entries.insert(folded, (at.name.as_str().into(), key));
        dir.mtime = Some(NOW);
        self.edit(key).names.push(at.clone());
    }

    /// Returns the place as it was spelt, and its node.
    fn detach(&mut self, at: &Place) -> Option<(Place, Key)> {
        let folded = self.fold(&at.name);
        let dir = self.edit(at.dir);
        let (name, key) = dir.entries.remove(&*folded)?;
        dir.mtime = Some(NOW);
        let spelt = Place { dir: at.dir, name: name.to_string() };
        self.edit(key).names.retain(|place| *place != spelt);
        Some((spelt, key))
    }

    fn rename(&mut self, from: &Place, to: &Place, mode: RenameMode) {
        if self.find(from) == self.find(to) {
            if self.is_respelling(from, to) && mode != RenameMode::Exchange {
                let (_, key) = self.detach(from).unwrap();
                self.attach(to, key);
                self.edit(to.dir).mtime = None;
            }
            return;
        }
        let (from, moved) = self.detach(from).unwrap();
        // As on Linux, a name that is taken over keeps its spelling.
        let displaced = self.detach(to);
        self.attach(displaced.as_ref().map_or(to, |(spelt, _)| spelt), moved);
        if let (Some((_, other)), RenameMode::Exchange) = (displaced, mode) {
            self.attach(&from, other);
        }
    }

    /// Makes a call that succeeded.
    pub fn apply(&mut self, op: &Op) {
        match op {
            Op::Create { at, key, kind, target } => {
                let mut node = ModelNode { target: target.bytes(), ..ModelNode::new(*kind) };
                if *kind == Kind::Symlink {
                    node.permissions = 0o777;
                }
                self.nodes.insert(*key, Rc::new(node));
                self.attach(at, *key);
            }
            Op::Tmpfile { key, .. } => {
                self.nodes.insert(*key, Rc::new(ModelNode::new(Kind::File)));
                self.open.insert(*key);
            }
            Op::Link { node, at } => self.attach(at, *node),
            Op::Remove { at, .. } => _ = self.detach(at),
            Op::Rename { from, to, mode } => self.rename(from, to, *mode),
            Op::Write { file, range, tag, times } => {
                let node = self.edit(*file);
                node.content.write(range.clone(), *tag);
                if *times == Times::Touch {
                    node.mtime = Some(NOW);
                }
            }
            Op::Resize { file, size } => {
                let node = self.edit(*file);
                node.mtime = (node.content.size != *size).then_some(NOW);
                node.content.resize(*size);
            }
            Op::Fallocate { file, range, mode } => {
                let node = self.edit(*file);
                node.mtime = None;
                if !matches!(mode, Fallocate::Allocate { .. }) {
                    node.content.zero(range.clone());
                }
                if let Fallocate::Allocate { keep_size: false }
                | Fallocate::ZeroRange { keep_size: false } = mode
                {
                    node.content.size = node.content.size.max(range.end.0);
                }
            }
            Op::SetAttr { node, permissions, owner, mtime } => {
                let node = self.edit(*node);
                (node.permissions, node.owner, node.mtime) = (*permissions, *owner, Some(*mtime));
            }
            Op::Xattr { node, name, mode: XattrMode::Remove, .. } => {
                self.edit(*node).xattrs.remove(name);
            }
            Op::Xattr { node, name, value, .. } => _ = self.edit(*node).xattrs.insert(name, *value),
            Op::Open(key) => _ = self.open.insert(*key),
            Op::Close(key) => _ = self.open.remove(key),
            Op::Reopen => self.open.clear(),
            Op::Relocate { .. } | Op::Lookup(_) | Op::Read { .. } | Op::List { .. } => {}
            Op::Evict | Op::Drain | Op::Sync | Op::Settle => {}
        }
        let open = &self.open;
        self.nodes
            .retain(|key, node| *key == Key::ROOT || !node.names.is_empty() || open.contains(key));
    }
}
