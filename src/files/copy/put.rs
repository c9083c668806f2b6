//! `put`: checks its arguments, and decides where in the volume each copy goes.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;
use rustix::fs::CWD;

use super::overrides::{Overrides, OwnerChanges, inherit};
use super::putter::copy_in;
use super::restore::DEFAULT_ACL;
use super::source::{Origin, Source};
use super::{Scan, host, is_stream, open_input, own_name};
use crate::driver::{Driver, Flusher};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::files::accounts::{self, OwnerSpec};
use crate::files::coreutils::warn_of_ignored_mode;
use crate::files::resolve::{Follow, Node, ResolvedPath, is_directory, locate, try_resolve};
use crate::fs::{Kind, NewNode, Stores};
use crate::image::OpenVolume;
use crate::text::printable;

/// The arguments of one `put`.
pub struct PutRequest<'a> {
    pub sources: &'a [PathBuf],
    pub path: &'a [u8],
    pub owner: Option<&'a OwnerSpec>,
    /// The mode for regular files.
    pub mode: Option<u16>,
}

impl PutRequest<'_> {
    /// The source, if it is a stream that [`Self::read_stream`] must read first.
    pub fn stream(&self) -> Option<&Path> {
        match self.sources {
            [only] if is_stream(only) => Some(only),
            _ => None,
        }
    }

    fn check(&self, driver: &Driver) -> Result<Overrides> {
        let capabilities = driver.capabilities();
        let overrides =
            Overrides { owner: accounts::resolve_option(self.owner, driver)?, mode: self.mode };
        overrides.check(capabilities.stores, capabilities.names.format)?;
        check_destination(driver, self.sources, self.path).map(|()| overrides)
    }

    /// Checks the request against `volume`, and closes that before it reads `input`: the other end
    /// of a pipe may be reading the same image.
    pub fn read_stream(
        &self,
        input: &Path,
        volume: OpenVolume,
        image: &Path,
        job: &Job<'_>,
    ) -> Result<Source> {
        self.check(&volume.driver)?;
        let limit = volume.region.size;
        drop(volume);
        let name = if input == "-" { b"standard input" } else { input.as_os_str().as_bytes() };
        open_input(input)
            .and_then(|file| Source::stream(name, &file, limit, image, job))
            .map_err(|error| error.about(printable(name)))
    }

    pub fn run(&self, volume: &OpenVolume, stream: Option<Source>, job: &Job<'_>) -> Result<()> {
        let driver = &volume.driver;
        let overrides = self.check(driver)?;
        // If the thread cannot start, the data is written when the cache fills and at the end.
        let _flusher = Flusher::spawn(driver.clone());
        let mut changes = OwnerChanges::default();
        let mut put = |source| put(driver, source, self.path, overrides, &mut changes, job);
        let stores = driver.capabilities().stores;
        let scan = Scan { stores, epoch: None, image: Some(volume.file.file()) };
        let copied = match stream {
            Some(stream) => put(stream),
            None => self.sources.iter().try_for_each(|path| match Source::scan(path, scan, job) {
                Ok(source) => put(source),
                Err(error) => job.fail(error),
            }),
        };
        changes.report(driver, job);
        if self.mode.is_some() && !stores.contains(Stores::OWNERS) {
            warn_of_ignored_mode(driver, job);
        }
        copied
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
        _ if is_dir => check_distinct(driver, sources),
        _ => Err(Error::Invalid("several sources need a directory in the image to go into".into())),
    };
    checked.map_err(|error| error.about(printable(path)))
}

/// Fails if one of the files would replace the copy of another.
fn check_distinct(driver: &Driver, sources: &[PathBuf]) -> Result<()> {
    let mut taken = FxHashMap::default();
    for source in sources.iter().filter(|source| kind_of(source) != Some(Kind::Directory)) {
        let path = source.as_os_str().as_bytes();
        let name = printable(own_name(path).unwrap_or_default());
        let name =
            if driver.capabilities().names.ignores_case { name.to_uppercase() } else { name };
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
    driver: &Driver,
    mut source: Source,
    path: &[u8],
    overrides: Overrides,
    changes: &mut OwnerChanges,
    job: &Job<'_>,
) -> Result<()> {
    let top = &mut source.items[0];
    let about = |error: Error| error.about(printable(path));
    let (dir, name) = destination(driver, top.kind, &top.name, path).map_err(about)?;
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
    copy_in(dir, &name, &source, overrides, changes, job)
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
