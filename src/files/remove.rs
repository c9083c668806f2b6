//! Removes a file or a tree from the volume.

use super::Job;
use super::resolve::{Follow, Node, locate};
use super::walk::{Step, Walk};
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::fs::Removal;
use crate::text::printable;

/// Removes what `path` names; a symlink, and never what it points at.
pub fn remove(driver: &Driver, path: &[u8], recursive: bool, job: &Job<'_>) -> Result<()> {
    let (parent, name, node) =
        top(driver, path, recursive).map_err(|error| error.about(printable(path)))?;
    let mut walk = Walk::new(node, &name, path);
    while let Some(step) = walk.next() {
        job.proceed()?;
        let dir = walk.parent().unwrap_or(&parent).id;
        let done = step.and_then(|step| match step {
            Step::Entry { name, node } if node.is_dir() => {
                // A stray entry for some other directory must not take that one's files along.
                if node.lookup(b"..")?.id != dir {
                    return Err(Error::damage("this directory", "it belongs to another parent"));
                }
                walk.admit(&node).map(|()| walk.enter(name, node))
            }
            Step::Entry { name, .. } => driver.remove(dir, &name, Removal::Unlink).map(drop),
            Step::Leave { name, .. } => match driver.remove(dir, &name, Removal::Rmdir) {
                Err(error) if error.is(Errno::NOTEMPTY) && job.failures() > 0 => Ok(()),
                removed => removed.map(drop),
            },
        });
        match done.map_err(|error| error.about(walk.path())) {
            Err(error) if matches!(error.cause(), Error::Posix(_)) => job.fail(error)?,
            other => other?,
        }
    }
    Ok(())
}

fn top<'a>(
    driver: &'a Driver,
    path: &[u8],
    recursive: bool,
) -> Result<(Node<'a>, Vec<u8>, Node<'a>)> {
    let bare = &path[..path.iter().rposition(|byte| *byte != b'/').map_or(path.len(), |at| at + 1)];
    let spot = locate(driver, bare, Follow::No)?;
    let node = spot.node.ok_or(Errno::NOENT)?;
    if spot.name == b"." {
        Err(Error::Invalid("`/`, `.` and `..` cannot be removed: name an entry".into()))
    } else if node.is_dir() && !recursive {
        Err(Error::Invalid("this is a directory: -r removes it with all that it holds".into()))
    } else if !node.is_dir() && bare != path {
        Err(Errno::NOTDIR.into())
    } else {
        Ok((spot.dir, spot.name, node))
    }
}
