//! One directory at a time (e2fsck's pass 2): the entries that can be salvaged, and the problems
//! that call for rebuilding it.

use std::borrow::Cow;
use std::collections::hash_map;

use rustc_hash::FxHashMap;

use super::encryption::{self, MIN_ENCRYPTED_NAME, PolicyId};
use super::findings::Problem;
use super::index;
use super::nodes::Nodes;
use crate::cache::Unit;
use crate::error::Result;
use crate::formats::ext::dir::{self, Role};
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::leaf::{self, Entry, TypeCode};
use crate::formats::ext::disk::{FileBlock, Flaw, Ino, casefold, decode};
use crate::formats::ext::volume::Volume;
use crate::formats::ext::{inodes, map};
use crate::fs::Kind;
use crate::text::printable;

pub struct Block {
    pub bytes: Unit,
    pub role: Role,
    /// The end of the records, where a checksum may follow.
    pub end: usize,
}

pub struct Content {
    pub dir: Inode,
    /// The directory's blocks in order, without holes and blocks of garbage or zeros.
    pub blocks: Vec<Block>,
    pub blocks_read: u64,
    flaw: Option<Flaw>,
}

impl Content {
    pub fn read(vol: &Volume, ino: Ino) -> Result<Self> {
        let dir = inodes::load_unchecked(vol, ino)?;
        let mut content = Self { dir, blocks: Vec::new(), blocks_read: 0, flaw: None };
        if content.dir.has(Flags::INLINE) {
            let mut bytes = match map::inline_directory(vol, &content.dir) {
                Ok(bytes) => bytes,
                // The raw bytes make a corrupt block, which is searched for entries like any other.
                Err(_) => {
                    content.flaw = Some("its inline directory entries are corrupt");
                    [&[0; 4], &map::inline_content(&content.dir)?[..]].concat()
                }
            };
            bytes.resize(vol.geo.block_size, 0);
            content.add(vol, FileBlock(0), bytes.into());
            return Ok(content);
        }
        let walk = map::salvage(vol, &content.dir)?;
        for extent in &walk.extents {
            for (at, block) in (extent.first.0..).zip(extent.run.clusters()) {
                let bytes = vol.block(&content.dir, block)?;
                // An unwritten block may hold garbage, or only have a wrong flag. Blocks of zeros
                // are skipped so that a huge extent in a sparse image takes no memory.
                let may_be_garbage = extent.unwritten || bytes.iter().all(|byte| *byte == 0);
                if !may_be_garbage || leaf::records(&bytes).all(|record| record.is_ok()) {
                    content.add(vol, FileBlock(at), bytes);
                }
            }
        }
        content.blocks_read = walk.data_blocks;
        let end = walk.extents.last().map(|last| last.end().0);
        if end != Some(content.blocks.len() as u64) || walk.extents.iter().any(|e| e.unwritten) {
            content.flaw = Some("the directory has missing, zeroed or unwritten blocks");
        }
        Ok(content)
    }

    fn add(&mut self, vol: &Volume, at: FileBlock, bytes: Unit) {
        let (role, end, checksum_is_right) = dir::classify(vol, &self.dir, at, &bytes);
        if !checksum_is_right {
            self.flaw.get_or_insert("a directory block has a wrong checksum");
        }
        self.blocks.push(Block { bytes, role, end });
    }
}

pub struct Child<'a> {
    pub ino: Ino,
    pub kind: Kind,
    pub name: Cow<'a, [u8]>,
}

/// The usable entries of a directory.
pub struct Salvage<'a> {
    /// Each child has a legal and unique name, and an inode that is in use.
    pub children: Vec<Child<'a>>,
    /// The inode that `..` names.
    pub parent: Option<Ino>,
    pub problems: Vec<(Problem, String)>,
    geo: Geometry,
    dir: &'a Inode,
    requires_utf8: bool,
    policy: Option<PolicyId>,
    /// The inode under each name so far. With `casefold` the names are folded.
    names: FxHashMap<Cow<'a, [u8]>, Ino>,
    /// The next `N` for renaming a duplicate to `name~N`.
    next_suffix: usize,
}

