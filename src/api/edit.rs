//! The calls that change a volume.

use std::cell::RefCell;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::time::SystemTime;

use super::{FileMut, Volume};
use crate::error::{Errno, Error};
use crate::files::{self, Follow, Job, edit};
use crate::fs::{Kind, NewNode, Removal, RenameMode, SetAttr, Silent, Stores};

fn new_dir() -> NewNode<'static> {
    NewNode::new(Kind::Directory, 0o755)
}

/// These behave as their namesakes in [`std::fs`], and fail with `ReadOnlyFilesystem` unless the
/// volume was opened for writing. New files belong to 0:0 and have mode 644, and directories 755,
/// whoever runs the program.
impl Volume {
    /// Makes a file or empties the one that is there, and opens it for writing and reading.
    pub fn create_file(&self, path: impl AsRef<Path>) -> io::Result<FileMut<'_>> {
        let new = NewNode::new(Kind::File, 0o644);
        let file = self.at(path.as_ref(), |driver, path| {
            edit::find_or_create(driver, path, &new).and_then(FileMut::new)
        })?;
        if !file.metadata()?.is_empty() {
            file.set_len(0)?;
        }
        Ok(file)
    }

    /// Opens a file that exists for writing and reading, at its start.
    pub fn open_file_mut(&self, path: impl AsRef<Path>) -> io::Result<FileMut<'_>> {
        self.find(path.as_ref(), Follow::Yes, FileMut::new)
    }

    /// Gives a file these contents, and makes it if need be.
    pub fn write(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> io::Result<()> {
        self.create_file(path)?.write_all(contents.as_ref())
    }

    /// Makes a directory.
    pub fn create_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.at(path.as_ref(), |driver, path| edit::create(driver, path, &new_dir()).map(drop))
    }

    /// Makes a directory and those that lead to it, unless they exist.
    pub fn create_dir_all(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.at(path.as_ref(), |driver, path| edit::create_dirs(driver, path, &new_dir()))
    }

    /// Makes a symlink at `path` that points to `target`.
    pub fn symlink(&self, target: impl AsRef<Path>, path: impl AsRef<Path>) -> io::Result<()> {
        self.require(Stores::SYMLINKS, "symlinks")?;
        let target = target.as_ref().as_os_str().as_bytes();
        let new = NewNode { target, ..NewNode::new(Kind::Symlink, 0o777) };
        self.at(path.as_ref(), |driver, path| edit::create(driver, path, &new).map(drop))
    }

    /// Gives the file at `existing` another name.
    pub fn hard_link(&self, existing: impl AsRef<Path>, path: impl AsRef<Path>) -> io::Result<()> {
        self.require(Stores::HARD_LINKS, "hard links")?;
        let existing = existing.as_ref().as_os_str().as_bytes();
        self.at(path.as_ref(), |driver, path| edit::link(driver, existing, path))
    }

    /// Moves a file or directory, and replaces what has the new name.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        let to = to.as_ref().as_os_str().as_bytes();
        self.at(from.as_ref(), |driver, from| edit::rename(driver, from, to, RenameMode::Replace))
    }

    /// Removes a name that is not a directory's.
    pub fn remove_file(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.at(path.as_ref(), |driver, path| edit::remove_entry(driver, path, Removal::Unlink))
    }

    /// Removes an empty directory.
    pub fn remove_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.at(path.as_ref(), |driver, path| edit::remove_entry(driver, path, Removal::Rmdir))
    }

    /// Removes a directory with all that it holds. No symlink is followed.
    pub fn remove_dir_all(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.find(path.as_ref(), Follow::No, |node| match node.kind {
            Kind::Directory | Kind::Symlink => Ok(()),
            _ => Err(Errno::NOTDIR.into()),
        })?;
        let (stop, first) = (AtomicBool::new(false), RefCell::new(None));
        let keep_first = |failure: &str| _ = first.borrow_mut().get_or_insert(failure.to_owned());
        let path = path.as_ref().as_os_str().as_bytes();
        files::remove(&self.driver, path, true, &Job::new(&Silent, &stop, &keep_first))?;
        first.take().map_or(Ok(()), |failure| Err(io::Error::other(failure)))
    }

    /// Sets the permission bits, up to `0o7777`. A format that has no modes keeps only a
    /// read-only flag, which follows the owner's write bit.
    pub fn set_mode(&self, path: impl AsRef<Path>, mode: u32) -> io::Result<()> {
        let permissions = Some((mode & 0o7777) as u16);
        self.change(path.as_ref(), SetAttr { permissions, ..SetAttr::default() })
    }

    /// Sets the owner and group, as `lchown` does: a symlink is not followed, and a file loses its
    /// setuid bit, so set the mode afterwards. `Unsupported` if the format stores no owners.
    pub fn set_owner(&self, path: impl AsRef<Path>, uid: u32, gid: u32) -> io::Result<()> {
        self.require(Stores::OWNERS, "owners")?;
        let given = |id| (id != u32::MAX).then_some(id);
        self.find(path.as_ref(), Follow::No, |node| {
            if !node.capabilities().has(Stores::OWNERS) {
                return Err(Error::Unsupported("its volume stores no owners".into()));
            }
            edit::change_owner(&node, given(uid), given(gid)).map(drop)
        })
    }

    /// Sets the modification time, as nearly as the format can.
    pub fn set_modified(&self, path: impl AsRef<Path>, time: SystemTime) -> io::Result<()> {
        self.change(path.as_ref(), SetAttr { mtime: Some(time.into()), ..SetAttr::default() })
    }

    fn change(&self, path: &Path, change: SetAttr) -> io::Result<()> {
        self.find(path, Follow::Yes, |node| self.driver.setattr(node.id, &change).map(drop))
    }

    fn require(&self, wanted: Stores, what: &str) -> io::Result<()> {
        let capabilities = self.driver.capabilities();
        let format = capabilities.names.format;
        match capabilities.has(wanted) {
            true => Ok(()),
            false => Err(Error::Unsupported(format!("{format} cannot hold {what}")).into()),
        }
    }
}
