//! `mkdir`, `mv`, `ln`, `chmod` and `chown`: what each of those programs adds to its system call.

use super::accounts::{self, OwnerSpec};
use super::copy::{self, Overrides, host, own_name};
use super::mode::ModeChange;
use super::resolve::{Follow, Node, is_directory, locate, resolve};
use super::walk::{Step, Walk, push_name};
use super::{EditContext, Job, edit, selinux};
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::fs::{Capabilities, Kind, NewNode, RenameMode, SetAttr, Stores};
use crate::text::printable;

/// Adds the path to an error, and the reason why the format refused the name.
fn about<'a>(driver: &'a Driver, path: &'a [u8]) -> impl Fn(Error) -> Error + 'a {
    move |error| {
        if error.is(Errno::EXIST) { error } else { copy::explain(volume_for(driver, path), error) }
            .about(printable(path))
    }
}

/// The volume that has the entry at `path`, or else the nearest directory on the way to it.
fn volume_for<'a>(driver: &'a Driver, path: &[u8]) -> &'a Driver {
    let ends = (1..=path.len()).rev().filter(|at| path.get(*at).is_none_or(|byte| *byte == b'/'));
    let mut entries = ends.filter_map(|end| locate(driver, &path[..end], Follow::No).ok());
    entries.next().map_or(driver, |entry| driver.volume_at(entry.dir.id))
}

fn require(capabilities: Capabilities, stores: Stores, what: &str) -> Result<()> {
    match capabilities.has(stores) {
        true => Ok(()),
        false => {
            Err(Error::Unsupported(format!("{} cannot hold {what}", capabilities.names.format)))
        }
    }
}

