//! Listing. Every directory is listed in the order of its names' hashes, so a position stays good
//! while names move between blocks, and when the directory gains an index.

use super::Block;
use crate::error::Result;
use crate::formats::ext::disk::FileBlock;
use crate::formats::ext::disk::hash::{Hasher, NameHash};
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::leaf::{self, Entry};
use crate::formats::ext::{Ext, digest};
use crate::fs::{Cookie, DirEntry, Kind};

/// The 31 bits of a name's hash, then 32 more of another that tell collisions apart. Positions 0
/// and 1 are `.` and `..`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position(u64);

impl Position {
    const FIRST_NAME: Self = Self(2);

    pub fn of(hasher: &Hasher, name: &[u8]) -> Self {
        Self(u64::from(hasher.hash(name).0) << 31 | u64::from(digest(name))).max(Self::FIRST_NAME)
    }

    fn hash(self) -> NameHash {
        NameHash((self.0 >> 31) as u32 & !1)
    }
}

type Visit<'a> = &'a mut dyn FnMut(DirEntry<'_>) -> bool;

impl Ext {
    pub(in crate::formats::ext) fn list(
        &self,
        dir: &Inode,
        from: Cookie,
        visit: Visit<'_>,
    ) -> Result<()> {
        if dir.links.get() == 0 {
            return Ok(());
        }
        if from.0 < Position::FIRST_NAME.0 {
            for (position, entry) in
                (0..).zip(self.dots(dir.ino, self.parent_of(dir)?)).skip(from.0 as usize)
            {
                if !self.offer(dir, Position(position), entry, visit)? {
                    return Ok(());
                }
            }
        }
        let from = Position(from.0).max(Position::FIRST_NAME);
        if self.is_hashed(dir) {
            // Positions must only rise, even in a damaged index, or a reader would never finish.
            let mut reached = from;
            self.list_hashed(dir, &mut reached, visit).or_else(|error| {
                if self.has_its_own_hash(dir) {
                    // Its positions would mean other names in an index in memory.
                    return Err(error);
                }
                self.do_without_index(dir, error)?;
                self.list_linear(dir, reached, visit)
            })
        } else if self.block_count(dir) > 1 {
            self.list_linear(dir, from, visit)
        } else {
            let only = [self.required_block(dir, FileBlock(0))?];
            self.offer_sorted(dir, &only, &Hasher::of(&self.sb), from, visit).map(drop)
        }
    }

    fn offer(
        &self,
        dir: &Inode,
        position: Position,
        entry: Entry<'_>,
        visit: Visit<'_>,
    ) -> Result<bool> {
        if !entry.has_legal_name() {
            return Err(dir.damage("it holds a name that is empty or has a slash or NUL in it"));
        }
        // A damaged inode is still listed. It fails when it is used.
        let stored = || self.load_unchecked(entry.ino).ok()?.kind();
        let kind = entry.code.kind().or_else(stored).unwrap_or(Kind::File);
        Ok(visit(DirEntry {
            name: entry.name,
            id: entry.ino.into(),
            kind,
            next: Cookie(position.0 + 1),
        }))
    }

    /// Returns whether `visit` wants more.
    fn offer_sorted(
        &self,
        dir: &Inode,
        blocks: &[Block],
        hasher: &Hasher,
        from: Position,
        visit: Visit<'_>,
    ) -> Result<bool> {
        let mut entries = Vec::new();
        for block in blocks {
            block.scan(dir, |record| {
                let position = Position::of(hasher, record.entry.name);
                entries.extend(
                    (position >= from && !record.entry.is_dot())
                        .then_some((position, record.entry)),
                );
                None::<()>
            })?;
        }
        entries.sort_unstable_by_key(|(position, _)| *position);
        for (position, entry) in entries {
            if !self.offer(dir, position, entry, visit)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn list_hashed(&self, dir: &Inode, from: &mut Position, visit: Visit<'_>) -> Result<()> {
        let (mut path, _) = self.probe_index(dir, |_| from.hash())?;
        loop {
            // Leaves that share a hash are sorted together.
            let mut blocks = vec![self.leaf(dir, &path)?];
            while self.advance(dir, &mut path, |key| key.0 & 1 == 1)? {
                blocks.push(self.leaf(dir, &path)?);
            }
            let start = *from;
            let mut onward = |entry: DirEntry<'_>| {
                *from = Position(entry.next.0);
                visit(entry)
            };
            if !self.offer_sorted(dir, &blocks, &path.hasher, start, &mut onward)?
                || !self.advance(dir, &mut path, |_| true)?
            {
                return Ok(());
            }
        }
    }

    fn list_linear(&self, dir: &Inode, from: Position, visit: Visit<'_>) -> Result<()> {
        for (position, block, at) in self.linear_index(dir)?.from(from) {
            let block = self.required_block(dir, block)?;
            let record = leaf::record_at(block.area(), at).map_err(|flaw| dir.damage(flaw))?;
            if !self.offer(dir, position, record.entry, visit)? {
                break;
            }
        }
        Ok(())
    }
}
