//! The directory tree (e2fsck's passes 3 and 4): each directory has one name and the right `..`,
//! and each link count matches the entries.

use std::collections::{BTreeSet, VecDeque};

use rustc_hash::{FxHashMap, FxHashSet};

use super::directory::{Child, Content, Salvage};
use super::encryption::has_keyed_hashes;
use super::findings::{Findings, Problem};
use super::nodes::{InodeSummary, Nodes};
use super::{flush_if_full, superblock};
use crate::error::Result;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, MAX_LINKS};
use crate::formats::ext::disk::leaf::Entry;
use crate::formats::ext::disk::{FileBlock, Ino};
use crate::formats::ext::{Ext, inodes, map};
use crate::fs::{Kind, Progress, Severity};

struct Tree<'a> {
    fs: &'a mut Ext,
    findings: &'a mut Findings,
    nodes: &'a mut Nodes,
    subdirectories: FxHashMap<Ino, Vec<Ino>>,
    /// The inode that each directory's `..` names.
    dot_dots: FxHashMap<Ino, Ino>,
    /// The directories to rebuild.
    damaged: BTreeSet<Ino>,
}

/// Also sets the parent of every node that has a name.
pub fn repair(
    fs: &mut Ext,
    findings: &mut Findings,
    nodes: &mut Nodes,
    progress: &dyn Progress,
) -> Result<()> {
    if nodes.get(Ino::ROOT).is_none() {
        let message = "the root inode is not allocated; repair makes a new root directory";
        findings.add_unsafe(Problem::BadInode, None, message);
        fs.make_root((0, 0))?;
        nodes.insert(InodeSummary::new(Ino::ROOT, Kind::Directory, 2));
    }
    let directories = nodes.directories();
    let mut tree = Tree {
        fs,
        findings,
        nodes,
        subdirectories: FxHashMap::default(),
        dot_dots: FxHashMap::default(),
        damaged: BTreeSet::new(),
    };
    progress.begin("directories", directories.len() as u64);
    for dir in &directories {
        tree.read_directory(*dir)?;
        progress.advance(1);
    }
    tree.choose_parents(&directories);
    tree.repair_link_counts()?;
    for dir in std::mem::take(&mut tree.damaged) {
        tree.rebuild_directory(dir)?;
        flush_if_full(tree.fs)?;
    }
    Ok(())
}

