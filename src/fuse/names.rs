//! Requests that look up, list, add and remove names.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use fuser::{FileAttr, Generation, INodeNo, ReplyDirectoryPlus, ReplyEntry};

use super::convert::{self, answer, errno};
use super::kernel::Kernel;
use super::losses::Losses;
use super::nodes::Nodes;
use super::permissions::{CHANGE, Permissions, READ, SEARCH};
use super::rights::Caller;
use super::spellings::Spellings;
use crate::driver::Driver;
use crate::error::{Errno, Result};
use crate::fs::{Attr, Cookie, Kind, Name, NewNode, NodeId, Removal, RenameMode};
use crate::host::emulated_ids;

/// The size of the protocol's `fuse_direntplus`, without the name.
const DIRENTPLUS_SIZE: usize = 152;

pub struct Names {
    pub driver: Arc<Driver>,
    pub kernel: Arc<Kernel>,
    pub nodes: Arc<Nodes>,
    pub permissions: Arc<Permissions>,
    pub losses: Arc<Losses>,
    pub spellings: Spellings,
}

impl Names {
    /// Records that the kernel is about to learn a name, and returns how long it may cache it.
    pub fn lifetime(&self, at: Option<Name<'_>>, attr: &Attr) -> Duration {
        self.lifetime_of(at.filter(|at| self.spellings.ignores_case_in(at.dir)), attr)
    }

    /// `caseless` is the name, if its directory ignores case.
    fn lifetime_of(&self, caseless: Option<Name<'_>>, attr: &Attr) -> Duration {
        let may_cache = caseless.is_none_or(|at| self.spellings.may_cache(at, attr));
        if may_cache { self.nodes.name_lifetime(Some(attr.kind)) } else { Duration::ZERO }
    }

    pub fn reply_entry(&self, reply: ReplyEntry, at: Option<Name<'_>>, found: Result<Attr>) {
        answer!(reply, found, |attr| reply.entry_with_ttls(
            &self.nodes.attr_lifetime(&attr),
            &self.lifetime(at, &attr),
            &self.nodes.file_attr(&attr),
            self.nodes.generation(&attr),
        ));
    }

    pub fn lookup(&self, caller: Caller, reply: ReplyEntry, at: Name<'_>) {
        if matches!(at.name, b"." | b"..") {
            return self.lookup_for_file_handle(reply, at);
        }
        let allowed = self.permissions.check_node(caller, at.dir, SEARCH);
        match allowed.and_then(|()| self.driver.lookup(at.dir, at.name)) {
            // Where case is ignored, a cached miss would outlive the creation of another spelling.
            Err(error) if error.is(Errno::NOENT) && !self.spellings.ignores_case_in(at.dir) => {
                reply.entry(&self.nodes.name_lifetime(None), &convert::ABSENT, Generation(0));
            }
            found => self.reply_entry(reply, Some(at), found),
        }
    }

    /// Serves NFS and `open_by_handle_at`. The kernel looks up `.` in a node that it has forgotten,
    /// and `..` to find a directory's path. It compares the generation numbers itself.
    fn lookup_for_file_handle(&self, reply: ReplyEntry, at: Name<'_>) {
        let found = match at.name {
            b"." => self.driver.find_by_id(at.dir),
            _ => self.driver.lookup(at.dir, at.name),
        };
        match found {
            // fuser sends one number as both the node's id and its `st_ino`. These attributes
            // expire at once, so that `stat` never shows the protocol's id for the root.
            Ok(root) if root.id == self.driver.capabilities().root => {
                let attr = FileAttr { ino: INodeNo::ROOT, ..self.nodes.file_attr(&root) };
                reply.entry(&Duration::ZERO, &attr, Generation(0));
            }
            found => self.reply_entry(reply, None, found),
        }
    }

    /// Without a name, the new node is an `O_TMPFILE`.
    pub fn create(
        &self,
        caller: Caller,
        dir: NodeId,
        name: Option<&[u8]>,
        node: &NewNode<'_>,
    ) -> Result<Attr> {
        self.permissions.check_node(caller, dir, CHANGE)?;
        if !self.nodes.knows_only_root() {
            return self.driver.create(dir, name, node);
        }
        // The kernel's own requests, and those of a process that was killed, count as root's.
        let (uid, gid) = emulated_ids::effective(caller.pid).unwrap_or((0, 0));
        self.driver.create(dir, name, &NewNode { uid, gid, ..*node })
    }

