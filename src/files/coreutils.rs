//! `mkdir`, `mv`, `ln`, `chmod` and `chown`: what each of those programs adds to its system call.

use super::accounts::{self, OwnerSpec};
use super::copy::{self, Overrides, host, own_name};
use super::mode::ModeChange;
use super::resolve::{Follow, Node, is_directory, resolve};
use super::walk::{Step, Walk, push_name};
use super::{Job, edit, selinux};
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::fs::{Kind, NewNode, RenameMode, SetAttr, Stores};
use crate::text::printable;

/// Adds the path to an error, and the reason why the format refused the name.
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

fn owned_by_caller(kind: Kind) -> NewNode<'static> {
    let (uid, gid) = host::caller();
    NewNode { uid, gid, ..NewNode::new(kind, 0o777) }
}

/// The options of `mkdir`.
pub struct MkdirOptions {
    pub parents: bool,
    /// The owner of every directory that is created.
    pub owner: Option<OwnerSpec>,
    /// The mode of the last directory of each path.
    pub mode: Option<u16>,
}

pub fn mkdir(
    driver: &Driver,
    paths: &[&[u8]],
    options: &MkdirOptions,
    job: &Job<'_>,
) -> Result<()> {
    let capabilities = driver.capabilities();
    let owner = accounts::resolve_option(options.owner.as_ref(), driver)?;
    Overrides { owner, mode: None }.check(capabilities.stores, capabilities.names.format)?;
    let (uid, gid) = owner.filter(|_| capabilities.has(Stores::OWNERS)).unzip();
    let new = NewNode { umask: host::umask(), ..owned_by_caller(Kind::Directory) };
    let mut is_any_created = false;
    let mut is_any_labelled = false;
    let mut make = |path: &[u8], is_last: bool| {
        let dir = edit::create(driver, path, &new)?;
        is_any_created = true;
        is_any_labelled |= selinux::label_of(&dir)?.is_some();
        // As with GNU mkdir, the setgid bit that comes from the parent stays.
        let permissions = options.mode.filter(|_| is_last).map(|it| it | dir.permissions & 0o2000);
        if uid.is_some() || permissions.is_some() {
            driver.setattr(dir.id, &SetAttr { uid, gid, permissions, ..SetAttr::default() })?;
        }
        Ok(())
    };
    for path in paths {
        let made = match options.parents && !path.is_empty() {
            true => edit::create_dirs_with(driver, path, &mut make),
            false => make(path, true),
        };
        match made.and_then(|()| resolve(driver, path, Follow::Yes)) {
            Ok(dir) => warn_if_not_as_asked(&dir, uid.zip(gid), options.mode, path, job),
            Err(error) if driver.is_writable() => job.fail(about(driver, path)(error))?,
            Err(error) => return Err(about(driver, path)(error)),
        }
    }
    if is_any_labelled {
        selinux::advise_relabelling(job);
    }
    if is_any_created && owner.is_none() {
        accounts::warn_if_caller_is_unknown(driver, "to give them to root, use --owner 0:0", job);
    }
    Ok(())
}

/// `mkdir -p` does not change a directory that exists, and a format may store no mode.
fn warn_if_not_as_asked(
    dir: &Node<'_>,
    owner: Option<(u32, u32)>,
    mode: Option<u16>,
    path: &[u8],
    job: &Job<'_>,
) {
    let has_other_mode = mode.is_some_and(|mode| (mode ^ dir.permissions) & !0o2000 != 0);
    if has_other_mode && !dir.driver().capabilities().has(Stores::OWNERS) {
        warn_of_ignored_mode(dir.driver(), job);
    } else if has_other_mode || owner.is_some_and(|owner| owner != (dir.uid, dir.gid)) {
        job.notice(&format!(
            "{}: the directory exists, and keeps owner {}:{} and mode {:o}: `platterfs chown` and \
             `platterfs chmod` change those",
            printable(path),
            dir.uid,
            dir.gid,
            dir.permissions
        ));
    }
}

