//! Picks the next call. Patterns last for a while, so that directories grow large, files fragment
//! and the volume fills up and empties again.

use std::collections::VecDeque;
use std::ops::Range;

use super::content::Tag;
use super::model::Model;
use super::op::{Key, Op, Place, Value, XattrMode};
use super::preset;
use crate::fs::{Fallocate, FileOffset, Kind, Removal, RenameMode, Stores, Times, Timestamp};

#[derive(Clone, Copy)]
enum Pattern {
    Mixed,
    /// Many long names in one directory.
    LargeDirectory(Key),
    /// Small writes to two files in turn, with gaps where the format has holes.
    Fragment([Key; 2]),
    Fill,
    Delete,
}

pub struct Workload {
    rng: fastrand::Rng,
    /// The most calls that a pattern lasts.
    longest_pattern: u32,
    /// The longest write.
    longest_write: u64,
    pattern: Pattern,
    left: u32,
    serial: u32,
    planned: VecDeque<Op>,
}

impl Workload {
    /// Reaches deep trees of names and extents, and fills any of the volumes.
    pub fn heavy(rng: fastrand::Rng) -> Self {
        Self { longest_pattern: 600, longest_write: 2 << 20, ..Self::light(rng) }
    }

    /// Keeps the tree small enough to be read thousands of times.
    pub fn light(rng: fastrand::Rng) -> Self {
        let planned = VecDeque::new();
        Self {
            rng,
            longest_pattern: 40,
            longest_write: 200 << 10,
            pattern: Pattern::Mixed,
            left: 30,
            serial: preset::LAST_KEY,
            planned,
        }
    }

    pub fn next(&mut self, model: &Model) -> Op {
        loop {
            if let Some(op) = self.planned.pop_front() {
                // A plan lapses when one of its steps has failed.
                match op {
                    Op::Write { file, .. } | Op::Link { node: file, .. }
                        if !model.nodes.contains_key(&file) =>
                    {
                        self.planned.clear()
                    }
                    op => return op,
                }
            }
            if self.left == 0 {
                self.change_pattern(model);
            }
            self.left -= 1;
            if let Some(op) = self.in_pattern(model) {
                return op;
            }
        }
    }

    fn change_pattern(&mut self, model: &Model) {
        self.left = self.rng.u32(1..=self.longest_pattern);
        self.pattern = match (self.rng.u8(..12), self.file(model), self.file(model)) {
            (0..3, ..) => Pattern::LargeDirectory(self.dir(model)),
            (3..5, Some(one), Some(other)) => Pattern::Fragment([one, other]),
            (5, ..) => {
                self.left = self.left.min(80);
                Pattern::Fill
            }
            (6..8, ..) => Pattern::Delete,
            _ => Pattern::Mixed,
        };
    }

    fn in_pattern(&mut self, model: &Model) -> Option<Op> {
        let cluster = u64::from(model.capabilities.cluster_size);
        match self.pattern {
            _ if self.rng.u8(..6) == 0 => self.mixed(model),
            Pattern::LargeDirectory(dir) if model.nodes.contains_key(&dir) => {
                let len = if self.rng.bool() { 255 } else { self.rng.usize(20..255) };
                let name = format!("{:-<len$}", format!("One of a crowd {}", self.number()));
                let at = Place { dir, name };
                Some(match self.file(model).filter(|file| model.is_named(*file)) {
                    Some(node) if model.capabilities.has(Stores::HARD_LINKS) && self.rng.bool() => {
                        Op::Link { node, at }
                    }
                    _ => self.create(at, Kind::File),
                })
            }
            Pattern::Fragment(files) => {
                let file = files[self.left as usize % 2];
                let end = model.nodes.get(&file)?.content.end();
                let start = end + if model.capabilities.has(Stores::HOLES) { cluster } else { 0 };
                Some(self.write(file, start.span(cluster)))
            }
            Pattern::Fill => {
                let file = self.file(model)?;
                let (start, len) =
                    (model.node(file).content.end(), self.rng.u64(1..self.longest_write));
                Some(self.write(file, start.span(len)))
            }
            Pattern::Delete => self.remove(model),
            _ => self.mixed(model),
        }
    }

