//! Adding, removing and retargeting names.

use super::block::{Block, Found, edit_block, is_hashed};
use super::state::DirEditor;
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::ext::disk::casefold;
use crate::formats::ext::disk::checksum::digest;
use crate::formats::ext::disk::inode::{Flags, Inode, MAX_LINKS};
use crate::formats::ext::disk::leaf::{self, Entry};
use crate::formats::ext::inodes;
use crate::formats::ext::volume::Safety;

/// Adjusts a directory's link count. Once it overflows, the count stays at 1, as `dir_nlink`
/// defines.
pub fn count_subdirectories(dir: &mut Inode, change: i16) {
    let links = match dir.links.get() {
        1 if dir.has(Flags::INDEXED) => 1,
        links => links.saturating_add_signed(change).max(2),
    };
    dir.links.set(if links > MAX_LINKS { 1 } else { links });
}

/// The reason for removing an entry, which decides how early the removal may be written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Departure {
    FileDies,
    FileRemains,
}

impl DirEditor<'_> {
    pub fn name_node(&mut self, dir: &mut Inode, name: &[u8], inode: &Inode) -> Result<()> {
        self.add_name(
            dir,
            Entry { ino: inode.ino, code: self.vol.geo.type_code(inode.kind()), name },
        )
    }

    /// Prepares a directory for changes to its entries. Call this before looking them up, since it
    /// may move them.
    pub fn open_for_change(&mut self, dir: &mut Inode) -> Result<()> {
        self.map_editor().leave_inline(dir)?;
        if dir.has(Flags::INDEXED) && !is_hashed(self.vol, dir) {
            if self.vol.geo.seed.is_some() {
                return Err(
                    dir.damage("it has a hash index, but the volume lacks the feature dir_index")
                );
            }
            // `tune2fs -O ^dir_index` leaves the flag. Without it, the index is free space.
            dir.set_flag(Flags::INDEXED, false);
            inodes::store(self.vol, dir)?;
        }
        Ok(())
    }

    /// Adds `entry` to a block that has a gap for it, and returns where.
    pub fn insert_in_block(
        &mut self,
        dir: &Inode,
        block: &Block,
        entry: Entry<'_>,
    ) -> Result<Option<usize>> {
        let gaps = leaf::gaps(block.area()).map_err(|flaw| dir.damage(flaw))?;
        let mut fitting = gaps.iter().filter(|gap| gap.bytes.len() >= entry.size());
        // An earlier gap may be an entry whose removal must be written late. Reusing it would force
        // the batch to be sealed, so the last gap is preferred then.
        let gap =
            if self.dirs.has_moved_names(self.vol) { fitting.next_back() } else { fitting.next() };
        let Some(gap) = gap else { return Ok(None) };
        edit_block(self.vol, dir, block, Phase::Link, |bytes| leaf::insert(bytes, gap, entry))?;
        Ok(Some(gap.bytes.start))
    }

    /// Adds an entry with a new name. A failure changes no entry. The caller has stored the entry's
    /// inode, and stores `dir` afterwards.
    pub fn add_name(&mut self, dir: &mut Inode, entry: Entry<'_>) -> Result<()> {
        let is_strict =
            dir.has(Flags::CASEFOLD) && self.vol.sb.encoding_flags & casefold::STRICT != 0;
        if is_strict && str::from_utf8(entry.name).is_err() {
            return Err(Errno::INVAL.into());
        }
        if self
            .dirs
            .moved_names
            .current(&self.vol.cache)
            .contains(&(dir.ino, digest(&casefold::key(dir, entry.name))))
        {
            self.vol.fence();
        }
        match is_hashed(self.vol, dir) {
            true => self.add_hashed(dir, entry)?,
            false => self.add_linear(dir, entry)?,
        }
        if self.vol.safety == Safety::Phases {
            self.dirs
                .new_names
                .current(&self.vol.cache)
                .insert((dir.ino, casefold::key(dir, entry.name).into()));
        }
        Ok(())
    }

    pub fn remove_name(
        &mut self,
        dir: &Inode,
        found: &Found,
        name: &[u8],
        why: Departure,
    ) -> Result<()> {
        let late = self.vol.safety == Safety::Phases
            && !self
                .dirs
                .new_names
                .current(&self.vol.cache)
                .remove(&(dir.ino, casefold::key(dir, name).into()))
            && why == Departure::FileRemains;
        // `leaf::stage` writes a removal in the `Link` phase before anything else. A late removal
        // only zeroes the inode number, and merges no records.
        let (phase, previous) =
            if late { (Phase::Unlink, None) } else { (Phase::Link, found.previous) };
        edit_block(self.vol, dir, &found.block, phase, |bytes| {
            leaf::remove(bytes, found.bytes.clone(), previous)
        })?;
        if late {
            self.dirs
                .moved_names
                .current(&self.vol.cache)
                .insert((dir.ino, digest(&casefold::key(dir, name))));
        }
        self.dirs.linear.note_change(self.vol, dir, found.block.at, name, found.bytes.start, false)
    }

    /// Points an existing name at another node, in one write.
    pub fn retarget_name(&mut self, dir: &Inode, found: &Found, target: &Inode) -> Result<()> {
        let code = self.vol.geo.type_code(target.kind());
        edit_block(self.vol, dir, &found.block, Phase::Link, |bytes| {
            leaf::retarget(bytes, found.bytes.start, target.ino, code)
        })
    }
}
