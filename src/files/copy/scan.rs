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
use crate::files::resolve::Xattrs;
use crate::files::walk::push_name;
use crate::files::{Job, selinux};
use crate::fs::{FileOffset, Kind, Stores, Timestamp};
use crate::text::printable;

const SELINUX_SWITCH: &str = "/sys/fs/selinux/enforce";

/// The settings for listing a directory or an archive.
#[derive(Clone, Copy)]
pub struct Scan<'a> {
    /// The features of the destination's format.
    pub stores: Stores,
    /// No time is later than this, and nothing depends on how the host stores the tree.
    pub epoch: Option<Timestamp>,
    /// The image that is being written, which is skipped.
    pub image: Option<&'a File>,
}

impl Scan<'_> {
    /// [`Item::data`] for a reproducible image, which must not depend on how a file's zeros are
    /// stored. `read` passes the file's pages that are not zeros to its argument.
    pub(super) fn reproducible_data(
        self,
        size: u64,
        read: impl FnOnce(&mut dyn FnMut(FileOffset, &[u8]) -> Result<()>) -> Result<()>,
    ) -> Result<u64> {
        if size <= CHUNK as u64 || !self.stores.contains(Stores::HOLES) {
            return Ok(size);
        }
        let mut data = 0;
        read(&mut |_, bytes| {
            data += bytes.len() as u64;
            Ok(())
        })?;
        Ok(data)
    }
}

struct Scanner<'a> {
    scan: Scan<'a>,
    image: Option<Identity>,
    cursor: Cursor,
    path: Vec<u8>,
    link_groups: FxHashMap<Identity, usize>,
    /// How many files have attributes that the destination cannot store.
    dropped_xattrs: u64,
    buffer: Vec<u8>,
}

impl Source {
    /// A symlink at `top` is followed only if a slash comes after it.
    pub fn scan(top: &Path, scan: Scan<'_>, job: &Job<'_>) -> Result<Self> {
        Self::scan_without(top, &|_| false, scan, job)
    }

    /// As [`Source::scan`], but never looks at a file whose path after `top` is excluded.
    pub fn scan_without(
        top: &Path,
        is_excluded: &dyn Fn(&[u8]) -> bool,
        scan: Scan<'_>,
        job: &Job<'_>,
    ) -> Result<Self> {
        let top = top.as_os_str().as_bytes();
        let mut scanner = Scanner {
            scan,
            image: scan.image.map(Identity::of_open).transpose()?,
            cursor: Cursor::default(),
            path: top.to_vec(),
            link_groups: FxHashMap::default(),
            dropped_xattrs: 0,
            buffer: vec![0; CHUNK],
        };
        let itself = || Error::Invalid("this is the image itself".into());
        let first = scanner.visit(top.to_vec()).and_then(|found| found.ok_or_else(itself));
        let mut found = Some(first.map_err(|error| error.about(printable(top)))?);
        let mut items = Vec::new();
        let mut frames = Vec::new();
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
            if is_excluded(&scanner.path[top.strip_suffix(b"/").unwrap_or(top).len()..]) {
                continue;
            }
            match scanner.visit(name) {
                Ok(None) => job.notice(&format!(
                    "{}: skipped, because it is the image itself",
                    printable(&scanner.path)
                )),
                Ok(entry) => found = entry,
                Err(error) => job.fail(error.about(printable(&scanner.path)))?,
            }
        }
        if scanner.dropped_xattrs > 0 {
            job.notice(&format!(
                "{}: {} of the files lose their ACL, label or extended attributes, because this \
                 format stores none",
                printable(top),
                scanner.dropped_xattrs
            ));
        }
        let is_reproducible = scan.epoch.is_some();
        Ok(Self { items, origin: Origin::Host, is_reproducible, is_owner_chosen: false })
    }
}

/// Opens a file that was listed, and does not hang if it has become a FIFO since.
pub fn open_file(cursor: &Cursor, name: &[u8]) -> Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = match openat(cursor.fd(), name, flags | OFlags::NONBLOCK, Mode::empty()) {
        // The file has a lease, as a mounted image does. Wait until its holder has flushed.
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
            Some(_) => self.scan.reproducible_data(size, |count| {
                let file = open_file(&self.cursor, &name)?;
                read_host(&file, size, Holes::Zeros, &mut self.buffer, count)
            })?,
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
            xattrs: self.storable_xattrs(&name)?.into(),
            link_group: is_linked
                .then(|| *self.link_groups.entry(Identity::of(&stat)).or_insert(next_group)),
            pieces: Default::default(),
            end: 0,
            is_implied: false,
            name,
        };
        let names = if kind == Kind::Directory { self.enter(&item.name)? } else { Vec::new() };
        Ok(Some((item, names)))
    }

    fn storable_xattrs(&mut self, name: &[u8]) -> Result<Xattrs> {
        let xattrs = self.xattrs(name)?;
        if self.scan.stores.contains(Stores::XATTRS) {
            return Ok(xattrs);
        }
        // On a host that runs SELinux every file has a label, so its loss is no news.
        let is_news = |key: &[u8]| key != selinux::XATTR || !Path::new(SELINUX_SWITCH).exists();
        self.dropped_xattrs += u64::from(xattrs.iter().any(|(key, _)| is_news(key)));
        Ok(Vec::new())
    }

    fn xattrs(&mut self, name: &[u8]) -> Result<Xattrs> {
        const LIMIT: usize = 64 << 10;
        let is_short = self.path.len() < libc::PATH_MAX as usize;
        let path = if is_short { self.path.clone() } else { self.cursor.path_to(name) };
        let (list, value) = self.buffer[..2 * LIMIT].split_at_mut(LIMIT);
        // The kernel allocates a buffer of the size that we pass, and most files have no attributes.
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
