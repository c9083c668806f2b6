//! The full comparison of two directory trees, such as our mount and the kernel's.
//!
//! Mount the judge afresh, and read-only. Otherwise its access times move, and its page cache
//! changes what `SEEK_HOLE` says about preallocated space.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::fmt::Debug;
use std::fs::{self, File, Metadata};
use std::hash::{DefaultHasher, Hasher};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, SeekFrom, fadvise, lgetxattr, llistxattr, seek};
use rustix::io::Errno;

/// The holes of a file up to this size are read too. Those of a larger file are skipped.
const READ_WHOLE: u64 = 64 << 20;
const PAGE: usize = 4096;
/// The kernel's limit for an attribute's value, and for a list of names.
const XATTR_MAX: usize = 65536;

bitflags::bitflags! {
    /// The details to compare besides names, kinds, sizes, bytes and link targets. Start from
    /// `Aspects::all()`, and subtract what the judge cannot show.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Aspects: u32 {
        const MODES = 1;
        const OWNERS = 1 << 1;
        /// The whole seconds of the modification time.
        const MTIMES = 1 << 2;
        const ATIMES = 1 << 3;
        const CTIMES = 1 << 4;
        /// The fractions of those times that are compared.
        const NANOSECONDS = 1 << 5;
        /// The link counts of everything but directories.
        const LINK_COUNTS = 1 << 6;
        /// Which names share an inode.
        const SHARED_INODES = 1 << 7;
        const DEVICE_NUMBERS = 1 << 8;
        /// Extended attributes other than ACLs.
        const XATTRS = 1 << 9;
        const ACLS = 1 << 10;
        /// The answers of `SEEK_DATA` and `SEEK_HOLE`.
        const HOLES = 1 << 11;
        const DIRECTORY_LINK_COUNTS = 1 << 12;
        const DIRECTORY_SIZES = 1 << 13;
        const INODE_NUMBERS = 1 << 14;
        /// `st_blocks`.
        const BLOCK_COUNTS = 1 << 15;
        /// The root directory's own details.
        const ROOT = 1 << 16;
    }
}

/// The details of one name, as text, by the name of each detail.
type Details = BTreeMap<String, String>;

/// A record of a tree, which outlives the tree's mount.
pub struct Tree(BTreeMap<PathBuf, Details>);

/// Asserts that two trees are the same, and returns the number of names in each.
#[track_caller]
pub fn assert_same_tree(ours: &Path, judge: &Path, aspects: Aspects) -> usize {
    Tree::read(ours, aspects).assert_equals(&Tree::read(judge, aspects))
}

impl Tree {
    #[track_caller]
    pub fn read(root: &Path, aspects: Aspects) -> Self {
        let mut tree = BTreeMap::new();
        let mut first_names: HashMap<(u64, u64), PathBuf> = HashMap::new();
        let mut pending = vec![PathBuf::new()];
        while let Some(name) = pending.pop() {
            let path = root.join(&name);
            let path: PathBuf = path.components().collect();
            let meta = or_panic(&path, fs::symlink_metadata(&path));
            let mut details = or_panic(&path, details_of(&path, &meta, aspects));
            if aspects.contains(Aspects::SHARED_INODES) {
                let first = first_names.entry((meta.dev(), meta.ino())).or_insert(name.clone());
                details.insert("the inode's first name".into(), format!("{first:?}"));
            }
            if meta.is_dir() {
                let children = or_panic(&path, children_of(&path));
                pending.extend(children.iter().map(|child| name.join(child)));
            }
            if name != Path::new("") || aspects.contains(Aspects::ROOT) {
                tree.insert(name, details);
            }
        }
        Self(tree)
    }

    /// For a judge that runs in another process, such as under a guest kernel.
    pub fn save(&self, path: &Path) {
        let names: Vec<_> = self.0.iter().map(|(name, it)| (name.as_os_str(), it)).collect();
        fs::write(path, serde_json::to_vec(&names).unwrap()).unwrap();
    }

    pub fn load(path: &Path) -> Self {
        let names: Vec<(OsString, Details)> =
            serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
        Self(names.into_iter().map(|(name, details)| (name.into(), details)).collect())
    }

    /// Drops the names for which `is_unwanted` is true, such as a format's own files.
    pub fn without(mut self, is_unwanted: impl Fn(&Path) -> bool) -> Self {
        self.0.retain(|name, _| !is_unwanted(name));
        self
    }

    /// Returns the number of names.
    #[track_caller]
    pub fn assert_equals(&self, judge: &Self) -> usize {
        assert!(judge.0.keys().any(|name| name != Path::new("")), "the judge's tree is empty");
        let mut differences = Vec::new();
        for name in self.0.keys().chain(judge.0.keys()).collect::<BTreeSet<_>>() {
            match (self.0.get(name), judge.0.get(name)) {
                (Some(ours), Some(theirs)) => {
                    for key in ours.keys().chain(theirs.keys()).collect::<BTreeSet<_>>() {
                        let ours = ours.get(key);
                        let theirs = theirs.get(key);
                        if ours != theirs {
                            differences
                                .push(format!("{name:?}, {key}: ours {ours:?}, theirs {theirs:?}"));
                        }
                    }
                }
                (Some(_), None) => differences.push(format!("{name:?} is only in our tree")),
                (None, _) => differences.push(format!("{name:?} is only in the judge's tree")),
            }
        }
        let shown = differences[..differences.len().min(12)].join("\n");
        assert!(differences.is_empty(), "{} differences:\n{shown}", differences.len());
        self.0.len()
    }
}

#[track_caller]
fn or_panic<T>(path: &Path, result: io::Result<T>) -> T {
    result.unwrap_or_else(|error| panic!("cannot read {path:?}: {error}"))
}

