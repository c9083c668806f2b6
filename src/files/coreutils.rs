//! `mkdir`, `mv`, `ln`, `chmod` and `chown`: what each of those programs adds to its system call.

use super::copy::{self, host, own_name};
use super::mode::ModeChange;
use super::resolve::{Follow, Node, resolve};
use super::walk::{Step, Walk, push_name};
use super::{Job, edit};
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::fs::{Kind, NewNode, RenameMode, SetAttr, Stores};
use crate::text::printable;

/// Names the path, and says why the format refused it.
fn about<'a>(driver: &'a Driver, path: &'a [u8]) -> impl Fn(Error) -> Error + 'a {
    move |error| {
        if error.is(Errno::EXIST) { error } else { copy::explain(driver, error) }
            .about(printable(path))
    }
}

fn require(driver: &Driver, stores: Stores, what: &str) -> Result<()> {
    let capabilities = driver.capabilities();
    match capabilities.has(stores) {
        true => Ok(()),
        false => {
            Err(Error::Unsupported(format!("{} cannot hold {what}", capabilities.names.format)))
        }
    }
}

fn callers(kind: Kind) -> NewNode<'static> {
    let (uid, gid) = host::caller();
    NewNode { uid, gid, ..NewNode::new(kind, 0o777) }
}

pub fn mkdir(driver: &Driver, path: &[u8], with_parents: bool) -> Result<()> {
    let new = NewNode { umask: host::umask(), ..callers(Kind::Directory) };
    let made = match with_parents && !path.is_empty() {
        true => edit::create_dirs(driver, path, &new),
        false => edit::create(driver, path, &new).map(drop),
    };
    made.map_err(about(driver, path))
}

/// `path`, or if that is a directory, the name of `source` in it.
fn destination(driver: &Driver, source: &[u8], path: &[u8]) -> Vec<u8> {
    let mut whole = path.to_vec();
    if resolve(driver, path, Follow::Yes).is_ok_and(|node| node.is_dir()) {
        push_name(&mut whole, own_name(source).unwrap_or(b"."));
    }
    whole
}

pub fn mv(driver: &Driver, from: &[u8], to: &[u8]) -> Result<()> {
    let node = resolve(driver, from, Follow::No).map_err(about(driver, from))?;
    let is_itself =
        |path: &[u8], follow| resolve(driver, path, follow).is_ok_and(|other| other.id == node.id);
    let is_respelling = driver.capabilities().names.ignores_case
        && own_name(to).is_some_and(|name| Some(name) != own_name(from))
        && is_itself(to, Follow::No);
    let to = if is_respelling { to.to_vec() } else { destination(driver, from, to) };
    // A symlink must not replace the only name of the file that it points at.
    let points_at_it = || {
        let both =
            resolve(driver, from, Follow::Yes).ok().zip(resolve(driver, &to, Follow::No).ok());
        both.is_some_and(|(behind, old)| behind.id == old.id && old.links == 1)
    };
    let refusal = if own_name(from).is_none() {
        "`/`, `.` and `..` cannot be moved: name an entry".into()
    } else if !is_respelling && (is_itself(&to, Follow::No) || points_at_it()) {
        format!("it is the same file as {}", printable(&to))
    } else {
        match edit::rename(driver, from, &to, RenameMode::Replace) {
            Err(error) if error.is(Errno::INVAL) && lies_within(driver, &to, &node) => {
                "a directory cannot be moved into itself".into()
            }
            moved => return moved.map_err(about(driver, &to)),
        }
    };
    Err(Error::Invalid(refusal).about(printable(from)))
}

/// Whether `path` leads through `dir`.
fn lies_within(driver: &Driver, path: &[u8], dir: &Node<'_>) -> bool {
    let mut parents = (1..path.len()).filter(|at| path[*at] == b'/').map(|at| &path[..at]);
    parents.any(|parent| resolve(driver, parent, Follow::Yes).is_ok_and(|found| found.id == dir.id))
}

pub fn symlink(driver: &Driver, target: &[u8], path: &[u8]) -> Result<()> {
    let (path, new) =
        (destination(driver, target, path), NewNode { target, ..callers(Kind::Symlink) });
    let made = require(driver, Stores::SYMLINKS, "a symlink")
        .and_then(|()| edit::create(driver, &path, &new));
    made.map(drop).map_err(about(driver, &path))
}

pub fn hard_link(driver: &Driver, target: &[u8], path: &[u8]) -> Result<()> {
    let path = destination(driver, target, path);
    require(driver, Stores::HARD_LINKS, "a hard link").map_err(about(driver, &path))?;
    if resolve(driver, target, Follow::No).map_err(about(driver, target))?.is_dir() {
        return Err(
            Error::Invalid("a directory cannot have a hard link".into()).about(printable(target))
        );
    }
    edit::link(driver, target, &path).map_err(about(driver, &path))
}

/// Visits `top`, and if `recursive` all beneath it. No symlink is followed.
fn each<'a>(
    top: Node<'a>,
    path: &[u8],
    recursive: bool,
    job: &Job<'_>,
    mut visit: impl FnMut(&Node<'a>) -> Result<()>,
) -> Result<()> {
    let mut walk = Walk::new(top, b"", path);
    while let Some(step) = walk.next() {
        job.proceed()?;
        let done = step.and_then(|step| {
            let Step::Entry { name, node } = step else { return Ok(()) };
            let visited = visit(&node);
            if recursive && node.is_dir() {
                walk.admit(&node).map(|()| walk.enter(name, node))?;
            }
            visited
        });
        match done.map_err(|error| error.about(walk.path())) {
            Err(error) if matches!(error.cause(), Error::Posix(_)) => job.fail(error)?,
            other => other?,
        }
    }
    Ok(())
}

pub fn chmod(
    driver: &Driver,
    change: &ModeChange,
    path: &[u8],
    recursive: bool,
    job: &Job<'_>,
) -> Result<()> {
    let top = resolve(driver, path, Follow::Yes).map_err(about(driver, path))?;
    let (umask, mut is_exact) = (host::umask(), true);
    each(top, path, recursive, job, |node| {
        if node.kind != Kind::Symlink {
            let wanted = change.apply(node.permissions, node.is_dir(), umask);
            let change = SetAttr { permissions: Some(wanted), ..SetAttr::default() };
            is_exact &= driver.setattr(node.id, &change)?.permissions == wanted;
        }
        Ok(())
    })?;
    if !is_exact {
        let format = driver.capabilities().names.format;
        job.notice(&format!("of a mode, {format} keeps only whether a file may be written"));
    }
    Ok(())
}

/// As GNU chown, it follows a symlink at `path` unless it is `recursive`.
pub fn chown(
    driver: &Driver,
    (uid, gid): (Option<u32>, Option<u32>),
    path: &[u8],
    recursive: bool,
    job: &Job<'_>,
) -> Result<()> {
    let follow = if recursive { Follow::No } else { Follow::Yes };
    let top = resolve(driver, path, follow).map_err(about(driver, path))?;
    match require(driver, Stores::OWNERS, "an owner") {
        Ok(()) => {
            each(top, path, recursive, job, |node| edit::change_owner(node, uid, gid).map(drop))
        }
        // Linux shows the files of such a format as root's.
        Err(_) if [uid, gid].into_iter().flatten().all(|id| id == 0) => Ok(()),
        Err(error) => Err(error.about(printable(path))),
    }
}
