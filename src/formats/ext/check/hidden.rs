//! Hidden inodes: those in use that a scan of the inode tables would miss.
//!
//! `bg_itable_unused` says how many inodes at the end of a table were never used, and that part may
//! hold garbage. Without a journal, though, Linux's `fsync` writes an inode and its name before the
//! descriptor. So wherever the count is suspect, the rest of the table is read too.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;

use super::bad_blocks::BadBlocks;
use super::directory::Content;
use super::findings::{Findings, Problem};
use super::inode::clear_inode;
use super::tolerate_damage;
use crate::error::Result;
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::inode::{Inode, Time};
use crate::formats::ext::disk::{Group, Ino, leaf};
use crate::formats::ext::inodes;
use crate::formats::ext::volume::Volume;

/// A time in 1970 comes from a machine whose clock was never set.
const END_OF_1970: i64 = 365 * 24 * 3600;

fn is_linked(inode: &Inode) -> bool {
    inode.links > 0 && inode.kind().is_some()
}

/// The number of inodes at the start of the group's table that its descriptor counts as ever used.
fn visible_count(vol: &Volume, group: Group) -> u32 {
    vol.groups.get(group).inodes_ever_used(&vol.geo).unwrap_or(vol.geo.inodes_per_group)
}

pub fn is_hidden(vol: &Volume, ino: Ino) -> bool {
    (1..=vol.geo.inodes()).contains(&ino.0) && {
        let (group, index) = vol.geo.place_of(ino);
        index >= visible_count(vol, group)
    }
}

/// Whether a hidden inode looks like a file of this volume. A table that was never zeroed may hold
/// the inodes of an earlier volume, which fail the checksum or are older than `s_mkfs_time`.
fn is_own_file(vol: &Volume, inode: &Inode) -> bool {
    let before_mkfs = END_OF_1970..vol.sb.mkfs_time.get().into();
    is_linked(inode)
        && inode.validate(&vol.geo).is_ok()
        && inode.deletion == 0
        && (vol.geo.seed.is_some() || !before_mkfs.contains(&inode.time(Time::Change).secs))
}

pub fn report_unused_count(findings: &mut Findings, group: Group) {
    let message = format!(
        "the unused-inode count of {group} covers inodes that are in use; repair corrects it"
    );
    findings.add_unsafe(Problem::Descriptor, None, message);
}

#[derive(Default)]
pub struct HiddenInodes {
    /// The groups that may have hidden inodes.
    suspects: BTreeSet<Group>,
}

impl HiddenInodes {
    pub fn suspect(&mut self, group: Group) {
        self.suspects.insert(group);
    }

    pub fn has_suspects(&self) -> bool {
        !self.suspects.is_empty()
    }

    /// Suspects each group whose count contradicts the rest of its descriptor. On an unclean
    /// volume, also suspects each group whose first hidden inode is a file.
    pub fn find_suspect_groups(&mut self, vol: &Volume) -> Result<()> {
        for group in vol.geo.each_group() {
            let visible = visible_count(vol, group);
            if visible == vol.geo.inodes_per_group {
                continue;
            }
            let first_hidden = vol.geo.ino_at(group, visible);
            if vol.geo.inodes_per_group - visible > vol.groups.get(group).free(Pool::Inodes)
                || first_hidden < vol.geo.first_inode
                || !vol.sb.is_clean()
                    && is_own_file(vol, &inodes::load_unchecked(vol, first_hidden)?)
            {
                self.suspect(group);
            }
        }
        Ok(())
    }

    /// Reads every directory, and returns the inodes that have a name although they are hidden or
    /// in a bad block. The group of such a hidden inode becomes suspect.
    pub fn find_named(&mut self, vol: &Volume, bad_blocks: &BadBlocks) -> Result<FxHashSet<Ino>> {
        let mut dirs = Vec::new();
        for group in vol.geo.each_group() {
            let mut scan = inodes::scan_slots(group, 0..visible_count(vol, group));
            while let Some(inode) = scan.next(vol)? {
                if inode.is_dir() && is_linked(&inode) && !bad_blocks.holds_inode(vol, inode.ino) {
                    dirs.push(inode.ino);
                }
            }
        }
        let mut groups = Vec::from_iter(self.suspects.clone());
        let mut children = [vec![Ino::ROOT], vol.system_inodes()].concat();
        let mut named = FxHashSet::default();
        let mut listed = FxHashSet::default();
        let mut blocks_read = 0;
        // Stop after reading far more blocks than the volume has: some of these inodes are garbage.
        while blocks_read <= 2 * vol.geo.all.len {
            if let Some(ino) = children.pop() {
                if !is_hidden(vol, ino) && !bad_blocks.holds_inode(vol, ino) {
                    continue;
                }
                let inode = inodes::load_unchecked(vol, ino)?;
                if is_linked(&inode) && named.insert(ino) {
                    dirs.extend(inode.is_dir().then_some(ino));
                    let group = vol.geo.place_of(ino).0;
                    if is_hidden(vol, ino) && self.suspects.insert(group) {
                        groups.push(group);
                    }
                }
            } else if let Some(dir) = dirs.pop() {
                if listed.insert(dir)
                    && let Some(content) = tolerate_damage(Content::read(vol, dir))?
                {
                    blocks_read += content.blocks_read;
                    let blocks = content.blocks.iter();
                    let records = blocks.flat_map(|block| leaf::records(&block.bytes).flatten());
                    children.extend(records.map(|record| record.entry.ino));
                }
            } else if let Some(group) = groups.pop() {
                let hidden = visible_count(vol, group)..vol.geo.inodes_per_group;
                let mut scan = inodes::scan_slots(group, hidden);
                while let Some(inode) = scan.next(vol)? {
                    dirs.extend((inode.is_dir() && is_own_file(vol, &inode)).then_some(inode.ino));
                }
            } else {
                break;
            }
        }
        Ok(named)
    }

    /// Lowers the unused-inode count of each suspect group until it hides no file.
    pub fn reveal(
        &mut self,
        vol: &mut Volume,
        findings: &mut Findings,
        named: &FxHashSet<Ino>,
    ) -> Result<()> {
        let geo = vol.geo;
        for group in std::mem::take(&mut self.suspects) {
            let visible = visible_count(vol, group);
            let mut used = visible;
            let mut garbage = Vec::new();
            let mut scan = inodes::scan_slots(group, visible..geo.inodes_per_group);
            while let Some(inode) = scan.next(vol)? {
                let ino = inode.ino;
                match ino < geo.first_inode || named.contains(&ino) || is_own_file(vol, &inode) {
                    true => used = geo.place_of(ino).1 + 1,
                    false => garbage.push(ino),
                }
            }
            if used == visible {
                continue;
            }
            report_unused_count(findings, group);
            for ino in garbage.into_iter().filter(|ino| geo.place_of(*ino).1 < used) {
                clear_inode(vol, ino)?;
            }
            vol.cache.flush()?;
            vol.groups.initialise(group, Pool::Inodes)?;
            let mut descriptor = vol.groups.get(group);
            descriptor.set_inodes_ever_used(&geo, used);
            vol.groups.set(group, &descriptor)?;
        }
        Ok(())
    }
}
