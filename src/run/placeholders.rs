//! Mount points that the image lacks: created for one run, and removed after it.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::driver::Driver;
use crate::error::{Errno, Result};
use crate::files::{Follow, Node, resolve};
use crate::fs::{Kind, NewNode, Removal, SetAttr};
use crate::text::printable_path;

#[derive(Default)]
pub struct Placeholders(Vec<(Arc<Driver>, PathBuf)>);

fn find<'a>(driver: &'a Driver, path: &Path, follow: Follow) -> Result<Node<'a>> {
    resolve(driver, path.as_os_str().as_bytes(), follow)
}

/// Changes the entry that `path` names, and restores the times of its directory.
fn edit(
    driver: &Driver,
    path: &Path,
    change: impl FnOnce(&Node<'_>, &[u8]) -> Result<()>,
) -> Result<()> {
    let dir = find(driver, path.parent().unwrap_or(path), Follow::Yes)?;
    change(&dir, path.file_name().unwrap_or_default().as_bytes())?;
    let times = SetAttr { mtime: Some(dir.mtime), ctime: Some(dir.ctime), ..SetAttr::default() };
    driver.setattr(dir.id, &times).map(drop)
}

impl Placeholders {
    /// Creates `point` and the directories that lead to it, where they are missing.
    pub fn make(&mut self, driver: &Arc<Driver>, point: &Path, kind: Kind) -> Result<()> {
        let paths: Vec<&Path> = point.ancestors().collect();
        paths.into_iter().rev().try_for_each(|path| {
            self.make_one(driver, path, if path == point { kind } else { Kind::Directory })
        })
    }

    fn make_one(&mut self, driver: &Arc<Driver>, path: &Path, kind: Kind) -> Result<()> {
        match find(driver, path, Follow::No) {
            Err(error) if error.is(Errno::NOENT) => edit(driver, path, |dir, name| {
                let mode = if kind == Kind::Directory { 0o755 } else { 0o644 };
                let made = driver.create(dir.id, Some(name), &NewNode::new(kind, mode))?;
                self.0.push((driver.clone(), path.into()));
                driver.forget(made.id, 1)
            }),
            found => found.map(drop),
        }
    }

    /// Call it when the volumes are no longer served. A directory that is not empty stays.
    pub fn remove(self) -> Result<()> {
        let remove = |(driver, path): &(Arc<Driver>, PathBuf)| {
            let removed = edit(driver, path, |dir, name| {
                let what = match *dir.lookup(name)? {
                    node if node.kind == Kind::Directory => Removal::Rmdir,
                    node if node.kind == Kind::File && node.size == 0 => Removal::Unlink,
                    _ => return Ok(()),
                };
                driver.remove(dir.id, name, what).map(drop)
            });
            match removed {
                Err(error) if error.is(Errno::NOTEMPTY) || error.is(Errno::NOENT) => Ok(()),
                removed => removed.map_err(|error| error.about(printable_path(path))),
            }
        };
        let removed = self.0.iter().rev().map(remove).fold(Ok(()), Result::and);
        self.0.iter().map(|(driver, _)| driver.close()).fold(removed, Result::and)
    }
}