impl Tree<'_> {
    fn read_directory(&mut self, dir: Ino) -> Result<()> {
        let content = Content::read(&self.fs.vol, dir)?;
        let salvage = Salvage::new(&self.fs.vol, self.nodes, &content);
        for (problem, message) in salvage.problems {
            self.findings.add_unsafe(problem, dir, message);
            self.damaged.insert(dir);
        }
        self.dot_dots.extend(salvage.parent.map(|parent| (dir, parent)));
        for child in salvage.children {
            if child.kind == Kind::Directory {
                self.subdirectories.entry(dir).or_default().push(child.ino);
            } else {
                self.nodes.update(child.ino, |node| {
                    node.counted = node.counted.saturating_add(1);
                    node.parent.get_or_insert(dir);
                });
            }
        }
        Ok(())
    }

    /// Walks down from the root, then from each directory with no name, and then through loops.
    /// A directory with several names keeps the one that agrees with its `..`.
    fn choose_parents(&mut self, directories: &[Ino]) {
        let named: FxHashSet<_> = self.subdirectories.values().flatten().copied().collect();
        let unnamed = directories.iter().filter(|dir| !named.contains(dir));
        let mut reached = FxHashSet::default();
        for top in [&Ino::ROOT].into_iter().chain(unnamed).chain(directories) {
            let mut queue = VecDeque::from_iter((!reached.contains(top)).then_some((None, *top)));
            while let Some((parent, dir)) = queue.pop_front() {
                if !reached.insert(dir) {
                    let message = "the directory has a second hard link; repair removes that entry";
                    self.findings.add_unsafe(Problem::DirectoryLink, dir, message);
                    self.damaged.extend(parent);
                    continue;
                }
                let right = if dir == Ino::ROOT { Some(dir) } else { parent };
                if let Some((stored, right)) = self.dot_dots.get(&dir).zip(right)
                    && *stored != right
                {
                    let message =
                        format!("`..` is {stored}, should be {right}; repair corrects it");
                    self.findings.add_unsafe(Problem::DotEntry, dir, message);
                    self.damaged.insert(dir);
                }
                self.nodes.update(dir, |node| node.parent = right);
                parent.inspect(|parent| self.nodes.update(*parent, |node| node.counted += 1));
                for child in self.subdirectories.get(&dir).into_iter().flatten() {
                    match self.dot_dots.get(child) == Some(&dir) {
                        true => queue.push_front((Some(dir), *child)),
                        false => queue.push_back((Some(dir), *child)),
                    }
                }
            }
        }
    }

    /// A node with no name is counted as if it were in `lost+found` already.
    fn repair_link_counts(&mut self) -> Result<()> {
        for node in self.nodes.all() {
            let vol = &mut self.fs.vol;
            let right = match node.kind {
                // With `dir_nlink`, 1 stands for any number of subdirectories.
                Kind::Directory if node.counted + 2 > MAX_LINKS.into() => {
                    superblock::restore_feature(vol, self.findings, Features::DIR_NLINK, node.ino);
                    1
                }
                Kind::Directory => node.counted as u16 + 2,
                _ => node.counted.clamp(1, u16::MAX.into()) as u16,
            };
            if right == node.links {
                continue;
            }
            let mut inode = inodes::load_unchecked(vol, node.ino)?;
            if node.links == 1 && inode.has(Flags::INDEXED) && vol.geo.has(Features::DIR_NLINK) {
                continue;
            } else if node.parent.is_some() {
                // With too low a count, removing one name would free a file that has another.
                let is_low =
                    node.links < right && (node.kind != Kind::Directory || node.links == 0);
                let severity = if is_low { Severity::Unsafe } else { Severity::Harmless };
                let message = format!(
                    "its link count is {}, should be {right}; repair corrects it",
                    node.links
                );
                self.findings.add(Problem::LinkCount, severity, node.ino, message);
            }
            inode.links.set(right);
            inodes::store(vol, &mut inode)?;
            flush_if_full(self.fs)?;
        }
        Ok(())
    }

    fn rebuild_directory(&mut self, ino: Ino) -> Result<()> {
        let vol = &self.fs.vol;
        let content = Content::read(vol, ino)?;
        let mut dir = content.dir.clone();
        if has_keyed_hashes(&dir) {
            let what =
                "it is an encrypted and case-folded directory, which only e2fsck can rebuild";
            return Err(dir.damage(what));
        }
        let parent_of = |ino| self.nodes.get(ino).and_then(|node| node.parent);
        let mut listed = FxHashSet::default();
        let belongs_here = |child: &&Child<'_>| {
            child.kind != Kind::Directory
                || child.ino != Ino::ROOT
                    && parent_of(child.ino) == Some(ino)
                    && listed.insert(child.ino)
        };
        let children = Salvage::new(vol, self.nodes, &content).children;
        let entries: Vec<_> = (children.iter().filter(belongs_here))
            .map(|Child { ino, kind, name }| Entry {
                ino: *ino,
                code: vol.geo.type_code(Some(*kind)),
                name,
            })
            .collect();
        let parent = parent_of(ino).or(self.dot_dots.get(&ino).copied()).unwrap_or(Ino::ROOT);
        if dir.has(Flags::INLINE) {
            map::forget_inline(vol, &mut dir);
        }
        if map::salvage(vol, &dir)?.extents.iter().any(|extent| extent.unwritten) {
            self.fs.map_editor().unmap(&mut dir, FileBlock(0)..FileBlock::END + 1)?;
        }
        self.fs.dir_editor().rebuild_directory(&mut dir, parent, &entries)
    }
}
