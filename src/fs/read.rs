//! Reading a volume, which every format can.

use std::ops::Range;
use std::sync::Arc;

use super::{
    Attr, BootImage, Capabilities, Cookie, Description, DirEntry, DosAttributes, FileOffset,
    Health, InfoList, NodeId, Relocatable, Seek, Stores, Undelete, Usage, Writable,
};
use crate::cache::Cache;
use crate::device::ByteOffset;
use crate::error::{Errno, Error, Result};

/// One format's view of one volume.
///
/// The driver does the locking and the reference counting, and nothing here checks permissions.
/// Names are single components, and neither `.` nor `..` except in `lookup`.
pub trait FileSystem: Send + Sync {
    fn capabilities(&self) -> Capabilities;

    /// The condition in which the volume was found.
    fn health(&self) -> Health;

    fn describe(&self) -> Result<Description>;

    /// What whoever opens the volume should be told.
    fn notices(&self) -> Vec<String> {
        Vec::new()
    }

    fn boot_images(&self) -> Result<Vec<BootImage>> {
        Ok(Vec::new())
    }

    /// Further lists for `info` to print, such as subvolumes.
    fn info_lists(&self) -> Result<Vec<InfoList>> {
        Ok(Vec::new())
    }

    /// Whether the volume honours `uid=`, `gid=` and the masks in [`super::Fallbacks`].
    fn takes_owner_options(&self) -> bool {
        !self.capabilities().has(Stores::OWNERS)
    }

    /// Whether the files stand for devices: they keep their size, and since they can share bytes,
    /// a mount must not let the kernel cache them.
    fn has_device_files(&self) -> bool {
        false
    }

    /// The cache of a read-only format, if it uses one. `platterfs stats` shows its counters.
    fn read_cache(&self) -> Option<&Arc<Cache>> {
        None
    }

    fn usage(&self) -> Result<Usage>;

    /// Calls `visit` with the byte ranges of the volume that hold nothing, in any order. `clone`
    /// leaves them out, so omit a range in any doubt. It is called only on a clean volume, and not
    /// on a [`Relocatable`] one, whose allocator has the list.
    fn free_ranges(&self, _visit: &mut dyn FnMut(Range<ByteOffset>)) -> Result<()> {
        let format = self.capabilities().names.format;
        Err(Error::Unsupported(format!("the free space of {format} volumes cannot be listed")))
    }

    /// The last reference to `node` is gone, so a table of ids may drop it. An id that only
    /// `read_dir` gave has no reference, and may never be forgotten: compute ids where possible.
    fn forget(&mut self, _node: NodeId) {}

    fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr>;

    /// Works for any id that `lookup`, `create` or `read_dir` gave, until it is forgotten.
    fn getattr(&self, node: NodeId) -> Result<Attr>;

    /// As `getattr`, for any number, such as one from a file handle of an earlier mount. ESTALE
    /// if no node has it, and always on a format whose ids do not last.
    fn find_by_id(&self, _node: NodeId) -> Result<Attr> {
        Err(Errno::STALE.into())
    }

    /// The node's project id, as `lsattr -p` shows it.
    fn project(&self, _node: NodeId) -> Result<u32> {
        Ok(0)
    }

    fn dos_attributes(&self, _node: NodeId) -> Result<DosAttributes> {
        Err(Errno::NOTTY.into())
    }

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
        let end = self.getattr(file)?.end();
        match target {
            _ if offset >= end => Err(Errno::NXIO.into()),
            Seek::Data => Ok(offset),
            Seek::Hole => Ok(end),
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

    /// `None` if the format is read-only.
    fn writable(&mut self) -> Option<&mut dyn Writable> {
        None
    }

    /// `None` if we cannot find the format's deleted files.
    fn undelete(&self) -> Option<&dyn Undelete> {
        None
    }

    /// `None` if the format cannot say where its files lie.
    fn relocatable(&self) -> Option<&dyn Relocatable> {
        None
    }
}
