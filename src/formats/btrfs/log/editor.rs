//! Changes to one subvolume's tree, in memory, that keep its items consistent with each other.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::ops::{Range, RangeInclusive};

use zerocopy::IntoBytes;

use crate::error::{Error, Result};
use crate::formats::btrfs::disk::extent::{self, FileExtent, Storage};
use crate::formats::btrfs::disk::inode::InodeItem;
use crate::formats::btrfs::disk::key::{Key, item_type, objectid};
use crate::formats::btrfs::disk::names::{Entry, Link, name_hash};
use crate::formats::btrfs::tree::{Changes, Flow, Tree};
use crate::fs::Kind;

/// The memory that the changes of all logs may take.
const MOST_KEPT: usize = 256 << 20;
/// The bytes of items that a replay may examine, which bounds its time.
const MOST_EXAMINED: usize = 2 << 30;
/// The bytes that an item costs beyond its length.
const OVERHEAD: usize = 96;

#[derive(Default)]
pub struct Budget {
    kept: Cell<usize>,
    examined: Cell<usize>,
}

fn spend(spent: &Cell<usize>, len: usize, limit: usize) -> Result<()> {
    spent.set(spent.get() + OVERHEAD + len);
    match spent.get() > limit {
        true => Err(Error::Unsupported("it is too large to replay in memory".into())),
        false => Ok(()),
    }
}

impl Budget {
    pub fn keep(&self, len: usize) -> Result<()> {
        spend(&self.kept, len, MOST_KEPT)
    }

    fn release(&self, len: usize) {
        self.kept.set(self.kept.get() - OVERHEAD - len);
    }

    pub fn examine(&self, len: usize) -> Result<()> {
        spend(&self.examined, len, MOST_EXAMINED)
    }
}

pub struct Editor<'a> {
    /// The tree as of the last commit.
    pub stored: Tree<'a>,
    pub sector_size: u64,
    pub budget: &'a Budget,
    changes: Changes,
    /// The inodes whose `nlink` and `nbytes` must be counted again.
    touched: BTreeSet<u64>,
}

fn reference_keys(inode: u64) -> RangeInclusive<Key> {
    Key::new(inode, item_type::INODE_REF, 0)..=Key::new(inode, item_type::INODE_EXTREF, u64::MAX)
}

impl<'a> Editor<'a> {
    pub fn new(stored: Tree<'a>, sector_size: u64, budget: &'a Budget) -> Self {
        Self { stored, sector_size, budget, changes: Changes::new(), touched: BTreeSet::new() }
    }

