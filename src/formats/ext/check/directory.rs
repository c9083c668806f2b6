//! One directory at a time: the names that can be saved, and whether it needs rebuilding.

use std::borrow::Cow;

use rustc_hash::FxHashMap;

use super::Checker;
use super::encryption::{PolicyId, SHORTEST_NAME, misfit};
use super::findings::Problem;
use crate::cache::Unit;
use crate::error::Result;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::leaf::{self, Entry, TypeCode};
use crate::formats::ext::disk::{FileBlock, Flaw, Ino, casefold, decode};
use crate::formats::ext::{dir, inodes, map};
use crate::fs::Kind;
use crate::text::printable;

/// A directory's blocks, in order but without its holes.
pub struct Content {
    pub dir: Inode,
    pub blocks: Vec<(FileBlock, Unit)>,
    flaw: Option<Flaw>,
}

pub struct Child<'a> {
    pub ino: Ino,
    pub kind: Kind,
    pub name: Cow<'a, [u8]>,
}

#[derive(Default)]
pub struct Salvage<'a> {
    /// Each has a legal name of its own, and an inode in use.
    pub children: Vec<Child<'a>>,
    /// What `..` says.
    pub parent: Option<Ino>,
    pub problems: Vec<(Problem, String)>,
    /// How many numbers have been tried to tell equal names apart.
    suffixes: usize,
}

/// A new name, made longer if it would be empty, `.` or `..`.
fn undotted(mut name: Vec<u8>) -> Vec<u8> {
    if matches!(*name, [] | [b'.'] | [b'.', b'.']) {
        name.push(b'_');
    }
    name
}

