//! Nodes: reading and writing their entries, their attributes, and their clusters.

use std::sync::Arc;

use zerocopy::{FromZeros, IntoBytes, transmute};

use super::disk::entry::{Allocation, Entry, Head, Time};
use super::disk::set::{self, Set};
use super::volume::Volume;
use crate::allocator::Run;
use crate::cache::Phase;
use crate::device::{ByteOffset, SECTOR};
use crate::error::{Errno, Error, Result};
use crate::formats::fat_shared::SLOT;
use crate::formats::fat_shared::chain::{Chain, Ending, Link};
use crate::formats::fat_shared::ids::{Place, ROOT};
use crate::fs::{Attr, Kind, NodeFlags, NodeId, SetAttr};

/// A copy of a node's head. [`Volume::store`] writes it back.
#[derive(Clone, Copy)]
pub struct NodeHead {
    pub id: NodeId,
    pub place: Place<Head>,
    pub head: Head,
}

impl NodeHead {
    pub fn kind(&self) -> Kind {
        if self.head.is_dir() { Kind::Directory } else { Kind::File }
    }

    pub fn is_orphan(&self) -> bool {
        matches!(self.place, Place::Orphan(_))
    }
}

/// Whether a head that starts at `at` lies in two sectors, so that a power cut can part its stream
/// entry from its checksum. We make no such heads, but other drivers do.
pub fn can_tear(at: ByteOffset) -> bool {
    (at + SLOT).is_multiple_of(SECTOR as u64)
}

impl Volume {
    pub fn now(&self) -> Time {
        self.options.clock.now().into()
    }

    /// Where the slot after the one at `at` lies, in a directory that has been read.
    fn after(&self, at: ByteOffset) -> Result<ByteOffset> {
        Ok(self.tree.read().after(&self.geometry, at).ok_or(Errno::STALE)?)
    }

    fn read_entries(&self, mut at: ByteOffset, mut entries: &mut [Entry]) -> Result<()> {
        loop {
            let len = (((self.geometry.unit_end(at) - at) / SLOT) as usize).min(entries.len());
            let (now, rest) = entries.split_at_mut(len);
            self.cache.read(at, now.as_mut_bytes())?;
            if rest.is_empty() {
                return Ok(());
            }
            (at, entries) = (self.after(at + (len as u64 - 1) * SLOT)?, rest);
        }
    }

    pub fn node(&self, id: NodeId) -> Result<NodeHead> {
        let place = self.ids.place(id).ok_or(Errno::STALE)?;
        let head = match place {
            Place::Root(head) | Place::Orphan(head) => head,
            Place::At(at) => {
                let mut pair = [Entry::new_zeroed(); set::HEAD_SLOTS];
                self.read_entries(at, &mut pair)?;
                Some(transmute!(pair)).filter(Head::is_node).ok_or(Errno::STALE)?
            }
        };
        Ok(NodeHead { id, place, head })
    }

    /// The whole set of a node that is about to change. As on Linux, a set with a wrong checksum
    /// can be read, but nothing is freed or written on its word.
    pub fn trusted_set(&self, at: ByteOffset, head: &Head) -> Result<Set> {
        let mut entries = vec![Entry::new_zeroed(); usize::from(head.file.secondaries) + 1];
        let trusted = match self.read_entries(at, &mut entries) {
            Err(error) if error.is(Errno::STALE) => false,
            read => {
                read.map(|()| set::is_sealed(&entries) || can_tear(at) && self.health.unclean)?
            }
        };
        let set = Set::parse(&entries).filter(|_| trusted);
        set.ok_or_else(|| {
            Error::damage(format_args!("the entry at byte {at}"), "its checksum is wrong")
        })
    }

    /// Fails unless the node may be changed.
    pub fn ensure_trusted(&self, node: &NodeHead) -> Result<()> {
        match node.place {
            Place::At(at) => self.trusted_set(at, &node.head).map(drop),
            _ => Ok(()),
        }
    }

    /// Hands `write` the bytes of a head that is to go to `at`, in one piece if they lie so.
    pub fn write_head(
        &self,
        at: ByteOffset,
        head: &Head,
        write: impl Fn(ByteOffset, &[u8]) -> Result<()>,
    ) -> Result<()> {
        if !can_tear(at) {
            return write(at, head.as_bytes());
        }
        write(self.after(at)?, head.stream.as_bytes())?;
        write(at, head.file.as_bytes())
    }

    /// Writes a node's head back, if `head` differs from it.
    pub fn store(&mut self, node: &mut NodeHead, mut head: Head) -> Result<()> {
        match node.place {
            _ if node.head == head => {}
            Place::At(at) => {
                let mut set = self.trusted_set(at, &node.head)?;
                set.set_head(head);
                head = set.head();
                self.write_head(at, &head, |at, bytes| self.cache.amend(at, bytes, Phase::Inode))?;
            }
            Place::Root(_) => self.ids.set(ROOT, Place::Root(head)),
            Place::Orphan(_) => self.ids.set(node.id, Place::Orphan(head)),
        }
        node.head = head;
        Ok(())
    }

