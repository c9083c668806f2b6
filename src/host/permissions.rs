//! Who may use a file that replaces another file, or that holds a copy of other files.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::{XattrFlags, fgetxattr, flistxattr, fremovexattr, fsetxattr, getxattr};
use rustix::io::Errno;

use super::scratch::folder_of;
use crate::text::printable;

const ACL: &str = "system.posix_acl_access";
/// Linux's limit on an extended attribute's value, and on the list of names.
const XATTR_MAX: usize = 64 << 10;
const GROUP: u32 = 0o070;
const OTHERS: u32 = 0o007;

/// Gives `new` the owner, group, mode and extended attributes of `old`, which include its ACL and
/// its security label. Returns a notice for each that could not be kept. `new` is then open to
/// fewer users than `old`, never to more.
pub fn inherit(old: &File, new: &File) -> io::Result<Vec<String>> {
    let wanted = old.metadata()?;
    let created = new.metadata()?;
    let mut mode = wanted.mode() & 0o777;
    let mut notices = Vec::new();
    let mut not_kept = |what: String, error: io::Error| {
        notices.push(format!("the new file does not keep the old file's {what}: {error}"));
    };
    if created.uid() != wanted.uid()
        && let Err(error) = fchown(new, Some(wanted.uid()), None)
    {
        not_kept(format!("owner {}", wanted.uid()), error);
    }
    let mut keeps_group = true;
    if created.gid() != wanted.gid()
        && let Err(error) = fchown(new, None, Some(wanted.gid()))
    {
        not_kept(format!("group {}", wanted.gid()), error);
        keeps_group = false;
        // The old and the new group's members get only what both the group and others had.
        let common = mode >> 3 & mode & OTHERS;
        mode = mode & !(GROUP | OTHERS) | common << 3 | common;
    }
    remove_acl(new)?;
    for name in attribute_names(old)? {
        let is_acl = name == ACL.as_bytes();
        // An ACL's entry for the owning group would apply to the wrong group.
        let copied =
            if is_acl && !keeps_group { Err(Errno::PERM) } else { copy_attribute(old, new, &name) };
        match copied {
            Ok(()) => {}
            Err(errno) if is_acl => {
                not_kept("ACL".into(), errno.into());
                mode &= !(GROUP | OTHERS);
            }
            Err(errno) => not_kept(format!("attribute {}", printable(&name)), errno.into()),
        }
    }
    if new.metadata()?.mode() & 0o777 != mode
        && let Err(error) = new.set_permissions(Permissions::from_mode(mode))
    {
        not_kept(format!("mode {mode:o}"), error);
    }
    Ok(notices)
}

fn attribute_names(file: &File) -> io::Result<Vec<Vec<u8>>> {
    let mut list = vec![0; XATTR_MAX];
    let len = match flistxattr(file, &mut list) {
        Err(Errno::OPNOTSUPP) => 0,
        listed => listed?,
    };
    let names = list[..len].split(|byte| *byte == 0);
    // These two are checksums of the old file, which the kernel maintains.
    let is_copied = |name: &&[u8]| !matches!(*name, b"" | b"security.ima" | b"security.evm");
    Ok(names.filter(is_copied).map(Vec::from).collect())
}

fn copy_attribute(old: &File, new: &File, name: &[u8]) -> Result<(), Errno> {
    let read = |file| {
        let mut value = vec![0; XATTR_MAX];
        fgetxattr(file, name, &mut value).map(|len| value[..len].to_vec())
    };
    let value = read(old)?;
    // A security module may have given the new file the same label, and forbid setting it.
    if read(new).is_ok_and(|present| present == value) {
        return Ok(());
    }
    fsetxattr(new, name, &value, XattrFlags::empty())
}

/// Removes the ACL that a new file gets from its directory's default ACL.
fn remove_acl(file: &File) -> io::Result<()> {
    match fremovexattr(file, ACL) {
        Ok(()) | Err(Errno::NODATA | Errno::OPNOTSUPP) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

fn has_acl(path: &Path) -> bool {
    !matches!(getxattr(path, ACL, &mut [0u8; 0]), Err(Errno::NODATA | Errno::OPNOTSUPP))
}

/// The users, besides the caller, who can certainly read all of a set of files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readers {
    Everyone,
    Group(u32),
    Nobody,
}

impl Readers {
    /// Finds who may read a copy of `sources` at `copy`. A directory above a source counts too,
    /// unless the copy lies beneath it as well.
    pub fn of<'a>(sources: impl Iterator<Item = &'a Path>, copy: &Path) -> io::Result<Self> {
        const READ: u32 = 4;
        const SEARCH: u32 = 1;
        let copy_directory = folder_of(copy).canonicalize()?;
        let mut readers = Self::Everyone;
        for source in sources {
            readers = readers.and(Self::with_right(source, READ)?);
            // A deleted file that is reached through /proc has no path.
            let Ok(source) = source.canonicalize() else { return Ok(Self::Nobody) };
            for above in source.ancestors().skip(1).filter(|dir| !copy_directory.starts_with(dir)) {
                readers = readers.and(Self::with_right(above, SEARCH)?);
            }
        }
        Ok(readers)
    }

    fn with_right(path: &Path, right: u32) -> io::Result<Self> {
        let found = path.metadata()?;
        // An ACL can deny a user what the mode seems to allow.
        Ok(if found.mode() & right << 3 == 0 || has_acl(path) {
            Self::Nobody
        } else if found.mode() & right == 0 {
            Self::Group(found.gid())
        } else {
            Self::Everyone
        })
    }

    fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Everyone, narrower) | (narrower, Self::Everyone) => narrower,
            _ if self == other => self,
            _ => Self::Nobody,
        }
    }

    /// Opens `copy`, which is still private, to the group that can read its sources. It gets no
    /// more than `mode` and the umask allow, and stays private if the caller is not in that group.
    pub fn admit_group(self, copy: &File, mode: u32) -> io::Result<()> {
        if let Self::Group(group) = self
            && let Some(umask) = umask()
            && fchown(copy, None, Some(group)).is_ok()
        {
            remove_acl(copy)?;
            // A host file system without modes refuses this, and the copy stays as it is.
            let _ = copy.set_permissions(Permissions::from_mode(0o600 | mode & GROUP & !umask));
        }
        Ok(())
    }

    /// Closes `copy` to everyone but its owner and these readers. Returns a notice if that
    /// changed its mode.
    pub fn exclude_others(self, copy: &File) -> io::Result<Option<String>> {
        let found = copy.metadata()?;
        let is_plain = fgetxattr(copy, ACL, &mut [0u8; 0]).is_err();
        let denied = match self {
            Self::Everyone => 0,
            Self::Group(group) if group == found.gid() && is_plain => OTHERS,
            Self::Group(_) | Self::Nobody => GROUP | OTHERS,
        };
        let old = found.mode() & 0o777;
        let new = old & !denied;
        if new == old {
            return Ok(None);
        }
        let changed = copy.set_permissions(Permissions::from_mode(new));
        Ok(Some(if changed.is_ok() && copy.metadata()?.mode() & denied == 0 {
            format!("its mode is now {new:o}, not {old:o}, because fewer users can read the source")
        } else {
            format!(
                "this file system keeps mode {old:o}, so more users can read the copy than the source"
            )
        }))
    }
}

/// Reads the umask from /proc, because the system call would change it under other threads.
fn umask() -> Option<u32> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix("Umask:"))?;
    u32::from_str_radix(value.trim(), 8).ok()
}
