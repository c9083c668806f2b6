//! Whether a volume shows what the model allows.
//!
//! After a power cut, that is a blend of the model's versions since the last sync: each name, byte
//! and attribute is as some version had it, what all versions agree on is there, and a node that
//! always had a name has one. With a single version, the volume must equal it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use super::model::{DEVICE_NUMBER, Model, ModelNode};
use super::op::Key;
use super::runner::{Context, Failure, Verdict};
use super::setup::POISON;
use crate::driver::Driver;
use crate::error::{Errno, Result};
use crate::fs::{Attr, Cookie, FileOffset, Kind, NodeId, Seek, Stores};

pub struct Comparison<'a> {
    driver: &'a Driver,
    versions: &'a [Model],
    /// Whether link counts and `..` must be right, as they are unless a repair is due.
    pub consistent: bool,
    /// Whether a file that was growing may reach to the end of its last block, as after a repair.
    pub may_be_padded: bool,
    /// Nodes that were trading names without a journal.
    pub exchanged: Vec<Key>,
    /// Nodes that were taking another spelling of their name.
    pub respelt: Vec<Key>,
    /// Directories that were taking a name which was in use, without a journal.
    pub replacing: Vec<Key>,
    found: Vec<Key>,
    /// The directories that we are in, the root first.
    trail: Vec<(Key, NodeId)>,
}

/// Fails unless the volume equals `model`.
pub fn equal(driver: &Driver, model: &Model) -> Verdict {
    Comparison::new(driver, std::slice::from_ref(model)).run()
}

/// The entries of a directory, with `.` and `..`.
pub fn entries(driver: &Driver, dir: NodeId) -> Result<Vec<(Vec<u8>, NodeId, Kind)>> {
    let mut entries = Vec::new();
    driver.view(|fs| {
        fs.read_dir(dir, Cookie::default(), &mut |entry| {
            entries.push((entry.name.to_vec(), entry.id, entry.kind));
            true
        })
    })?;
    Ok(entries)
}

impl<'a> Comparison<'a> {
    pub fn new(driver: &'a Driver, versions: &'a [Model]) -> Self {
        let (exchanged, respelt, replacing, found, trail) = Default::default();
        Self {
            driver,
            versions,
            consistent: true,
            may_be_padded: false,
            exchanged,
            respelt,
            replacing,
            found,
            trail,
        }
    }

    pub fn run(mut self) -> Verdict {
        self.node(Key::ROOT, &self.driver.getattr(self.driver.capabilities().root)?)?;
        let found: BTreeSet<_> = self.found.iter().collect();
        let first = &self.versions[0];
        for &key in first.nodes.keys().filter(|key| !found.contains(key)) {
            let excused = self.versions.iter().any(|model| !model.is_named(key));
            ensure!(excused, "{key:?}, once {}, has no name any more", first.path(key));
        }
        Ok(())
    }

