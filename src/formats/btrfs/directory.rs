//! Looks up and lists names, across the borders of subvolumes.

use super::disk::key::{Key, item_type, objectid};
use super::disk::names::{Entry, Link, NAME_MAX, name_hash};
use super::ids::{InodeId, Object};
use super::subvolumes::is_subvolume_id;
use super::tree::Flow;
use super::volume::{Volume, damaged_inode};
use crate::error::{Errno, Result};
use crate::fs::{Cookie, DirEntry, Kind};

/// The first index of a stored entry. The two before it stand for `.` and `..`.
const FIRST_INDEX: u64 = 2;

impl Volume {
    fn require_directory(&self, object: Object) -> Result<()> {
        match object {
            Object::Inode(id) if self.inode(id)?.kind() != Some(Kind::Directory) => {
                Err(Errno::NOTDIR.into())
            }
            _ => Ok(()),
        }
    }

    pub fn find_child(&self, dir: Object, name: &[u8]) -> Result<Object> {
        if let Object::Inode(id) = dir {
            let key = Key::new(id.number, item_type::DIR_ITEM, name_hash(name));
            let found = self.tree(id.subvolume)?.get(key, |key, item| {
                Entry::find(key, item, name)?.map(|entry| self.target(id, key, &entry)).transpose()
            })?;
            if let Some(child) = found.flatten() {
                return Ok(child);
            }
        }
        self.require_directory(dir)?;
        match name {
            b"." => Ok(dir),
            b".." => self.parent(dir),
            _ if name.len() > NAME_MAX => Err(Errno::NAMETOOLONG.into()),
            _ => Err(Errno::NOENT.into()),
        }
    }

    /// The object that an entry of `dir` names. `key` is that of the entry's item.
    fn target(&self, dir: InodeId, key: Key, entry: &Entry<'_>) -> Result<Object> {
        let number = entry.location.objectid;
        match entry.location.item_type {
            _ if !entry.has_valid_file_name() => Err(key.damage("its file name is invalid")),
            item_type::INODE_ITEM if number > objectid::FIRST_FREE => {
                Ok(Object::Inode(InodeId { number, ..dir }))
            }
            item_type::ROOT_ITEM if is_subvolume_id(number) => {
                // A snapshot copies the entry, but the subvolume refers back to the original only.
                let is_original = self.backref(number)?.is_some_and(|backref| {
                    InodeId { subvolume: backref.parent_subvolume, number: backref.dir } == dir
                        && backref.name == entry.name
                });
                Ok(match is_original {
                    true => Object::Inode(InodeId::root_of(number)),
                    false => Object::Placeholder { parent: dir, subvolume: number },
                })
            }
            _ => Err(key.damage("it names neither an inode nor a subvolume")),
        }
    }

    /// The one name of a directory that is not the root of a subvolume.
    pub fn link_of(&self, dir: InodeId) -> Result<Link> {
        let keys = Key::new(dir.number, item_type::INODE_REF, 0)
            ..=Key::new(dir.number, item_type::INODE_EXTREF, u64::MAX);
        let links = self.tree(dir.subvolume)?.first(keys, Link::all)?;
        let link = links.and_then(|links| links.into_iter().next());
        link.ok_or_else(|| damaged_inode(dir, "the directory has no reference to its parent"))
    }

    fn parent(&self, dir: Object) -> Result<Object> {
        Ok(Object::Inode(match dir {
            Object::Placeholder { parent, .. } => parent,
            Object::Inode(id) if id.number != objectid::FIRST_FREE => {
                InodeId { number: self.link_of(id)?.parent, ..id }
            }
            Object::Inode(id) if self.is_opened(id.subvolume) => id,
            Object::Inode(id) => self.backref(id.subvolume)?.map_or(id, |backref| InodeId {
                subvolume: backref.parent_subvolume,
                number: backref.dir,
            }),
        }))
    }

    /// A cookie is the index of the next entry, as under Linux.
    pub fn list(
        &self,
        dir: Object,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        self.require_directory(dir)?;
        for index in from.0..FIRST_INDEX {
            let (name, object) = if index == 0 { (".", dir) } else { ("..", self.parent(dir)?) };
            let id = self.ids.id_of(object);
            let next = Cookie(index + 1);
            if !visit(DirEntry { name: name.as_bytes(), id, kind: Kind::Directory, next }) {
                return Ok(());
            }
        }
        let Object::Inode(dir) = dir else { return Ok(()) };
        let keys = Key::new(dir.number, item_type::DIR_INDEX, from.0.max(FIRST_INDEX)).onward();
        self.tree(dir.subvolume)?.scan(keys, |key, item| {
            let entry = Entry::first(key, item)?;
            let kind = entry.kind().filter(|_| key.offset < i64::MAX as u64);
            let kind = kind.ok_or_else(|| key.damage("its file type or its index is invalid"))?;
            let id = self.ids.id_of(self.target(dir, key, &entry)?);
            let next = Cookie(key.offset + 1);
            let wants_more = visit(DirEntry { name: entry.name, id, kind, next });
            Ok(if wants_more { Flow::Continue(()) } else { Flow::Break(()) })
        })
    }
}
