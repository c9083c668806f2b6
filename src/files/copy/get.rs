//! Copies a tree of a volume to the host.
//!
//! The image is not trusted. Below the destination that the user named, nothing is opened
//! through a symlink, and a file that is there already is replaced, never written through.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use rustc_hash::FxHashMap;
use rustix::fs::{self as sys, AtFlags, CWD, FileType, OFlags};

use super::content::stream;
use super::cursor::{Cursor, Identity, open_dir};
use super::filler::{Filled, Filler, NewCopy, cannot_write, flush, write_content};
use super::host::{self, Handle};
use super::restore::{DEFAULT_ACL, Restorer};
use super::{CHUNK, NODE_WORK, own_name};
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::files::Job;
use crate::files::resolve::{Follow, Node, resolve};
use crate::files::walk::{Step, Walk};
use crate::fs::{Kind, NodeId, Stores};
use crate::host::permissions::Readers;
use crate::host::scratch;
use crate::text::printable;

/// Copies `path` to `dest`, or into it if that is a directory. `image` is never replaced.
fn get(
    driver: &Driver,
    path: &[u8],
    dest: &Path,
    (image, image_path): (&File, &Path),
    job: &Job<'_>,
) -> Result<()> {
    let find = || resolve(driver, path, Follow::No).map_err(|error| error.about(printable(path)));
    let about_dest = |error: Error| error.about(printable(dest.as_os_str().as_bytes()));
    let top = find()?;
    let image = Identity::of_open(image)?;
    let is_sink = fs::metadata(dest).is_ok_and(|found| !found.is_dir() && !found.is_file());
    if is_sink && top.kind == Kind::File {
        return copy_to_stream(&top, dest, image, job).map_err(about_dest);
    }
    let (base, name) = destination(&top, path, dest).map_err(about_dest)?;
    job.progress.begin("copying", measure(Walk::new(find()?, &name, path)));
    let mut volumes = driver.members().map(|member| &**member).chain([driver]);
    let has_owners = volumes.all(|volume| volume.capabilities().has(Stores::OWNERS));
    let is_image_private = !has_owners && is_private(image_path, dest)?;
    let mut getter = Getter {
        job,
        image,
        restorer: Restorer::new(is_image_private, job),
        walk: Walk::new(top, &name, path),
        cursor: Cursor::default(),
        dirs: Vec::new(),
        current: 0,
        linked: FxHashMap::default(),
        buffer: vec![0; CHUNK],
        also_incomplete: 0,
        base,
    };
    let copied = getter.run();
    getter.restorer.report();
    copied
}

/// As [`get`] for each of `paths`. Several need a directory, and different names in it.
pub fn get_all(
    driver: &Driver,
    paths: &[Vec<u8>],
    dest: &Path,
    image: (&File, &Path),
    job: &Job<'_>,
) -> Result<()> {
    let mut taken = FxHashMap::default();
    for path in paths.iter().filter(|_| paths.len() > 1) {
        let problem = match taken.insert(own_name(path), path) {
            _ if !dest.is_dir() => "several files match, and need a directory to go into".into(),
            Some(other) => format!(
                "{} and {} would have the same name here: copy them separately, or use --tar",
                printable(other),
                printable(path)
            ),
            None => continue,
        };
        return Err(Error::Invalid(problem).about(printable(dest.as_os_str().as_bytes())));
    }
    paths.iter().try_for_each(|path| get(driver, path, dest, image, job))
}

/// Whether some user could read a copy at `dest`, but not the image.
pub(super) fn is_private(image: &Path, dest: &Path) -> Result<bool> {
    let copy = if dest.is_dir() { dest.join("copy") } else { dest.to_owned() };
    let readers = Readers::of([image].into_iter(), &copy);
    Ok(readers.map_err(|error| Error::io("cannot read the image's mode", error))?
        != Readers::Everyone)
}

/// Writes a file into a pipe or a device.
fn copy_to_stream(file: &Node<'_>, dest: &Path, image: Identity, job: &Job<'_>) -> Result<()> {
    let mut sink =
        File::options().write(true).open(dest).map_err(|e| Error::io("cannot open", e))?;
    if Identity::of_open(&sink)? == image {
        return Err(Error::Invalid("this is the image itself".into()));
    }
    stream(file, |bytes| {
        job.proceed()?;
        sink.write_all(bytes).map(|()| true).map_err(cannot_write)
    })?;
    if sink.metadata().is_ok_and(|found| found.file_type().is_block_device()) {
        sink.sync_data().map_err(cannot_write)?;
    }
    host::close(sink).map_err(cannot_write)
}

/// The directory that gets the copy, and its name there.
fn destination(top: &Node<'_>, path: &[u8], dest: &Path) -> Result<(OwnedFd, Vec<u8>)> {
    let open = |dir: &Path| open_dir(CWD, dir.as_os_str().as_bytes(), OFlags::PATH);
    let missing = match open(dest) {
        Ok(dir) => return Ok((dir, own_name(path).unwrap_or(b".").to_vec())),
        Err(error) => error,
    };
    let bytes = dest.as_os_str().as_bytes();
    if !top.is_dir() && bytes.ends_with(b"/") || own_name(bytes).is_none() {
        return Err(missing);
    }
    let followed = fs::canonicalize(dest).ok().filter(|_| top.kind == Kind::File);
    let dest = followed.as_deref().unwrap_or(dest);
    let parent = scratch::folder_of(dest);
    Ok((open(parent)?, dest.file_name().ok_or(missing)?.as_bytes().to_vec()))
}