impl Checker<'_> {
    pub(super) fn read_directory(&self, ino: Ino) -> Result<Content> {
        let dir = inodes::load_unchecked(&self.fs.vol, ino)?;
        if dir.has(Flags::INLINE) {
            let (mut block, flaw) = match map::inline_directory(&self.fs.vol, &dir) {
                Ok(block) => (block, None),
                // As a block it is malformed too, and is searched for names like any other.
                Err(_) => (
                    [&[0; 4], &map::inline_content(&dir)?[..]].concat(),
                    Some("its inline entries are malformed"),
                ),
            };
            block.resize(self.fs.vol.geo.block_size, 0);
            return Ok(Content { dir, blocks: vec![(FileBlock(0), block.into())], flaw });
        }
        let (walk, mut blocks) = (map::salvage(&self.fs.vol, &dir)?, Vec::new());
        for extent in &walk.extents {
            for (at, block) in (extent.first.0..).zip(extent.run.clusters()) {
                let bytes = self.fs.vol.block(&dir, block)?;
                // An unwritten block may hold anything, or just be marked wrongly.
                if !extent.unwritten || leaf::records(&bytes).all(|record| record.is_ok()) {
                    blocks.push((FileBlock(at), bytes));
                }
            }
        }
        let whole = blocks.last().is_some_and(|(last, _)| last.0 + 1 == blocks.len() as u64)
            && walk.extents.iter().all(|extent| !extent.unwritten);
        Ok(Content { dir, blocks, flaw: (!whole).then_some("some of its blocks are missing") })
    }

    /// What may be a record at `at` of a block whose chain is broken: all but its length must fit.
    fn plausible_entry<'a>(&self, dir: &Inode, area: &'a [u8], at: usize) -> Option<Entry<'a>> {
        let header: leaf::Header = decode(area.get(at..at + leaf::HEADER)?);
        let name = area.get(at + leaf::HEADER..)?.get(..header.name_len.into())?;
        let entry = Entry { ino: Ino(header.ino.get()), code: TypeCode(header.code), name };
        let kind = self.nodes.get(entry.ino)?.kind;
        let has_type = [self.fs.vol.geo.type_code(Some(kind)), TypeCode(0)].contains(&entry.code);
        let is_legal =
            entry.has_legal_name() || dir.has(Flags::ENCRYPTED) && name.len() >= SHORTEST_NAME;
        (is_legal && has_type).then_some(entry)
    }

    /// The live entries of a block. After a flaw, the rest is searched word by word.
    fn entries<'a>(
        &self,
        dir: &Inode,
        area: &'a [u8],
        entries: &mut Vec<Entry<'a>>,
    ) -> Option<Flaw> {
        // A wrong length may have swallowed records, so the search starts within the last good one.
        let mut at = 0;
        for record in leaf::records(area) {
            match record {
                Ok(record) => {
                    entries.extend(record.is_live().then_some(record.entry));
                    at = record.at + if record.is_live() { record.entry.size() } else { 4 };
                }
                Err(flaw) => {
                    while at < area.len() {
                        let entry = self.plausible_entry(dir, area, at);
                        at += entry.map_or(4, |entry| entry.size());
                        entries.extend(entry);
                    }
                    return Some(flaw);
                }
            }
        }
        None
    }

    pub(super) fn salvage<'a>(&self, content: &'a Content) -> Salvage<'a> {
        let (dir, mut salvage, mut entries) = (&content.dir, Salvage::default(), Vec::new());
        let mut flaw = content.flaw;
        for (at, bytes) in &content.blocks {
            let (_, end, checksum_right) = dir::classify(&self.fs.vol, dir, *at, bytes);
            let broken = self.entries(dir, &bytes[..end], &mut entries);
            flaw = flaw
                .or(broken)
                .or((!checksum_right).then_some("the checksum of one of its blocks is wrong"));
        }
        if let Some(flaw) = flaw {
            salvage.problems.push((
                Problem::BadDirectory,
                format!("{flaw}; repair keeps the names that can be read"),
            ));
        } else if let Err(flaw) = self.check_index(content) {
            salvage
                .problems
                .push((Problem::HashIndex, format!("{flaw}; repair builds a new index")));
        }
        salvage.parent = entries.iter().find(|entry| entry.name == b"..").map(|entry| entry.ino);
        let dots = self.fs.vol.geo.dots(dir.ino, salvage.parent.unwrap_or(Ino::NONE));
        let first = content.blocks.first().map_or(&[][..], |(_, bytes)| bytes);
        let is_at = |at: usize, dot: Entry<'_>| {
            leaf::record_at(first, at).is_ok_and(|record| {
                let Entry { ino, code, name } = record.entry;
                (ino, name) == (dot.ino, dot.name)
                    && [dot.code, TypeCode(0)].contains(&code)
                    && first[at + leaf::HEADER + name.len()] == 0
            })
        };
        let second = leaf::record_at(first, 0).map_or(0, |dot| dot.len);
        if !is_at(0, dots[0])
            || !is_at(second, dots[1])
            || entries.iter().filter(|entry| entry.is_dot()).count() != 2
        {
            salvage.problems.push((
                Problem::DotEntry,
                "its `.` or `..` is wrong; repair writes them anew".into(),
            ));
        }
        let policy = self.nodes.get(dir.ino).and_then(|node| node.policy);
        let mut taken = FxHashMap::with_capacity_and_hasher(entries.len(), Default::default());
        entries
            .into_iter()
            .filter(|entry| !entry.is_dot())
            .for_each(|entry| self.admit(dir, policy, entry, &mut taken, &mut salvage));
        salvage
    }

    /// Adds an entry to the children, under another name if it must.
    fn admit<'a>(
        &self,
        dir: &Inode,
        policy: Option<PolicyId>,
        entry: Entry<'a>,
        taken: &mut FxHashMap<Cow<'a, [u8]>, Ino>,
        salvage: &mut Salvage<'a>,
    ) {
        let mut report = |problem, what: &str| {
            salvage.problems.push((problem, format!("`{}` {what}", printable(entry.name))))
        };
        let Some(node) = self.nodes.get(entry.ino) else {
            return report(
                Problem::DanglingEntry,
                &format!("names {}, which is not in use; repair removes the name", entry.ino),
            );
        };
        if let Some(flaw) = policy.and_then(|policy| misfit(policy, entry.name, node)) {
            return report(Problem::BadName, &format!("{flaw}; repair removes the name"));
        }
        if ![self.fs.vol.geo.type_code(Some(node.kind)), TypeCode(0)].contains(&entry.code) {
            report(Problem::FileType, "is listed with the wrong type; repair corrects it");
        }
        let mut name = Cow::Borrowed(entry.name);
        if !entry.has_legal_name() && policy.is_none() {
            report(Problem::BadName, "is not a legal name; repair renames it");
            let legal =
                entry.name.iter().map(|byte| if matches!(byte, 0 | b'/') { b'.' } else { *byte });
            name = undotted(legal.collect()).into();
        }
        let folds = dir.has(Flags::CASEFOLD) && policy.is_none();
        let is_strict = folds && self.fs.vol.sb.encoding_flags & casefold::STRICT != 0;
        if is_strict && str::from_utf8(&name).is_err() {
            report(
                Problem::BadName,
                "is not UTF-8, as this directory's names must be; repair renames it",
            );
            let legal = name
                .utf8_chunks()
                .flat_map(|part| part.valid().bytes().chain(part.invalid().iter().map(|_| b'.')));
            name = undotted(legal.collect()).into();
        }
        let key = |name: &Cow<'a, [u8]>| match folds {
            true => Cow::Owned(casefold::fold(name).into_owned()),
            false => name.clone(),
        };
        match taken.get(&key(&name)) {
            Some(same) if *same == entry.ino => {
                return report(Problem::DuplicateName, "is listed twice; repair lists it once");
            }
            Some(_) if policy.is_some() => {
                return report(Problem::DuplicateName, "names two files; repair removes one name");
            }
            Some(_) => report(Problem::DuplicateName, "names two files; repair renames one"),
            None => {}
        }
        let stem = name.len().min(leaf::MAX_NAME - 24);
        let stem = str::from_utf8(&name)
            .map_or(stem, |text| (0..=stem).rfind(|at| text.is_char_boundary(*at)).unwrap_or(0));
        while taken.contains_key(&key(&name)) {
            name = [&name[..stem], format!("~{}", salvage.suffixes).as_bytes()].concat().into();
            salvage.suffixes += 1;
        }
        taken.insert(key(&name), entry.ino);
        salvage.children.push(Child { ino: entry.ino, kind: node.kind, name });
    }
}
