//! All that can be seen of a tree, in a form that can be compared.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{lgetxattr, llistxattr};

/// The seconds in which the clock may stand. The calls set times outside them.
const PRESENT: Range<i64> = 1_000_000_000..3_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Detail {
    /// Names, kinds, contents, and modification times that were set by hand.
    Bytes,
    /// Also modes, owners, links, attributes and ACLs.
    Posix,
    /// Also what only two views of one volume share: all times, inode numbers and block counts.
    Volume,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Entry {
    is_dir: bool,
    content: String,
    set_mtime: Option<(i64, i64)>,
    posix: String,
    xattrs: BTreeMap<String, Vec<u8>>,
    volume: String,
}

pub fn digest(bytes: &[u8]) -> String {
    let mut hasher = DefaultHasher::new();
    bytes.hash(&mut hasher);
    format!("{} bytes, {:x}", bytes.len(), hasher.finish())
}

impl Entry {
    pub fn of(path: &Path, detail: Detail) -> io::Result<Self> {
        let meta = fs::symlink_metadata(path)?;
        let mut entry = Self { is_dir: meta.is_dir(), ..Self::default() };
        if meta.is_file() {
            entry.content = digest(&fs::read(path)?);
        } else if meta.is_symlink() {
            entry.content = fs::read_link(path)?.display().to_string();
        }
        if !PRESENT.contains(&meta.mtime()) {
            entry.set_mtime = Some((meta.mtime(), meta.mtime_nsec()));
        }
        if detail >= Detail::Posix {
            // Hosts differ in how they count a directory's links.
            let links = (!meta.is_dir()).then(|| meta.nlink());
            let (mode, owner, device) = (meta.mode(), (meta.uid(), meta.gid()), meta.rdev());
            entry.posix = format!("mode {mode:o}, {owner:?}, links {links:?}, device {device:x}");
            entry.xattrs = xattrs(path)?;
        }
        if detail == Detail::Volume {
            let seconds = [meta.atime(), meta.mtime(), meta.ctime()];
            let nanos = [meta.atime_nsec(), meta.mtime_nsec(), meta.ctime_nsec()];
            let (inode, links, size, blocks) =
                (meta.ino(), meta.nlink(), meta.len(), meta.blocks());
            entry.volume =
                format!("{seconds:?} {nanos:?}, inode {inode}, {links} links, {size} in {blocks}");
        }
        Ok(entry)
    }
}

fn xattrs(path: &Path) -> io::Result<BTreeMap<String, Vec<u8>>> {
    let mut buf = [0; 4096];
    let len = llistxattr(path, &mut buf)?;
    let names = String::from_utf8_lossy(&buf[..len]).into_owned();
    // A host with a security module labels every file.
    let ours = names.split_terminator('\0').filter(|name| !name.starts_with("security."));
    ours.map(|name| {
        let len = lgetxattr(path, name, &mut buf)?;
        Ok((name.to_owned(), buf[..len].to_vec()))
    })
    .collect()
}

pub struct Snapshot(pub BTreeMap<PathBuf, Entry>);

impl Snapshot {
    pub fn of(root: &Path, detail: Detail) -> Self {
        let (mut entries, mut dirs) = (BTreeMap::new(), vec![root.to_owned()]);
        while let Some(dir) = dirs.pop() {
            for path in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
                if path.ends_with("lost+found") {
                    continue;
                }
                let entry = Entry::of(&path, detail).unwrap_or_else(|e| panic!("{path:?}: {e}"));
                dirs.extend(entry.is_dir.then(|| path.clone()));
                entries.insert(path.strip_prefix(root).unwrap().to_owned(), entry);
            }
        }
        Self(entries)
    }

    pub fn without_times(mut self) -> Self {
        self.0.values_mut().for_each(|entry| entry.set_mtime = None);
        self
    }

    #[track_caller]
    pub fn assert_equals(&self, expected: &Self, what: &str) {
        assert!(!expected.0.is_empty(), "{what}: there is nothing to compare");
        for path in self.0.keys().chain(expected.0.keys()).collect::<BTreeSet<_>>() {
            assert_eq!(self.0.get(path), expected.0.get(path), "{what}: {path:?}");
        }
    }
}
