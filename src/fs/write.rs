//! Changing a volume.

use std::sync::Arc;

use super::{
    Attr, DosAttributes, Fallocate, FileOffset, FileSystem, Name, NewNode, NodeId, Relocatable,
    Removal, RenameMode, Renamed, SetAttr, State, Times, XattrChange,
};
use crate::cache::Cache;
use crate::error::{Errno, Result};

/// The calls that change a volume.
///
/// The driver does the flushing, so an implementation only edits the cache. It checks no
/// permissions, apart from the immutable and append-only flags.
///
/// A call that fails with an ordinary errno must leave the volume consistent, and be safe to
/// repeat: after ENOSPC the driver flushes and tries again.
pub trait Writable: FileSystem {
    /// The write-back cache, which the driver seals and drains.
    fn cache(&self) -> &Arc<Cache>;

    /// Names the user for whom the next calls work, who may be denied reserved space. With `None`,
    /// the owner of each file counts instead.
    fn act_for(&mut self, _uid: Option<u32>) {}

    /// Makes a node in `dir`. With no name it is an `O_TMPFILE`.
    fn create(&mut self, dir: NodeId, name: Option<&[u8]>, node: &NewNode<'_>) -> Result<Attr>;

    fn link(&mut self, _node: NodeId, _dir: NodeId, _name: &[u8]) -> Result<Attr> {
        Err(Errno::PERM.into())
    }

    /// Removes a name and returns its node, which lives on until it is released.
    fn remove(&mut self, dir: NodeId, name: &[u8], what: Removal) -> Result<NodeId>;

    fn rename(&mut self, from: Name<'_>, to: Name<'_>, mode: RenameMode) -> Result<Renamed>;

    fn setattr(&mut self, node: NodeId, change: &SetAttr) -> Result<Attr>;

    /// Changes the label of a mounted volume. EINVAL if the format cannot store it.
    fn set_label(&mut self, _label: &[u8]) -> Result<()> {
        Err(Errno::NOTTY.into())
    }

    fn set_dos_attributes(&mut self, _node: NodeId, _new: DosAttributes) -> Result<()> {
        Err(Errno::NOTTY.into())
    }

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
    fn has_pending_frees(&self) -> bool;

    /// Whether the open batch must be committed before the next call, to fit a journal, say.
    fn needs_commit(&self) -> bool;

    /// Puts what is held back (counters, frees, the orphan list) into the open batch. The driver
    /// seals it next.
    fn prepare_commit(&mut self) -> Result<()>;

    /// Writes the flags that tell other drivers what to expect. A volume that was found unclean
    /// stays so until it is repaired.
    fn mark(&mut self, state: State) -> Result<()>;

    /// Tells other machines that the volume is free, if the format has a way to. It has been flushed.
    fn close(&mut self) -> Result<()> {
        Ok(())
    }

    /// Finishes what the last user left undone, such as freeing its orphans. Called once, before
    /// any other change, if [`Health::needs_recovery`].
    fn recover(&mut self) -> Result<()> {
        Ok(())
    }

    /// `None` if the format cannot move its files.
    fn relocatable_mut(&mut self) -> Option<&mut dyn Relocatable> {
        None
    }
}
