//! Lists a tree of the host.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustc_hash::FxHashMap;
use rustix::fs::{Dir, Mode, OFlags, openat, readlinkat};

use super::content::{Holes, read_host};
use super::cursor::{Cursor, Identity};
use super::source::{Item, Origin, Source, copy_order};
use super::{CHUNK, host};
use crate::error::{Errno, Error, Result};
use crate::files::Job;
use crate::files::walk::push_name;
use crate::fs::{Kind, Stores, Timestamp};
use crate::text::printable;

/// What to take note of.
#[derive(Clone, Copy)]
pub struct Scan<'a> {
    /// What the destination can hold.
    pub stores: Stores,
    /// No time is later than this, and nothing depends on how the host stores the tree.
    pub epoch: Option<Timestamp>,
    /// The image that is being written, which is left out.
    pub image: Option<&'a File>,
}

struct Scanner<'a> {
    scan: Scan<'a>,
    image: Option<Identity>,
    cursor: Cursor,
    path: Vec<u8>,
    link_groups: FxHashMap<Identity, usize>,
    buffer: Vec<u8>,
}

impl Source {
    /// A symlink at `top` is followed only if a slash comes after it.
    pub fn scan(top: &Path, scan: Scan<'_>, job: &Job<'_>) -> Result<Self> {
        let top = top.as_os_str().as_bytes();
        let mut scanner = Scanner {
            scan,
            image: scan.image.map(Identity::of_open).transpose()?,
            cursor: Cursor::default(),
            path: top.to_vec(),
            link_groups: FxHashMap::default(),
            buffer: vec![0; CHUNK],
        };
        let itself = || Error::Invalid("this is the image itself".into());
        let first = scanner.visit(top.to_vec()).and_then(|found| found.ok_or_else(itself));
        let mut found = Some(first.map_err(|error| error.about(printable(top)))?);
        let (mut items, mut frames) = (Vec::new(), Vec::new());
        loop {
            job.proceed()?;
            if let Some((item, names)) = found.take() {
                if item.kind == Kind::Directory {
                    frames.push((items.len(), names.into_iter(), scanner.path.len()));
                }
                items.push(Item { end: items.len() + 1, ..item });
            }
            let Some((index, names, path_len)) = frames.last_mut() else { break };
            scanner.path.truncate(*path_len);
            let Some(name) = names.next() else {
                items[*index].end = items.len();
                scanner.cursor.ascend()?;
                frames.pop();
                continue;
            };
            push_name(&mut scanner.path, &name);
            match scanner.visit(name) {
                Ok(None) => job.notice(&format!(
                    "{}: left out, as it is the image itself",
                    printable(&scanner.path)
                )),
                Ok(entry) => found = entry,
                Err(error) => job.fail(error.about(printable(&scanner.path)))?,
            }
        }
        Ok(Self { items, origin: Origin::Host, is_reproducible: scan.epoch.is_some() })
    }
}

/// Opens a file that was listed, and does not hang if it has become a FIFO since.
pub fn open_file(cursor: &Cursor, name: &[u8]) -> Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = match openat(cursor.fd(), name, flags | OFlags::NONBLOCK, Mode::empty()) {
        // It is a mounted image, whose daemon is asked to flush.
        Err(Errno::AGAIN) => openat(cursor.fd(), name, flags, Mode::empty()),
        opened => opened,
    };
    Ok(file?.into())
}

type Names = Vec<Vec<u8>>;

