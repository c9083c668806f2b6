//! The quota files, whose records must match each owner's real usage. A repair keeps the limits.

use std::collections::BTreeMap;

use super::findings::{Findings, Problem};
use super::inode::clear_inode;
use super::nodes::Nodes;
use super::xattrs::valid_xattrs;
use super::{is_intact, is_io_error, tolerate_damage};
use crate::error::Result;
use crate::formats::ext::disk::Ino;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::quota::{Id, QuotaType, Record};
use crate::formats::ext::disk::superblock::Superblock;
use crate::formats::ext::volume::Volume;
use crate::formats::ext::{Ext, inodes, map, quota, usage};
use crate::fs::Kind;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Used {
    bytes: u64,
    inodes: u64,
}

type UsageByOwner = BTreeMap<Id, Used>;

/// The reserved inode for a quota file. The project quota file uses an ordinary inode.
fn reserved_inode(kind: QuotaType) -> Option<Ino> {
    match kind {
        QuotaType::User => Some(Ino(3)),
        QuotaType::Group => Some(Ino(4)),
        QuotaType::Project => None,
    }
}

fn set_quota_inode(sb: &mut Superblock, kind: QuotaType, ino: Ino) {
    match kind {
        QuotaType::Project => sb.project_quota_inode.set(ino.0),
        _ => sb.quota_inodes[kind as usize].set(ino.0),
    }
}

/// Lets the superblock name an ordinary inode only if that is a valid quota file, since it may be
/// a user's file. Returns whether the project quota file is lost.
pub fn locate_files(vol: &mut Volume, findings: &mut Findings) -> Result<bool> {
    let mut lost_project_quotas = false;
    for kind in QuotaType::ALL {
        let Some(ino) = kind.file(&vol.sb) else { continue };
        if Some(ino) != reserved_inode(kind)
            && (ino < vol.geo.first_inode || !is_intact(quota::read(vol, kind))?)
        {
            set_quota_inode(&mut vol.sb, kind, reserved_inode(kind).unwrap_or(Ino::NONE));
            lost_project_quotas |= kind == QuotaType::Project;
            let message = format!(
                "the superblock names {ino}, which is not the {kind} quota file; repair corrects it"
            );
            findings.add_unsafe(Problem::Quota, None, message);
        }
    }
    Ok(lost_project_quotas)
}

/// Updates the quota files during a routine change, so that the change causes no finding.
/// Damaged quota files are left for [`repair`].
pub fn with_accounting<T>(fs: &mut Ext, change: impl FnOnce(&mut Ext) -> Result<T>) -> Result<T> {
    tolerate_damage(quota::start(&mut fs.vol))?;
    let result = change(fs);
    tolerate_damage(std::mem::take(&mut fs.vol.usage).write(&fs.vol.cache, &fs.vol.geo))?;
    result
}

pub fn repair(
    fs: &mut Ext,
    findings: &mut Findings,
    nodes: &Nodes,
    lost_project_quotas: bool,
) -> Result<()> {
    if !fs.vol.sb.has(Features::QUOTA) {
        return Ok(());
    }
    let totals = count_usage(&fs.vol, nodes)?;
    if lost_project_quotas {
        let ino = fs.inodes.choose(&fs.vol, Ino::ROOT, false)?;
        fs.inodes.claim(&mut fs.vol, ino, false)?;
        clear_inode(&fs.vol, ino)?;
        set_quota_inode(&mut fs.vol.sb, QuotaType::Project, ino);
    }
    let mut files = QuotaType::ALL.into_iter().zip(totals);
    files.try_for_each(|(kind, totals)| repair_file(fs, findings, kind, totals))
}

/// The usage of users, groups and projects.
fn count_usage(vol: &Volume, nodes: &Nodes) -> Result<[UsageByOwner; 3]> {
    let mut totals = <[UsageByOwner; 3]>::default();
    for node in nodes.all() {
        let inode = inodes::load_unchecked(vol, node.ino)?;
        if !usage::is_counted(&vol.sb, &vol.geo, &inode) {
            continue;
        }
        let xattrs = vol.geo.has(Features::EA_INODE).then(|| valid_xattrs(vol, &inode));
        let ea_inodes =
            xattrs.transpose()?.iter().flatten().filter_map(|xattr| xattr.held_by).count();
        for (kind, totals) in QuotaType::ALL.into_iter().zip(&mut totals) {
            let used = totals.entry(kind.id_of(&inode)).or_default();
            used.bytes = used.bytes.saturating_add(inode.sectors(&vol.geo) * 512);
            used.inodes += 1 + ea_inodes as u64;
        }
    }
    Ok(totals)
}

fn repair_file(
    fs: &mut Ext,
    findings: &mut Findings,
    kind: QuotaType,
    totals: UsageByOwner,
) -> Result<()> {
    let vol = &fs.vol;
    let Some(ino) = kind.file(&vol.sb) else { return Ok(()) };
    let (header, mut records) = match quota::read(vol, kind) {
        Ok((header, records)) => (Some(header), records),
        Err(error) if is_io_error(&error) => return Err(error),
        Err(error) => {
            let message = format!("{error}; repair recreates the file, with no limits");
            findings.add_unsafe(Problem::Quota, None, message);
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
        let message =
            format!("the {kind} quota file has a wrong usage for {wrong} IDs; repair updates it");
        findings.add_harmless(Problem::Quota, None, message);
    }
    let mut inode = inodes::load_unchecked(vol, ino)?;
    if inode.validate(&vol.geo) != Ok(Kind::File) || inode.has(Flags::INLINE) {
        inode = Inode::new(&vol.geo, ino, Kind::File.mode_bits() | 0o600, vol.options.clock.now());
        inode.set_flag(Flags::IMMUTABLE, true);
        map::reset(vol, &mut inode);
    }
    inode.links.set(1);
    quota::rewrite(&mut fs.map_editor(), kind, &mut inode, header, records.values())
}
