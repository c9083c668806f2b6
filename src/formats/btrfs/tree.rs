//! Searches a B-tree, together with the changes that the fsync log makes to it in memory.
//!
//! Each step down lowers the level, and each node must keep to the keys that its parent gives it.
//! A scan therefore meets no node twice, and ends, whatever the image holds.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, RangeInclusive};

use super::disk::key::Key;
use super::disk::node::{Node, NodePointer};
use super::store::{Store, damaged_node};
use crate::error::Result;

/// Whether a scan goes on.
pub type Flow = ControlFlow<()>;

/// Items that replace those of a tree. `None` deletes an item.
pub type Changes = BTreeMap<Key, Option<Vec<u8>>>;

type Visitor<'v> = dyn FnMut(Key, &[u8]) -> Result<Flow> + 'v;

#[derive(Clone, Copy)]
pub struct Tree<'a> {
    store: &'a Store,
    top: NodePointer,
    changes: Option<&'a Changes>,
}

/// The item at which a scan starts.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Start {
    /// The first item whose key is at or after the start of the range.
    Within,
    /// The last item whose key is at or before the start of the range, if there is one.
    Before,
}

/// The keys that a parent allows in a child.
#[derive(Clone, Copy, Default)]
struct Bounds {
    first: Option<Key>,
    /// The first key of the next node.
    limit: Option<Key>,
}

impl<'a> Tree<'a> {
    pub fn new(store: &'a Store, top: NodePointer) -> Self {
        Self { store, top, changes: None }
    }

    pub fn with_changes(self, changes: Option<&'a Changes>) -> Self {
        Self { changes, ..self }
    }

    /// Parses the item with this key, if there is one.
    pub fn get<T>(self, key: Key, parse: impl FnMut(Key, &[u8]) -> Result<T>) -> Result<Option<T>> {
        self.first(key..=key, parse)
    }

    /// Parses the first item in a range of keys, if there is one.
    pub fn first<T>(
        self,
        keys: RangeInclusive<Key>,
        mut parse: impl FnMut(Key, &[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut found = None;
        self.scan(keys, |key, item| {
            found = Some(parse(key, item)?);
            Ok(Flow::Break(()))
        })?;
        Ok(found)
    }

    pub fn for_each(
        self,
        keys: RangeInclusive<Key>,
        mut visit: impl FnMut(Key, &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.scan(keys, |key, item| visit(key, item).map(Flow::Continue))
    }

    /// Visits the items in a range of keys, in order, until `visit` breaks.
    pub fn scan(
        self,
        keys: RangeInclusive<Key>,
        mut visit: impl FnMut(Key, &[u8]) -> Result<Flow>,
    ) -> Result<()> {
        let Some(changes) = self.changes.filter(|_| !keys.is_empty()) else {
            return self.scan_stored(&keys, Start::Within, &mut visit).map(drop);
        };
        let mut changed = changes.range(keys.clone()).peekable();
        let flow = self.scan_stored(&keys, Start::Within, &mut |key, stored| {
            while let Some((changed_key, item)) = changed.next_if(|(other, _)| **other <= key) {
                let flow = match item {
                    Some(item) => visit(*changed_key, item)?,
                    None => Flow::Continue(()),
                };
                if flow.is_break() || *changed_key == key {
                    return Ok(flow);
                }
            }
            visit(key, stored)
        })?;
        if flow.is_continue() {
            for (key, item) in changed.filter_map(|(key, item)| Some((key, item.as_ref()?))) {
                if visit(*key, item)?.is_break() {
                    break;
                }
            }
        }
        Ok(())
    }

    /// As [`Tree::scan`], for items that each cover a range from their key's offset on. It starts
    /// with the last item of that object and type at or before the first key.
    pub fn scan_covering(
        self,
        keys: RangeInclusive<Key>,
        mut visit: impl FnMut(Key, &[u8]) -> Result<Flow>,
    ) -> Result<()> {
        let start = *keys.start();
        let earlier = start.at(0)..=start;
        let Some(changes) = self.changes else {
            let mut visit_own = |key: Key, item: &[u8]| match key < start.at(0) {
                true => Ok(Flow::Continue(())),
                false => visit(key, item),
            };
            return self.scan_stored(&keys, Start::Before, &mut visit_own).map(drop);
        };
        // If the stored item is deleted, those before it end too early to matter.
        let mut stored = None;
        let _ = self.scan_stored(&(start..=start), Start::Before, &mut |key, _| {
            stored = Some(key).filter(|key| earlier.contains(key) && !changes.contains_key(key));
            Ok(Flow::Break(()))
        })?;
        let changed = changes.range(earlier).rfind(|(_, item)| item.is_some());
        let first = stored.max(changed.map(|(key, _)| *key)).unwrap_or(start);
        self.scan(first..=*keys.end(), visit)
    }

    /// Returns `Break` only if `visit` did.
    fn scan_stored(
        self,
        keys: &RangeInclusive<Key>,
        start: Start,
        visit: &mut Visitor<'_>,
    ) -> Result<Flow> {
        self.descend(self.top, Bounds::default(), keys, start, visit)
    }

    fn descend(
        self,
        pointer: NodePointer,
        bounds: Bounds,
        keys: &RangeInclusive<Key>,
        start: Start,
        visit: &mut Visitor<'_>,
    ) -> Result<Flow> {
        let block = self.store.node(pointer)?;
        let node = Node::parse(&block, pointer.level).filter(|node| bounds.admit(node));
        let node = node.ok_or_else(|| damaged_node(pointer, "it does not match its parent"))?;
        match node {
            Node::Leaf { items, body } => {
                let first = match start {
                    Start::Within => items.partition_point(|it| it.key.get() < *keys.start()),
                    Start::Before => {
                        items.partition_point(|it| it.key.get() <= *keys.start()).saturating_sub(1)
                    }
                };
                for item in items[first..].iter().take_while(|it| it.key.get() <= *keys.end()) {
                    if visit(item.key.get(), item.data(body).unwrap_or_default())?.is_break() {
                        return Ok(Flow::Break(()));
                    }
                }
            }
            Node::Internal { children } => {
                let after = children.partition_point(|it| it.key.get() <= *keys.start());
                for (index, child) in children.iter().enumerate().skip(after.saturating_sub(1)) {
                    if child.key.get() > *keys.end() {
                        break;
                    }
                    let limit = children.get(index + 1).map(|next| next.key.get()).or(bounds.limit);
                    let bounds = Bounds { first: Some(child.key.get()), limit };
                    let child = child.child(pointer.level - 1);
                    if self.descend(child, bounds, keys, start, visit)?.is_break() {
                        return Ok(Flow::Break(()));
                    }
                }
            }
        }
        Ok(Flow::Continue(()))
    }
}

impl Bounds {
    fn admit(self, node: &Node<'_>) -> bool {
        let Some(expected) = self.first else { return true };
        node.key_span().is_some_and(|(first, last)| {
            first == expected && self.limit.is_none_or(|limit| last < limit)
        })
    }
}
