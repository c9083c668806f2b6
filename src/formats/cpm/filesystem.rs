//! The calls of [`FileSystem`]. User 0's files are the root, and each other user is a directory.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::volume::{File, Volume, folder_name};
use crate::cache::Cache;
use crate::error::{Errno, Result};
use crate::fs::{
    Attr, Capabilities, Cookie, Description, DirEntry, FileOffset, FileSystem, Format, Health,
    Kind, NameRules, NodeFlags, NodeId, Stores, Usage,
};

static NAMES: NameRules = NameRules { ignores_case: true, ..NameRules::posix("CP/M") };

/// Ids count the 32 users from 1, and then the files.
const FIRST_FILE: u64 = 33;

enum UserOrFile<'a> {
    User(u8),
    File(&'a File),
}

fn user_id(user: u8) -> NodeId {
    NodeId(1 + u64::from(user))
}

impl Volume {
    fn node(&self, NodeId(id): NodeId) -> Result<UserOrFile<'_>> {
        match id.checked_sub(FIRST_FILE) {
            Some(index) => {
                Ok(UserOrFile::File(self.files.get(index as usize).ok_or(Errno::NOENT)?))
            }
            None => Ok(UserOrFile::User(id.saturating_sub(1) as u8)),
        }
    }

    /// The users, other than 0, who have files.
    fn users(&self) -> BTreeSet<u8> {
        self.files.iter().map(|file| file.user).filter(|user| *user > 0).collect()
    }

    fn children(&self, dir: NodeId) -> Result<impl Iterator<Item = (Vec<u8>, NodeId)>> {
        let UserOrFile::User(user) = self.node(dir)? else { return Err(Errno::NOTDIR.into()) };
        let dots = [(b".".to_vec(), dir), (b"..".to_vec(), user_id(0))];
        let users = if user == 0 { self.users() } else { BTreeSet::new() };
        let files = self.files.iter().zip(FIRST_FILE..).filter(move |(file, _)| file.user == user);
        Ok((dots.into_iter())
            .chain(users.into_iter().map(|user| (folder_name(user), user_id(user))))
            .chain(files.map(|(file, id)| (file.name.clone(), NodeId(id)))))
    }
}

impl FileSystem for Volume {
    fn read_cache(&self) -> Option<&Arc<Cache>> {
        Some(&self.cache)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            root: user_id(0),
            stores: Stores::empty(),
            names: &NAMES,
            cluster_size: self.geometry.given.block_size as u32,
            max_file_size: 32 << 20,
            atime_step: 60,
        }
    }

    fn health(&self) -> Health {
        Health { read_only: Some("CP/M disks can only be read".into()), ..Health::default() }
    }

    fn notices(&self) -> Vec<String> {
        let invalid = self.invalid;
        Vec::from_iter((invalid > 0).then(|| {
            format!(
                "directory entries that make no sense are left out ({invalid} of them): the disk \
                 is damaged, or its definition is not this one"
            )
        }))
    }

    fn describe(&self) -> Result<Description> {
        let given = &self.geometry.given;
        Ok(Description {
            format: Format::CPM,
            label: self.label.clone(),
            serial: String::new(),
            size: self.geometry.size(),
            geometry: vec![
                ("sector_size", given.sector_size),
                ("tracks", given.tracks),
                ("sectors_per_track", given.sectors_per_track),
                ("boot_sectors", given.boot_sectors),
                ("directory_entries", given.entries),
            ],
            features: Vec::new(),
        })
    }

    fn usage(&self) -> Result<Usage> {
        let given = &self.geometry.given;
        let clusters = self.geometry.blocks;
        let used: BTreeSet<_> = self.files.iter().flat_map(|file| self.blocks(file)).collect();
        let free = clusters.saturating_sub(given.directory_blocks + used.len() as u64);
        Ok(Usage { clusters, free, available: free, name_max: 12, ..Usage::default() })
    }

    fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr> {
        let found = self.children(dir)?.find(|(known, _)| known.eq_ignore_ascii_case(name));
        self.getattr(found.ok_or(Errno::NOENT)?.1)
    }

    fn getattr(&self, id: NodeId) -> Result<Attr> {
        let fallbacks = &self.fallbacks;
        let (kind, permissions, size, time) = match self.node(id)? {
            UserOrFile::User(_) => (Kind::Directory, 0o777 & !fallbacks.dir_mask, 0, None),
            UserOrFile::File(file) => {
                let mode = if file.is_read_only { 0o444 } else { 0o666 };
                (Kind::File, mode & !fallbacks.file_mask, file.size, file.modified)
            }
        };
        let time = time.unwrap_or_default();
        Ok(Attr {
            id,
            generation: 0,
            kind,
            permissions,
            links: 1,
            uid: fallbacks.uid,
            gid: fallbacks.gid,
            size,
            sectors: size.next_multiple_of(self.geometry.given.block_size) / 512,
            rdev: 0,
            atime: time,
            mtime: time,
            ctime: time,
            birth: None,
            flags: NodeFlags::empty(),
        })
    }

    fn read_dir(
        &self,
        dir: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        for ((name, id), next) in self.children(dir)?.zip(1..).skip(from.0 as usize) {
            let kind = if id.0 < FIRST_FILE { Kind::Directory } else { Kind::File };
            if !visit(DirEntry { name: &name, id, kind, next: Cookie(next) }) {
                break;
            }
        }
        Ok(())
    }

    fn read(&self, file: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        let UserOrFile::File(file) = self.node(file)? else { return Err(Errno::ISDIR.into()) };
        self.read_file(file, offset, buf)
    }
}
