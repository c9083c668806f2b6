//! Puts the entries of an archive, which come in any order, into the tree that unpacking would give.
//!
//! Paths and symlinks are resolved in that tree alone, so nothing can lead outside it.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::acl;
use super::entries::Entry;
use crate::error::{Errno, Error, Result};
use crate::files::accounts::{self, Account};
use crate::files::copy::content::{Holes, read_stored};
use crate::files::copy::source::{Item, copy_order};
use crate::files::copy::spool::cannot_read;
use crate::files::copy::{CHUNK, Scan};
use crate::files::walk::push_name;
use crate::files::{Job, selinux};
use crate::fs::{Kind, Stores, Timestamp};
use crate::host::accounts::LookUp;
use crate::text::printable;

const ROOT: usize = 0;
const MAX_PATH: usize = 64 << 10;
const MAX_SYMLINKS: u32 = 40;
const NAMESPACES: [&[u8]; 4] = [b"user.", b"trusted.", b"security.", b"system.posix_acl_"];

struct Inode {
    item: Item,
    acls: Vec<(&'static [u8], Vec<u8>)>,
    children: BTreeMap<Vec<u8>, usize>,
    /// Only meaningful for a directory.
    parent: usize,
    links: u32,
}

pub struct Tree<'a> {
    name: &'a [u8],
    scan: Scan<'a>,
    /// The time of the directories that have no entry.
    now: Timestamp,
    inodes: Vec<Inode>,
    /// The names of owners that the headers give.
    accounts: FxHashMap<(Account, Vec<u8>), u32>,
    /// How many attributes are in namespaces that Linux does not have.
    foreign_xattrs: u64,
    dropped_labels: u64,
}

fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

fn implied_directory(time: Timestamp) -> Item {
    Item { is_implied: true, ..Item::new(Kind::Directory, 0o755, time) }
}

fn invalid(why: &str) -> Error {
    Error::Invalid(why.into())
}

impl<'a> Tree<'a> {
    pub fn new(name: &'a [u8], scan: Scan<'a>, now: Timestamp) -> Self {
        let mut tree = Self {
            name,
            scan,
            now,
            inodes: Vec::new(),
            accounts: FxHashMap::default(),
            foreign_xattrs: 0,
            dropped_labels: 0,
        };
        tree.push(ROOT, implied_directory(now));
        tree
    }

    fn push(&mut self, parent: usize, item: Item) -> usize {
        self.inodes.push(Inode {
            item,
            acls: Vec::new(),
            children: BTreeMap::new(),
            parent,
            links: 0,
        });
        self.inodes.len() - 1
    }

    fn is_dir(&self, inode: usize) -> bool {
        self.inodes[inode].item.kind == Kind::Directory
    }

    fn set_name(&mut self, dir: usize, name: &[u8], inode: usize) {
        self.inodes[inode].links += 1;
        if let Some(old) = self.inodes[dir].children.insert(name.to_vec(), inode) {
            self.inodes[old].links -= 1;
        }
    }

    /// The inode that `name` in `dir` leads to, with symlinks followed.
    fn follow(&self, mut dir: usize, name: &[u8]) -> Result<usize> {
        let mut ahead = vec![name];
        let mut links = 0;
        while let Some(name) = ahead.pop() {
            let found = match name {
                b".." => Some(&self.inodes[dir].parent),
                _ => self.inodes[dir].children.get(name),
            };
            let next = *found.ok_or_else(|| {
                invalid("its path goes through a symlink whose target is not in the archive")
            })?;
            let Item { kind, target, .. } = &self.inodes[next].item;
            if *kind != Kind::Symlink {
                dir = next;
                continue;
            }
            links += 1;
            if links > MAX_SYMLINKS {
                return Err(Errno::LOOP.into());
            }
            dir = if target.starts_with(b"/") { ROOT } else { dir };
            ahead.extend(components(target).rev());
        }
        Ok(dir)
    }

