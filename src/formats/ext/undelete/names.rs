//! The names of deleted inodes: in older copies of directory blocks, in the blocks of deleted
//! directories, and in the unused space after a directory entry.

use rustc_hash::{FxHashMap, FxHashSet};

use super::lives::{Life, Lives};
use super::maps;
use crate::error::Result;
use crate::formats::ext::disk::inode::Flags;
use crate::formats::ext::disk::leaf::{self, Entry};
use crate::formats::ext::journal::{History, Moment};
use crate::formats::ext::map;
use crate::formats::ext::volume::Volume;
use crate::fs::{OldName, Search};

/// Of two names for one life, the greater is believed: an entry that was in use beats a deleted
/// one, and then the later beats the earlier.
type Evidence = (bool, Moment);

/// The best name so far, by inode number and ordinal.
#[derive(Default)]
pub struct Names(FxHashMap<(u32, u32), (Evidence, OldName)>);

impl Names {
    pub fn take(&mut self, life: &Life) -> Option<OldName> {
        self.0.remove(&(life.inode.ino.0, life.ordinal)).map(|(_, name)| name)
    }

    /// Takes in an entry that `dir` had at `moment`.
    fn note(&mut self, lives: &Lives, dir: &Life, entry: Entry<'_>, (is_live, moment): Evidence) {
        let Some(lives) = lives.get(&entry.ino.0) else { return };
        let has_kind =
            |life: &&Life| entry.code.kind().is_none_or(|it| Some(it) == life.inode.kind());
        let was_named = |life: &&Life| match life.died {
            None => is_live && life.born <= moment,
            Some(died) if is_live => life.born <= moment && moment < died,
            Some(died) => died <= moment,
        };
        let Some(life) = lives.iter().filter(has_kind).rfind(was_named) else { return };
        let key = (entry.ino.0, life.ordinal);
        let is_better = self.0.get(&key).is_none_or(|(known, _)| *known < (is_live, moment));
        if is_better && entry.has_legal_name() && !entry.is_dot() {
            let name = OldName { parent: Some(dir.key()), name: entry.name.to_vec() };
            self.0.insert(key, ((is_live, moment), name));
        }
    }

    fn note_block(&mut self, lives: &Lives, dir: &Life, block: &[u8], moment: Moment) {
        let is_dir_deleted = dir.died.is_some_and(|died| died <= moment);
        for record in leaf::records(block).map_while(Result::ok) {
            self.note(lives, dir, record.entry, (!is_dir_deleted, moment));
            // Deleting an entry adds its space to the entry before it.
            let mut at = record.at + record.entry.size();
            while at < record.at + record.len {
                match leaf::record_at(block, at) {
                    Ok(old)
                        if old.is_live()
                            && old.entry.has_legal_name()
                            && lives.contains_key(&old.entry.ino.0) =>
                    {
                        self.note(lives, dir, old.entry, (false, moment));
                        at += old.entry.size();
                    }
                    _ => at += 4,
                }
            }
        }
    }
}

pub fn find(vol: &Volume, history: &History, lives: &Lives, search: &Search<'_>) -> Result<Names> {
    let mut names = Names::default();
    let mut directories: Vec<&Life> =
        lives.values().flatten().filter(|it| it.inode.is_dir()).collect();
    // The last owner of a block is the one whose entries it holds now.
    directories.sort_by_key(|dir| std::cmp::Reverse((dir.is_in_use, dir.died)));
    let mut read_in_place = FxHashSet::default();
    // A damaged map could otherwise make every directory as large as the volume.
    let mut blocks_left = 4 * (vol.cache.device().size() / vol.geo.bytes(1));
    search.progress.begin("searching the directories", directories.len() as u64);
    for dir in directories {
        search.advance(1)?;
        if dir.inode.has(Flags::ENCRYPTED) {
            continue;
        } else if dir.inode.has(Flags::INLINE) {
            let content = map::inline_content(&dir.inode).unwrap_or_default();
            names.note_block(lives, dir, content.get(4..).unwrap_or_default(), dir.seen);
            continue;
        }
        let extents = maps::read(vol, history, dir).extents;
        for block in extents.iter().flat_map(|it| it.run.clusters()).take(blocks_left as usize) {
            blocks_left -= 1;
            let is_own = |bytes: &[u8]| {
                let seed = dir.inode.seed(&vol.geo).filter(|_| leaf::has_tail(bytes));
                dir.is_in_use || seed.is_none_or(|seed| leaf::checksum_is_right(bytes, seed))
            };
            let copies = history.get(&block).into_iter().flatten();
            for copy in copies.filter(|copy| dir.span().contains(&copy.moment)) {
                if let Some(bytes) = search.or_skip(copy.read(vol)).filter(|it| is_own(it)) {
                    names.note_block(lives, dir, &bytes, copy.moment);
                }
            }
            if read_in_place.insert(block)
                && let Some(bytes) = search.or_skip(vol.cache.unit(vol.geo.offset(block)))
                && is_own(&bytes)
            {
                names.note_block(lives, dir, &bytes, Moment::NOW);
            }
        }
    }
    Ok(names)
}