    /// The different states that a node has in the versions.
    fn states(&self, key: Key) -> Vec<&'a ModelNode> {
        let mut states: Vec<_> = self.versions.iter().filter_map(|m| m.nodes.get(&key)).collect();
        states.dedup_by(|one, other| Rc::ptr_eq(one, other));
        states.into_iter().map(|node| &**node).collect()
    }

    pub fn node(&mut self, key: Key, attr: &Attr) -> Verdict {
        let states = self.states(key);
        ensure!(attr.kind == states[0].kind, "{key:?} has become a {:?}", attr.kind);
        self.attributes(key, attr, &states)?;
        match attr.kind {
            Kind::File => self.file(attr, &states).during(format_args!("{key:?}"))?,
            // A directory that stands in two places can be its own descendant.
            Kind::Directory if self.trail.iter().any(|(above, _)| *above == key) => {
                ensure!(!self.consistent, "{key:?} is inside itself");
            }
            Kind::Directory => {
                self.trail.push((key, attr.id));
                let verdict = self.directory(attr, &states);
                self.trail.pop();
                verdict?;
            }
            Kind::Symlink => {
                let target = self.driver.view(|fs| fs.read_link(attr.id))?;
                ensure!(target == states[0].target, "{key:?} has the wrong target");
            }
            Kind::CharDevice | Kind::BlockDevice => {
                ensure!(attr.rdev == DEVICE_NUMBER, "{key:?} is device {:#x}", attr.rdev);
            }
            Kind::Fifo | Kind::Socket => {}
        }
        self.found.push(key);
        Ok(())
    }

    fn attributes(&self, key: Key, attr: &Attr, states: &[&ModelNode]) -> Verdict {
        let posix = self.driver.capabilities().has(Stores::OWNERS);
        let some = |fits: &dyn Fn(&ModelNode) -> bool| states.iter().any(|node| fits(node));
        let stored = match attr.kind {
            _ if posix => 0o7777,
            Kind::File => 0o200,
            _ => 0,
        };
        let mode_fits = some(&|node| (node.permissions ^ attr.permissions) & stored == 0);
        ensure!(mode_fits, "{key:?} has mode {:o}", attr.permissions);
        let time_fits = some(&|node| node.mtime.is_none_or(|time| time == attr.mtime));
        // A repair may touch a directory, and not every format gives the root times.
        let timeless = attr.kind == Kind::Directory && self.versions.len() > 1 || key == Key::ROOT;
        ensure!(time_fits || timeless, "{key:?} has mtime {:?}", attr.mtime);
        if !posix {
            return Ok(());
        }
        let owner = (attr.uid, attr.gid);
        ensure!(key == Key::ROOT || some(&|node| node.owner == owner), "{key:?} is {owner:?}'s");
        if self.consistent && self.versions.len() == 1 && attr.kind != Kind::Directory {
            ensure!(attr.links as usize == states[0].names.len(), "{key:?}: {} links", attr.links);
        }
        let listed = self.driver.view(|fs| fs.list_xattrs(attr.id))?;
        for name in &listed {
            let value = self.driver.view(|fs| fs.get_xattr(attr.id, name))?;
            let name = &*String::from_utf8_lossy(name);
            let fits = some(&|node| node.xattrs.get(name).is_some_and(|v| v.bytes() == value));
            ensure!(fits, "{key:?} has an attribute {name} that it was never given");
        }
        for name in states[0].xattrs.keys() {
            let there = listed.iter().any(|listed| listed == name.as_bytes());
            ensure!(there || some(&|node| !node.xattrs.contains_key(name)), "{key:?} lost {name}");
        }
        Ok(())
    }

    fn directory(&mut self, attr: &Attr, states: &[&ModelNode]) -> Verdict {
        if attr.links == 0 {
            return Ok(());
        }
        let entries = entries(self.driver, attr.id)?;
        let dots = entries.iter().take(2).map(|(name, ..)| &name[..]);
        ensure!(dots.eq([&b"."[..], b".."]), "the listing does not start with . and ..");
        if let (true, [.., (_, parent), _]) = (self.consistent, &self.trail[..]) {
            let found = self.driver.lookup(attr.id, b"..")?.id;
            self.driver.forget(found, 1)?;
            ensure!(found == *parent, ".. leads to {found:?} instead of {parent:?}");
        }
        let mut seen = BTreeMap::new();
        for (name, _, kind) in &entries[2..] {
            let text = String::from_utf8_lossy(name);
            // On a full volume, what a repair finds goes wherever a slot is free.
            let is_salvage = text.ends_with(".CHK") && self.versions.len() > 1;
            if is_salvage
                || self.trail.len() == 1 && (text == "lost+found" || text.starts_with("FOUND."))
            {
                continue;
            }
            let folded = self.versions[0].fold(&text);
            let once = states.iter().filter_map(|node| node.entries.get(&*folded));
            let mut keys: BTreeSet<_> =
                once.filter(|(spelt, _)| **spelt == *text).map(|(_, key)| *key).collect();
            if text.starts_with("SWAP") || text.starts_with(".exchange-") {
                // A third name keeps one of the two within reach.
                keys.extend(&self.exchanged);
            } else if text.contains('~') {
                // Of two spellings that both stand, a repair leaves one its short name.
                keys.extend(&self.respelt);
            }
            self.entry(attr.id, name, *kind, keys).during(format_args!("/{text:.40}"))?;
            let twice = seen.insert(folded, ()).is_some();
            ensure!(!twice || !self.consistent, "{text} is listed twice");
        }
        for name in states[0].entries.keys().filter(|name| !seen.contains_key(&***name)) {
            // A repair takes one name from a directory that stands in two places.
            let traded = |key: &Key| self.consistent && self.replacing.contains(key);
            let excused =
                states.iter().any(|node| node.entries.get(name).is_none_or(|(_, key)| traded(key)));
            ensure!(excused, "{name:.40} is missing");
        }
        Ok(())
    }

    /// The entry must be one of the nodes that have had its name.
    fn entry(&mut self, dir: NodeId, name: &[u8], kind: Kind, keys: BTreeSet<Key>) -> Verdict {
        ensure!(!keys.is_empty(), "this name should not be there");
        let attr = self.driver.lookup(dir, name)?;
        ensure!(attr.kind == kind, "a {:?} is listed as a {kind:?}", attr.kind);
        let mut mismatches = Vec::new();
        for &key in &keys {
            let found = self.found.len();
            if let Err(Failure(why)) = self.node(key, &attr) {
                self.found.truncate(found);
                mismatches.push(why);
            }
        }
        self.driver.forget(attr.id, 1)?;
        ensure!(mismatches.len() < keys.len(), "{}", mismatches.join("; and "));
        Ok(())
    }

    fn file(&self, attr: &Attr, states: &[&ModelNode]) -> Verdict {
        const STEP: u64 = 64 << 10;
        let sizes: BTreeSet<_> = states.iter().map(|node| node.content.size).collect();
        let most = sizes.last().map(|most| match self.may_be_padded && sizes.len() > 1 {
            true => most.next_multiple_of(self.driver.capabilities().cluster_size.into()),
            false => *most,
        });
        let between = sizes.first() <= Some(&attr.size) && Some(attr.size) <= most;
        ensure!(between, "the size is {}, but has been {sizes:?}", attr.size);

        // All else is a hole in the volume and zeros in the model.
        let mut ranges = self.data_ranges(attr)?;
        if let [only] = states {
            for span in only.content.written() {
                let covered = ranges.iter().any(|r| r.start <= span.start && span.end <= r.end);
                ensure!(covered, "bytes {span:?} were written, but are in a hole");
            }
        } else {
            ranges.extend(states.iter().flat_map(|node| node.content.written()));
            ranges.sort_by_key(|range| range.start);
        }
        let mut at = FileOffset::START;
        for range in ranges {
            at = at.max(range.start);
            while at < range.end.min(attr.end()) {
                let end = (at + STEP).min(range.end).min(attr.end());
                self.bytes(attr.id, at..end, states)?;
                at = end;
            }
        }
        Ok(())
    }

    fn data_ranges(&self, attr: &Attr) -> Verdict<Vec<Range<FileOffset>>> {
        let (mut ranges, mut at) = (Vec::new(), FileOffset::START);
        loop {
            let start = match self.driver.view(|fs| fs.seek(attr.id, at, Seek::Data)) {
                Err(error) if error.is(Errno::NXIO) => return Ok(ranges),
                other => other?,
            };
            let end = self.driver.view(|fs| fs.seek(attr.id, start, Seek::Hole))?;
            ensure!(at <= start && start < end && end <= attr.end(), "data at {start}..{end}");
            ranges.push(start..end);
            at = end;
        }
    }

    fn bytes(&self, file: NodeId, range: Range<FileOffset>, states: &[&ModelNode]) -> Verdict {
        let mut found = vec![0xff; (range.end - range.start) as usize];
        let len = self.driver.read(file, range.start, &mut found)?;
        ensure!(len == found.len(), "reading {range:?} gave {len} bytes");
        let mut allowed = Vec::new();
        for node in states.iter().rev() {
            let bytes = node.content.read(range.clone());
            if bytes == found {
                return Ok(());
            }
            allowed.push(bytes);
        }
        allowed.dedup();
        let Some(wrong) = (0..len).find(|&i| allowed.iter().all(|bytes| bytes[i] != found[i]))
        else {
            return Ok(());
        };
        let what = match found[wrong] {
            0 => "zero",
            POISON => "from free space",
            _ => "foreign or stale",
        };
        Err(Failure(format!("byte {} is {what}", range.start + wrong as u64)))
    }
}
