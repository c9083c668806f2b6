//! What the formats have in common: the [`FileSystem`] trait on node ids, the [`Driver`] that
//! makes one safe to share, and the census of a check.

mod census;
mod driver;
mod flusher;
mod node;
mod options;
mod report;
mod survey;

use std::sync::Arc;

pub use census::{Census, Fault};
pub use driver::{DirtyHook, Driver};
pub use flusher::{Flusher, Pace};
pub use node::*;
pub use options::*;
pub use report::{Finding, Progress, Report, Severity, Silent};
pub use survey::*;

use crate::allocator::{Cluster, Run};
use crate::cache::Cache;
use crate::error::{Errno, Result};

/// One format's view of one volume.
///
/// The [`Driver`] does the locking, flushing and reference counting, so an implementation only
/// edits the cache. It checks no permissions, apart from the immutable and append-only flags.
///
/// A call that fails with an ordinary errno must leave the volume consistent, and be safe to
/// repeat: after ENOSPC the driver flushes and tries again. Names are single components, and
/// neither `.` nor `..` except in `lookup`.
pub trait FileSystem: Send + Sync {
    fn cache(&self) -> &Arc<Cache>;

    fn traits(&self) -> Traits;

    /// The condition in which the volume was found.
    fn health(&self) -> Health;

    fn describe(&self) -> Result<Description>;

    fn usage(&self) -> Result<Usage>;

    fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr>;

    /// Works for any id that `lookup`, `create` or `read_dir` gave, until it is released.
    fn getattr(&self, node: NodeId) -> Result<Attr>;

    /// Offers the entries from `from` on, `.` and `..` first, until `visit` returns false. An
    /// entry that stays is offered exactly once, however the directory changes between calls.
    fn read_dir(
        &self,
        dir: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()>;

    /// Returns how much of `buf` was filled, which is less only at the end of the file.
    fn read(&self, file: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize>;

    /// ENXIO at or past the end of the file, and if no data follows.
    fn seek(&self, file: NodeId, offset: FileOffset, target: Seek) -> Result<FileOffset> {
        let size = self.getattr(file)?.size;
        match target {
            _ if offset >= size => Err(Errno::NXIO.into()),
            Seek::Data => Ok(offset),
            Seek::Hole => Ok(size),
        }
    }

    fn read_link(&self, _link: NodeId) -> Result<Vec<u8>> {
        Err(Errno::INVAL.into())
    }

    /// ACLs are attributes too, in the form that `getxattr(2)` gives them.
    fn get_xattr(&self, _node: NodeId, _name: &[u8]) -> Result<Vec<u8>> {
        Err(Errno::OPNOTSUPP.into())
    }

    fn list_xattrs(&self, _node: NodeId) -> Result<Vec<Vec<u8>>> {
        Ok(Vec::new())
    }

    /// Makes a node in `dir`. With no name it is an `O_TMPFILE`.
    fn create(&mut self, dir: NodeId, name: Option<&[u8]>, node: &NewNode<'_>) -> Result<Attr>;

    fn link(&mut self, _node: NodeId, _dir: NodeId, _name: &[u8]) -> Result<Attr> {
        Err(Errno::PERM.into())
    }

    /// Removes a name and returns its node, which lives on until it is released.
    fn remove(&mut self, dir: NodeId, name: &[u8], what: Removal) -> Result<NodeId>;

    fn rename(&mut self, from: Name<'_>, to: Name<'_>, mode: RenameMode) -> Result<Renamed>;

    fn setattr(&mut self, node: NodeId, change: &SetAttr) -> Result<Attr>;

    /// Writes all of `bytes`, or fails having written a prefix.
    fn write(&mut self, file: NodeId, offset: FileOffset, bytes: &[u8], times: Times)
    -> Result<()>;

    fn fallocate(
        &mut self,
        file: NodeId,
        offset: FileOffset,
        len: u64,
        mode: Fallocate,
    ) -> Result<()>;

    fn change_xattr(
        &mut self,
        _node: NodeId,
        _name: &[u8],
        _change: XattrChange<'_>,
    ) -> Result<()> {
        Err(Errno::OPNOTSUPP.into())
    }

    /// Nobody holds this id any more: drop what is kept for it, and free it if it has no name.
    /// On a read-only volume it writes nothing, as no name can have been removed.
    fn release(&mut self, node: NodeId) -> Result<()>;

    /// Whether some node has lost its last name and is not yet released.
    fn has_orphans(&self) -> bool;

    /// Whether a flush would make more space or inodes available.
    fn has_resting_space(&self) -> bool;

    /// Whether the open batch must be committed before the next call, to fit a journal, say.
    fn needs_commit(&self) -> bool;

    /// Puts what is held back (counters, frees, the orphan list) into the open batch. The driver
    /// seals it next.
    fn prepare_commit(&mut self) -> Result<()>;

    /// Writes the flags that tell other drivers what to expect. A volume that was found unclean
    /// stays so until it is repaired.
    fn mark(&mut self, state: State) -> Result<()>;

    /// Finishes what the last user left undone, such as freeing its orphans. Called once, before
    /// any other change, if [`Health::needs_recovery`].
    fn recover(&mut self) -> Result<()> {
        Ok(())
    }

    /// The clusters of a node, in the order that would make it one run.
    fn layout(&self, node: NodeId) -> Result<Vec<Piece>>;

    /// The clusters that files can use, and those among them that no file owns and none can move.
    fn terrain(&self) -> Result<Terrain>;

    /// The allocator's whole list of free clusters, in order.
    fn free_runs(&mut self) -> Result<Vec<Run>>;

    /// Moves parts of a node, each within one [`Piece`], to free clusters. It copies before it
    /// relinks, and changes no time.
    fn relocate(&mut self, node: NodeId, moves: &[(Run, Cluster)]) -> Result<()>;
}