    fn mixed(&mut self, model: &Model) -> Option<Op> {
        let rng = &mut self.rng.fork();
        Some(match rng.u8(..100) {
            0..12 => self.create_somewhere(model, Kind::File),
            12..17 => self.create_somewhere(model, Kind::Directory),
            17..19 => self.create_somewhere(model, Kind::Symlink),
            19 => {
                let kinds = [Kind::CharDevice, Kind::BlockDevice, Kind::Fifo, Kind::Socket];
                self.create_somewhere(model, rng.choice(kinds)?)
            }
            20 if model.capabilities.has(Stores::HARD_LINKS) => self.tmpfile(model),
            20..23 => Op::Link { node: self.named(model)?, at: self.place(model) },
            23..30 => self.remove(model)?,
            30..39 => {
                let mode = match rng.u8(..8) {
                    0 => RenameMode::NoReplace,
                    1 => RenameMode::Exchange,
                    _ => RenameMode::Replace,
                };
                let from = self.existing(model)?;
                let taken = rng.u8(..4) < if mode == RenameMode::Exchange { 3 } else { 1 };
                let to = if taken { self.existing(model)? } else { self.place(model) };
                Op::Rename { from, to, mode }
            }
            39..41 => self.replace_safely(model)?,
            41..69 => self.on_content(model)?,
            69..72 => Op::SetAttr {
                node: self.pick(model, |key, kind| key != Key::ROOT && kind != Kind::Symlink)?,
                permissions: rng.u16(..0o2000),
                owner: (rng.u32(..200_000), rng.u32(..200_000)),
                mtime: Timestamp::from_secs(rng.i64(200_000_000..800_000_000) * 2),
            },
            72..77 => {
                let modes = [XattrMode::Create, XattrMode::Replace, XattrMode::Remove];
                let names = ["user.a", "user.a rather longer name", "trusted.b", "security.c"];
                let most = rng.choice([1, 30, 30, 200, 900])?;
                Op::Xattr {
                    node: self
                        .pick(model, |_, kind| matches!(kind, Kind::File | Kind::Directory))?,
                    name: rng.choice(names)?,
                    value: Value { tag: Tag(self.number()), len: rng.u64(..most) },
                    mode: if rng.bool() { XattrMode::Set } else { rng.choice(modes)? },
                }
            }
            77..80 => Op::Relocate { node: self.named(model)?, choice: rng.u64(..) },
            80 => Op::Lookup(self.place(model)),
            81..83 => Op::Lookup(self.existing(model)?),
            83..86 => Op::List { dir: self.dir(model), count: rng.usize(1..60) },
            86..88 => Op::Open(self.named(model)?),
            88..90 => Op::Close(*rng.choice(&model.open)?),
            90..92 => Op::Evict,
            92 => Op::Drain,
            93..98 => Op::Sync,
            98 => Op::Settle,
            _ => Op::Reopen,
        })
    }

    fn on_content(&mut self, model: &Model) -> Option<Op> {
        let file = self.file(model)?;
        let start = self.offset(model, file);
        let range = start.span(self.length(model));
        let (keep_size, limit) = (self.rng.bool(), model.capabilities.max_file_size);
        Some(match self.rng.u8(..56) {
            0..32 => self.write(file, range),
            32..39 => Op::Resize { file, size: start.0 },
            39..41 => Op::Resize { file, size: 0 },
            41..44 => Op::Fallocate { file, range, mode: Fallocate::Allocate { keep_size } },
            44..46 => Op::Fallocate { file, range, mode: Fallocate::ZeroRange { keep_size } },
            46..50 => Op::Fallocate { file, range, mode: Fallocate::PunchHole },
            50 if keep_size => Op::Resize { file, size: limit + 1 },
            50 => self.write(file, FileOffset(limit).span(1)),
            _ => Op::Read { file, range },
        })
    }

    /// Writes a temporary file, syncs it, and renames it over another.
    fn replace_safely(&mut self, model: &Model) -> Option<Op> {
        let to = model.node(self.file(model)?).names.first()?.clone();
        let from = Place { dir: to.dir, name: format!(".temporary {}", self.number()) };
        let create = self.create(from.clone(), Kind::File);
        let (file, len) = (Key(self.serial), self.length(model));
        let write = self.write(file, FileOffset::START.span(len));
        self.planned.extend([write, Op::Sync, Op::Rename { from, to, mode: RenameMode::Replace }]);
        Some(create)
    }

    fn tmpfile(&mut self, model: &Model) -> Op {
        let (key, len) = (Key(self.number()), self.length(model));
        let (write, at) = (self.write(key, FileOffset::START.span(len)), self.place(model));
        self.planned.push_back(write);
        if self.rng.bool() {
            self.planned.push_back(Op::Link { node: key, at });
        }
        Op::Tmpfile { dir: Key::ROOT, key }
    }

