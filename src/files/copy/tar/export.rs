//! Writes trees of a volume as a pax archive.
//!
//! The bytes depend only on the files: entries are sorted by name, and access times, change times
//! and the names of owners are left out.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::Sink;
use super::entries::BLOCK;
use super::header::{Header, Type, pad};
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::files::copy::get::measure;
use crate::files::copy::{CHUNK, NODE_WORK, own_name};
use crate::files::walk::{Step, Walk, push_name};
use crate::files::{Follow, Job, Node, resolve};
use crate::fs::{FileOffset, Kind, NodeId, Seek, Stores};
use crate::text::printable;

/// tar reads and writes records of 20 blocks.
const RECORD: u64 = 20 * BLOCK as u64;

struct Top<'a> {
    node: Node<'a>,
    /// Its path in the volume, and in the archive.
    path: Vec<u8>,
    name: Vec<u8>,
}

pub struct Export<'a>(Vec<Top<'a>>);

impl<'a> Export<'a> {
    /// A directory is stored as `./`, and a file under its own name. With `keeps_paths`, each is
    /// stored under its path from the root.
    pub fn find(driver: &'a Driver, paths: &[Vec<u8>], keeps_paths: bool) -> Result<Self> {
        let top = |path: &Vec<u8>| {
            let about = |error: Error| error.about(printable(path));
            let names = path.split(|byte| *byte == b'/').filter(|it| !matches!(*it, b"" | b"."));
            let names: Vec<&[u8]> = names.collect();
            let follow = if keeps_paths { Follow::No } else { Follow::Yes };
            let node = match resolve(driver, path, follow) {
                Ok(dir) if dir.is_dir() => dir,
                _ => resolve(driver, path, Follow::No).map_err(about)?,
            };
            let mut name = b".".to_vec();
            if keeps_paths && names.contains(&&b".."[..]) {
                let problem = "a path in an archive must not have `..`: start it at the root";
                return Err(about(Error::Invalid(problem.into())));
            } else if keeps_paths {
                names.iter().for_each(|part| push_name(&mut name, part));
            } else if !node.is_dir() {
                push_name(&mut name, own_name(path).unwrap_or_default());
            }
            Ok(Top { node, path: path.clone(), name })
        };
        paths.iter().map(top).collect::<Result<_>>().map(Self)
    }

    /// Any failure ends the work, because an archive cannot show that a part is missing.
    pub fn write(self, sink: Sink, job: &Job<'_>) -> Result<()> {
        let dirs = self.0.iter().filter(|top| top.node.is_dir());
        let sizes =
            dirs.filter_map(|top| Some(measure(Walk::new(top.node.lookup(b".").ok()?, b"", b""))));
        job.progress.begin("archiving", sizes.fold(0, u64::saturating_add));
        let mut writer = Writer {
            sink,
            job,
            linked: FxHashMap::default(),
            written_dirs: FxHashSet::default(),
            buffer: vec![0; CHUNK],
        };
        for top in self.0 {
            writer.tree(top)?;
        }
        let end = (writer.sink.position() + 2 * BLOCK as u64).next_multiple_of(RECORD);
        writer.sink.write(&vec![0; (end - writer.sink.position()) as usize])?;
        writer.sink.finish()
    }
}

struct Writer<'a> {
    sink: Sink,
    job: &'a Job<'a>,
    /// The first name of each file that has several. Holding the node keeps its id valid.
    linked: FxHashMap<NodeId, (Node<'a>, Vec<u8>)>,
    /// The directories among the tops, whose contents a later top must not repeat.
    written_dirs: FxHashSet<Vec<u8>>,
    buffer: Vec<u8>,
}

impl<'a> Writer<'a> {
    fn tree(&mut self, top: Top<'a>) -> Result<()> {
        let mut slashes = (0..top.name.len()).filter(|at| top.name[*at] == b'/');
        if slashes.any(|at| self.written_dirs.contains(&top.name[..at])) {
            return Ok(());
        }
        self.written_dirs.extend(top.node.is_dir().then(|| top.name.clone()));
        let mut walk = Walk::new(top.node, b"", &top.path);
        while let Some(step) = walk.next().filter(|_| self.sink.has_reader()) {
            self.job.proceed()?;
            let written = step.and_then(|step| {
                let Step::Entry { name, node } = step else { return Ok(()) };
                if name.contains(&b'/') {
                    return Err(Error::damage("its directory", "the name contains a slash"));
                }
                let mut path = top.name.clone();
                let below = &walk.raw_path()[top.path.len()..];
                if !below.is_empty() {
                    push_name(&mut path, below.strip_prefix(b"/").unwrap_or(below));
                }
                if node.is_dir() {
                    walk.admit(&node)?;
                    path.push(b'/');
                }
                self.entry(&path, &node)?;
                if node.is_dir() {
                    walk.enter(name, node);
                } else if node.links > 1 {
                    self.linked.entry(node.id).or_insert((node, path));
                }
                Ok(())
            });
            written.map_err(|error| error.about(walk.path()))?;
        }
        Ok(())
    }