/// The total for the progress bar. The copy itself reports any errors.
pub(super) fn measure(mut walk: Walk<'_>) -> u64 {
    let mut work = 0u64;
    while let Some(step) = walk.next() {
        let Ok(Step::Entry { name, node }) = step else { continue };
        work = work.saturating_add(NODE_WORK);
        if !node.is_dir() {
            work = work.saturating_add(node.size.min(node.sectors.saturating_mul(512)));
        } else if walk.admit(&node).is_ok() {
            walk.enter(name, node);
        }
    }
    work
}

/// A directory of the host that the copy has entered.
struct HostDir {
    name: Vec<u8>,
    /// An index into [`Getter::dirs`].
    parent: usize,
    /// We created it, so it gets the source's metadata.
    is_new: bool,
    has_default_acl: bool,
}

struct Getter<'a> {
    job: &'a Job<'a>,
    image: Identity,
    restorer: Restorer<'a>,
    walk: Walk<'a>,
    base: OwnedFd,
    cursor: Cursor,
    /// All directories so far. The first is `base`.
    dirs: Vec<HostDir>,
    /// The index of the directory that the cursor is in.
    current: usize,
    /// For each file with hard links, the directory and the name of its first copy.
    linked: FxHashMap<NodeId, (usize, Vec<u8>)>,
    buffer: Vec<u8>,
    /// The number of files that failed after the error that stopped the copy.
    also_incomplete: u64,
}

impl<'a> Getter<'a> {
    fn run(&mut self) -> Result<()> {
        std::thread::scope(|scope| {
            let mut filler = Filler::start(scope);
            let walked = self.copy_tree(&mut filler);
            let rest = filler.map_or(Ok(Vec::new()), Filler::finish);
            let finished = rest.and_then(|rest| self.finish_filled(rest));
            let outcome = self.first_error(walked, finished);
            if self.also_incomplete > 0 {
                let count = self.also_incomplete;
                self.job.notice(&format!("{count} more files were created, and are incomplete"));
            }
            outcome
        })
    }

    /// Returns the first of two errors that stop the copy, and counts the second.
    fn first_error(&mut self, first: Result<()>, second: Result<()>) -> Result<()> {
        self.also_incomplete += u64::from(first.is_err() && second.is_err());
        first.and(second)
    }

    fn finish_filled(&mut self, filled: Vec<Filled<'a>>) -> Result<()> {
        let mut outcome = Ok(());
        for (NewCopy { file, node, path, inherits_acl }, written) in filled {
            self.job.progress.advance(node.size.min(node.sectors.saturating_mul(512)));
            let copy = Handle::Open(file.as_fd());
            let done = written
                .and_then(|()| self.restorer.restore(copy, &node, inherits_acl, || path.clone()))
                .and_then(|()| host::close(file).map_err(cannot_write));
            let reported = done.or_else(|error| self.job.fail(error.about(path)));
            outcome = self.first_error(outcome, reported);
        }
        outcome
    }

    fn copy_tree(&mut self, filler: &mut Option<Filler<'a>>) -> Result<()> {
        self.cursor.push(open_dir(&self.base, b".", OFlags::PATH)?)?;
        self.note_entered(Vec::new(), false);
        while let Some(step) = self.walk.next() {
            self.job.proceed()?;
            let done = match step {
                Ok(Step::Entry { name, node }) => {
                    let filler = filler.as_mut().filter(|filler| filler.takes(&node));
                    // If the file cannot be created, `entry` replaces the old one or says why not.
                    match filler.and_then(|it| Some((it, self.create(&name, &node).ok()?))) {
                        Some((filler, file)) => {
                            self.job.progress.advance(NODE_WORK);
                            let path = self.walk.path();
                            let inherits_acl = self.dirs[self.current].has_default_acl;
                            let filled = filler.push(NewCopy { file, node, path, inherits_acl })?;
                            self.finish_filled(filled)?;
                            continue;
                        }
                        None => self.entry(name, node),
                    }
                }
                Ok(Step::Leave { dir, .. }) => {
                    let left = self.cursor.ascend()?;
                    let HostDir { parent, is_new, .. } = self.dirs[self.current];
                    self.current = parent;
                    if is_new { self.finish(Handle::Open(left.as_fd()), &dir) } else { Ok(()) }
                }
                Err(error) => Err(error),
            };
            done.or_else(|error| self.job.fail(error.about(self.walk.path())))?;
        }
        Ok(())
    }

