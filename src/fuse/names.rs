//! Requests about names, and keeping the kernel's cache of them true.
//!
//! The kernel compares names by bytes, so on a volume that ignores case it may cache one file
//! under several. When one of those goes, we drop all cached names, which is the only way to do so
//! before the call returns. A kernel that cannot is not allowed to cache such names at all. A
//! directory needs neither: the kernel moves its one entry to the latest spelling.

use std::ffi::OsStr;
use std::hash::BuildHasher;
use std::num::NonZeroU32;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{
    Generation, Notifier, OpenFlags, ReplyCreate, ReplyDirectoryPlus, ReplyEntry, Request,
};

use super::convert::{self, answer, errno};
use super::node_table::NodeState;
use super::permissions::{CHANGE, READ, SEARCH};
use super::server::Server;
use crate::error::{Errno, Result};
use crate::fs::{
    Attr, Cookie, Kind, Name, NewNode, NodeFlags, NodeId, Removal, RenameMode, Stores,
};

fn spelling(name: &[u8]) -> Option<NonZeroU32> {
    let hasher = std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default();
    NonZeroU32::new(hasher.hash_one(name) as u32 | 1)
}

impl Server {
    /// Notes that the kernel is about to learn a name, and says for how long it may keep it.
    fn note_entry(&self, name: Option<&[u8]>, attr: &Attr) -> (Duration, Generation) {
        let renew = |state: &mut NodeState| {
            if state.is_stale() {
                let renewals = state.renewals.wrapping_add(1);
                *state = NodeState {
                    renewals,
                    may_have_pages: true,
                    is_outdated: false,
                    failure: None,
                    ..*state
                };
            }
            state.renewals
        };
        let may_have_aliases = self.capabilities.names.ignores_case && attr.kind != Kind::Directory;
        let renewals = if let Some(name) = name.filter(|_| may_have_aliases) {
            let name = spelling(name);
            self.nodes.update(attr.id, |state| {
                state.has_aliases |= state.spelling.is_some() && state.spelling != name;
                state.spelling = name;
                renew(state)
            })
        } else {
            self.nodes.update_existing(attr.id, renew).unwrap_or(0)
        };
        let may_be_cached = !may_have_aliases || self.has_epochs();
        let lifetime = if may_be_cached { self.entry_lifetime() } else { Duration::ZERO };
        (lifetime, Generation(attr.generation.wrapping_add(renewals.into()).into()))
    }

    /// A format with the flags of `chattr` ignores case only in directories that ask for it.
    fn ignores_case_in(&self, dir: NodeId) -> bool {
        let is_exact = |attr: Attr| !attr.flags.contains(NodeFlags::CASEFOLD);
        self.capabilities.names.ignores_case
            && !(self.capabilities.has(Stores::FLAGS)
                && self.driver.getattr(dir).is_ok_and(is_exact))
    }

    /// Notes that a node lost its name, and perhaps has `new_name`, in one of `dirs`.
    fn renamed(&self, node: NodeId, dirs: &[NodeId], new_name: Option<&[u8]>) {
        let has_name = || self.driver.getattr(node).is_ok_and(|attr| attr.links > 0);
        self.losses.clear_if(node, || !has_name());
        // Hard links look like spellings, and overlayfs fails once its upper names are dropped.
        if !dirs.iter().any(|dir| self.ignores_case_in(*dir)) || !self.has_epochs() {
            return;
        }
        let had_aliases = self.nodes.update_existing(node, |state| {
            state.spelling = new_name.and_then(spelling);
            state.has_aliases
        });
        if had_aliases == Some(true) {
            self.notify(Notifier::inc_epoch);
        }
    }

    pub fn reply_entry(&self, reply: ReplyEntry, name: Option<&[u8]>, found: Result<Attr>) {
        answer!(reply, found, |attr| {
            let (lifetime, generation) = self.note_entry(name, &attr);
            reply.entry_with_ttls(
                &self.attr_lifetime(attr.id),
                &lifetime,
                &self.file_attr(&attr),
                generation,
            );
        });
    }

