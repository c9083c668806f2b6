//! Single changes by path. Each behaves like the system call that it is named after.

use super::resolve::{Follow, Node, ResolvedPath, locate, resolve, try_resolve};
use super::selinux;
use crate::driver::Driver;
use crate::error::{Errno, Result};
use crate::fs::{Attr, Kind, Name, NewNode, Removal, RenameMode, SetAttr, XattrChange};

impl ResolvedPath<'_> {
    fn entry(&self) -> Name<'_> {
        Name { dir: self.dir.id, name: &self.name }
    }

    /// Whether the path is `/`, or ends in `.` or `..`.
    fn is_nameless(&self) -> bool {
        self.name == b"."
    }
}

/// A path of nothing but slashes stays as it is.
pub fn without_final_slashes(path: &[u8]) -> &[u8] {
    &path[..path.iter().rposition(|byte| *byte != b'/').map_or(path.len(), |at| at + 1)]
}

/// The entry that a path ends in. A symlink there is not followed, even before a slash.
fn entry_at<'a>(driver: &'a Driver, path: &[u8]) -> Result<ResolvedPath<'a>> {
    let bare = without_final_slashes(path);
    let resolved = locate(driver, bare, Follow::No)?;
    Ok(ResolvedPath { wants_dir: resolved.wants_dir || bare != path, ..resolved })
}

fn vacant<'a>(driver: &'a Driver, path: &[u8], kind: Kind) -> Result<ResolvedPath<'a>> {
    match entry_at(driver, path)? {
        resolved if resolved.node.is_some() => Err(Errno::EXIST.into()),
        resolved if resolved.wants_dir && kind != Kind::Directory => Err(Errno::NOENT.into()),
        resolved => Ok(resolved),
    }
}

/// `mkdir`, `mknod` and `symlink`.
pub fn create<'a>(driver: &'a Driver, path: &[u8], new: &NewNode<'_>) -> Result<Node<'a>> {
    if new.kind == Kind::Symlink && new.target.is_empty() {
        return Err(Errno::NOENT.into());
    } else if new.target.contains(&0) {
        return Err(Errno::INVAL.into());
    }
    let resolved = vacant(driver, path, new.kind)?;
    create_at(&resolved, new)
}

/// In a directory that has an SELinux label, the new node gets that label.
fn create_at<'a>(at: &ResolvedPath<'a>, new: &NewNode<'_>) -> Result<Node<'a>> {
    let driver = at.dir.driver();
    let label = selinux::label_of(&at.dir)?;
    let node = Node::adopt(driver, driver.create(at.dir.id, Some(&at.name), new)?);
    label.map_or(Ok(()), |label| selinux::set_label(&node, &label)).map(|()| node)
}

/// `open` with `O_CREAT`: finds the regular file or makes it, also at the end of a dangling symlink.
pub fn find_or_create<'a>(driver: &'a Driver, path: &[u8], new: &NewNode<'_>) -> Result<Node<'a>> {
    match locate(driver, path, Follow::Yes)? {
        ResolvedPath { node: Some(node), .. } => Ok(node),
        resolved if resolved.wants_dir => Err(Errno::ISDIR.into()),
        resolved => create_at(&resolved, new),
    }
}

/// Creates a directory and its missing parents. `make` creates one directory, and is told whether
/// that is the last.
pub fn create_dirs_with(
    driver: &Driver,
    path: &[u8],
    mut make: impl FnMut(&[u8], bool) -> Result<()>,
) -> Result<()> {
    let path = without_final_slashes(path);
    let slashes = (1..path.len()).filter(|at| path[*at] == b'/');
    for end in slashes.chain([path.len()]) {
        match make(&path[..end], end == path.len()) {
            Err(error) if error.is(Errno::EXIST) => {
                match try_resolve(driver, &path[..end], Follow::Yes)? {
                    Some(found) if found.is_dir() => {}
                    Some(_) if end < path.len() => return Err(Errno::NOTDIR.into()),
                    _ => return Err(error),
                }
            }
            made => made?,
        }
    }
    Ok(())
}

/// `mkdir -p`.
pub fn create_dirs(driver: &Driver, path: &[u8], new: &NewNode<'_>) -> Result<()> {
    create_dirs_with(driver, path, |path, _| create(driver, path, new).map(drop))
}

/// Creates a hard link. A symlink at `existing` is linked itself.
pub fn link(driver: &Driver, existing: &[u8], path: &[u8]) -> Result<()> {
    let node = resolve(driver, existing, Follow::No)?;
    let resolved = vacant(driver, path, Kind::File)?;
    drop(Node::adopt(driver, driver.link(node.id, resolved.dir.id, &resolved.name)?));
    Ok(())
}

/// `unlink` and `rmdir`.
pub fn remove_entry(driver: &Driver, path: &[u8], what: Removal) -> Result<()> {
    let resolved = entry_at(driver, path)?;
    let node = resolved.node.as_ref().ok_or(Errno::NOENT)?;
    match what {
        Removal::Unlink if node.is_dir() => Err(Errno::ISDIR.into()),
        Removal::Rmdir if resolved.is_nameless() => Err(Errno::INVAL.into()),
        _ if resolved.wants_dir && !node.is_dir() => Err(Errno::NOTDIR.into()),
        _ => driver.remove(resolved.dir.id, &resolved.name, what).map(drop),
    }
}

pub fn rename(driver: &Driver, from: &[u8], to: &[u8], mode: RenameMode) -> Result<()> {
    let from = entry_at(driver, from)?;
    let to = entry_at(driver, to)?;
    let node = from.node.as_ref().ok_or(Errno::NOENT)?;
    if from.is_nameless() || to.is_nameless() {
        return Err(Errno::BUSY.into());
    } else if (from.wants_dir || to.wants_dir) && !node.is_dir() {
        return Err(Errno::NOTDIR.into());
    }
    driver.rename(from.entry(), to.entry(), mode).map(drop)
}

/// `chown`. As in the kernel, a file that is not a directory loses its setuid bit, its setgid bit
/// if its group may run it, and its capabilities.
pub fn change_owner(node: &Node<'_>, uid: Option<u32>, gid: Option<u32>) -> Result<Attr> {
    const CAPABILITIES: &[u8] = b"security.capability";
    let driver = node.driver();
    let now = driver.getattr(node.id)?;
    let runs_as_group = now.permissions & 0o010 != 0;
    let dropped = now.permissions & if runs_as_group { 0o6000 } else { 0o4000 };
    let permissions = (!node.is_dir() && dropped != 0).then_some(now.permissions & !dropped);
    let changed =
        driver.setattr(node.id, &SetAttr { uid, gid, permissions, ..SetAttr::default() })?;
    if !node.is_dir() && node.xattr(CAPABILITIES)?.is_some() {
        driver.change(|fs| fs.change_xattr(node.id, CAPABILITIES, XattrChange::Remove))?;
    }
    Ok(changed)
}
