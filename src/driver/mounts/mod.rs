//! Several volumes as one tree, the way a kernel's mount table shows them.
//!
//! A *joined* driver forwards each call to the *member* that has the node. It counts the references
//! itself, and the members keep their own caches, commits and states. A member must get no other
//! calls that take references or remove names.

mod forward;

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use rustc_hash::FxHashMap;

use super::Driver;
use crate::error::{Errno, Result};
use crate::fs::{Attr, Capabilities, Name, NodeId, Options};

/// The top byte of a joined id is the member's index, so the root volume keeps its inode numbers.
const INDEX_SHIFT: u32 = 56;
/// The top byte for a member's id that needs more than 56 bits. The rest is an index into a table.
const LARGE: u64 = 254;
pub const MAX_MEMBERS: usize = 200;

pub struct Member {
    pub driver: Arc<Driver>,
    /// The explanation that EROFS from this member gets.
    pub why_read_only: String,
}

/// A name that leads to a node of another member, whether or not its directory has that name.
#[derive(Clone)]
struct Graft {
    dir: NodeId,
    name: Vec<u8>,
    top: NodeId,
    /// Removing or replacing the name ends the graft, and acts on the entry beneath it.
    is_replaceable: bool,
}

#[derive(Default)]
struct LargeIds {
    nodes: Vec<(usize, NodeId)>,
    indices: FxHashMap<(usize, NodeId), u64>,
}

pub(super) struct MountTable {
    members: Vec<Member>,
    grafts: RwLock<Vec<Graft>>,
    large_ids: Mutex<LargeIds>,
}

impl MountTable {
    pub(super) fn drivers(&self) -> impl Iterator<Item = &Arc<Driver>> {
        self.members.iter().map(|member| &member.driver)
    }

    /// Calls every member, and returns the first error.
    pub(super) fn for_all(&self, call: impl Fn(&Driver) -> Result<()>) -> Result<()> {
        self.drivers().map(|driver| call(driver)).fold(Ok(()), Result::and)
    }

    fn joined_id(&self, index: usize, node: NodeId) -> NodeId {
        if node.0 >> INDEX_SHIFT == 0 {
            return NodeId((index as u64) << INDEX_SHIFT | node.0);
        }
        let LargeIds { nodes, indices } = &mut *self.large_ids.lock();
        let position = *indices.entry((index, node)).or_insert_with(|| {
            nodes.push((index, node));
            nodes.len() as u64 - 1
        });
        NodeId(LARGE << INDEX_SHIFT | position)
    }

    fn joined_attr(&self, index: usize, attr: Attr) -> Attr {
        Attr { id: self.joined_id(index, attr.id), ..attr }
    }

    /// The index of the member that has `node`, and the node's id there.
    fn split(&self, node: NodeId) -> Result<(usize, NodeId)> {
        let low = node.0 & ((1 << INDEX_SHIFT) - 1);
        let found = match node.0 >> INDEX_SHIFT {
            LARGE => self.large_ids.lock().nodes.get(low as usize).copied(),
            index => Some((index as usize, NodeId(low))),
        };
        Ok(found.filter(|(index, _)| *index < self.members.len()).ok_or(Errno::STALE)?)
    }

    fn is_grafted_at(&self, graft: &Graft, at: Name<'_>) -> bool {
        let ignores_case =
            |(index, _): (usize, _)| self.members[index].driver.capabilities.names.ignores_case;
        graft.dir == at.dir
            && graft.name.eq_ignore_ascii_case(at.name)
            && (graft.name == at.name || self.split(at.dir).is_ok_and(ignores_case))
    }

    fn graft_at(&self, at: Name<'_>) -> Option<Graft> {
        self.grafts.read().iter().find(|graft| self.is_grafted_at(graft, at)).cloned()
    }

    /// The directory that holds the mount point of `top`.
    fn holder_of(&self, top: NodeId) -> Option<NodeId> {
        self.grafts.read().iter().find(|graft| graft.top == top).map(|graft| graft.dir)
    }

    fn end_graft(&self, at: Name<'_>) {
        self.grafts.write().retain(|graft| !self.is_grafted_at(graft, at));
    }
}

impl Driver {
    /// Joins up to [`MAX_MEMBERS`] volumes. The first is the root, and [`Driver::mount`] makes the
    /// others visible.
    pub fn join(members: Vec<Member>) -> Result<Self> {
        let root = members.first().filter(|_| members.len() <= MAX_MEMBERS).ok_or(Errno::INVAL)?;
        let writable = members.iter().any(|member| member.driver.is_writable());
        let options = Options { writable, ..root.driver.options.clone() };
        let grafts = RwLock::default();
        let table = Arc::new(MountTable { members, grafts, large_ids: Mutex::default() });
        let driver = Self::new(Box::new(forward::Joined::new(table.clone())), &options)?;
        Ok(Self { mounts: Some(table), ..driver })
    }

    /// Makes `at` lead to the root of the member with this index.
    pub fn mount(&self, at: Name<'_>, member: usize) -> Result<()> {
        let table = self.mounts.as_ref().ok_or(Errno::INVAL)?;
        self.graft(at, member, table.members[member].driver.capabilities.root, false)
    }

    /// Makes `at` lead to a file of a member, until that name is removed or replaced.
    pub fn cover(&self, at: Name<'_>, member: usize, file: NodeId) -> Result<()> {
        self.graft(at, member, file, true)
    }

    fn graft(&self, at: Name<'_>, member: usize, node: NodeId, is_replaceable: bool) -> Result<()> {
        let table = self.mounts.as_ref().ok_or(Errno::INVAL)?;
        let top = table.joined_id(member, node);
        // These references are never given back, so both ids stay valid.
        self.hold(self.getattr(at.dir)?);
        self.hold(self.getattr(top)?);
        table.end_graft(at);
        table.grafts.write().push(Graft { dir: at.dir, name: at.name.into(), top, is_replaceable });
        Ok(())
    }

    /// The members of a joined driver, and otherwise none.
    pub fn members(&self) -> impl Iterator<Item = &Arc<Driver>> {
        self.mounts.iter().flat_map(|table| table.drivers())
    }

    /// Tells apart the volumes of a joined driver, as `st_dev` does.
    pub fn volume_index(&self, node: NodeId) -> usize {
        self.mounts.as_ref().and_then(|table| table.split(node).ok()).map_or(0, |(index, _)| index)
    }

    /// The driver of the volume that has `node`. Use it only for calls that take no node.
    pub fn volume_at(&self, node: NodeId) -> &Self {
        self.members().nth(self.volume_index(node)).map_or(self, |member| member)
    }

    /// The capabilities of the volume that has `node`.
    pub fn capabilities_at(&self, node: NodeId) -> Capabilities {
        Capabilities { root: self.capabilities.root, ..self.volume_at(node).capabilities }
    }

    /// Fails with EROFS unless the volume that has `node` can be written.
    pub fn require_writable(&self, node: NodeId) -> Result<()> {
        match &self.mounts {
            Some(table) => table.writable_member(self.volume_index(node)).map(drop),
            None if self.is_writable() => Ok(()),
            None => Err(Errno::ROFS.into()),
        }
    }
}