pub fn warn_of_ignored_mode(driver: &Driver, job: &Job<'_>) {
    let format = driver.capabilities().names.format;
    job.notice(&format!("{format} stores only a read-only flag; the other mode bits were ignored"));
}

/// `path`, or if that is a directory, the name of `source` in it.
fn destination(driver: &Driver, source: &[u8], path: &[u8]) -> Result<Vec<u8>> {
    let mut whole = path.to_vec();
    if is_directory(driver, path).map_err(about(driver, path))? {
        push_name(&mut whole, own_name(source).unwrap_or(b"."));
    }
    Ok(whole)
}

pub fn mv(driver: &Driver, from: &[u8], to: &[u8]) -> Result<()> {
    let node = resolve(driver, from, Follow::No).map_err(about(driver, from))?;
    let is_itself =
        |path: &[u8], follow| resolve(driver, path, follow).is_ok_and(|other| other.id == node.id);
    let is_respelling = driver.capabilities().names.ignores_case
        && own_name(to).is_some_and(|name| Some(name) != own_name(from))
        && is_itself(to, Follow::No);
    let to = if is_respelling { to.to_vec() } else { destination(driver, from, to)? };
    // A symlink must not replace the only name of the file that it points at.
    let points_at_destination = || {
        let both =
            resolve(driver, from, Follow::Yes).ok().zip(resolve(driver, &to, Follow::No).ok());
        both.is_some_and(|(behind, old)| behind.id == old.id && old.links == 1)
    };
    let refusal = if own_name(from).is_none() {
        "`/`, `.` and `..` cannot be moved: give the name of a file or directory".into()
    } else if !is_respelling && (is_itself(&to, Follow::No) || points_at_destination()) {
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

pub fn symlink(driver: &Driver, target: &[u8], path: &[u8], job: &Job<'_>) -> Result<()> {
    let path = destination(driver, target, path)?;
    let new = NewNode { target, ..owned_by_caller(Kind::Symlink) };
    let link = require(driver, Stores::SYMLINKS, "a symlink")
        .and_then(|()| edit::create(driver, &path, &new))
        .map_err(about(driver, &path))?;
    if selinux::label_of(&link)?.is_some() {
        selinux::advise_relabelling(job);
    }
    accounts::warn_if_caller_is_unknown(
        driver,
        "`platterfs chown -R` changes a symlink's owner",
        job,
    );
    Ok(())
}

pub fn hard_link(driver: &Driver, target: &[u8], path: &[u8]) -> Result<()> {
    let path = destination(driver, target, path)?;
    require(driver, Stores::HARD_LINKS, "a hard link").map_err(about(driver, &path))?;
    if resolve(driver, target, Follow::No).map_err(about(driver, target))?.is_dir() {
        return Err(Error::Invalid(
            "a directory cannot have a hard link: -s makes a symlink".into(),
        )
        .about(printable(target)));
    }
    edit::link(driver, target, &path).map_err(about(driver, &path))
}

/// Visits `top`, and if `recursive` everything below it. No symlink is followed.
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
    let umask = host::umask();
    let mut is_exact = true;
    each(top, path, recursive, job, |node| {
        if node.kind != Kind::Symlink {
            let wanted = change.apply(node.permissions, node.is_dir(), umask);
            let change = SetAttr { permissions: Some(wanted), ..SetAttr::default() };
            is_exact &= driver.setattr(node.id, &change)?.permissions == wanted;
        }
        Ok(())
    })?;
    if !is_exact {
        warn_of_ignored_mode(driver, job);
    }
    Ok(())
}

/// Like GNU chown, this follows a symlink at `path` unless it is `recursive`.
pub fn chown(
    driver: &Driver,
    owner: &OwnerSpec,
    path: &[u8],
    recursive: bool,
    job: &Job<'_>,
) -> Result<()> {
    let (uid, gid) = owner.resolve(driver)?;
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