    pub fn make(&self, caller: Caller, reply: ReplyEntry, at: Name<'_>, node: &NewNode<'_>) {
        self.reply_entry(reply, Some(at), self.create(caller, at.dir, Some(at.name), node));
    }

    pub fn link(&self, caller: Caller, reply: ReplyEntry, node: NodeId, at: Name<'_>) {
        let allowed = self.permissions.check_link(caller, node, at.dir);
        let linked = allowed.and_then(|()| self.driver.link(node, at.dir, at.name));
        self.reply_entry(reply, Some(at), linked);
    }

    fn name_changed(&self, caller: Caller, node: NodeId, old: Name<'_>, new: Option<Name<'_>>) {
        self.losses.clear_if(node, || !self.driver.getattr(node).is_ok_and(|attr| attr.links > 0));
        self.spellings.name_changed(caller.pid, node, old, new);
    }

    pub fn remove(&self, caller: Caller, at: Name<'_>, what: Removal) -> Result<()> {
        self.permissions.check_removal(caller, at)?;
        let node = self.driver.remove(at.dir, at.name, what)?;
        self.name_changed(caller, node, at, None);
        Ok(())
    }

    pub fn rename(
        &self,
        caller: Caller,
        from: Name<'_>,
        to: Name<'_>,
        mode: RenameMode,
        whiteout: Option<NewNode<'_>>,
    ) -> Result<()> {
        self.permissions.check_rename(caller, from, to, mode)?;
        let renamed = match whiteout {
            Some(whiteout) => self.driver.rename_leaving(from, to, mode, &whiteout)?,
            None => self.driver.rename(from, to, mode)?,
        };
        let swapped = (mode == RenameMode::Exchange).then_some(from);
        let displaced = renamed.displaced.map(|node| (node, to, swapped));
        for (node, old, new) in [(renamed.moved, from, Some(to))].into_iter().chain(displaced) {
            self.name_changed(caller, node, old, new);
            let is_directory = |attr: Attr| attr.kind == Kind::Directory;
            let has_moved = from.dir != to.dir && new.is_some();
            if has_moved && self.driver.getattr(node).is_ok_and(is_directory) {
                // The directory's cached listing has the old `..`.
                self.kernel.drop_pages(node, 0);
            }
        }
        Ok(())
    }

    pub fn list(
        &self,
        caller: Caller,
        dir: NodeId,
        from: Cookie,
        reply: &mut ReplyDirectoryPlus,
    ) -> Result<()> {
        self.permissions.check_node(caller, dir, READ)?;
        let may_cache = self.permissions.may_cache_names_in(caller, dir);
        let ignores_case = self.spellings.ignores_case_in(dir);
        let mut has_entries = false;
        let listed = self.driver.read_dir_plus(dir, from, |entry, attr| {
            if reply.remaining_capacity() < DIRENTPLUS_SIZE + entry.name.len().next_multiple_of(8) {
                return false;
            }
            let caseless = ignores_case.then_some(Name { dir, name: entry.name });
            let child = attr.filter(|_| !entry.is_dot());
            let generation = child.map_or(Generation(0), |attr| self.nodes.generation(attr));
            // fuser gives an entry's name and attributes one lifetime.
            let lifetime = child.filter(|_| may_cache).map_or(Duration::ZERO, |attr| {
                self.lifetime_of(caseless, attr).min(self.nodes.attr_lifetime(attr))
            });
            let attr = attr.map_or(convert::unreadable(entry.kind), |it| self.nodes.file_attr(it));
            let name = OsStr::from_bytes(entry.name);
            has_entries = true;
            !reply.add(attr.ino, entry.next.0, name, &lifetime, &attr, generation)
        });
        if from == Cookie::default() {
            // The kernel expires the directory's access time by itself.
            self.nodes.update_atime(dir);
        }
        // The entries so far hold references, so they must be sent. The next call gets the error.
        if has_entries { Ok(()) } else { listed }
    }
}
