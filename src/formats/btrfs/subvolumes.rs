//! Chooses the subvolume to open, and lists them all.

use rustc_hash::FxHashMap;
use uuid::Uuid;

use super::disk::key::{Key, item_type, objectid};
use super::disk::names::{Entry, name_hash};
use super::disk::root::{Backref, Root};
use super::family::{SUBVOL, SUBVOLID};
use super::ids::{InodeId, Object};
use super::volume::{Volume, damaged_inode};
use crate::error::{Errno, Error, Result};
use crate::fs::{FormatOptions, InfoList, InfoValue};
use crate::text::printable;

/// The longest path of a subvolume that is listed. It also ends a loop of parents.
const PATH_MAX: usize = 4096;
/// The most subvolumes that an error message names.
const MOST_NAMED: usize = 8;

pub fn is_subvolume_id(id: u64) -> bool {
    id == objectid::FS_TREE || (objectid::FIRST_FREE..=objectid::LAST_FREE).contains(&id)
}

struct Subvolume {
    id: u64,
    parent: u64,
    /// The path from the top-level subvolume, with no slash at its start.
    path: Vec<u8>,
    root: Root,
}

impl Volume {
    /// The entry that leads to a subvolume. The top-level one and deleted ones have none.
    pub fn backref(&self, subvolume: u64) -> Result<Option<Backref>> {
        let keys = Key::all_of(subvolume, item_type::ROOT_BACKREF);
        self.store.root_tree().first(keys, Backref::parse)
    }

    pub fn has_subvolume(&self, id: u64) -> Result<bool> {
        Ok(is_subvolume_id(id) && self.store.root(id)?.is_some_and(|root| !root.is_deleted))
    }

    pub fn default_subvolume(&self) -> Result<u64> {
        const NAME: &[u8] = b"default";
        let key = Key::new(objectid::ROOT_TREE_DIR, item_type::DIR_ITEM, name_hash(NAME));
        let found = self.store.root_tree().get(key, |key, item| {
            Ok(Entry::find(key, item, NAME)?.map(|entry| entry.location.objectid))
        })?;
        Some(found.flatten().unwrap_or(objectid::FS_TREE))
            .filter(|id| is_subvolume_id(*id))
            .ok_or_else(|| key.damage("the default subvolume's id is invalid"))
    }

    /// The subvolume that `subvol=` and `subvolid=` name, or else the default one.
    pub fn choose_subvolume(&self, options: &FormatOptions) -> Result<u64> {
        let by_id = match options.parse::<u64>(&SUBVOLID, "a number")? {
            // Linux takes 0 for the top-level subvolume.
            Some(0) => Some(objectid::FS_TREE),
            Some(id) if !self.has_subvolume(id)? => {
                return Err(self.no_subvolume(&format!("with id {id}")));
            }
            other => other,
        };
        let by_path = options.get(&SUBVOL).map(|path| self.subvolume_at(path)).transpose()?;
        match (by_path, by_id) {
            (Some(by_path), Some(by_id)) if by_path != by_id => Err(Error::Invalid(format!(
                "`subvol` names subvolume {by_path}, and `subvolid` names {by_id}: give only one"
            ))),
            (Some(id), _) | (_, Some(id)) => Ok(id),
            (None, None) => self.default_subvolume(),
        }
    }

    fn subvolume_at(&self, path: &str) -> Result<u64> {
        let top = Object::Inode(InodeId::root_of(objectid::FS_TREE));
        let mut names = path.split('/').filter(|name| !name.is_empty());
        match names.try_fold(top, |dir, name| self.find_child(dir, name.as_bytes())) {
            Ok(Object::Inode(id)) if id.number == objectid::FIRST_FREE => Ok(id.subvolume),
            Err(error) if !matches!(error, Error::Posix(Errno::NOENT | Errno::NOTDIR)) => {
                Err(error)
            }
            _ => Err(self.no_subvolume(&printable(path.as_bytes()))),
        }
    }

    fn no_subvolume(&self, wanted: &str) -> Error {
        let subvolumes = match self.subvolumes() {
            Ok(subvolumes) => subvolumes,
            Err(error) => return error,
        };
        let mut names = vec!["/".to_owned()];
        names.extend(subvolumes.iter().take(MOST_NAMED).map(|it| printable(&it.path)));
        let more = if subvolumes.len() > MOST_NAMED { " and more, which `info` lists" } else { "" };
        let names = names.join(", ");
        Error::Invalid(format!("there is no subvolume {wanted}: choose from {names}{more}"))
    }

    /// All subvolumes below the top-level one, by id.
    fn subvolumes(&self) -> Result<Vec<Subvolume>> {
        let mut roots = Vec::new();
        let mut backrefs = FxHashMap::default();
        let keys = Key::new(objectid::FIRST_FREE, 0, 0)..=Key::new(objectid::LAST_FREE, u8::MAX, 0);
        self.store.root_tree().for_each(keys, |key, item| {
            match key.item_type {
                item_type::ROOT_ITEM => roots.push((key.objectid, Root::parse(key, item)?)),
                item_type::ROOT_BACKREF => {
                    backrefs.insert(key.objectid, Backref::parse(key, item)?);
                }
                _ => {}
            }
            Ok(())
        })?;
        let mut subvolumes = Vec::new();
        for (id, root) in roots.into_iter().filter(|(_, root)| !root.is_deleted) {
            if let Some(backref) = backrefs.get(&id) {
                let path = self.path_of(id, &backrefs)?;
                subvolumes.push(Subvolume { id, parent: backref.parent_subvolume, path, root });
            }
        }
        Ok(subvolumes)
    }

    fn path_of(&self, subvolume: u64, backrefs: &FxHashMap<u64, Backref>) -> Result<Vec<u8>> {
        let mut names: Vec<Vec<u8>> = Vec::new();
        let mut len = 0;
        let mut dir = InodeId::root_of(subvolume);
        while len <= PATH_MAX {
            let name = if dir.number != objectid::FIRST_FREE {
                let link = self.link_of(dir)?;
                dir.number = link.parent;
                link.name
            } else if let Some(backref) = backrefs.get(&dir.subvolume) {
                dir = InodeId { subvolume: backref.parent_subvolume, number: backref.dir };
                backref.name.clone()
            } else {
                names.reverse();
                return Ok(names.join(&b'/'));
            };
            len += name.len() + 1;
            names.push(name);
        }
        Err(damaged_inode(dir, "its parents form a loop, or a path of over 4096 bytes"))
    }

    pub fn subvolume_list(&self) -> Result<InfoList> {
        let default = self.default_subvolume()?;
        let fields = |subvolume: Subvolume| {
            let uuid = subvolume.root.uuid.map(|uuid| Uuid::from_bytes(uuid).to_string());
            let mut fields = vec![
                ("id", InfoValue::Number(subvolume.id)),
                ("path", InfoValue::Text(subvolume.path)),
                ("parent", InfoValue::Number(subvolume.parent)),
                ("snapshot", InfoValue::Flag(subvolume.root.is_snapshot)),
                ("read_only", InfoValue::Flag(subvolume.root.is_read_only)),
                ("default", InfoValue::Flag(subvolume.id == default)),
            ];
            fields.extend(uuid.map(|uuid| ("uuid", InfoValue::Text(uuid.into_bytes()))));
            fields
        };
        let items = self.subvolumes()?.into_iter().map(fields).collect();
        Ok(InfoList { key: "subvolumes", heading: "subvolume", items })
    }
}
