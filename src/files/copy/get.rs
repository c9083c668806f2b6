//! Copies a tree of a volume to the host.
//!
//! The image is not trusted. Below the destination that the user named, nothing is opened
//! through a symlink, and a file that is there already is replaced, never written through.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use rustc_hash::FxHashMap;
use rustix::fs::{self as sys, AtFlags, CWD, FileType, Mode, OFlags};

use super::content::{read_volume, stream};
use super::cursor::{Cursor, Identity, open_dir};
use super::host::{self, Handle};
use super::{CHUNK, NODE_WORK, own_name};
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::files::Job;
use crate::files::resolve::{Follow, Node, resolve};
use crate::files::walk::{Step, Walk};
use crate::fs::{FileOffset, Kind, NodeId, Stores, Timestamp};
use crate::host::scratch;
use crate::text::printable;

/// Copies `path` to `dest`, or into it if that is a directory. `image` is never replaced.
pub fn get(driver: &Driver, path: &[u8], dest: &Path, image: &File, job: &Job<'_>) -> Result<()> {
    let find = || resolve(driver, path, Follow::No).map_err(|error| error.about(printable(path)));
    let about_dest = |error: Error| error.about(printable(dest.as_os_str().as_bytes()));
    let (top, image) = (find()?, Identity::of_open(image)?);
    let is_sink = fs::metadata(dest).is_ok_and(|found| !found.is_dir() && !found.is_file());
    if is_sink && top.kind == Kind::File {
        return pour(&top, dest, image).map_err(about_dest);
    }
    let (base, name) = destination(&top, path, dest).map_err(about_dest)?;
    job.progress.begin("copying", measure(Walk::new(find()?, &name, path)));
    let mut getter = Getter {
        job,
        image,
        has_owners: driver.capabilities().has(Stores::OWNERS),
        walk: Walk::new(top, &name, path),
        cursor: Cursor::default(),
        made: Vec::new(),
        linked: FxHashMap::default(),
        disowned: Cell::new(0),
        buffer: vec![0; CHUNK],
        base,
    };
    getter.run()
}

/// Writes a file into a pipe or a device.
fn pour(file: &Node<'_>, dest: &Path, image: Identity) -> Result<()> {
    let mut sink =
        File::options().write(true).open(dest).map_err(|e| Error::io("cannot open", e))?;
    if Identity::of_open(&sink)? == image {
        return Err(Error::Invalid("this is the image itself".into()));
    }
    stream(file, |bytes| sink.write_all(bytes).map(|()| true).map_err(cannot_write))?;
    if sink.metadata().is_ok_and(|found| found.file_type().is_block_device()) {
        sink.sync_data().map_err(cannot_write)?;
    }
    host::close(sink).map_err(cannot_write)
}

