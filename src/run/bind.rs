//! A directory or file of the host that appears inside the image.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::CWD;
use rustix::mount::{OpenTreeFlags, open_tree};

use crate::error::{Error, Result};
use crate::text::printable_path;

#[derive(Clone, Debug)]
pub struct Bind {
    pub host: PathBuf,
    pub inside: PathBuf,
    is_read_only: bool,
}

impl Bind {
    /// Parses `HOST:INSIDE[:ro]`. Only HOST may contain a colon.
    pub fn parse(text: &OsStr) -> Result<Self, String> {
        let text = text.as_bytes();
        let read_only = text.strip_suffix(b":ro");
        let paths = read_only.or(text.strip_suffix(b":rw")).unwrap_or(text);
        let malformed = "write HOST:INSIDE or HOST:INSIDE:ro, such as ./debs:/mnt:ro";
        let colon = paths.iter().rposition(|byte| *byte == b':').ok_or(malformed)?;
        let [host, inside] =
            [&paths[..colon], &paths[colon + 1..]].map(|it| Path::new(OsStr::from_bytes(it)));
        let inside: PathBuf = inside.components().collect();
        if host.as_os_str().is_empty() || !inside.is_absolute() {
            return Err(malformed.into());
        } else if inside.parent().is_none()
            || inside.components().any(|it| it == Component::ParentDir)
        {
            return Err("INSIDE must be a path below /, without `..`".into());
        }
        Ok(Self { host: host.into(), inside, is_read_only: read_only.is_some() })
    }

    pub fn failure(&self, error: impl Into<io::Error>) -> Error {
        let [host, inside] = [&self.host, &self.inside].map(|path| printable_path(path));
        Error::io(format_args!("cannot bind {host} to {inside}"), error)
    }

    pub fn is_dir(&self) -> Result<bool> {
        Ok(self.host.metadata().map_err(|error| self.failure(error))?.is_dir())
    }

    /// A copy of the host's mounts at the path, not yet attached anywhere.
    pub fn detached_copy(&self) -> Result<OwnedFd> {
        let flags = OpenTreeFlags::OPEN_TREE_CLONE
            | OpenTreeFlags::OPEN_TREE_CLOEXEC
            | OpenTreeFlags::AT_RECURSIVE;
        let tree = open_tree(CWD, &self.host, flags).map_err(|errno| self.failure(errno))?;
        if self.is_read_only {
            make_read_only(&tree).map_err(|error| self.failure(error))?;
        }
        Ok(tree)
    }
}

/// Makes every mount of the tree read-only.
#[expect(unsafe_code, reason = "no crate of ours wraps mount_setattr")]
fn make_read_only(tree: &OwnedFd) -> io::Result<()> {
    // `struct mount_attr`, with `MOUNT_ATTR_RDONLY` in `attr_set`.
    let attributes: [u64; 4] = [1, 0, 0, 0];
    let flags = libc::AT_EMPTY_PATH | libc::AT_RECURSIVE;
    let size = size_of_val(&attributes);
    let descriptor = tree.as_raw_fd();
    // SAFETY: the kernel only reads the empty string and `size` bytes of `attributes`.
    let result = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            descriptor,
            c"".as_ptr(),
            flags,
            &raw const attributes,
            size,
        )
    };
    match (result, io::Error::last_os_error()) {
        (0, _) => Ok(()),
        (_, error) if error.kind() == io::ErrorKind::Unsupported => {
            Err(io::Error::other("`:ro` needs Linux 5.12"))
        }
        (_, error) => Err(error),
    }
}
