//! The label and the free space of a volume, and the extended attributes of its files.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use super::Volume;
use crate::files::Follow;
use crate::fs::XattrChange;

/// The space of a volume, in bytes, as `df` reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// All the space that files can take.
    pub total: u64,
    /// The space that is not in use.
    pub free: u64,
    /// The free space that is not reserved for root.
    pub available: u64,
}

impl Volume {
    /// The format, as `platterfs info` names it, such as `fat32`.
    pub fn format(&self) -> io::Result<String> {
        Ok(self.driver.view(|fs| fs.describe())?.format.to_string())
    }

    /// The label. It is empty if the volume has none.
    pub fn label(&self) -> io::Result<OsString> {
        Ok(OsString::from_vec(self.driver.view(|fs| fs.describe())?.label))
    }

    /// The UUID or serial number, as `blkid` prints it. It is empty if the volume has none.
    pub fn uuid(&self) -> io::Result<String> {
        Ok(self.driver.view(|fs| fs.describe())?.serial)
    }

    /// How much space the volume has, and how much of it is free.
    pub fn space(&self) -> io::Result<Space> {
        let usage = self.driver.view(|fs| fs.usage())?;
        let bytes =
            |count: u64| count.saturating_mul(self.driver.capabilities().cluster_size.into());
        let available = bytes(usage.available);
        Ok(Space { total: bytes(usage.clusters), free: bytes(usage.free), available })
    }

    /// The names of a file's extended attributes, ACLs among them. A final symlink is not followed.
    pub fn xattr_names(&self, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        self.find(path.as_ref(), Follow::No, |node| {
            let names = self.driver.view(|fs| fs.list_xattrs(node.id))?;
            Ok(names.into_iter().map(OsString::from_vec).collect())
        })
    }

    /// The value of an extended attribute, as `lgetxattr(2)` gives it. `None` if there is none.
    pub fn xattr(
        &self,
        path: impl AsRef<Path>,
        name: impl AsRef<OsStr>,
    ) -> io::Result<Option<Vec<u8>>> {
        self.find(path.as_ref(), Follow::No, |node| node.xattr(name.as_ref().as_bytes()))
    }

    /// Creates or replaces an extended attribute, as `lsetxattr(2)` does.
    pub fn set_xattr(
        &self,
        path: impl AsRef<Path>,
        name: impl AsRef<OsStr>,
        value: impl AsRef<[u8]>,
    ) -> io::Result<()> {
        self.change_xattr(path.as_ref(), name.as_ref(), XattrChange::Set(value.as_ref()))
    }

    /// Removes an extended attribute, as `lremovexattr(2)` does.
    pub fn remove_xattr(&self, path: impl AsRef<Path>, name: impl AsRef<OsStr>) -> io::Result<()> {
        self.change_xattr(path.as_ref(), name.as_ref(), XattrChange::Remove)
    }

    fn change_xattr(&self, path: &Path, name: &OsStr, change: XattrChange<'_>) -> io::Result<()> {
        self.find(path, Follow::No, |node| {
            self.driver.change(|fs| fs.change_xattr(node.id, name.as_bytes(), change))
        })
    }
}