impl<'a> Salvage<'a> {
    pub fn new(vol: &Volume, nodes: &Nodes, content: &'a Content) -> Self {
        let dir = &content.dir;
        let mut entries = Vec::new();
        let mut flaw = content.flaw;
        for block in &content.blocks {
            flaw = read_entries(vol, nodes, dir, &block.bytes[..block.end], &mut entries).or(flaw);
        }
        let mut salvage = Self {
            children: Vec::with_capacity(entries.len()),
            parent: entries.iter().find(|entry| entry.name == b"..").map(|entry| entry.ino),
            problems: Vec::new(),
            geo: vol.geo,
            dir,
            requires_utf8: vol.sb.encoding_flags & casefold::STRICT != 0,
            policy: nodes.get(dir.ino).and_then(|node| node.policy),
            names: FxHashMap::with_capacity_and_hasher(entries.len(), Default::default()),
            next_suffix: 0,
        };
        if let Some(flaw) = flaw {
            let message = format!("{flaw}; repair salvages the entries that can be read");
            salvage.problems.push((Problem::BadDirectory, message));
        } else if let Err(flaw) = index::check(vol, content) {
            let message = format!("{flaw}; repair rebuilds the index");
            salvage.problems.push((Problem::HashIndex, message));
        }
        let first_block = content.blocks.first().map_or(&[][..], |block| &block.bytes);
        let dot_count = entries.iter().filter(|entry| entry.is_dot()).count();
        if dot_count != 2 || !salvage.starts_with_dots(first_block) {
            let message = "its `.` or `..` entry is missing or invalid; repair rewrites both";
            salvage.problems.push((Problem::DotEntry, message.into()));
        }
        for entry in entries.into_iter().filter(|entry| !entry.is_dot()) {
            salvage.add_child(nodes, entry);
        }
        salvage
    }

    fn starts_with_dots(&self, block: &[u8]) -> bool {
        let mut records = leaf::records(block);
        self.geo.dots(self.dir.ino, self.parent.unwrap_or(Ino::NONE)).iter().all(|dot| {
            let Some(Ok(record)) = records.next() else { return false };
            (record.entry.ino, record.entry.name) == (dot.ino, dot.name)
                && [dot.code, TypeCode(0)].contains(&record.entry.code)
                && block[record.at + leaf::HEADER + dot.name.len()] == 0
        })
    }

    fn report(&mut self, problem: Problem, entry: Entry<'_>, what: &str) {
        self.problems.push((problem, format!("entry `{}` {what}", printable(entry.name))));
    }

    fn folds_case(&self) -> bool {
        self.dir.has(Flags::CASEFOLD) && self.policy.is_none()
    }

    /// Adds an entry to the children, under another name if necessary.
    fn add_child(&mut self, nodes: &Nodes, entry: Entry<'a>) {
        let Some(node) = nodes.get(entry.ino) else {
            let what = format!("has a deleted or unused {}; repair removes the entry", entry.ino);
            return self.report(Problem::DanglingEntry, entry, &what);
        };
        let violation = |policy| encryption::violation(policy, entry.name, node);
        if let Some(flaw) = self.policy.and_then(violation) {
            let what = format!("{flaw}; repair removes the entry");
            return self.report(Problem::BadName, entry, &what);
        }
        if !has_type(&self.geo, entry, node.kind) {
            self.report(Problem::FileType, entry, "has an incorrect file type; repair corrects it");
        }
        let mut name = self.legal_name(entry);
        if let Some(other) = self.reserve_name(&name, entry.ino) {
            if other == entry.ino || self.policy.is_some() {
                let what = "is a duplicate; repair removes the second entry";
                return self.report(Problem::DuplicateName, entry, what);
            }
            self.report(Problem::DuplicateName, entry, "names two files; repair renames one");
            let len = name.len().min(leaf::MAX_NAME - 24);
            let boundary = |text: &str| (0..=len).rfind(|at| text.is_char_boundary(*at));
            let stem =
                name[..str::from_utf8(&name).ok().and_then(boundary).unwrap_or(len)].to_vec();
            while self.reserve_name(&name, entry.ino).is_some() {
                name = [&stem, format!("~{}", self.next_suffix).as_bytes()].concat().into();
                self.next_suffix += 1;
            }
        }
        self.children.push(Child { ino: entry.ino, kind: node.kind, name });
    }

