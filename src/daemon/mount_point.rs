//! The directory that a volume is mounted on.

use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Errno, Error, Result};
use crate::host::mount_table;
use crate::text::printable;

/// A directory that was made for a mount, and is removed with it.
pub struct OwnDir(pub PathBuf);

impl Drop for OwnDir {
    fn drop(&mut self) {
        // The directory stays if somebody has put a file or another mount there.
        let _ = super::permit::remove_directory(&self.0);
    }
}

/// A path, as messages show it.
pub fn shown(path: &Path) -> String {
    printable(path.as_os_str().as_bytes())
}

/// Returns the canonical path of a directory that can be mounted on.
pub fn check_mount_point(dir: &Path) -> Result<PathBuf> {
    let name = shown(dir);
    let refuse = |problem: &str| Error::Invalid(format!("the mount point {name} {problem}"));
    let path = mount_table::canonical(dir).map_err(|error| match error.kind() {
        ErrorKind::NotFound => refuse("does not exist: make it with mkdir, or leave it out"),
        _ => Error::io(format_args!("cannot use the mount point {name}"), error),
    })?;
    if let Some(top) = mount_table::at(&path)?.filter(|top| top.fs_type.starts_with("fuse")) {
        let source = shown(&top.source);
        let command = if top.fs_type == mount_table::TYPE { "platterfs unmount" } else { "umount" };
        return Err(match rustix::fs::statfs(&path) {
            Err(Errno::NOTCONN) => refuse(&format!("is a dead mount: clear it with `{command}`")),
            _ => refuse(&format!(
                "is busy: {source} is already mounted there; use `{command}`, or another folder"
            )),
        });
    }
    if path.is_dir() { Ok(path) } else { Err(refuse("is not a directory: name a folder")) }
}
