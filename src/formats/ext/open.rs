//! Opening a volume: the superblock, the journal, and whether it may be written.

use std::sync::Arc;

use zerocopy::{FromZeros, IntoBytes};

use super::disk::descriptor::Descriptor;
use super::disk::features::Features;
use super::disk::geometry::Geometry;
use super::disk::inode::Inode;
use super::disk::superblock::{self, Superblock};
use super::disk::{Group, Ino};
use super::journal::{self, Log};
use super::mmp::Protected;
use super::quota;
use super::volume::{Safety, Volume};
use super::{Ext, fast_replay, orphans};
use crate::allocator::{Cluster, Run};
use crate::device::{ByteOffset, Device, Overlay};
use crate::error::{Error, Result};
use crate::fs::{Health, Kind, Match, Options};

const REPAIR: &str = "run `platterfs fsck --repair` on the image";
const NOT_REPLAYED: &str =
    "the journal needs recovery, which `noload` forbids; leave that option out to write";
const UNSHARE: &str = "; `platterfs fsck --repair --unshare` gives each file its own blocks";

fn read_at(device: &dyn Device, at: ByteOffset) -> Result<Superblock> {
    let mut sb = Superblock::new_zeroed();
    device
        .read_at(at, sb.as_mut_bytes())
        .map_err(|error| Error::io("cannot read the superblock", error))?;
    Ok(sb)
}

/// The backup superblock that most likely belongs to this volume, and its group. A reformatted card
/// can still hold backups of an earlier volume, so one that resembles `primary` is preferred, and
/// then the newest.
pub(super) fn best_backup(
    device: &dyn Device,
    primary: &Superblock,
) -> Option<(Superblock, Geometry, Group)> {
    let groups = [1, 3, 5, 7, 9].map(Group);
    let usual = (0..=6).map(|log| 1024u64 << log).flat_map(|size| {
        groups.map(|group| {
            (group, size * (u64::from(group.0) * (8 * size).min(65528) + u64::from(size == 1024)))
        })
    });
    let own = Geometry::new(primary).ok();
    let claimed =
        own.into_iter().flat_map(|geo| groups.map(|group| (group, geo.superblock_offset(group))));
    let found = claimed.chain(usual).filter_map(|(group, at)| {
        let mut sb = read_at(device, at).ok()?;
        let geo = Geometry::new(&sb).ok().filter(|geo| geo.superblock_offset(group) == at)?;
        // During an online resize, some kernels left `s_block_group_nr` out of a backup, or out of
        // its checksum.
        let number = u32::from(sb.group.get());
        let is_sound = sb.checksum_is_right();
        sb.group.set(0);
        let is_copy = sb.revision.get() == 0
            || number == group.0
            || sb.uuid == primary.uuid
            || leads_to_root(device, &geo, at);
        ((is_sound || sb.checksum_is_right()) && is_copy).then_some((sb, geo, group))
    });
    let rank = |sb: &Superblock| {
        (sb.uuid == primary.uuid, sb.mkfs_time == primary.mkfs_time, sb.mkfs_time.get())
    };
    let best = found.min_by_key(|(sb, ..)| std::cmp::Reverse(rank(sb)))?;
    let (same_uuid, same_time, _) = rank(&best.0);
    (own.is_none() || same_uuid || same_time).then_some(best)
}

/// Whether the descriptors after the superblock at `at` lead to a root directory. They do not if
/// that superblock is the primary one of another volume that starts nearby.
fn leads_to_root(device: &dyn Device, geo: &Geometry, at: ByteOffset) -> bool {
    let read = |at, len| {
        let mut bytes = vec![0; len];
        device.read_at(at, &mut bytes).ok().map(|()| bytes)
    };
    let root = read(at + geo.bytes(1), geo.descriptor_size).and_then(|raw| {
        let [.., table] = Descriptor::decode(&raw).metadata(geo, Group(0))?;
        read(geo.offset(table.start) + geo.inode_size as u64, geo.inode_size)
    });
    root.is_some_and(|raw| Inode::decode(Ino::ROOT, &raw).validate(geo) == Ok(Kind::Directory))
}

pub(super) fn read_primary(device: &dyn Device) -> Result<Superblock> {
    read_at(device, superblock::LOCATION)
}

/// A usable superblock, and what was wrong with the primary one, if anything.
pub(super) fn read_superblock(
    device: &dyn Device,
) -> Result<(Superblock, Geometry, Option<String>)> {
    let primary = read_primary(device)?;
    let geometry = Geometry::new(&primary);
    let flaw = match geometry {
        Ok(geo) if primary.checksum_is_right() => return Ok((primary, geo, None)),
        Ok(_) => "its checksum is wrong",
        Err(flaw) => flaw,
    };
    match (best_backup(device, &primary), geometry) {
        (Some((sb, geo, group)), _) => Ok((
            sb,
            geo,
            Some(format!("the superblock is bad ({flaw}), but {group} has a good copy")),
        )),
        (None, Ok(geo)) => Ok((primary, geo, Some(format!("the superblock is bad ({flaw})")))),
        (None, Err(_)) => {
            Features::of(&primary).require_readable()?;
            Err(Error::damage(
                "the superblock",
                format_args!("{flaw}, and there is no good backup"),
            ))
        }
    }
}