    /// Records the name for `ino`, or returns the inode that has it already.
    #[expect(clippy::ptr_arg, reason = "cloning a borrowed name must not allocate")]
    fn reserve_name(&mut self, name: &Cow<'a, [u8]>, ino: Ino) -> Option<Ino> {
        let key =
            if self.folds_case() { casefold::fold(name).to_vec().into() } else { name.clone() };
        match self.names.entry(key) {
            hash_map::Entry::Occupied(other) => return Some(*other.get()),
            hash_map::Entry::Vacant(slot) => slot.insert(ino),
        };
        None
    }

    /// The entry's name, with a dot in place of each illegal byte.
    fn legal_name(&mut self, entry: Entry<'a>) -> Cow<'a, [u8]> {
        let mut name = Cow::Borrowed(entry.name);
        if !entry.has_legal_name() && self.policy.is_none() {
            let what = "has an empty name or illegal characters; repair renames it";
            self.report(Problem::BadName, entry, what);
            name = name.iter().map(|b| if matches!(b, 0 | b'/') { b'.' } else { *b }).collect();
        }
        if self.folds_case() && self.requires_utf8 && str::from_utf8(&name).is_err() {
            let what = "is not valid UTF-8, which strict casefold requires; repair renames it";
            self.report(Problem::BadName, entry, what);
            name = (name.utf8_chunks())
                .flat_map(|part| part.valid().bytes().chain(part.invalid().iter().map(|_| b'.')))
                .collect();
        }
        if matches!(*name, [] | [b'.'] | [b'.', b'.']) {
            name.to_mut().push(b'_');
        }
        name
    }
}

/// Whether the entry's file type is `kind` or "unknown".
fn has_type(geo: &Geometry, entry: Entry<'_>, kind: Kind) -> bool {
    entry.code == TypeCode(0) || entry.code == geo.type_code(Some(kind))
}

/// Collects the live entries of a block. After a corrupt record, it searches the rest of the block
/// for anything that looks like an entry apart from its `rec_len`, and returns the flaw.
fn read_entries<'a>(
    vol: &Volume,
    nodes: &Nodes,
    dir: &Inode,
    area: &'a [u8],
    entries: &mut Vec<Entry<'a>>,
) -> Option<Flaw> {
    let plausible_entry = |at: usize| {
        let header: leaf::Header = decode(area.get(at..at + leaf::HEADER)?);
        let name = area.get(at + leaf::HEADER..)?.get(..header.name_len.into())?;
        let entry = Entry { ino: Ino(header.ino.get()), code: TypeCode(header.code), name };
        let is_encrypted = dir.has(Flags::ENCRYPTED) && name.len() >= MIN_ENCRYPTED_NAME;
        let is_legal = entry.has_legal_name() || is_encrypted;
        (is_legal && has_type(&vol.geo, entry, nodes.get(entry.ino)?.kind)).then_some(entry)
    };
    // A wrong rec_len may have skipped entries, so the search starts inside the last good record.
    let mut at = 0;
    for record in leaf::records(area) {
        let Ok(record) = record else {
            while at < area.len() {
                let entry = plausible_entry(at);
                at += entry.map_or(4, |entry| entry.size());
                entries.extend(entry);
            }
            return record.err();
        };
        entries.extend(record.is_live().then_some(record.entry));
        at = record.at + if record.is_live() { record.entry.size() } else { 4 };
    }
    None
}
