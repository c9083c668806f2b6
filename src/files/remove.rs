//! Removes a file or a tree from the volume.

use super::resolve::{Follow, Node, locate};
use super::walk::{Step, Walk};
use super::{EditContext, Job};
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::fs::Removal;
use crate::text::printable;

/// `rm`: removes nothing unless every path can be removed. With `force`, a missing one is skipped.
pub fn remove_all(
    context: &EditContext<'_>,
    paths: &[Vec<u8>],
    recursive: bool,
    force: bool,
    job: &Job<'_>,
) -> Result<()> {
    let driver = context.driver;
    let is_missing = |error: &Error| error.is(Errno::NOENT) || error.is(Errno::NOTDIR);
    for path in paths {
        match top(driver, path, recursive) {
            Err(error) if force && is_missing(&error) => {}
            found => drop(found.map_err(|error| error.about(printable(path)))?),
        }
    }
    for path in paths {
        // The path may have gone with an earlier one.
        if !top(driver, path, recursive).is_err_and(|error| is_missing(&error)) {
            context.note_change(path, job);
            remove(driver, path, recursive, job)?;
        }
    }
    Ok(())
}

/// Removes the file or tree at `path`. A symlink is removed itself, never its target.
pub fn remove(driver: &Driver, path: &[u8], recursive: bool, job: &Job<'_>) -> Result<()> {
    let (parent, name, node) =
        top(driver, path, recursive).map_err(|error| error.about(printable(path)))?;
    let mut walk = Walk::new(node, &name, path);
    while let Some(step) = walk.next() {
        job.proceed()?;
        let dir = walk.parent().unwrap_or(&parent).id;
        let done = step.and_then(|step| match step {
            Step::Entry { name, node } if node.is_dir() => {
                // A damaged entry may point to a directory that belongs elsewhere. Its files must stay.
                if node.lookup(b"..")?.id != dir {
                    return Err(Error::damage(
                        "this directory",
                        "its `..` entry points to another directory",
                    ));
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
    let bare = super::edit::without_final_slashes(path);
    let resolved = locate(driver, bare, Follow::No)?;
    let node = resolved.node.ok_or(Errno::NOENT)?;
    if resolved.name == b"." {
        Err(Error::Invalid(
            "`/`, `.` and `..` cannot be removed: give the name of a file or directory".into(),
        ))
    } else if node.is_dir() && !recursive {
        Err(Error::Invalid("this is a directory: -r removes it with its contents".into()))
    } else if !node.is_dir() && bare != path {
        Err(Errno::NOTDIR.into())
    } else {
        Ok((resolved.dir, resolved.name, node))
    }
}