fn new_node(context: &EditContext<'_>, kind: Kind) -> NewNode<'static> {
    let (uid, gid) = context.owner();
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
    context: &EditContext<'_>,
    paths: &[&[u8]],
    options: &MkdirOptions,
    job: &Job<'_>,
) -> Result<()> {
    let driver = context.driver;
    let owner = accounts::resolve_option(options.owner.as_ref(), driver)?;
    for path in paths {
        let capabilities = volume_for(driver, path).capabilities();
        Overrides { owner, mode: None }.check(capabilities.stores, capabilities.names.format)?;
    }
    let owner_of = |dir: &Node<'_>| owner.filter(|_| dir.capabilities().has(Stores::OWNERS));
    let new = NewNode { umask: host::umask(), ..new_node(context, Kind::Directory) };
    let mut is_any_created = false;
    let mut is_any_labelled = false;
    let mut make = |path: &[u8], is_last: bool| {
        let dir = edit::create(driver, path, &new)?;
        is_any_created = true;
        context.note_change(path, job);
        let (uid, gid) = owner_of(&dir).unzip();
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
            Ok(dir) => warn_if_not_as_asked(&dir, owner_of(&dir), options.mode, path, job),
            Err(error) if driver.is_writable() => job.fail(about(driver, path)(error))?,
            Err(error) => return Err(about(driver, path)(error)),
        }
    }
    if is_any_labelled {
        selinux::advise_relabelling(job);
    }
    if is_any_created && owner.is_none() && !context.is_system {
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
    if has_other_mode && !dir.capabilities().has(Stores::OWNERS) {
        warn_of_ignored_mode(dir.capabilities(), job);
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

pub fn warn_of_ignored_mode(capabilities: Capabilities, job: &Job<'_>) {
    let format = capabilities.names.format;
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

pub fn mv(context: &EditContext<'_>, from: &[u8], to: &[u8], job: &Job<'_>) -> Result<()> {
    let driver = context.driver;
    let node = resolve(driver, from, Follow::No).map_err(about(driver, from))?;
    let is_itself =
        |path: &[u8], follow| resolve(driver, path, follow).is_ok_and(|other| other.id == node.id);
    let is_respelling = node.capabilities().names.ignores_case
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
        context.note_change(from, job);
        context.note_change(&to, job);
        match edit::rename(driver, from, &to, RenameMode::Replace) {
            Err(error) if error.is(Errno::XDEV) && driver.members().next().is_some() => {
                return copy::move_across(driver, from, &to, context.image, job);
            }
            Err(error) if error.is(Errno::BUSY) => return Err(error.about(printable(from))),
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

pub fn symlink(context: &EditContext<'_>, target: &[u8], path: &[u8], job: &Job<'_>) -> Result<()> {
    let driver = context.driver;
    let path = destination(driver, target, path)?;
    let new = NewNode { target, ..new_node(context, Kind::Symlink) };
    let link = require(volume_for(driver, &path).capabilities(), Stores::SYMLINKS, "a symlink")
        .and_then(|()| edit::create(driver, &path, &new))
        .map_err(about(driver, &path))?;
    if selinux::label_of(&link)?.is_some() {
        selinux::advise_relabelling(job);
    }
    context.note_change(&path, job);
    if !context.is_system {
        let remedy = "`platterfs chown -R` changes a symlink's owner";
        accounts::warn_if_caller_is_unknown(driver, remedy, job);
    }
    Ok(())
}

pub fn hard_link(
    context: &EditContext<'_>,
    target: &[u8],
    path: &[u8],
    job: &Job<'_>,
) -> Result<()> {
    let driver = context.driver;
    let path = destination(driver, target, path)?;
    require(volume_for(driver, &path).capabilities(), Stores::HARD_LINKS, "a hard link")
        .map_err(about(driver, &path))?;
    if resolve(driver, target, Follow::No).map_err(about(driver, target))?.is_dir() {
        return Err(Error::Invalid(
            "a directory cannot have a hard link: -s makes a symlink".into(),
        )
        .about(printable(target)));
    }
    context.note_change(&path, job);
    edit::link(driver, target, &path).map_err(|error| match error.is(Errno::XDEV) {
        true => {
            Error::Invalid("a hard link cannot lead to another volume: -s makes a symlink".into())
                .about(printable(&path))
        }
        false => about(driver, &path)(error),
    })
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

/// Finds all `paths` before any is changed.
fn resolve_all<'a>(
    context: &EditContext<'a>,
    paths: &[Vec<u8>],
    follow: Follow,
    job: &Job<'_>,
) -> Result<Vec<Node<'a>>> {
    let driver = context.driver;
    let find = |path: &Vec<u8>| resolve(driver, path, follow).map_err(about(driver, path));
    let nodes = paths.iter().map(find).collect::<Result<_>>()?;
    paths.iter().for_each(|path| context.note_change_within(path, job));
    Ok(nodes)
}

pub fn chmod(
    context: &EditContext<'_>,
    change: &ModeChange,
    paths: &[Vec<u8>],
    recursive: bool,
    job: &Job<'_>,
) -> Result<()> {
    let umask = host::umask();
    let mut inexact_volume = None;
    for (top, path) in resolve_all(context, paths, Follow::Yes, job)?.into_iter().zip(paths) {
        each(top, path, recursive, job, |node| {
            if node.kind != Kind::Symlink {
                let wanted = change.apply(node.permissions, node.is_dir(), umask);
                let change = SetAttr { permissions: Some(wanted), ..SetAttr::default() };
                if context.driver.setattr(node.id, &change)?.permissions != wanted {
                    inexact_volume = Some(node.capabilities());
                }
            }
            Ok(())
        })?;
    }
    inexact_volume.inspect(|capabilities| warn_of_ignored_mode(*capabilities, job));
    Ok(())
}

/// Like GNU chown, this follows a symlink at each path unless it is `recursive`.
pub fn chown(
    context: &EditContext<'_>,
    owner: &OwnerSpec,
    paths: &[Vec<u8>],
    recursive: bool,
    job: &Job<'_>,
) -> Result<()> {
    let (uid, gid) = owner.resolve(context.driver)?;
    // Linux shows the files of a format without owners as root's.
    let is_root = [uid, gid].into_iter().flatten().all(|id| id == 0);
    let follow = if recursive { Follow::No } else { Follow::Yes };
    let tops = resolve_all(context, paths, follow, job)?;
    for (top, path) in tops.iter().zip(paths).filter(|_| !is_root) {
        require(top.capabilities(), Stores::OWNERS, "an owner")
            .map_err(|error| error.about(printable(path)))?;
    }
    for (top, path) in tops.into_iter().zip(paths) {
        each(top, path, recursive, job, |node| match node.capabilities().has(Stores::OWNERS) {
            true => edit::change_owner(node, uid, gid).map(drop),
            false if is_root => Ok(()),
            false => Err(Error::from(Errno::PERM).about("its volume stores no owners")),
        })?;
    }
    Ok(())
}
