//! The tree: every directory has one name and hangs from the root, every file has a name, and
//! link counts say so. What has none goes to `lost+found`.

use std::collections::{BTreeSet, VecDeque};

use rustc_hash::{FxHashMap, FxHashSet};

use super::Checker;
use super::encryption::has_keyed_hashes;
use super::findings::Problem;
use super::nodes::InodeSummary;
use crate::error::Result;
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode, MAX_LINKS};
use crate::formats::ext::disk::leaf::Entry;
use crate::formats::ext::disk::{FileBlock, Ino, put, xattr};
use crate::formats::ext::{dir, inodes, map};
use crate::fs::{Kind, Severity};

const LOST_FOUND: &[u8] = b"lost+found";

/// What the directories say about each other.
#[derive(Default)]
struct Graph {
    subdirectories: FxHashMap<Ino, Vec<Ino>>,
    dot_dots: FxHashMap<Ino, Ino>,
    /// Directories to rebuild.
    flawed: BTreeSet<Ino>,
}

impl Checker<'_> {
    pub(super) fn mend_tree(&mut self) -> Result<()> {
        if self.nodes.get(Ino::ROOT).is_none() {
            self.findings.add(
                Problem::BadInode,
                Severity::Unsafe,
                None,
                "the root directory is gone; repair makes a new one",
            );
            self.fs.make_root((0, 0))?;
            self.nodes.insert(InodeSummary::new(Ino::ROOT, Kind::Directory, 2));
        }
        let mut graph = self.read_graph()?;
        self.choose_parents(&mut graph);
        self.mend_link_counts()?;
        for dir in graph.flawed {
            self.rebuild(dir, graph.dot_dots.get(&dir).copied())?;
            self.flush_if_full()?;
        }
        self.adopt_detached()
    }

    fn read_graph(&mut self) -> Result<Graph> {
        let (mut graph, directories) = (Graph::default(), self.nodes.directories());
        self.progress.begin("directories", directories.len() as u64);
        for dir in directories {
            let content = self.read_directory(dir)?;
            let salvage = self.salvage(&content);
            for (problem, message) in salvage.problems {
                self.findings.unsafe_to_write(problem, dir, message);
                graph.flawed.insert(dir);
            }
            graph.dot_dots.extend(salvage.parent.map(|parent| (dir, parent)));
            for child in salvage.children {
                if child.kind == Kind::Directory {
                    graph.subdirectories.entry(dir).or_default().push(child.ino);
                } else if let Some(node) = self.nodes.get_mut(child.ino) {
                    node.counted = node.counted.saturating_add(1);
                    node.parent.get_or_insert(dir);
                }
            }
            self.progress.advance(1);
        }
        Ok(graph)
    }

    /// Walks down from the root, then from whatever that missed. Of several names for a
    /// directory, the one that its `..` agrees with wins.
    fn choose_parents(&mut self, graph: &mut Graph) {
        let named: FxHashSet<_> = graph.subdirectories.values().flatten().copied().collect();
        let directories = self.nodes.directories();
        let unnamed = directories.iter().filter(|dir| !named.contains(dir));
        let mut reached = FxHashSet::default();
        for top in [&Ino::ROOT].into_iter().chain(unnamed).chain(&directories) {
            let mut names = VecDeque::from_iter((!reached.contains(top)).then_some((None, *top)));
            while let Some((parent, dir)) = names.pop_front() {
                let dot_dot = graph.dot_dots.get(&dir).copied();
                if !reached.insert(dir) {
                    let message = "it is a directory with a second name; repair removes that name";
                    self.findings.unsafe_to_write(Problem::DirectoryLink, dir, message);
                    graph.flawed.extend(parent);
                    continue;
                }
                let expected = if dir == Ino::ROOT { Some(dir) } else { parent };
                if expected.is_some() && dot_dot.is_some() && dot_dot != expected {
                    self.findings.unsafe_to_write(
                        Problem::DotEntry,
                        dir,
                        "its `..` is not its parent; repair corrects it",
                    );
                    graph.flawed.insert(dir);
                }
                self.nodes.get_mut(dir).into_iter().for_each(|node| node.parent = expected);
                parent
                    .and_then(|parent| self.nodes.get_mut(parent))
                    .into_iter()
                    .for_each(|node| node.counted += 1);
                for child in graph.subdirectories.get(&dir).into_iter().flatten() {
                    match graph.dot_dots.get(child) == Some(&dir) {
                        true => names.push_front((Some(dir), *child)),
                        false => names.push_back((Some(dir), *child)),
                    }
                }
            }
        }
    }

    /// A detached node is counted as if it had its name in `lost+found` already.
    fn mend_link_counts(&mut self) -> Result<()> {
        for at in 0..self.nodes.len() {
            let node = self.nodes.all()[at];
            let right = match node.kind {
                Kind::Directory if node.counted + 2 > MAX_LINKS.into() => 1,
                Kind::Directory => node.counted as u16 + 2,
                _ => node.counted.clamp(1, u16::MAX.into()) as u16,
            };
            if right == node.links {
                continue;
            }
            let mut inode = inodes::load_unchecked(&self.fs.vol, node.ino)?;
            if node.links == 1
                && inode.has(Flags::INDEXED)
                && self.fs.vol.geo.has(Features::DIR_NLINK)
            {
                continue;
            } else if node.parent.is_some() {
                // With too low a count, removing one name would free a file that has another.
                let low = node.links < right && (node.kind != Kind::Directory || node.links == 0);
                let message = format!(
                    "it counts {} links and has {right}; repair corrects the count",
                    node.links
                );
                self.findings.add(
                    Problem::LinkCount,
                    if low { Severity::Unsafe } else { Severity::Harmless },
                    Some(node.ino),
                    message,
                );
            }
            inode.links.set(right);
            inodes::store(&self.fs.vol, &mut inode)?;
            self.flush_if_full()?;
        }
        Ok(())
    }

    fn rebuild(&mut self, ino: Ino, dot_dot: Option<Ino>) -> Result<()> {
        let content = self.read_directory(ino)?;
        if has_keyed_hashes(&content.dir) {
            return Err(content
                .dir
                .damage("it is encrypted and case-folded, and only e2fsck can rebuild it"));
        }
        let (children, mut listed) = (self.salvage(&content).children, FxHashSet::default());
        let is_parent = |child| {
            child != Ino::ROOT && self.nodes.get(child).is_some_and(|node| node.parent == Some(ino))
        };
        let entries: Vec<_> = (children.iter())
            .filter(|child| {
                child.kind != Kind::Directory || is_parent(child.ino) && listed.insert(child.ino)
            })
            .map(|child| Entry {
                ino: child.ino,
                code: self.fs.vol.geo.type_code(Some(child.kind)),
                name: &child.name,
            })
            .collect();
        let parent =
            self.nodes.get(ino).and_then(|node| node.parent).or(dot_dot).unwrap_or(Ino::ROOT);
        let mut dir = content.dir.clone();
        if dir.has(Flags::INLINE) {
            map::forget_inline(&self.fs.vol, &mut dir);
        }
        if map::salvage(&self.fs.vol, &dir)?.extents.iter().any(|extent| extent.unwritten) {
            self.fs.map_editor().unmap(&mut dir, FileBlock(0)..FileBlock::END + 1)?;
        }
        self.fs.dir_editor().rebuild_directory(&mut dir, parent, &entries)
    }

    /// The first of `name`, `name.1` and so on that is free in `dir`, or that `usable` accepts.
    fn spare_name(
        &self,
        dir: &Inode,
        name: &[u8],
        usable: impl Fn(Ino) -> bool,
    ) -> Result<(Vec<u8>, Option<Ino>)> {
        let mut candidate = name.to_vec();
        let mut attempt = 0;
        loop {
            match self.fs.dirs.find_name(&self.fs.vol, dir, &candidate)?.map(|found| found.ino) {
                Some(ino) if !usable(ino) => attempt += 1,
                holder => return Ok((candidate, holder)),
            }
            candidate = [name, format!(".{attempt}").as_bytes()].concat();
        }
    }

    fn lost_and_found(&mut self) -> Result<Ino> {
        let mut root = inodes::load(&self.fs.vol, Ino::ROOT)?;
        let is_dir = |ino| {
            let node = self.nodes.get(ino);
            node.is_some_and(|node| node.kind == Kind::Directory && node.policy.is_none())
        };
        let (name, holder) = self.spare_name(&root, LOST_FOUND, is_dir)?;
        if let Some(ino) = holder {
            return Ok(ino);
        } else if root.has(Flags::ENCRYPTED) {
            return Err(root.damage("the root directory is encrypted"));
        }
        // A volume without one is sound, but e2fsck wants it. On a full one, the root must do.
        if self.fs.vol.groups.free(Pool::Inodes) == 0
            || self.fs.blocks.at_hand(&self.fs.vol) < self.fs.vol.tree_reserve() + 4
        {
            return Ok(Ino::ROOT);
        }
        self.did_chores = true;
        self.fs.dir_editor().open_for_change(&mut root)?;
        let ino = self.fs.inodes.choose(&self.fs.vol, Ino::ROOT, false)?;
        let mut dir = self.fs.inodes.new_inode(&mut self.fs.vol, ino, Kind::Directory, 0o700)?;
        dir.set_owner(root.uid(), root.gid());
        self.fs.dir_editor().start_directory(&mut dir, Ino::ROOT)?;
        inodes::store(&self.fs.vol, &mut dir)?;
        self.nodes.insert(InodeSummary::new(ino, Kind::Directory, 2));
        self.attach(&mut root, &name, &dir).map(|()| ino)
    }

    fn attach(&mut self, dir: &mut Inode, name: &[u8], inode: &Inode) -> Result<()> {
        self.fs.dir_editor().name_node(dir, name, inode)?;
        if inode.is_dir() {
            dir::count_subdirectories(dir, 1);
        }
        self.nodes.get_mut(inode.ino).into_iter().for_each(|node| node.parent = Some(dir.ino));
        inodes::store(&self.fs.vol, dir)
    }

    fn adopt_detached(&mut self) -> Result<()> {
        let detached: Vec<_> = self
            .nodes
            .all()
            .iter()
            .filter(|node| node.parent.is_none() && !node.is_value)
            .map(|node| node.ino)
            .collect();
        self.flush()?;
        let home = self.counting_usage(Self::lost_and_found)?;
        for ino in detached {
            let mut inode = inodes::load(&self.fs.vol, ino)?;
            if inode.kind() == Some(Kind::File)
                && inode.size() == 0
                && inode.sectors(&self.fs.vol.geo) == 0
                && xattr::parse_in_inode(inode.attribute_area()).xattrs.is_empty()
            {
                self.findings.harmless(
                    Problem::Detached,
                    ino,
                    "it is empty and has no name; repair frees it",
                );
                inode.links.set(0);
                self.fs.inodes.free(&mut self.fs.vol, &mut inode)?;
                continue;
            }
            self.findings.harmless(
                Problem::Detached,
                ino,
                "it had no name; repair puts it in lost+found",
            );
            let mut dir = inodes::load(&self.fs.vol, home)?;
            self.fs.dir_editor().open_for_change(&mut dir)?;
            let (name, _) = self.spare_name(&dir, format!("#{}", ino.0).as_bytes(), |_| false)?;
            self.attach(&mut dir, &name, &inode)?;
            if inode.is_dir() && inode.has(Flags::INLINE) {
                // Its parent's number comes first. A full volume has no block to move it to.
                put(&mut inode.map, 0, &home.0.to_le_bytes());
                inodes::store(&self.fs.vol, &mut inode)?;
            } else if inode.is_dir() {
                self.fs.dir_editor().open_for_change(&mut inode)?;
                if let Some(found) = self.fs.dirs.find_name(&self.fs.vol, &inode, b"..")? {
                    self.fs.dir_editor().retarget_name(&inode, &found, &dir)?;
                }
            }
            self.flush_if_full()?;
        }
        Ok(())
    }
}