    fn remove(&mut self, model: &Model) -> Option<Op> {
        let at = self.existing(model)?;
        let mistaken = self.rng.u8(..20) == 0;
        let rmdir = model.is_dir(model.find(&at)?) != mistaken;
        Some(Op::Remove { at, what: if rmdir { Removal::Rmdir } else { Removal::Unlink } })
    }

    fn create_somewhere(&mut self, model: &Model, kind: Kind) -> Op {
        let at = self.place(model);
        self.create(at, kind)
    }

    fn create(&mut self, at: Place, kind: Kind) -> Op {
        let lengths = [1, 20, 59, 60, 61, 100, 300, 1023, 1024];
        let len = if kind == Kind::Symlink { self.rng.choice(lengths).unwrap() } else { 0 };
        let number = self.number();
        Op::Create { at, key: Key(number), kind, target: Value { tag: Tag(number), len } }
    }

    fn write(&mut self, file: Key, range: Range<FileOffset>) -> Op {
        let times = if self.rng.bool() { Times::Touch } else { Times::Keep };
        Op::Write { file, range, tag: Tag(self.number()), times }
    }

    fn number(&mut self) -> u32 {
        self.serial += 1;
        self.serial
    }

    fn length(&mut self, model: &Model) -> u64 {
        let cluster = u64::from(model.capabilities.cluster_size);
        match self.rng.u8(..16) {
            0..5 => self.rng.u64(1..150),
            5..11 => self.rng.u64(1..3 * cluster),
            11..14 => self.rng.u64(1..16) * cluster,
            _ => self.rng.u64(1..100 << 10),
        }
    }

    fn offset(&mut self, model: &Model, file: Key) -> FileOffset {
        let (content, cluster) =
            (&model.node(file).content, u64::from(model.capabilities.cluster_size));
        let pointers = cluster / 4;
        FileOffset(match self.rng.u8(..16) {
            0..5 => content.size,
            5..7 => self.rng.u64(..=content.size) / cluster * cluster,
            7..9 => content.size + self.length(model),
            9 if model.capabilities.has(Stores::HOLES) => {
                // Just before each level of indirect blocks begins, and before 4 GiB.
                let edges =
                    [12, 12 + pointers, 12 + pointers * (pointers + 1), (4 << 30) / cluster];
                self.rng.choice(edges).unwrap() * cluster - self.rng.u64(..2 * cluster)
            }
            10..13 => {
                let spans: Vec<_> = content.written().collect();
                self.rng.choice(spans).map_or(0, |span| self.rng.u64(span.start.0..span.end.0))
            }
            _ => self.rng.u64(..=content.size),
        })
    }

    /// Half of the time it is one of the first few, which so get a long history.
    fn pick(&mut self, model: &Model, suits: impl Fn(Key, Kind) -> bool) -> Option<Key> {
        let suitable = model.nodes.iter().filter(|(key, node)| suits(**key, node.kind));
        let most = if self.rng.bool() { 6 } else { usize::MAX };
        self.rng.choice(suitable.map(|(key, _)| *key).take(most).collect::<Vec<_>>())
    }

    fn file(&mut self, model: &Model) -> Option<Key> {
        self.pick(model, |_, kind| kind == Kind::File)
    }

    fn dir(&mut self, model: &Model) -> Key {
        self.pick(model, |_, kind| kind == Kind::Directory).unwrap()
    }

    fn named(&mut self, model: &Model) -> Option<Key> {
        self.pick(model, |key, _| key != Key::ROOT && model.is_named(key))
    }

    /// A name that is in use, at times in another spelling.
    fn existing(&mut self, model: &Model) -> Option<Place> {
        let key = self.named(model)?;
        let mut at = self.rng.choice(&model.node(key).names)?.clone();
        if self.rng.u8(..8) == 0 {
            at.name.make_ascii_uppercase();
        }
        Some(at)
    }

    /// A name that is most likely new.
    fn place(&mut self, model: &Model) -> Place {
        let n = self.rng.u8(..40);
        let name = match self.rng.u8(..40) {
            0..8 => format!("f{n}"),
            8..12 => format!("F{n}.TXT"),
            12..16 => format!("f{n}.txt"),
            16..26 => format!("A name with spaces {n}.text"),
            26..30 => format!("données-日本語-🦀.{n}"),
            30..33 => format!(".hidden.{n}.tar.gz"),
            33..38 => format!("{n:x<len$}", len = self.rng.usize(1..=255)),
            38 => format!("{n:x<256}"),
            _ => format!("what?{n}"),
        };
        Place { dir: self.dir(model), name }
    }
}