/// How sure we are that the device starts with a volume of this format.
pub fn probe(device: &dyn Device) -> Option<Match> {
    let primary = read_primary(device).ok()?;
    let found = if Geometry::new(&primary).is_ok() { Match::Primary } else { Match::Backup };
    (primary.magic.get() == superblock::MAGIC).then_some(found)
}

pub(super) fn has_backup(device: &dyn Device) -> bool {
    read_primary(device).is_ok_and(|primary| best_backup(device, &primary).is_some())
}

/// Writes nothing, except to replay a journal when `options.writable`.
pub(super) fn open(mut device: Arc<dyn Device>, options: &Options) -> Result<Ext> {
    let (mut fs, flaw) = Ext::read(device.clone(), options)?;
    let mut read_only =
        fs.vol.why_read_only().or(flaw.as_ref().map(|flaw| format!("{flaw}; {REPAIR}")));
    if let Some(reason) = read_only.as_mut().filter(|_| fs.vol.sb.has(Features::SHARED_BLOCKS)) {
        reason.push_str(UNSHARE);
    }
    let mut unclean = flaw.is_some();
    let mut mmp = None;
    if options.writable && read_only.is_none() {
        match Protected::claim(&device, &fs.vol.sb, &fs.vol.geo, options.clock) {
            Err(error) if error.is_damage() => {
                (unclean, read_only) = (true, Some(format!("{error}; {REPAIR}")))
            }
            claimed => mmp = claimed?,
        }
    }
    if let Some(protected) = &mmp {
        // The previous writer may have changed the volume while we waited.
        device = protected.clone();
        fs = Ext::read(device.clone(), options)?.0;
    }
    let flagged = fs.vol.sb.has(Features::NEEDS_RECOVERY);
    let skipping = options.skip_journal && (flagged || flaw.is_some());
    let mut log = match journal::read_log(&fs.vol) {
        _ if skipping => {
            read_only = read_only.or(Some(NOT_REPLAYED.into()));
            None
        }
        Err(error) if error.is_damage() => {
            unclean = true;
            read_only = read_only.or(Some(format!("{error}; {REPAIR}")));
            None
        }
        other => other?,
    };
    if let Some(log) = log.as_mut().filter(|log| log.is_started()) {
        // A backup does not say whether the journal holds anything.
        if flagged || flaw.is_some() {
            // An incomplete replay goes to an overlay, so that `fsck` can still examine the journal
            // in the image.
            let pending = log.scan(&*device)?;
            if let Some(flaw) = pending.flaw {
                unclean = true;
                read_only =
                    read_only.or(Some(format!("the journal is damaged ({flaw}); {REPAIR}")));
            }
            let in_place = options.writable && read_only.is_none();
            let target = if in_place { device } else { Arc::new(Overlay::new(device)) };
            fast_replay::recover(&target, log, pending, options)?;
            fs = Ext::read(target, options)?.0;
            read_only = read_only.or(fs.vol.why_read_only());
        } else {
            unclean = true;
            read_only = read_only
                .or(Some(format!("the journal has data, but needs_recovery is not set; {REPAIR}")));
        }
    }
    if fs.vol.visible_journal().is_none() {
        fs.vol.groups.add_fixed(log.as_ref().map(Log::runs).unwrap_or_default());
    }
    if let Some(block) = fs.vol.sb.mmp_block().filter(|_| mmp.is_some()) {
        fs.vol.groups.add_fixed(vec![Run::new(Cluster(block), 1)]);
    }
    fs.mmp = mmp;
    if fs.vol.groups.first_fault().is_some() {
        unclean = true;
        read_only =
            read_only.or(fs.vol.groups.first_fault().map(|error| format!("{error}; {REPAIR}")));
    }
    if options.writable && read_only.is_none() {
        match quota::start(&mut fs.vol) {
            Err(error) if error.is_damage() => {
                (unclean, read_only) = (true, Some(format!("{error}; {REPAIR}")))
            }
            started => started?,
        }
    }
    unclean |= !fs.vol.sb.is_clean() || log.as_ref().is_some_and(Log::records_an_error);
    if let Some(log) = log.filter(|_| options.writable && read_only.is_none()) {
        fs.vol.safety = Safety::Journal { budget: log.capacity() / 4 };
        fs.vol.cache.set_journal(Box::new(log.into_writer(&fs.vol.geo, options.clock)));
    }
    fs.vol.health =
        Health { unclean, needs_recovery: flagged || orphans::has_old_orphans(&fs.vol), read_only };
    Ok(fs)
}

impl Ext {
    /// Opens the volume without replaying its journal. Also returns the fault of the primary
    /// superblock, if it has one.
    pub(super) fn read(
        device: Arc<dyn Device>,
        options: &Options,
    ) -> Result<(Self, Option<String>)> {
        let (sb, geo, flaw) = read_superblock(&*device)?;
        geo.features.require_readable()?;
        Ok((Self::assemble(device, sb, geo, options)?, flaw))
    }

    pub(super) fn assemble(
        device: Arc<dyn Device>,
        sb: Superblock,
        geo: Geometry,
        options: &Options,
    ) -> Result<Self> {
        Ok(Self::new(Volume::new(device, sb, geo, geo.descriptor_blocks(), options)?))
    }
}
