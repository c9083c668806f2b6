//! Single changes by path, each as the system call of its name makes it.

use super::resolve::{Follow, Node, Spot, locate, resolve};
use crate::driver::Driver;
use crate::error::{Errno, Result};
use crate::fs::{Attr, Kind, Name, NewNode, Removal, RenameMode, SetAttr, Stores, XattrChange};

impl Spot<'_> {
    fn entry(&self) -> Name<'_> {
        Name { dir: self.dir.id, name: &self.name }
    }

    /// Whether the path is `/`, or ends in `.` or `..`.
    fn is_nameless(&self) -> bool {
        self.name == b"."
    }
}

/// The entry that a path ends in. A symlink there is not followed, even before a slash.
fn entry_at<'a>(driver: &'a Driver, path: &[u8]) -> Result<Spot<'a>> {
    let end = path.iter().rposition(|byte| *byte != b'/').map_or(path.len(), |at| at + 1);
    let spot = locate(driver, &path[..end], Follow::No)?;
    Ok(Spot { wants_dir: spot.wants_dir || end < path.len(), ..spot })
}

fn vacant<'a>(driver: &'a Driver, path: &[u8], kind: Kind) -> Result<Spot<'a>> {
    match entry_at(driver, path)? {
        spot if spot.node.is_some() => Err(Errno::EXIST.into()),
        spot if spot.wants_dir && kind != Kind::Directory => Err(Errno::NOENT.into()),
        spot => Ok(spot),
    }
}

/// `mkdir`, `mknod` and `symlink`.
pub fn create<'a>(driver: &'a Driver, path: &[u8], new: &NewNode<'_>) -> Result<Node<'a>> {
    if new.kind == Kind::Symlink && new.target.is_empty() {
        return Err(Errno::NOENT.into());
    } else if new.target.contains(&0) {
        return Err(Errno::INVAL.into());
    }
    let spot = vacant(driver, path, new.kind)?;
    Ok(Node::adopt(driver, driver.create(spot.dir.id, Some(&spot.name), new)?))
}

/// `open` with `O_CREAT`: finds the regular file or makes it, also at the end of a dangling symlink.
pub fn find_or_create<'a>(driver: &'a Driver, path: &[u8], new: &NewNode<'_>) -> Result<Node<'a>> {
    match locate(driver, path, Follow::Yes)? {
        Spot { node: Some(node), .. } => Ok(node),
        spot if spot.wants_dir => Err(Errno::ISDIR.into()),
        spot => Ok(Node::adopt(driver, driver.create(spot.dir.id, Some(&spot.name), new)?)),
    }
}

/// Makes a directory and those that lead to it. Any of them may be there already.
pub fn create_dirs(driver: &Driver, path: &[u8], new: &NewNode<'_>) -> Result<()> {
    let slashes = (1..path.len()).filter(|at| path[*at] == b'/');
    for end in slashes.chain([path.len()]) {
        match create(driver, &path[..end], new) {
            Err(error) if error.is(Errno::EXIST) => {
                match resolve(driver, &path[..end], Follow::Yes) {
                    Ok(found) if found.is_dir() => {}
                    Ok(_) if end < path.len() => return Err(Errno::NOTDIR.into()),
                    _ => return Err(error),
                }
            }
            made => drop(made?),
        }
    }
    Ok(())
}

/// Gives a node one more name. A symlink at `existing` is linked itself.
pub fn link(driver: &Driver, existing: &[u8], path: &[u8]) -> Result<()> {
    let node = resolve(driver, existing, Follow::No)?;
    let spot = vacant(driver, path, Kind::File)?;
    drop(Node::adopt(driver, driver.link(node.id, spot.dir.id, &spot.name)?));
    Ok(())
}

/// `unlink` and `rmdir`.
pub fn remove_entry(driver: &Driver, path: &[u8], what: Removal) -> Result<()> {
    let spot = entry_at(driver, path)?;
    let node = spot.node.as_ref().ok_or(Errno::NOENT)?;
    match what {
        Removal::Unlink if node.is_dir() => Err(Errno::ISDIR.into()),
        Removal::Rmdir if spot.is_nameless() => Err(Errno::INVAL.into()),
        _ if spot.wants_dir && !node.is_dir() => Err(Errno::NOTDIR.into()),
        _ => driver.remove(spot.dir.id, &spot.name, what).map(drop),
    }
}

pub fn rename(driver: &Driver, from: &[u8], to: &[u8], mode: RenameMode) -> Result<()> {
    let (from, to) = (entry_at(driver, from)?, entry_at(driver, to)?);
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
    let may_have_capabilities = !node.is_dir() && driver.capabilities().has(Stores::XATTRS);
    if may_have_capabilities && driver.view(|fs| fs.get_xattr(node.id, CAPABILITIES)).is_ok() {
        driver.change(|fs| fs.change_xattr(node.id, CAPABILITIES, XattrChange::Remove))?;
    }
    Ok(changed)
}