    /// The directory of `path`, which is created if it is missing, and the last name of `path`. The
    /// root has no name.
    fn locate<'p>(&mut self, path: &'p [u8]) -> Result<(usize, Option<&'p [u8]>)> {
        if components(path).any(|name| name == b"..") {
            return Err(invalid(
                "a path with `..` could lead outside the volume: make the archive from inside its tree",
            ));
        } else if path.contains(&0) || path.len() > MAX_PATH {
            return Err(invalid("its path is too long, or contains a NUL byte"));
        }
        let mut names = components(path);
        let mut dir = ROOT;
        let last = names.next_back();
        for name in names {
            if !self.inodes[dir].children.contains_key(name) {
                let made = self.push(dir, implied_directory(self.now));
                self.set_name(dir, name, made);
            }
            dir = Some(self.follow(dir, name)?)
                .filter(|next| self.is_dir(*next))
                .ok_or(Errno::NOTDIR)?;
        }
        Ok((dir, last))
    }

    /// An entry that cannot be added is reported to the job.
    pub fn add(&mut self, entry: Entry, job: &Job<'_>) -> Result<()> {
        let path = entry.path.clone();
        self.insert(entry)
            .or_else(|error| job.fail(error.about(printable(&path)).about(printable(self.name))))
    }

    /// A later entry replaces an earlier one, but a directory keeps its contents.
    fn insert(&mut self, mut entry: Entry) -> Result<()> {
        let (dir, name) = self.locate(&entry.path)?;
        let old = name.map_or(Some(ROOT), |name| self.inodes[dir].children.get(name).copied());
        let is_dir = entry.item.kind == Kind::Directory;
        if !is_dir && old.is_some_and(|old| old == ROOT || !self.inodes[old].children.is_empty()) {
            return Err(invalid("it would replace a directory that is not empty"));
        }
        let name = name.unwrap_or_default();
        if let Some(target) = &entry.links_to {
            let (holder, first) = self.locate(target)?;
            let first = first.and_then(|first| self.inodes[holder].children.get(first).copied());
            let missing = || {
                Error::Invalid(format!(
                    "it is a hard link to {}, which is no earlier file of the archive",
                    printable(target)
                ))
            };
            self.set_name(
                dir,
                name,
                first.filter(|first| !self.is_dir(*first)).ok_or_else(missing)?,
            );
            return Ok(());
        }
        let item = &mut entry.item;
        if let Some(epoch) = self.scan.epoch {
            item.mtime = item.mtime.min(epoch);
            item.atime = item.mtime;
        }
        let count = item.xattrs.len();
        Arc::make_mut(&mut item.xattrs)
            .retain(|(key, _)| NAMESPACES.iter().any(|start| key.starts_with(start)));
        self.foreign_xattrs += (count - item.xattrs.len()) as u64;
        let [user, group] = entry.names;
        self.accounts
            .extend([((Account::User, user), item.uid), ((Account::Group, group), item.gid)]);
        let inode = match old.filter(|old| is_dir && self.is_dir(*old)) {
            Some(old) => {
                self.inodes[old].item = entry.item;
                old
            }
            None => {
                let new = self.push(dir, entry.item);
                self.set_name(dir, name, new);
                new
            }
        };
        self.inodes[inode].acls = entry.acls;
        Ok(())
    }

    /// Adds the names in the archive's own /etc/passwd or /etc/group to those that headers gave.
    fn read_accounts(&mut self, account: Account, store: &File) -> Result<()> {
        let file = account.file().as_bytes();
        let found = self.follow(ROOT, b"etc").and_then(|etc| self.follow(etc, file)).ok();
        let Some(&piece) = found.and_then(|inode| self.inodes[inode].item.pieces.first()) else {
            return Ok(());
        };
        let mut text = vec![0; piece.len.min(16 << 20) as usize];
        store.read_exact_at(&mut text, piece.stored_at).map_err(cannot_read)?;
        for record in accounts::records(&text) {
            self.accounts.entry((account, record.name.into())).or_insert(record.id);
        }
        Ok(())
    }

    /// GNU tar records only the names in an ACL. The host's ids are the last resort.
    fn id_of(&mut self, account: Account, name: &str, job: &Job<'_>) -> Result<u32> {
        if let Some(id) = self.accounts.get(&(account, name.into())) {
            return Ok(*id);
        }
        let id = match account {
            Account::User => LookUp::User(name.into()).id(),
            Account::Group => LookUp::Group(name.into()).id(),
        };
        let shown = printable(name.as_bytes());
        let advice = "tar's --xattrs --xattrs-include='*' records the id";
        let id = id.ok_or_else(|| {
            Error::Invalid(format!("its ACL names {shown}, who is unknown: {advice}"))
        })?;
        job.notice(&format!(
            "{}: an ACL names {shown}, who is {id} on this host; {advice}",
            printable(self.name)
        ));
        self.accounts.insert((account, name.into()), id);
        Ok(id)
    }

    /// Turns an inode's ACLs into attributes. Fails if the format cannot store its attributes.
    fn finish_xattrs(&mut self, inode: usize, job: &Job<'_>) -> Result<()> {
        let mut xattrs = Arc::unwrap_or_clone(std::mem::take(&mut self.inodes[inode].item.xattrs));
        for (key, text) in std::mem::take(&mut self.inodes[inode].acls) {
            if xattrs.iter().all(|(known, _)| known != key) {
                let value =
                    acl::encode(key, &text, |account, name| self.id_of(account, name, job))?;
                xattrs.extend(value.map(|value| (key.to_vec(), value)));
            }
        }
        xattrs.sort();
        if self.scan.stores.contains(Stores::XATTRS) {
            self.inodes[inode].item.xattrs = xattrs.into();
        } else if let Some((key, _)) = xattrs.iter().find(|(key, _)| key != selinux::XATTR) {
            return Err(Error::Unsupported(format!(
                "this format cannot hold the attribute {}: make the archive without attributes and ACLs",
                printable(key)
            )));
        } else {
            // Such a volume gets one label for all its files when it is mounted.
            self.dropped_labels += xattrs.len() as u64;
        }
        Ok(())
    }

    /// Makes a file's amount of data independent of whether the archive records its holes.
    fn count_data(&mut self, inode: usize, store: &File, buffer: &mut [u8]) -> Result<()> {
        let item = &mut self.inodes[inode].item;
        if self.scan.epoch.is_some() && item.kind == Kind::File {
            item.data = self.scan.reproducible_data(item.size, |count| {
                read_stored(store, item, Holes::Zeros, buffer, count)
            })?;
        }
        Ok(())
    }

    /// Returns the items in the order of a [`crate::files::copy::Source`]. `store` holds the data.
    pub fn into_items(mut self, store: &File, job: &Job<'_>) -> Result<Vec<Item>> {
        self.read_accounts(Account::User, store)?;
        self.read_accounts(Account::Group, store)?;
        if self.foreign_xattrs > 0 {
            job.notice(&format!(
                "{}: {} of the attributes and ACLs were skipped, because Linux does not support \
                 their type",
                printable(self.name),
                self.foreign_xattrs
            ));
        }
        let has_links = self.scan.stores.contains(Stores::HARD_LINKS);
        let mut buffer = vec![0; CHUNK];
        let mut is_finished = vec![false; self.inodes.len()];
        let mut items: Vec<Item> = Vec::new();
        let mut frames = Vec::new();
        let mut path = self.name.to_vec();
        let mut next = Some((self.name.to_vec(), ROOT));
        loop {
            if let Some((name, inode)) = next {
                job.proceed()?;
                if !std::mem::replace(&mut is_finished[inode], true) {
                    self.finish_xattrs(inode, job)
                        .and_then(|()| self.count_data(inode, store, &mut buffer))
                        .or_else(|error| job.fail(error.about(printable(&path))))?;
                }
                let Inode { item, children, links, .. } = &mut self.inodes[inode];
                let mut ahead: Vec<_> = std::mem::take(children).into_iter().collect();
                ahead.sort_unstable_by(|(a, _), (b, _)| copy_order(b).cmp(&copy_order(a)));
                frames.push((items.len(), ahead, path.len()));
                let link_group = (has_links && *links > 1).then_some(inode);
                items.push(Item { name, link_group, ..item.clone() });
            }
            let Some((index, ahead, path_len)) = frames.last_mut() else { break };
            path.truncate(*path_len);
            next = ahead.pop();
            if let Some((name, _)) = &next {
                push_name(&mut path, name);
            } else {
                items[*index].end = items.len();
                frames.pop();
            }
        }
        if self.dropped_labels > 0 {
            job.notice(&format!(
                "{}: {} of the files lose their SELinux label, because this format stores none",
                printable(self.name),
                self.dropped_labels
            ));
        }
        Ok(items)
    }
}