    fn entry(&mut self, name: Vec<u8>, node: Node<'a>) -> Result<()> {
        self.job.progress.advance(NODE_WORK);
        require_no_slash(&name)?;
        if node.is_dir() {
            return self.enter(name, node);
        }
        let old = match host::lstat(self.cursor.fd(), &name) {
            Err(Errno::NOENT) => return self.make(&name, &name, &node),
            found => found?,
        };
        if Identity::of(&old) == self.image {
            return Err(Error::Invalid("the copy would replace the image itself".into()));
        } else if FileType::from_raw_mode(old.st_mode).is_dir() {
            return Err(Error::Invalid("a file cannot replace the directory of that name".into()));
        }
        let temporary = format!(".platterfs-{}", std::process::id()).into_bytes();
        let replaced = self
            .make(&temporary, &name, &node)
            .and_then(|()| Ok(host::rename(self.cursor.fd(), &temporary, &name)?));
        if replaced.as_ref().is_err_and(|error| !error.is(Errno::EXIST)) {
            let _ = host::unlink(self.cursor.fd(), &temporary);
        }
        replaced
    }

    fn note_entered(&mut self, name: Vec<u8>, is_new: bool) {
        let has_default_acl = has_default_acl(&self.cursor);
        self.dirs.push(HostDir { name, parent: self.current, is_new, has_default_acl });
        self.current = self.dirs.len() - 1;
    }

    fn enter(&mut self, name: Vec<u8>, dir: Node<'a>) -> Result<()> {
        self.walk.admit(&dir)?;
        let is_new = match sys::mkdirat(self.cursor.fd(), &*name, self.restorer.first_mode(&dir)) {
            Err(Errno::EXIST) => false,
            made => made.map(|()| true)?,
        };
        self.cursor.descend(&name).map_err(|error| match error.errno() {
            Errno::NOTDIR | Errno::LOOP => {
                Error::Invalid("a directory cannot replace the file or symlink of that name".into())
            }
            _ => error,
        })?;
        self.note_entered(name.clone(), is_new);
        self.walk.enter(name, dir);
        Ok(())
    }

    /// Creates anything but a directory as `name`. The caller renames it to `final_name`.
    fn make(&mut self, name: &[u8], final_name: &[u8], node: &Node<'_>) -> Result<()> {
        if let Some(first) = self.linked.get(&node.id) {
            match self.link(first, name) {
                Ok(()) => return Ok(()),
                Err(error) => self.job.notice(&format!(
                    "{}: copied as a separate file, because the hard link cannot be created ({error})",
                    self.walk.path()
                )),
            }
        }
        let dir = self.cursor.fd();
        let mode = self.restorer.first_mode(node);
        if node.kind == Kind::File {
            let file = self.create(name, node)?;
            write_content(&file, node, &mut self.buffer, |len| {
                self.job.progress.advance(len as u64);
                self.job.proceed()
            })?;
            let is_replacement = name != final_name;
            if is_replacement { file.sync_data().map_err(cannot_write) } else { flush(&file) }?;
            self.finish(Handle::Open(file.as_fd()), node)?;
            host::close(file).map_err(cannot_write)?;
        } else {
            match node.kind {
                Kind::Symlink => sys::symlinkat(node.link_target()?, dir, name)?,
                kind => host::mknod(dir, name, kind, mode.bits(), node.rdev)?,
            }
            let copy = Handle::Named { dir, name, path: &self.cursor.path_to(name) };
            let inherits_acl = self.dirs[self.current].has_default_acl;
            self.restorer.restore(copy, node, inherits_acl, || self.walk.path())?;
        }
        if node.links > 1 {
            self.linked.insert(node.id, (self.current, final_name.to_vec()));
        }
        Ok(())
    }

    fn link(&self, (holder, first): &(usize, Vec<u8>), name: &[u8]) -> Result<()> {
        let upwards = std::iter::successors(Some(*holder), |at| Some(self.dirs[*at].parent));
        let steps: Vec<usize> = upwards.take_while(|at| *at != 0).collect();
        let mut dir = open_dir(&self.base, b".", OFlags::PATH)?;
        for step in steps.into_iter().rev() {
            dir = open_dir(&dir, &self.dirs[step].name, OFlags::PATH | OFlags::NOFOLLOW)?;
        }
        Ok(sys::linkat(&dir, &**first, self.cursor.fd(), name, AtFlags::empty())?)
    }

    /// Creates an empty file. It fails if anything has that name.
    fn create(&self, name: &[u8], node: &Node<'_>) -> Result<File> {
        require_no_slash(name)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(sys::openat(self.cursor.fd(), name, flags, self.restorer.first_mode(node))?.into())
    }

    fn finish(&mut self, copy: Handle<'_>, node: &Node<'_>) -> Result<()> {
        let inherits_acl = self.dirs[self.current].has_default_acl;
        self.restorer.restore(copy, node, inherits_acl, || self.walk.path())
    }
}

fn require_no_slash(name: &[u8]) -> Result<()> {
    if name.contains(&b'/') {
        return Err(Error::damage("its directory", "the name contains a slash"));
    }
    Ok(())
}

fn has_default_acl(cursor: &Cursor) -> bool {
    let size = sys::getxattr(&*cursor.path_to(b"."), DEFAULT_ACL, &mut [0u8; 0]);
    size.is_ok()
}