    pub fn lookup(&self, caller: &Request, reply: ReplyEntry, at: Name<'_>) {
        if matches!(at.name, b"." | b"..") {
            return self.lookup_dot(reply, at);
        }
        let allowed = self.permit_user(caller, at.dir, SEARCH);
        match allowed.and_then(|()| self.driver.lookup(at.dir, at.name)) {
            // A cached miss would outlive the creation of another spelling.
            Err(error) if error.is(Errno::NOENT) && !self.capabilities.names.ignores_case => {
                reply.entry(&self.entry_lifetime(), &convert::ABSENT, Generation(0));
            }
            found => self.reply_entry(reply, Some(at.name), found),
        }
    }

    fn create(
        &self,
        caller: &Request,
        dir: NodeId,
        name: Option<&[u8]>,
        node: &NewNode<'_>,
    ) -> Result<Attr> {
        self.permit_user(caller, dir, CHANGE)?;
        self.driver.create(dir, name, node)
    }

    pub fn make(&self, caller: &Request, reply: ReplyEntry, at: Name<'_>, node: &NewNode<'_>) {
        self.reply_entry(reply, Some(at.name), self.create(caller, at.dir, Some(at.name), node));
    }

    pub fn make_open(
        &self,
        caller: &Request,
        reply: ReplyCreate,
        dir: NodeId,
        name: Option<&[u8]>,
        node: &NewNode<'_>,
        flags: OpenFlags,
    ) {
        answer!(reply, self.create(caller, dir, name, node), |attr| {
            let (lifetime, generation) = self.note_entry(name, &attr);
            let handle = self.open_new(&attr, flags);
            let flags = handle.open_flags();
            reply.created(&lifetime, &self.file_attr(&attr), generation, handle.into(), flags);
        });
    }

    pub fn remove(&self, caller: &Request, at: Name<'_>, what: Removal) -> Result<()> {
        self.permit_removal(caller, at)?;
        self.driver.remove(at.dir, at.name, what).map(|node| self.renamed(node, &[at.dir], None))
    }

    pub fn rename(
        &self,
        caller: &Request,
        from: Name<'_>,
        to: Name<'_>,
        mode: RenameMode,
        whiteout: Option<NewNode<'_>>,
    ) -> Result<()> {
        self.permit_rename(caller, from, to, mode)?;
        let renamed = match whiteout {
            Some(whiteout) => self.driver.rename_leaving(from, to, mode, &whiteout)?,
            None => self.driver.rename(from, to, mode)?,
        };
        let swapped = (mode == RenameMode::Exchange).then_some(from.name);
        let displaced = renamed.displaced.map(|node| (node, swapped));
        for (node, name) in [(renamed.moved, Some(to.name))].into_iter().chain(displaced) {
            self.renamed(node, &[from.dir, to.dir], name);
            let is_directory =
                || self.driver.getattr(node).is_ok_and(|a| a.kind == Kind::Directory);
            if from.dir != to.dir && name.is_some() && is_directory() {
                // Its cached listing has the old `..`.
                self.notify(|kernel| kernel.inval_inode(self.ino(node), 0, 0));
            }
        }
        Ok(())
    }

    pub fn list(
        &self,
        caller: &Request,
        dir: NodeId,
        from: Cookie,
        reply: &mut ReplyDirectoryPlus,
    ) -> Result<()> {
        /// The protocol's `fuse_direntplus`, without the name.
        const ENTRY_SIZE: usize = 152;
        self.permit_user(caller, dir, READ)?;
        let (mut any, may_cache) = (false, self.may_cache_names_in(dir));
        let listed = self.driver.read_dir_plus(dir, from, |entry, attr| {
            if reply.remaining_capacity() < ENTRY_SIZE + entry.name.len().next_multiple_of(8) {
                return false;
            }
            let (lifetime, generation) = match attr {
                Some(attr) if !entry.is_dot() => self.note_entry(Some(entry.name), attr),
                _ => (Duration::ZERO, Generation(0)),
            };
            let lifetime = if may_cache { lifetime } else { Duration::ZERO };
            let attr = attr.map_or(convert::unreadable(entry.kind), |attr| self.file_attr(attr));
            let name = OsStr::from_bytes(entry.name);
            any = true;
            !reply.add(attr.ino, entry.next.0, name, &lifetime, &attr, generation)
        });
        if from == Cookie::default() {
            // The kernel expires the directory's access time by itself.
            self.touch(dir);
        }
        // The entries so far hold references, so they must go out. The next call meets the error.
        if any { Ok(()) } else { listed }
    }
}
