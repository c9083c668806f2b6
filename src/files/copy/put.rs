//! `put`: checks its arguments, and decides where in the volume each copy goes.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;
use rustix::fs::CWD;

use super::merge::Merge;
use super::overrides::{Overrides, OwnerChanges, inherit};
use super::preflight::check_tree;
use super::putter::copy_in;
use super::restore::DEFAULT_ACL;
use super::source::{Origin, Source};
use super::{Scan, host, is_stream, open_input, own_name};
use crate::driver::{Driver, Flusher};
use crate::error::{Error, Result};
use crate::files::accounts::{self, OwnerSpec};
use crate::files::coreutils::warn_of_ignored_mode;
use crate::files::resolve::{
    Follow, Node, ResolvedPath, is_directory, locate, resolve, try_resolve,
};
use crate::files::system::Files;
use crate::files::{EditContext, Job};
use crate::fs::{Capabilities, Kind, NewNode, Stores};
use crate::text::printable;

/// The arguments of one `put`.
pub struct PutRequest<'a> {
    pub sources: &'a [PathBuf],
    /// The only source is a tar archive, which is unpacked into `path`.
    pub is_archive: bool,
    pub path: &'a [u8],
    pub owner: Option<&'a OwnerSpec>,
    /// The mode for regular files.
    pub mode: Option<u16>,
    /// A temporary file may go beside the image.
    pub image: &'a Path,
}

impl PutRequest<'_> {
    /// The source, if it is a stream that [`Self::read_stream`] must read first.
    pub fn stream(&self) -> Option<&Path> {
        match self.sources {
            [only] if is_stream(only) => Some(only),
            _ => None,
        }
    }

    /// Returns the overrides, and the capabilities of the volume that has the destination.
    fn check(&self, driver: &Driver) -> Result<(Overrides, Capabilities)> {
        let owner = accounts::resolve_option(self.owner, driver)?;
        let overrides = Overrides { owner, mode: self.mode };
        match self.sources {
            _ if !self.is_archive => check_destination(driver, self.sources, self.path)?,
            [_] => destination(driver, Kind::Directory, b"", self.path)
                .map(drop)
                .map_err(|error| error.about(printable(self.path)))?,
            _ => return Err(Error::Invalid("--tar takes one archive: unpack each in turn".into())),
        }
        let found = locate(driver, self.path, Follow::Yes).ok();
        let capabilities =
            found.map_or(driver.capabilities(), |it| it.node.unwrap_or(it.dir).capabilities());
        overrides.check(capabilities.stores, capabilities.names.format)?;
        Ok((overrides, capabilities))
    }

    /// Checks the request against `files`, and closes those before it reads `input`: the other end
    /// of a pipe may be reading the same image.
    pub fn read_stream(&self, input: &Path, files: Files, job: &Job<'_>) -> Result<Source> {
        let driver = &files.volume.driver;
        self.check(driver)?;
        let scan = Scan { stores: driver.capabilities().stores, epoch: None, image: None };
        let sizes = driver.members().map(|member| member.view(|fs| Ok(fs.describe()?.size)));
        let limit = sizes.flatten().fold(files.volume.region.size, u64::max);
        drop(files);
        self.read(input, scan, limit, job)
    }

    /// Reads an archive, or a stream of at most `limit` bytes.
    fn read(&self, input: &Path, scan: Scan<'_>, limit: u64, job: &Job<'_>) -> Result<Source> {
        let name = if input == "-" { b"standard input" } else { input.as_os_str().as_bytes() };
        let read = |file| match self.is_archive {
            true => Source::archive(name, file, scan, self.image, job),
            false => Source::stream(name, &file, limit, self.image, job),
        };
        let source =
            open_input(input).and_then(read).map_err(|error| error.about(printable(name)))?;
        require_no_failures(job).map(|()| source)
    }

    pub fn run(&self, files: &Files, stream: Option<Source>, job: &Job<'_>) -> Result<()> {
        let context = EditContext::new(files, self.image);
        let driver = context.driver;
        let (overrides, capabilities) = self.check(driver)?;
        // If the thread cannot start, the data is written when the cache fills and at the end.
        let _flusher = Flusher::spawn(files.volume.driver.clone());
        let merge = match () {
            () if self.is_archive => Merge::Archive,
            () if context.is_system && overrides.owner.is_none() => Merge::KeepOwners,
            () => Merge::Copy,
        };
        let mut changes = OwnerChanges::default();
        let mut put =
            |source| put(&context, source, self.path, overrides, merge, &mut changes, job);
        let stores = driver.capabilities().stores;
        let scan = Scan { stores, epoch: None, image: Some(files.volume.file.file()) };
        let copied = match stream {
            Some(stream) => put(stream),
            None if self.is_archive => {
                self.read(&self.sources[0], scan, u64::MAX, job).and_then(put)
            }
            None => self.sources.iter().try_for_each(|path| match Source::scan(path, scan, job) {
                Ok(source) => put(source),
                Err(error) => job.fail(error),
            }),
        };
        changes.report(driver, job);
        if self.mode.is_some() && !capabilities.has(Stores::OWNERS) {
            warn_of_ignored_mode(capabilities, job);
        }
        copied
    }
}

fn require_no_failures(job: &Job<'_>) -> Result<()> {
    match job.failures() {
        0 => Ok(()),
        _ => Err(Error::Invalid(
            "nothing was unpacked: make the archive without the entries above".into(),
        )),
    }
}