    fn tree(&self) -> Tree<'_> {
        self.stored.with_changes(Some(&self.changes))
    }

    /// The next sector boundary at or after `offset`.
    pub fn round_up(&self, offset: u64) -> u64 {
        offset.checked_next_multiple_of(self.sector_size).unwrap_or(u64::MAX)
    }

    /// Copies of the items in a range of keys.
    pub fn items(&self, keys: RangeInclusive<Key>) -> Result<Vec<(Key, Vec<u8>)>> {
        self.charge_for_changes(&keys)?;
        let mut items = Vec::new();
        let copied = Budget::default();
        self.tree().for_each(keys, |key, item| {
            items.push((key, item.to_vec()));
            copied.keep(item.len()).and(self.budget.examine(item.len()))
        })?;
        Ok(items)
    }

    /// A scan skips deleted items, which also takes time.
    fn charge_for_changes(&self, keys: &RangeInclusive<Key>) -> Result<()> {
        let count = if keys.is_empty() { 0 } else { self.changes.range(keys.clone()).count() };
        self.budget.examine(count * size_of::<Key>())
    }

    /// A copy of an item, which is empty if there is none.
    fn item(&self, key: Key) -> Result<Vec<u8>> {
        Ok(self.items(key..=key)?.pop().map(|(_, item)| item).unwrap_or_default())
    }

    /// Stores an item. An empty one is deleted.
    pub fn put(&mut self, key: Key, item: Vec<u8>) -> Result<()> {
        self.budget.keep(item.len())?;
        let old = self.changes.insert(key, Some(item).filter(|item| !item.is_empty()));
        old.inspect(|old| self.budget.release(old.as_ref().map_or(0, Vec::len)));
        Ok(())
    }

    pub fn delete(&mut self, key: Key) -> Result<()> {
        self.put(key, Vec::new())
    }

    pub fn inode(&self, number: u64) -> Result<Option<InodeItem>> {
        let key = Key::new(number, item_type::INODE_ITEM, 0);
        self.tree().get(key, |key, item| Ok(key.parse(item)?.0))
    }

    pub fn put_inode(&mut self, number: u64, inode: &InodeItem) -> Result<()> {
        self.touched.insert(number);
        self.put(Key::new(number, item_type::INODE_ITEM, 0), inode.as_bytes().to_vec())
    }

    pub fn links_of(&self, inode: u64) -> Result<Vec<Link>> {
        let mut links = Vec::new();
        for (key, item) in self.items(reference_keys(inode))? {
            links.extend(Link::all(key, &item)?);
        }
        Ok(links)
    }

    /// Gives an inode a name, in place of any entry with that name or index. It does nothing if
    /// the inode or the directory was neither committed nor logged.
    pub fn link(&mut self, number: u64, link: &Link) -> Result<()> {
        let (Some(inode), Some(_)) = (self.inode(number)?, self.inode(link.parent)?) else {
            return Ok(());
        };
        let entry = Entry::of_inode(number, inode.kind(), &link.name);
        let index_key = Key::new(link.parent, item_type::DIR_INDEX, link.index);
        let indexed = self.item(index_key)?;
        if let Some(old) = Entry::all(index_key, &indexed).next().transpose()? {
            if old.location == entry.location && old.name == entry.name {
                return Ok(());
            }
            self.unlink_entry(index_key, &old)?;
        }
        let name_key = Key::new(link.parent, item_type::DIR_ITEM, name_hash(&link.name));
        if let Some(old) = Entry::find(name_key, &self.item(name_key)?, &link.name)? {
            let displaced = old.location.objectid;
            let mut links = self.links_of(displaced)?.into_iter();
            let old_link = links.find(|it| it.parent == link.parent && it.name == link.name);
            let old_link = old_link.filter(|_| old.location.item_type == item_type::INODE_ITEM);
            let old_link = old_link.ok_or_else(|| name_key.damage("its inode lacks this name"))?;
            self.unlink(displaced, &old_link)?;
        }
        if inode.kind() == Some(Kind::Directory) {
            // A directory has one name, so it has been moved.
            self.links_of(number)?.iter().try_for_each(|old| self.unlink(number, old))?;
        }
        self.put(index_key, entry.encode())?;
        self.put(name_key, [self.item(name_key)?, entry.encode()].concat())?;
        // An item in memory can have any length, so no extended reference is needed.
        let reference_key = Key::new(number, item_type::INODE_REF, link.parent);
        self.put(reference_key, [self.item(reference_key)?, link.encode(reference_key)].concat())?;
        self.touched.insert(number);
        self.resize_directory(link.parent, link.name.len() as i64)
    }

    /// Removes the entry of a `DIR_INDEX` item, unless it names a subvolume.
    pub fn unlink_entry(&mut self, key: Key, entry: &Entry<'_>) -> Result<()> {
        if entry.location.item_type != item_type::INODE_ITEM {
            return Ok(());
        }
        let link = Link { parent: key.objectid, index: key.offset, name: entry.name.into() };
        self.unlink(entry.location.objectid, &link)
    }

    /// Removes a name of an inode, if it still has it.
    pub fn unlink(&mut self, number: u64, link: &Link) -> Result<()> {
        let is_it =
            |entry: &Entry<'_>| entry.name == link.name && entry.location.objectid == number;
        let index_key = Key::new(link.parent, item_type::DIR_INDEX, link.index);
        let indexed = self.item(index_key)?;
        if !Entry::all(index_key, &indexed).next().transpose()?.as_ref().is_some_and(is_it) {
            return Ok(());
        }
        self.delete(index_key)?;
        let name_key = Key::new(link.parent, item_type::DIR_ITEM, name_hash(&link.name));
        let mut kept = Vec::new();
        for entry in Entry::all(name_key, &self.item(name_key)?) {
            kept.extend(Some(entry?).filter(|entry| !is_it(entry)).iter().flat_map(Entry::encode));
        }
        self.put(name_key, kept)?;
        for (key, item) in self.items(reference_keys(number))? {
            let links = Link::all(key, &item)?;
            if links.contains(link) {
                let others = links.iter().filter(|other| *other != link);
                self.put(key, others.flat_map(|other| other.encode(key)).collect())?;
            }
        }
        self.touched.insert(number);
        self.resize_directory(link.parent, -(link.name.len() as i64))
    }

    /// A directory's size counts each name twice, for its two items.
    fn resize_directory(&mut self, dir: u64, name_len: i64) -> Result<()> {
        let Some(mut inode) = self.inode(dir)? else { return Ok(()) };
        inode.size = inode.size.get().saturating_add_signed(2 * name_len).into();
        self.put_inode(dir, &inode)
    }

    /// Makes a range of a file a hole. The range starts and ends at sector boundaries.
    pub fn drop_extents(&mut self, inode: u64, range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let first = Key::new(inode, item_type::EXTENT_DATA, range.start);
        let last = first.at(range.end - 1);
        let mut covering = first;
        self.tree().scan_covering(first..=first, |key, _| {
            covering = key;
            Ok(Flow::Break(()))
        })?;
        for (key, item) in self.items(covering..=last)? {
            let old = FileExtent::parse(key, &item, self.sector_size)?;
            if old.range.end <= range.start {
                continue;
            }
            self.delete(key)?;
            for part in [old.range.start..range.start, range.end..old.range.end] {
                if !part.is_empty() && !matches!(old.storage, Storage::Inline(..)) {
                    self.put(key.at(part.start), extent::cut(key, &item, part)?)?;
                }
            }
        }
        Ok(())
    }

    /// Counts the links and the bytes of every inode that changed.
    pub fn finish(mut self) -> Result<Changes> {
        for number in std::mem::take(&mut self.touched) {
            let Some(mut inode) = self.inode(number)? else { continue };
            if number != objectid::FIRST_FREE {
                inode.nlink = (self.links_of(number)?.len() as u32).into();
            }
            let mut nbytes: u64 = 0;
            self.tree().for_each(Key::all_of(number, item_type::EXTENT_DATA), |key, item| {
                let extent = FileExtent::parse(key, item, self.sector_size)?;
                if !matches!(extent.storage, Storage::Hole) {
                    nbytes = nbytes.saturating_add(extent.range.end - extent.range.start);
                }
                self.budget.examine(item.len())
            })?;
            if inode.kind() != Some(Kind::Directory) {
                inode.nbytes = nbytes.into();
            }
            self.put_inode(number, &inode)?;
        }
        Ok(self.changes)
    }
}