    /// Notes that a directory's names have changed.
    pub fn touch(&mut self, dir: NodeId) -> Result<()> {
        let mut node = self.node(dir)?;
        let mut head = node.head;
        head.set_modified(self.now());
        self.store(&mut node, head)
    }

    pub fn attr(&self, node: &NodeHead) -> Result<Attr> {
        let (head, file, options) = (&node.head, &node.head.file, &self.options.fallbacks);
        let (size, links, mask) = if head.is_dir() {
            let folder = self.folder_of(node)?;
            (u64::from(folder.slots()) * SLOT, 2 + folder.subdirectories, options.dir_mask)
        } else {
            let denied = if head.has(Head::READ_ONLY) { 0o222 } else { 0 };
            (head.size().min(i64::MAX as u64), 1, options.file_mask | denied)
        };
        let clusters = self.geometry.clusters_for(size) + self.pool.reserved_for(node.id);
        let mtime = file.modified_zone.decode(file.modified, file.modified_centis, &self.zone);
        let atime = || file.accessed_zone.decode(file.accessed, 0, &self.zone);
        let birth = || file.birth_zone.decode(file.birth, file.birth_centis, &self.zone);
        Ok(Attr {
            id: node.id,
            generation: 0,
            kind: node.kind(),
            permissions: 0o777 & !mask,
            links: if node.is_orphan() { 0 } else { links },
            uid: options.uid,
            gid: options.gid,
            size,
            sectors: clusters * (self.geometry.cluster_size / 512),
            rdev: 0,
            atime: if file.accessed.date == 0 { mtime } else { atime() },
            mtime,
            ctime: mtime,
            birth: (file.birth.date != 0).then(birth),
            flags: NodeFlags::empty(),
        })
    }

    /// Owners, change times and all permissions but one are accepted and dropped.
    pub fn change_attr(&mut self, id: NodeId, change: &SetAttr) -> Result<Attr> {
        if change.flags.is_some_and(|flags| !flags.is_empty()) {
            return Err(Errno::OPNOTSUPP.into());
        }
        change.size.map(|size| self.resize(id, size)).transpose()?;
        let mut node = self.node(id)?;
        let mut head = node.head;
        if let Some(permissions) = change.permissions.filter(|_| !head.is_dir()) {
            head.set(Head::READ_ONLY, permissions & 0o200 == 0);
        }
        if let Some(time) = change.atime {
            head.set_accessed(time.into());
        }
        if let Some(time) = change.mtime {
            head.set_modified(time.into());
        }
        self.store(&mut node, head)?;
        self.attr(&node)
    }

    /// As many clusters of an allocation as can be found.
    pub fn chain(&self, allocation: Allocation) -> Result<Arc<Chain>> {
        let len = self.geometry.clusters_for(allocation.size);
        if allocation.is_contiguous || len == 0 {
            return self.table.chain(allocation).map(Arc::new);
        }
        // On a damaged volume, files of different sizes may start at one cluster.
        let held = self.chains.get(allocation.first).filter(|chain| {
            chain.len() == len || chain.len() < len && chain.ending != Ending::Overlong
        });
        held.map_or_else(
            || Ok(self.chains.put(allocation.first, self.table.chain(allocation)?)),
            Ok,
        )
    }

    /// The clusters of an allocation that is fit to be changed.
    pub fn whole_chain(&self, allocation: Allocation) -> Result<Arc<Chain>> {
        let chain = self.chain(allocation)?;
        let is_whole = chain.len() == self.geometry.clusters_for(allocation.size)
            && matches!(chain.ending, Ending::Proper | Ending::Overlong);
        if is_whole { Ok(chain) } else { Err(chain.damage()) }
    }

    /// Records `fresh` as the end of an allocation that has the clusters `chain`. It gets a FAT
    /// chain unless they follow on. The caller stores the result, with its new size.
    pub fn append(&mut self, old: Allocation, chain: &Chain, fresh: &Chain) -> Result<Allocation> {
        let Some(start) = fresh.first() else { return Ok(old) };
        let (first, tail) = (chain.first().unwrap_or(start), chain.last());
        let follows = tail.is_none_or(|tail| old.is_contiguous && tail + 1 == start);
        let is_contiguous = follows && fresh.runs().nth(1).is_none();
        self.seal_if(|pending| !is_contiguous && pending.cut.contains(&first));
        self.pool.record(fresh)?;
        match tail {
            _ if is_contiguous => {}
            Some(tail) if !old.is_contiguous => {
                self.table.link(fresh.runs(), Link::End)?;
                self.table.set(tail, Link::Next(start), Phase::Map)?;
            }
            _ => self.table.link(chain.runs().chain(fresh.runs()), Link::End)?,
        }
        Ok(Allocation { first, is_contiguous, ..old })
    }

    /// Frees clusters of `owner`.
    pub fn free(&mut self, owner: Allocation, runs: impl IntoIterator<Item = Run>) -> Result<()> {
        runs.into_iter().try_for_each(|run| {
            self.pool.free(run)?;
            if owner.is_contiguous { Ok(()) } else { self.table.clear(run) }
        })
    }

    pub fn free_all(&mut self, allocation: Allocation) -> Result<()> {
        let chain = self.whole_chain(allocation)?;
        self.chains.remove(allocation.first);
        self.free(allocation, chain.runs())
    }
}