fn cannot_write(error: std::io::Error) -> Error {
    Error::io("cannot write the copy", error)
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

fn measure(mut walk: Walk<'_>) -> u64 {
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

struct Getter<'a> {
    job: &'a Job<'a>,
    image: Identity,
    has_owners: bool,
    walk: Walk<'a>,
    base: OwnedFd,
    cursor: Cursor,
    /// For each directory that we are in, whether we made it.
    made: Vec<bool>,
    /// The way from `base` to the first copy of a file that has several names.
    linked: FxHashMap<NodeId, Vec<Vec<u8>>>,
    /// How many nodes could not be given their owner.
    disowned: Cell<u64>,
    buffer: Vec<u8>,
}

impl<'a> Getter<'a> {
    fn run(&mut self) -> Result<()> {
        self.cursor.push(open_dir(&self.base, b".", OFlags::PATH)?)?;
        while let Some(step) = self.walk.next() {
            self.job.proceed()?;
            let done = match step {
                Ok(Step::Entry { name, node }) => self.entry(name, node),
                Ok(Step::Leave { dir, .. }) => {
                    let left = self.cursor.ascend()?;
                    match self.made.pop() {
                        Some(true) => self.finish(Handle::Open(left.as_fd()), &dir),
                        _ => Ok(()),
                    }
                }
                Err(error) => Err(error),
            };
            done.or_else(|error| self.job.fail(error.about(self.walk.path())))?;
        }
        if self.disowned.get() > 0 {
            self.job.notice(&format!(
                "{} of the copies belong to you and are not setuid or setgid: only root can keep other owners",
                self.disowned.get()
            ));
        }
        Ok(())
    }

    fn entry(&mut self, name: Vec<u8>, node: Node<'a>) -> Result<()> {
        self.job.progress.advance(NODE_WORK);
        if name.contains(&b'/') {
            return Err(Error::damage("its directory", "the name holds a slash"));
        }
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

    /// The mode that a copy is made with. Where the format has none to keep, the umask has its say.
    fn first_mode(&self, node: &Node<'_>) -> Mode {
        Mode::from_raw_mode(match (self.has_owners, node.is_dir()) {
            (true, true) => 0o700,
            (true, false) => 0o600,
            (false, true) => 0o777,
            (false, false) if node.permissions & 0o200 == 0 => 0o444,
            (false, false) => 0o666,
        })
    }

    fn enter(&mut self, name: Vec<u8>, dir: Node<'a>) -> Result<()> {
        self.walk.admit(&dir)?;
        let made = match sys::mkdirat(self.cursor.fd(), &*name, self.first_mode(&dir)) {
            Err(Errno::EXIST) => false,
            made => made.map(|()| true)?,
        };
        self.cursor.descend(&name).map_err(|error| match error.errno() {
            Errno::NOTDIR | Errno::LOOP => {
                Error::Invalid("a directory cannot replace the file or symlink of that name".into())
            }
            _ => error,
        })?;
        self.made.push(made);
        self.walk.enter(name, dir);
        Ok(())
    }

    /// Makes anything but a directory under `name`, which will later be `final_name`.
    fn make(&mut self, name: &[u8], final_name: &[u8], node: &Node<'_>) -> Result<()> {
        if let Some(way) = self.linked.get(&node.id) {
            match self.link(way, name) {
                Ok(()) => return Ok(()),
                Err(error) => self.job.notice(&format!(
                    "{}: a copy, as the hard link cannot be made ({error})",
                    self.walk.path()
                )),
            }
        }
        let (dir, mode) = (self.cursor.fd(), self.first_mode(node));
        if node.kind == Kind::File {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let file = File::from(sys::openat(dir, name, flags, mode)?);
            self.write(&file, node)?;
            // A host that delays its writes reports a failure to the next call that flushes them,
            // which must not be one whose failure is only a notice.
            let is_replacement = name != final_name;
            let flushed = if is_replacement {
                file.sync_data()
            } else {
                file.try_clone().and_then(host::close)
            };
            flushed.map_err(cannot_write)?;
            self.finish(Handle::Open(file.as_fd()), node)?;
            host::close(file).map_err(cannot_write)?;
        } else {
            match node.kind {
                Kind::Symlink => sys::symlinkat(node.link_target()?, dir, name)?,
                kind => host::mknod(dir, name, kind, mode.bits(), node.rdev)?,
            }
            self.finish(Handle::Named { dir, name, path: &self.cursor.path_to(name) }, node)?;
        }
        if node.links > 1 {
            let way = self.walk.ancestors().chain([final_name]).map(Vec::from).collect();
            self.linked.insert(node.id, way);
        }
        Ok(())
    }

    fn link(&self, way: &[Vec<u8>], name: &[u8]) -> Result<()> {
        let (first, dirs) = way.split_last().ok_or(Errno::NOENT)?;
        let mut dir = open_dir(&self.base, b".", OFlags::PATH)?;
        for step in dirs {
            dir = open_dir(&dir, step, OFlags::PATH | OFlags::NOFOLLOW)?;
        }
        Ok(sys::linkat(&dir, &**first, self.cursor.fd(), name, AtFlags::empty())?)
    }

    fn write(&mut self, file: &File, node: &Node<'_>) -> Result<()> {
        let mut end = FileOffset::START;
        read_volume(node, &mut self.buffer, |at, bytes| {
            self.job.proceed()?;
            self.job.progress.advance(bytes.len() as u64);
            end = at + bytes.len() as u64;
            file.write_all_at(bytes, at.0).map_err(cannot_write)
        })?;
        if end < node.end() { file.set_len(node.size).map_err(cannot_write) } else { Ok(()) }
    }

    /// The owner comes first, since a change of owner clears capabilities and the setuid bit.
    fn finish(&self, copy: Handle<'_>, node: &Node<'_>) -> Result<()> {
        if self.has_owners {
            let is_owned = copy.chown(node.uid, node.gid).is_ok();
            self.disowned.set(self.disowned.get() + u64::from(!is_owned));
            for key in node.driver().view(|fs| fs.list_xattrs(node.id))? {
                let value = node.driver().view(|fs| fs.get_xattr(node.id, &key))?;
                self.warn(&format!("attribute {}", printable(&key)), copy.set_xattr(&key, &value));
            }
            if node.kind != Kind::Symlink {
                let allowed = if is_owned { 0o7777 } else { 0o1777 };
                self.warn("its mode", copy.chmod(u32::from(node.permissions) & allowed));
            }
        }
        let timed = match copy {
            Handle::Open(file) => sys::futimens(file, &times(node)),
            Handle::Named { dir, name, .. } => {
                sys::utimensat(dir, name, &times(node), AtFlags::SYMLINK_NOFOLLOW)
            }
        };
        self.warn("its times", timed);
        Ok(())
    }

    fn warn(&self, what: &str, kept: Result<(), Errno>) {
        if let Err(errno) = kept {
            let (path, why) = (self.walk.path(), Error::from(errno));
            self.job.notice(&format!("{path}: copied without {what} ({why})"));
        }
    }
}

fn times(node: &Node<'_>) -> sys::Timestamps {
    let spec = |time: Timestamp| sys::Timespec { tv_sec: time.secs, tv_nsec: time.nanos.into() };
    sys::Timestamps { last_access: spec(node.atime), last_modification: spec(node.mtime) }
}
