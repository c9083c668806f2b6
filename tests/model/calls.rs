//! A seeded stream of system calls. Two callers with one seed make the same calls, whatever the
//! answers, so their folders and answers can be compared.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, FileTypeExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{
    AtFlags, CWD, FallocateFlags, FileType, Mode, OFlags, RenameFlags, Timespec, Timestamps,
    XattrFlags, fallocate, lremovexattr, lsetxattr, makedev, mknodat, renameat_with, utimensat,
};

use crate::common::noise;
use crate::snapshot::{Detail, Entry, digest};

/// What was called, and what it returned or its errno.
pub type Answer = (String, Result<String, Option<i32>>);

pub struct Caller {
    root: PathBuf,
    detail: Detail,
    rng: fastrand::Rng,
    files: [Option<File>; 6],
    /// Paths that have been used, so that most calls find something.
    known: Vec<PathBuf>,
}

fn done<T, E: Into<io::Error>>(result: Result<T, E>) -> io::Result<String> {
    result.map(|_| String::new()).map_err(Into::into)
}

impl Caller {
    /// With `Detail::Bytes`, it keeps to what FAT can do.
    pub fn new(root: &Path, seed: u64, detail: Detail) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self { root: root.into(), detail, rng, files: Default::default(), known: Vec::new() }
    }

    pub fn call(&mut self) -> Answer {
        let rng = &mut self.rng.fork();
        let (what, result) = match rng.u8(..if self.detail == Detail::Bytes { 80 } else { 100 }) {
            0..16 => self.open(rng),
            16..48 => self.on_file(rng),
            48..80 => self.on_name(rng),
            _ => self.on_inode(rng),
        };
        (what, result.map_err(|error| error.raw_os_error()))
    }

    /// Names that start with `d` are meant for directories, but a rename mixes them up.
    fn path(&mut self, rng: &mut fastrand::Rng, dir: bool) -> PathBuf {
        if rng.u8(..3) > 0 && !dir && !self.known.is_empty() {
            return self.known[rng.usize(..self.known.len())].clone();
        }
        let folder = |rng: &mut fastrand::Rng| ["d", "D2", "dossier numéro 3"][rng.usize(..3)];
        let mut path: PathBuf = (0..rng.u8(..3)).map(|_| folder(rng)).collect();
        let n = rng.u8(..12);
        path.push(match rng.u8(..20) {
            _ if dir => folder(rng).to_owned(),
            0..6 => format!("f{n}.c"),
            6..9 => format!("README.{n}"),
            9..15 => format!("Fichier 日本語 {n}.tar.gz"),
            15..19 => format!("{n:x<255}"),
            _ => format!("{n:x<256}"),
        });
        if self.known.len() == 30 {
            self.known.swap_remove(rng.usize(..30));
        }
        self.known.push(path.clone());
        path
    }

    fn open(&mut self, rng: &mut fastrand::Rng) -> (String, io::Result<String>) {
        let (slot, name) = (rng.usize(..self.files.len()), self.path(rng, false));
        // Without blocking on a FIFO, or following a link out of the folder.
        let mut flags = OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        flags |= [OFlags::RDONLY, OFlags::WRONLY, OFlags::RDWR, OFlags::RDWR, OFlags::RDWR]
            [rng.usize(..5)];
        let odds =
            [(OFlags::CREATE, 80), (OFlags::EXCL, 8), (OFlags::TRUNC, 12), (OFlags::APPEND, 15)];
        for (flag, percent) in odds {
            flags.set(flag, rng.u8(..100) < percent);
        }
        let opened = rustix::fs::open(self.root.join(&name), flags, Mode::from_raw_mode(0o644));
        let result = done(opened.map(|fd| self.files[slot] = Some(fd.into())));
        (format!("open {name:?} {flags:?} as {slot}"), result)
    }

    fn on_file(&mut self, rng: &mut fastrand::Rng) -> (String, io::Result<String>) {
        let slot = rng.usize(..self.files.len());
        let [at, len] = [(); 2].map(|()| match rng.u8(..10) {
            0..4 => rng.u64(..300),
            4..7 => rng.u64(..20_000),
            7..9 => rng.u64(..8) * 4096,
            _ => rng.u64(..200_000),
        });
        let Some(mut file) = self.files[slot].as_ref() else {
            return (String::new(), done(Ok::<_, io::Error>(())));
        };
        let (mut bytes, posix) = (noise(rng.u64(..), len as usize), self.detail != Detail::Bytes);
        let (what, result) = match rng.u8(..32) {
            0..10 => ("pwrite", done(file.write_all_at(&bytes, at))),
            // No FUSE daemon hears of a write to a FIFO, so only the host's would get a new time.
            10..14 if file.metadata().is_ok_and(|m| m.file_type().is_fifo()) => {
                ("no write", Ok(String::new()))
            }
            10..14 => ("write", done(file.write_all(&bytes))),
            14..20 => ("pread", file.read_at(&mut bytes, at).map(|n| digest(&bytes[..n]))),
            20..23 => ("ftruncate", done(file.set_len(at))),
            23..25 => ("fallocate", done(fallocate(file, FallocateFlags::empty(), at, len))),
            25..27 if posix => {
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                ("punch", done(fallocate(file, punch, at, len)))
            }
            27 => ("fsync", done(file.sync_all())),
            28 => ("close", Ok(self.files[slot].take().map(|_| String::new()).unwrap())),
            _ => {
                ("fstat", file.metadata().map(|m| format!("{:?}", m.is_file().then_some(m.len()))))
            }
        };
        (format!("{what} {slot} at {at} for {len}"), result)
    }

    fn on_name(&mut self, rng: &mut fastrand::Rng) -> (String, io::Result<String>) {
        let choice = rng.u8(..32);
        let dirs = choice < 8 || rng.u8(..6) == 0;
        let names = [(); 2].map(|()| self.path(rng, dirs));
        let [path, other] = names.each_ref().map(|name| self.root.join(name));
        let rename = |flags| done(renameat_with(CWD, &path, CWD, &other, flags));
        let (what, result) = match choice {
            0..6 => ("mkdir", done(fs::create_dir(&path))),
            6..9 => ("rmdir", done(fs::remove_dir(&path))),
            9..14 => ("unlink", done(fs::remove_file(&path))),
            14..20 => ("rename", rename(RenameFlags::empty())),
            20..22 => ("rename, not replacing,", rename(RenameFlags::NOREPLACE)),
            22..24 => ("exchange", rename(RenameFlags::EXCHANGE)),
            24..26 => ("readdir", fs::read_dir(&path).and_then(listing)),
            26..28 => {
                // FAT counts in steps of two seconds, and ext4's times reach past 2038.
                let year = if rng.bool() { 400_000_000 } else { 3_000_000_000 };
                let tv_nsec =
                    if self.detail == Detail::Bytes { 0 } else { rng.i64(0..1_000_000_000) };
                let time = Timespec { tv_sec: year + rng.i64(0..50_000_000) * 2, tv_nsec };
                let times = Timestamps { last_access: time, last_modification: time };
                ("utimens", done(utimensat(CWD, &path, &times, AtFlags::SYMLINK_NOFOLLOW)))
            }
            _ => ("stat", Entry::of(&path, self.detail).map(|entry| format!("{entry:?}"))),
        };
        (format!("{what} {names:?}"), result)
    }

    fn on_inode(&mut self, rng: &mut fastrand::Rng) -> (String, io::Result<String>) {
        let names = [(); 2].map(|()| self.path(rng, false));
        let [path, other] = names.each_ref().map(|name| self.root.join(name));
        let attribute = ["user.one", "user.two", "trusted.three"][rng.usize(..3)];
        let set = |name, value: &[u8], flags| done(lsetxattr(&path, name, value, flags));
        let (what, result) = match rng.u8(..20) {
            0..3 => ("link", done(fs::hard_link(&path, &other))),
            // Links lead nowhere, but their targets are of every length.
            3..5 => ("symlink", done(symlink("nowhere/".repeat(rng.usize(1..30)), &path))),
            5 => {
                // Major 60 is kept for local use, so no driver answers when one is opened.
                let kind =
                    [FileType::Fifo, FileType::Socket, FileType::CharacterDevice][rng.usize(..3)];
                let (mode, device) = (Mode::from_raw_mode(0o640), makedev(60, rng.u32(..70_000)));
                ("mknod", done(mknodat(CWD, &path, kind, mode, device)))
            }
            6..9 => {
                let mode = fs::Permissions::from_mode(rng.u32(..0o10000));
                ("chmod", done(fs::set_permissions(&path, mode)))
            }
            9..11 => {
                ("chown", done(lchown(&path, Some(rng.u32(..100_000)), Some(rng.u32(..100_000)))))
            }
            11..15 => {
                let flags = [XattrFlags::empty(), XattrFlags::CREATE, XattrFlags::REPLACE];
                (
                    "setxattr",
                    set(attribute, &noise(rng.u64(..), rng.usize(..180)), flags[rng.usize(..3)]),
                )
            }
            15 => ("removexattr", done(lremovexattr(&path, attribute))),
            16..18 => ("setfacl", set("system.posix_acl_access", &acl(rng), XattrFlags::empty())),
            _ => ("setfacl -d", set("system.posix_acl_default", &acl(rng), XattrFlags::empty())),
        };
        (format!("{what} {names:?}"), result)
    }
}

fn listing(entries: fs::ReadDir) -> io::Result<String> {
    let describe = |entry: io::Result<fs::DirEntry>| {
        entry.and_then(|entry| Ok((entry.file_name(), entry.file_type()?.is_dir())))
    };
    let mut names = entries.map(describe).collect::<io::Result<Vec<_>>>()?;
    names.sort();
    Ok(format!("{names:?}"))
}

/// An ACL as `setxattr` takes it, with or without a named user.
fn acl(rng: &mut fastrand::Rng) -> Vec<u8> {
    const VERSION: u32 = 2;
    let [owner, user, group, mask, other]: [u16; 5] = [0x01, 0x02, 0x04, 0x10, 0x20];
    let tags = if rng.u8(..4) == 0 {
        vec![owner, group, other]
    } else {
        vec![owner, user, group, mask, other]
    };
    let mut bytes = VERSION.to_le_bytes().to_vec();
    for tag in tags {
        bytes.extend([tag, rng.u16(..8)].iter().flat_map(|half| half.to_le_bytes()));
        bytes.extend(if tag == user { rng.u32(..100_000) } else { u32::MAX }.to_le_bytes());
    }
    bytes
}
