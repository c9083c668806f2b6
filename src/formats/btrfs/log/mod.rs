//! Replays the fsync log in memory, so that the volume looks as it will once Linux has mounted it.
//!
//! `fsync` does not commit a transaction. It copies the file's items into a log tree, one for each
//! subvolume. The replay makes three passes over such a tree, in the order that Linux uses: inodes
//! and deletions, then directory entries, then links, attributes and extents. Last, it counts the
//! links and the bytes of each inode that it touched. `editor` makes the changes.

mod editor;

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use zerocopy::little_endian::U64;

use super::disk::Logical;
use super::disk::extent::FileExtent;
use super::disk::inode::InodeItem;
use super::disk::key::{Key, item_type, objectid};
use super::disk::names::{Entry, Link};
use super::disk::node::NodePointer;
use super::disk::root::Root;
use super::store::{LoggedChecksums, Store};
use super::tree::{Changes, Tree};
use crate::error::Result;
use crate::fs::Kind;
use editor::{Budget, Editor};

/// The changes to the tree of each subvolume, by its id.
pub type SubvolumeChanges = FxHashMap<u64, Changes>;

/// Replays all logs of the log root tree, or fails as a whole.
pub fn replay(store: &Store, top: NodePointer) -> Result<(SubvolumeChanges, LoggedChecksums)> {
    let mut changes = SubvolumeChanges::default();
    let mut checksums = LoggedChecksums::new();
    let budget = Budget::default();
    let logs = Key::all_of(objectid::TREE_LOG, item_type::ROOT_ITEM);
    Tree::new(store, top).for_each(logs, |key, item| {
        let subvolume = key.offset;
        let Some(root) = store.root(subvolume)?.filter(|root| !root.is_deleted) else {
            return Ok(());
        };
        let log = Tree::new(store, Root::parse(key, item)?.node);
        let editor = Editor::new(Tree::new(store, root.node), store.sector_size as u64, &budget);
        let replay = Replay { log, editor, deleted: BTreeSet::new() };
        changes.insert(subvolume, replay.run()?);
        log.for_each(Key::all_of(objectid::EXTENT_CSUM, item_type::EXTENT_CSUM), |key, item| {
            budget.keep(item.len())?;
            let known = checksums.entry(Logical(key.offset)).or_default();
            // Two subvolumes can log different lengths of one shared extent.
            if known.len() < item.len() {
                *known = item.to_vec();
            }
            Ok(())
        })
    })?;
    Ok((changes, checksums))
}

struct Replay<'a> {
    log: Tree<'a>,
    editor: Editor<'a>,
    /// The inodes that were logged with no links. Their other items are ignored.
    deleted: BTreeSet<u64>,
}

impl Replay<'_> {
    fn run(mut self) -> Result<Changes> {
        self.pass(|replay, key, item| match key.item_type {
            item_type::INODE_ITEM => replay.inode(key.objectid, key.parse(item)?.0),
            _ => Ok(()),
        })?;
        self.pass(|replay, key, item| match key.item_type {
            item_type::DIR_INDEX => replay.directory_entry(key, &Entry::first(key, item)?),
            _ => Ok(()),
        })?;
        self.pass(|replay, key, item| match key.item_type {
            item_type::INODE_REF | item_type::INODE_EXTREF => replay.links(key, item),
            item_type::XATTR_ITEM => replay.editor.put(key, item.to_vec()),
            item_type::EXTENT_DATA => replay.extent(key, item),
            _ => Ok(()),
        })?;
        self.editor.finish()
    }

    fn pass(&mut self, step: impl Fn(&mut Self, Key, &[u8]) -> Result<()>) -> Result<()> {
        let log = self.log;
        log.for_each(Key::ALL, |key, item| {
            self.editor.budget.examine(item.len())?;
            if self.deleted.contains(&key.objectid) { Ok(()) } else { step(self, key, item) }
        })
    }

    fn inode(&mut self, number: u64, logged: InodeItem) -> Result<()> {
        if logged.nlink == 0 {
            self.deleted.insert(number);
            let links = self.editor.links_of(number)?;
            return links.iter().try_for_each(|link| self.editor.unlink(number, link));
        }
        // Every logged inode has all its attributes in the log.
        for (key, _) in self.editor.items(Key::all_of(number, item_type::XATTR_ITEM))? {
            self.editor.delete(key)?;
        }
        let is_directory = logged.kind() == Some(Kind::Directory);
        if is_directory {
            self.delete_unlogged_entries(number)?;
        }
        let mut inode = logged;
        match self.editor.inode(number)? {
            // Generation 0 says only that the inode exists, and gives the size of a file.
            Some(stored) if logged.generation == 0 => {
                inode = stored;
                if logged.kind() == Some(Kind::File) && logged.size != 0 {
                    inode.size = logged.size;
                }
            }
            // A directory's size follows its entries, and the log has no valid `nbytes`.
            stored if is_directory => {
                inode.size = stored.map_or(U64::ZERO, |stored| stored.size);
                inode.nbytes = stored.map_or(U64::ZERO, |stored| stored.nbytes);
            }
            _ => {}
        }
        self.editor.put_inode(number, &inode)?;
        if inode.kind() == Some(Kind::File) {
            let end = self.editor.round_up(inode.size.get());
            self.editor.drop_extents(number, end..u64::MAX)?;
        }
        Ok(())
    }

    /// A `DIR_LOG_INDEX` item says that the log has all of a directory's entries in a range.
    fn delete_unlogged_entries(&mut self, dir: u64) -> Result<()> {
        let log = self.log;
        log.for_each(Key::all_of(dir, item_type::DIR_LOG_INDEX), |key, item| {
            let first = Key::new(dir, item_type::DIR_INDEX, key.offset);
            let last = first.at(key.parse::<U64>(item)?.0.get());
            for (key, item) in self.editor.items(first..=last)? {
                let entry = Entry::first(key, &item)?;
                let is_same =
                    |key, logged: &[u8]| Ok(Entry::first(key, logged)?.name == entry.name);
                if log.get(key, is_same)? != Some(true) {
                    self.editor.unlink_entry(key, &entry)?;
                }
            }
            Ok(())
        })
    }

    fn directory_entry(&mut self, key: Key, entry: &Entry<'_>) -> Result<()> {
        let number = entry.location.objectid;
        // A change to a subvolume's entry commits a transaction, so the tree has it already.
        if entry.location.item_type != item_type::INODE_ITEM || self.deleted.contains(&number) {
            return Ok(());
        }
        let link = Link { parent: key.objectid, index: key.offset, name: entry.name.into() };
        self.editor.link(number, &link)
    }

    /// A logged reference item replaces the stored item with the same key.
    fn links(&mut self, key: Key, item: &[u8]) -> Result<()> {
        let number = key.objectid;
        if number == objectid::FIRST_FREE {
            // The root directory refers to itself as `..`, and has no entry.
            return Ok(());
        }
        let logged = Link::all(key, item)?;
        // The stored item is read without the changes, which also hold links from other items.
        for stored in self.editor.stored.get(key, Link::all)?.unwrap_or_default() {
            self.editor.budget.examine(item.len())?;
            if !logged.contains(&stored) {
                self.editor.unlink(number, &stored)?;
            }
        }
        logged.iter().try_for_each(|link| self.editor.link(number, link))
    }

    fn extent(&mut self, key: Key, item: &[u8]) -> Result<()> {
        let range = FileExtent::parse(key, item, self.editor.sector_size)?.range;
        self.editor.drop_extents(key.objectid, range.start..self.editor.round_up(range.end))?;
        self.editor.put(key, item.to_vec())
    }
}