impl Scanner<'_> {
    /// Describes an entry, and if it is a directory enters and lists it. The image gives `None`.
    fn visit(&mut self, name: Vec<u8>) -> Result<Option<(Item, Names)>> {
        let stat = host::lstat(self.cursor.fd(), &name)?;
        if self.image == Some(Identity::of(&stat)) {
            return Ok(None);
        }
        let kind = Kind::from_mode(stat.st_mode).ok_or(Errno::INVAL)?;
        let mut mtime = Timestamp { secs: stat.st_mtime, nanos: stat.st_mtime_nsec as u32 };
        let mut atime = Timestamp { secs: stat.st_atime, nanos: stat.st_atime_nsec as u32 };
        if let Some(epoch) = self.scan.epoch {
            mtime = mtime.min(epoch);
            // Reading the tree changes its access times.
            atime = mtime;
        }
        let target = match kind {
            Kind::Symlink => readlinkat(self.cursor.fd(), &*name, Vec::new())?.into_bytes(),
            _ => Vec::new(),
        };
        let size = if kind == Kind::File { stat.st_size as u64 } else { target.len() as u64 };
        let data = match self.scan.epoch {
            _ if kind != Kind::File => size,
            None => size.min(stat.st_blocks as u64 * 512),
            Some(_) if size <= CHUNK as u64 || !self.scan.stores.contains(Stores::HOLES) => size,
            Some(_) => self.count_data(&name, size)?,
        };
        let is_linked = self.scan.stores.contains(Stores::HARD_LINKS)
            && kind != Kind::Directory
            && stat.st_nlink > 1;
        let next_group = self.link_groups.len();
        let item = Item {
            kind,
            permissions: stat.st_mode as u16 & 0o7777,
            uid: stat.st_uid,
            gid: stat.st_gid,
            size,
            data,
            rdev: stat.st_rdev as u32,
            atime,
            mtime,
            target,
            xattrs: if self.scan.stores.contains(Stores::XATTRS) {
                self.xattrs(&name)?
            } else {
                Vec::new()
            },
            link_group: is_linked
                .then(|| *self.link_groups.entry(Identity::of(&stat)).or_insert(next_group)),
            pieces: Vec::new(),
            end: 0,
            name,
        };
        let names = if kind == Kind::Directory { self.enter(&item.name)? } else { Vec::new() };
        Ok(Some((item, names)))
    }

    fn count_data(&mut self, name: &[u8], size: u64) -> Result<u64> {
        let mut data = 0;
        read_host(
            &open_file(&self.cursor, name)?,
            size,
            Holes::Zeros,
            &mut self.buffer,
            |_, part| {
                data += part.len() as u64;
                Ok(())
            },
        )?;
        Ok(data)
    }

    fn xattrs(&mut self, name: &[u8]) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        const LIMIT: usize = 64 << 10;
        let is_short = self.path.len() < libc::PATH_MAX as usize;
        let path = if is_short { self.path.clone() } else { self.cursor.path_to(name) };
        let (list, value) = self.buffer[..2 * LIMIT].split_at_mut(LIMIT);
        // The kernel allocates as much as it is offered, and most files have no attributes.
        let len = match host::list_xattrs(&path, &mut list[..256]) {
            Err(Errno::OPNOTSUPP) => 0,
            Err(Errno::RANGE) => host::list_xattrs(&path, list)?,
            listed => listed?,
        };
        let mut xattrs = Vec::new();
        for key in list[..len].split(|byte| *byte == 0).filter(|key| !key.is_empty()) {
            let len = host::get_xattr(&path, key, value)?;
            xattrs.push((key.to_vec(), value[..len].to_vec()));
        }
        xattrs.sort();
        Ok(xattrs)
    }

    fn enter(&mut self, name: &[u8]) -> Result<Names> {
        self.cursor.descend(name)?;
        let listed = Dir::read_from(self.cursor.fd()).and_then(|dir| {
            dir.map(|entry| Ok(entry?.file_name().to_bytes().to_vec()))
                .collect::<Result<Names, _>>()
        });
        let mut names = match listed {
            Ok(names) => names,
            Err(errno) => return self.cursor.ascend().and(Err(errno.into())),
        };
        names.retain(|name| !matches!(&**name, b"." | b".."));
        names.sort_unstable_by(|a, b| copy_order(a).cmp(&copy_order(b)));
        Ok(names)
    }
}
