//! The quota files, whose records must say what each owner's files take. Limits are kept.

use std::collections::BTreeMap;

use super::Checker;
use super::findings::Problem;
use crate::error::{Error, Result};
use crate::formats::ext::disk::Ino;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::quota::{Id, QuotaType, Record};
use crate::formats::ext::disk::superblock::Superblock;
use crate::formats::ext::{inodes, map, quota, usage};
use crate::fs::{Kind, Severity};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Used {
    bytes: u64,
    inodes: u64,
}

/// The reserved inode for a kind's file. That of projects is an ordinary one.
fn reserved_inode(kind: QuotaType) -> Option<Ino> {
    match kind {
        QuotaType::User => Some(Ino(3)),
        QuotaType::Group => Some(Ino(4)),
        QuotaType::Project => None,
    }
}

fn name_file(sb: &mut Superblock, kind: QuotaType, ino: Ino) {
    match kind {
        QuotaType::Project => sb.project_quota_inode.set(ino.0),
        _ => sb.quota_inodes[kind as usize].set(ino.0),
    }
}

impl Checker<'_> {
    /// Lets the superblock name an ordinary inode only if it reads as a quota file, since it may
    /// be somebody's data.
    pub(super) fn find_quota_files(&mut self) {
        for kind in QuotaType::ALL {
            let vol = &mut self.fs.vol;
            let Some(ino) = kind.file(&vol.sb) else { continue };
            let is_ordinary = ino >= vol.geo.first_inode && quota::read(vol, kind).is_ok();
            if !is_ordinary && Some(ino) != reserved_inode(kind) {
                name_file(&mut vol.sb, kind, reserved_inode(kind).unwrap_or(Ino::NONE));
                self.lost_project_quotas |= kind == QuotaType::Project;
                let message = format!(
                    "the superblock does not lead to the {kind} quota file; repair restores it"
                );
                self.findings.add(Problem::Quota, Severity::Unsafe, None, message);
            }
        }
    }

    /// Keeps the quota files in step with a change that mends no fault, if they can be read.
    pub(super) fn counting_usage<T>(
        &mut self,
        change: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        if let Err(error @ Error::Io { .. }) = quota::start(&mut self.fs.vol) {
            return Err(error);
        }
        let changed = change(self);
        let mut usage = std::mem::take(&mut self.fs.vol.usage);
        match usage.write(&self.fs.vol.cache, &self.fs.vol.geo) {
            Err(error @ Error::Io { .. }) => Err(error),
            _ => changed,
        }
    }

    pub(super) fn mend_quotas(&mut self) -> Result<()> {
        if !self.fs.vol.sb.has(Features::QUOTA) {
            return Ok(());
        }
        let totals = self.count_usage()?;
        if self.lost_project_quotas {
            let ino = self.fs.inodes.choose(&self.fs.vol, Ino::ROOT, false)?;
            self.fs.inodes.claim(&mut self.fs.vol, ino, false)?;
            self.clear_inode(ino)?;
            name_file(&mut self.fs.vol.sb, QuotaType::Project, ino);
        }
        for (kind, totals) in QuotaType::ALL.into_iter().zip(totals) {
            if let Some(ino) = kind.file(&self.fs.vol.sb) {
                self.mend_quota_file(kind, ino, totals)?;
            }
        }
        Ok(())
    }

    /// For each kind of owner, what each has.
    fn count_usage(&self) -> Result<[BTreeMap<Id, Used>; 3]> {
        let (vol, mut totals) = (&self.fs.vol, <[BTreeMap<Id, Used>; 3]>::default());
        for node in self.nodes.all() {
            let inode = inodes::load_unchecked(vol, node.ino)?;
            if !usage::is_counted(&vol.sb, &vol.geo, &inode) {
                continue;
            }
            let xattrs = if vol.geo.has(Features::EA_INODE) {
                self.readable_xattrs(&inode)?
            } else {
                Vec::new()
            };
            let values = xattrs.iter().filter(|xattr| xattr.held_by.is_some()).count() as u64;
            for (kind, totals) in QuotaType::ALL.into_iter().zip(&mut totals) {
                let used = totals.entry(kind.id_of(&inode)).or_default();
                used.bytes = used.bytes.saturating_add(inode.sectors(&vol.geo) * 512);
                used.inodes += 1 + values;
            }
        }
        Ok(totals)
    }

    fn mend_quota_file(
        &mut self,
        kind: QuotaType,
        ino: Ino,
        totals: BTreeMap<Id, Used>,
    ) -> Result<()> {
        let (header, mut records) = match quota::read(&self.fs.vol, kind) {
            Ok((header, records)) => (Some(header), records),
            Err(error @ Error::Io { .. }) => return Err(error),
            Err(error) => {
                let message = format!("{error}; repair makes it anew, with no limits");
                self.findings.add(Problem::Quota, Severity::Unsafe, None, message);
                (None, BTreeMap::new())
            }
        };
        totals.keys().for_each(|id| _ = records.entry(*id).or_insert(Record::new(*id)));
        let mut wrong = 0;
        for (id, record) in &mut records {
            let used = totals.get(id).copied().unwrap_or_default();
            if used != (Used { bytes: record.bytes.get(), inodes: record.inodes.get() }) {
                record.set_usage(used.bytes, used.inodes);
                wrong += 1;
            }
        }
        if header.is_some() && wrong == 0 {
            return Ok(());
        } else if header.is_some() {
            let message = format!(
                "the {kind} quota file miscounts the usage of {wrong} of its owners; repair counts again"
            );
            self.findings.add(Problem::Quota, Severity::Harmless, None, message);
        }
        let vol = &self.fs.vol;
        let mut inode = inodes::load_unchecked(vol, ino)?;
        if inode.validate(&vol.geo) != Ok(Kind::File) || inode.has(Flags::INLINE) {
            inode =
                Inode::new(&vol.geo, ino, Kind::File.mode_bits() | 0o600, vol.options.clock.now());
            inode.set_flag(Flags::IMMUTABLE, true);
            map::reset(vol, &mut inode);
        }
        inode.links.set(1);
        quota::rewrite(&mut self.fs.map_editor(), kind, &mut inode, header, records.values())
    }
}