    fn entry(&mut self, path: &[u8], node: &Node<'_>) -> Result<()> {
        self.job.progress.advance(NODE_WORK);
        let first_name = self.linked.get(&node.id).map(|(_, name)| name.clone());
        let (kind, link) = match (node.kind, first_name) {
            (Kind::Socket, _) => {
                let path = printable(path);
                self.job.notice(&format!("{path}: skipped, because tar cannot store a socket"));
                return Ok(());
            }
            (_, Some(first)) => (Type::HardLink, first),
            (Kind::File, _) => (Type::File, Vec::new()),
            (Kind::Directory, _) => (Type::Directory, Vec::new()),
            (Kind::Symlink, _) => (Type::Symlink, node.link_target()?),
            (Kind::CharDevice, _) => (Type::CharDevice, Vec::new()),
            (Kind::BlockDevice, _) => (Type::BlockDevice, Vec::new()),
            (Kind::Fifo, _) => (Type::Fifo, Vec::new()),
        };
        let mut xattrs = if kind == Type::HardLink { Vec::new() } else { node.xattrs()? };
        xattrs.sort();
        let ranges = if kind == Type::File { data_ranges(node)? } else { Vec::new() };
        let data: u64 = ranges.iter().map(|range| range.end - range.start).sum();
        let is_sparse = kind == Type::File && data < node.size;
        let map = if is_sparse { sparse_map(&ranges, node.size) } else { Vec::new() };
        // A format without owners shows the caller's ids, which are no property of the file.
        let has_owners = node.capabilities().has(Stores::OWNERS);
        let header = Header {
            path,
            kind,
            mode: node.permissions,
            uid: if has_owners { node.uid } else { 0 },
            gid: if has_owners { node.gid } else { 0 },
            size: data.saturating_add(map.len() as u64),
            mtime: node.mtime,
            link: &link,
            rdev: if matches!(kind, Type::CharDevice | Type::BlockDevice) { node.rdev } else { 0 },
            xattrs: &xattrs,
            sparse_size: is_sparse.then_some(node.size),
        };
        self.sink.write(&header.encode())?;
        self.sink.write(&map)?;
        ranges.into_iter().try_for_each(|range| self.copy(node, range))?;
        self.sink.write(&[0; BLOCK][..(data.wrapping_neg() % BLOCK as u64) as usize])
    }

    fn copy(&mut self, file: &Node<'_>, range: Range<u64>) -> Result<()> {
        for at in range.clone().step_by(CHUNK) {
            self.job.proceed()?;
            let part = &mut self.buffer[..(range.end - at).min(CHUNK as u64) as usize];
            if file.driver().read(file.id, FileOffset(at), part)? < part.len() {
                return Err(Error::damage("this file", "its data ends before its size"));
            }
            self.job.progress.advance(part.len() as u64);
            self.sink.write(part)?;
            if !self.sink.has_reader() {
                break;
            }
        }
        Ok(())
    }
}

/// The parts of a file that are not holes, widened to whole blocks of the archive.
fn data_ranges(file: &Node<'_>) -> Result<Vec<Range<u64>>> {
    let seek = |at, target| file.driver().view(|fs| fs.seek(file.id, FileOffset(at), target));
    let block = BLOCK as u64;
    let mut ranges: Vec<Range<u64>> = Vec::new();
    let mut at = 0;
    while at < file.size {
        let start = match seek(at, Seek::Data) {
            Err(error) if error.is(Errno::NXIO) => break,
            data => data?.0.clamp(at, file.size - 1),
        };
        let hole = seek(start, Seek::Hole)?.0.max(start + 1);
        at = hole.checked_next_multiple_of(block).map_or(file.size, |end| end.min(file.size));
        match ranges.last_mut() {
            Some(last) if last.end >= start - start % block => last.end = at,
            _ => ranges.push(start - start % block..at),
        }
    }
    Ok(ranges)
}

/// The map of sparse format 1.0: a count, and then offsets and lengths, one number a line.
fn sparse_map(ranges: &[Range<u64>], size: u64) -> Vec<u8> {
    let ends_in_hole = ranges.last().is_none_or(|last| last.end < size);
    let all: Vec<_> = ranges.iter().cloned().chain(ends_in_hole.then_some(size..size)).collect();
    let mut map = format!("{}\n", all.len()).into_bytes();
    all.iter().for_each(|it| map.extend(format!("{}\n{}\n", it.start, it.end - it.start).bytes()));
    pad(&mut map);
    map
}