/// The sorted names in a directory. Each must be listed once, with the kind that `stat` gives.
fn children_of(dir: &Path) -> io::Result<BTreeSet<PathBuf>> {
    let mut names = BTreeSet::new();
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let path = entry.path();
        let kind = or_panic(&path, entry.metadata()).file_type();
        assert_eq!(entry.file_type()?, kind, "{path:?} is listed as another kind");
        assert!(names.insert(entry.file_name().into()), "{path:?} is listed twice");
    }
    Ok(names)
}

fn details_of(path: &Path, meta: &Metadata, aspects: Aspects) -> io::Result<Details> {
    let mut details = Details::new();
    let mut note = |needed: Aspects, key: &str, value: &dyn Debug| {
        if aspects.contains(needed) {
            details.insert(key.to_owned(), format!("{value:?}"));
        }
    };
    let always = Aspects::empty();
    note(always, "kind", &format_args!("{:o}", meta.mode() & libc::S_IFMT));
    note(Aspects::MODES, "mode", &format_args!("{:o}", meta.mode() & 0o7777));
    note(Aspects::OWNERS, "owner", &(meta.uid(), meta.gid()));
    for (aspect, key, seconds, nanoseconds) in [
        (Aspects::MTIMES, "mtime", meta.mtime(), meta.mtime_nsec()),
        (Aspects::ATIMES, "atime", meta.atime(), meta.atime_nsec()),
        (Aspects::CTIMES, "ctime", meta.ctime(), meta.ctime_nsec()),
    ] {
        note(
            aspect,
            key,
            &(seconds, aspects.contains(Aspects::NANOSECONDS).then_some(nanoseconds)),
        );
    }
    note(Aspects::DEVICE_NUMBERS, "device", &(libc::major(meta.rdev()), libc::minor(meta.rdev())));
    note(Aspects::INODE_NUMBERS, "inode", &meta.ino());
    note(Aspects::BLOCK_COUNTS, "blocks", &meta.blocks());
    if meta.is_dir() {
        note(Aspects::DIRECTORY_LINK_COUNTS, "links", &meta.nlink());
        note(Aspects::DIRECTORY_SIZES, "size", &meta.len());
    } else {
        note(Aspects::LINK_COUNTS, "links", &meta.nlink());
    }
    if meta.is_symlink() {
        note(always, "target", &fs::read_link(path)?);
    } else if meta.is_file() {
        let file = File::open(path)?;
        let data = data_ranges(&file)?;
        let whole = 0..meta.len();
        let to_read = if whole.end <= READ_WHOLE { std::slice::from_ref(&whole) } else { &data };
        note(always, "size", &meta.len());
        note(always, "bytes", &digest_ranges(&file, to_read)?);
        note(Aspects::HOLES, "data ranges", &data);
    }
    if aspects.intersects(Aspects::XATTRS | Aspects::ACLS) {
        for (name, value) in xattrs_of(path)? {
            let is_acl = name.starts_with(b"system.posix_acl_");
            let key = format!("attribute {}", name.escape_ascii());
            note(if is_acl { Aspects::ACLS } else { Aspects::XATTRS }, &key, &abridge(&value));
        }
    }
    Ok(details)
}

fn data_ranges(file: &File) -> io::Result<Vec<Range<u64>>> {
    // Cached pages count as data, and the file may have been read under another name.
    fadvise(file, 0, None, Advice::DontNeed)?;
    let mut ranges: Vec<Range<u64>> = Vec::new();
    loop {
        let from = ranges.last().map_or(0, |last| last.end);
        let start = match seek(file, SeekFrom::Data(from)) {
            Err(Errno::NXIO) => return Ok(ranges),
            found => found?,
        };
        let end = seek(file, SeekFrom::Hole(start))?;
        assert!(from <= start && start < end, "seeking from {from} gave {start}..{end}");
        ranges.push(start..end);
    }
}

/// A digest of the pages that are not zero, which is the same wherever the holes are.
fn digest_ranges(file: &File, ranges: &[Range<u64>]) -> io::Result<u64> {
    const STEP: u64 = 1 << 20;
    let size = file.metadata()?.len();
    let mut hasher = DefaultHasher::new();
    let mut at = 0;
    for range in ranges {
        at = at.max(range.start - range.start % PAGE as u64);
        let end = range.end.next_multiple_of(PAGE as u64).min(size);
        while at < end {
            let mut bytes = vec![0; (end - at).min(STEP) as usize];
            file.read_exact_at(&mut bytes, at)?;
            for page in bytes.chunks(PAGE) {
                if *page != [0; PAGE][..page.len()] {
                    hasher.write_u64(at);
                    hasher.write_u32(crc32fast::hash(page));
                }
                at += page.len() as u64;
            }
        }
    }
    Ok(hasher.finish())
}

fn xattrs_of(path: &Path) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let mut buf = vec![0; XATTR_MAX];
    let len = match llistxattr(path, &mut buf[..]) {
        Err(Errno::OPNOTSUPP) => 0,
        listed => listed?,
    };
    let names = buf[..len].to_vec();
    let names = names.split(|byte| *byte == 0).filter(|name| !name.is_empty());
    let with_values = names.map(|name| {
        let len = lgetxattr(path, name, &mut buf[..])?;
        Ok((name.to_vec(), buf[..len].to_vec()))
    });
    with_values.collect()
}

fn abridge(value: &[u8]) -> String {
    let start = value[..value.len().min(48)].escape_ascii();
    format!("{} bytes, CRC {:08x}, {start}", value.len(), crc32fast::hash(value))
}