/// Fails if `path` cannot take the `sources`. It does not read them.
fn check_destination(driver: &Driver, sources: &[PathBuf], path: &[u8]) -> Result<()> {
    let is_dir = is_directory(driver, path).map_err(|error| error.about(printable(path)))?;
    let checked = match sources {
        [_, _, ..] if sources.iter().any(|source| is_stream(source)) => {
            Err(Error::Invalid("standard input has no name: copy it alone".into()))
        }
        [only] if is_stream(only) && is_dir => Err(Error::Invalid(
            "this is a directory, and standard input has no name: give the file's whole path"
                .into(),
        )),
        [only] => {
            // A source that is missing is reported when it is listed.
            kind_of(only).map_or(Ok(()), |kind| destination(driver, kind, b"", path).map(drop))
        }
        _ if is_dir => check_distinct(&resolve(driver, path, Follow::Yes)?, sources),
        _ => Err(Error::Invalid("several sources need a directory in the image to go into".into())),
    };
    checked.map_err(|error| error.about(printable(path)))
}

/// Fails if one of the files would replace the copy of another.
fn check_distinct(dir: &Node<'_>, sources: &[PathBuf]) -> Result<()> {
    let mut taken = FxHashMap::default();
    for source in sources.iter().filter(|source| kind_of(source) != Some(Kind::Directory)) {
        let path = source.as_os_str().as_bytes();
        let name = printable(own_name(path).unwrap_or_default());
        let name = if dir.capabilities().names.ignores_case { name.to_uppercase() } else { name };
        if let Some(other) = taken.insert(name, path).filter(|other| *other != path) {
            let (first, second) = (printable(other), printable(path));
            return Err(Error::Invalid(format!(
                "{first} and {second} would have the same name here: copy them separately"
            )));
        }
    }
    Ok(())
}

fn kind_of(source: &Path) -> Option<Kind> {
    match is_stream(source) {
        true => Some(Kind::File),
        false => Kind::from_mode(host::lstat(CWD, source.as_os_str().as_bytes()).ok()?.st_mode),
    }
}

/// Copies `source` to `path`, or into it if that is a directory.
fn put(
    context: &EditContext<'_>,
    mut source: Source,
    path: &[u8],
    overrides: Overrides,
    merge: Merge,
    changes: &mut OwnerChanges,
    job: &Job<'_>,
) -> Result<()> {
    let driver = context.driver;
    if merge == Merge::KeepOwners {
        source.set_owner(context.owner());
    }
    let top = &mut source.items[0];
    let about = |error: Error| error.about(printable(path));
    let own_path = if merge == Merge::Archive { &[][..] } else { &top.name };
    let (dir, name) = destination(driver, top.kind, own_path, path).map_err(about)?;
    if matches!(source.origin, Origin::Stream(_)) {
        if let Some(old) = dir.find(&name).map_err(about)?.filter(|old| old.kind == Kind::File) {
            inherit(top, &old).map_err(about)?;
            source.is_owner_chosen = true;
        } else if dir.permissions & 0o2000 != 0 || dir.xattr(DEFAULT_ACL)?.is_some() {
            // A nameless file shows which group and ACL this directory gives to new files.
            let new = NewNode::new(Kind::File, 0o666);
            let new = NewNode { uid: top.uid, gid: top.gid, umask: host::umask(), ..new };
            let sample = Node::adopt(driver, driver.create(dir.id, None, &new).map_err(about)?);
            inherit(top, &sample).map_err(about)?;
        }
    }
    overrides.apply(&mut source);
    if merge == Merge::Archive {
        check_tree(&dir, &name, &source, merge, job)?;
        require_no_failures(job)?;
    }
    context.note_change_within(path, job);
    let holder = dir.lookup(b".")?;
    copy_in(dir, &name, &source, overrides, merge, changes, job)?;
    if let Ok(Some(copy)) = holder.find(&name) {
        let has_contents = |index: usize| source.items[index].end > index + 1;
        context.mount_points.check_tree(&copy, |it| source.find(it).is_some_and(has_contents), job);
    }
    Ok(())
}

/// The directory that gets the copy of `source`, and its name there.
fn destination<'a>(
    driver: &'a Driver,
    kind: Kind,
    source: &[u8],
    path: &[u8],
) -> Result<(Node<'a>, Vec<u8>)> {
    // A symlink is followed to a directory, and by a regular file to any file that exists.
    let target = try_resolve(driver, path, Follow::Yes)?;
    let is_followed = target.is_some_and(|node| node.is_dir() || kind == Kind::File);
    let resolved = locate(driver, path, if is_followed { Follow::Yes } else { Follow::No })?;
    match resolved {
        ResolvedPath { node: Some(dir), .. } if dir.is_dir() => {
            Ok((dir, own_name(source).unwrap_or(b".").to_vec()))
        }
        ResolvedPath { wants_dir: true, .. } if kind != Kind::Directory => {
            Err(Error::Invalid("there is no such directory in the image".into()))
        }
        ResolvedPath { node: Some(_), .. } if kind == Kind::Directory => Err(Error::Invalid(
            "a directory cannot replace the file or symlink of that name".into(),
        )),
        ResolvedPath { dir, name, .. } => Ok((dir, name)),
    }
}
