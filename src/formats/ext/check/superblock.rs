//! The superblock's own fields.

use super::findings::{Findings, Problem};
use super::journal::JournalState;
use super::{flush, is_intact, quota, tolerate_damage};
use crate::error::{Error, Result};
use crate::formats::ext::disk::Ino;
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::hash::Algorithm;
use crate::formats::ext::disk::inode::FULL_EXTRA_SIZE;
use crate::formats::ext::disk::superblock::{OLD_FIRST_INODE, OLD_INODE_SIZE, STATE_CLEAN};
use crate::formats::ext::volume::{Safety, Volume};
use crate::formats::ext::{Ext, inodes, orphans};

/// The limit of `s_desc_size`, which applies even where the volume does not use the field.
const MAX_DESCRIPTOR_SIZE: u16 = 1024;

/// Repairs the superblock. Returns whether the project quota file is lost and must be recreated.
pub fn repair(fs: &mut Ext, findings: &mut Findings, journal: JournalState) -> Result<bool> {
    if !fs.vol.sb.is_clean() {
        let message = "the volume was not cleanly unmounted, or is marked as having errors; \
            repair marks it as clean";
        findings.add_harmless(Problem::Dirty, None, message);
    }
    repair_fields(&mut fs.vol, findings)?;
    locate_orphan_file(&mut fs.vol, findings)?;
    let lost_project_quotas = quota::locate_files(&mut fs.vol, findings)?;
    if journal == JournalState::Lost {
        fs.vol.sb.set_feature(Features::HAS_JOURNAL, false);
        fs.vol.sb.journal_inode.set(0);
    }
    if !findings.is_empty() {
        // The geometry depends on the features, which may have changed.
        flush(fs)?;
        let sb = fs.vol.sb.clone();
        let geo = Geometry::new(&sb).map_err(|flaw| Error::damage("the superblock", flaw))?;
        *fs = Ext::assemble(fs.vol.cache.device().clone(), sb, geo, &fs.vol.options)?;
        fs.vol.safety = Safety::None;
    }
    let vol = &mut fs.vol;
    let stored = (vol.sb.free_blocks(), u64::from(vol.sb.free_inodes.get()));
    let counted = (vol.groups.free_blocks(), vol.groups.free(Pool::Inodes));
    // Linux does not journal these counts, so they are normally stale before a recovery.
    if stored != counted && !findings.made_routine_changes && !orphans::has_old_orphans(vol) {
        let message = format!(
            "the superblock counts {} free blocks and {} free inodes, but the groups count {} \
            and {}; repair corrects the superblock",
            stored.0, stored.1, counted.0, counted.1
        );
        findings.add_harmless(Problem::Counter, None, message);
    }
    // A time in the future comes from a wrong clock, and is not damage.
    let now = vol.options.clock.now().secs as u32;
    for time in [&mut vol.sb.mount_time, &mut vol.sb.write_time] {
        findings.made_routine_changes |= time.get() > now;
        time.set(time.get().min(now));
    }
    // Linux logs a recorded error once a day, until a repair clears the record.
    findings.made_routine_changes |= vol.sb.error_record != [0; _];
    Ok(lost_project_quotas)
}

/// Whether `s_first_ino` reserves more inodes than usual, and one of the first of them is a file.
fn reserves_files(vol: &Volume) -> Result<bool> {
    for ino in OLD_FIRST_INODE..vol.geo.first_inode.0.min(OLD_FIRST_INODE + 64) {
        if tolerate_damage(inodes::load(vol, Ino(ino)))?.is_some_and(|inode| inode.links > 0) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Repairs fields that are out of range, and features that contradict each other.
fn repair_fields(vol: &mut Volume, findings: &mut Findings) -> Result<()> {
    let reserves_files = reserves_files(vol)?;
    let Volume { sb, geo, .. } = vol;
    let mut report = |what: &str| {
        let message = format!("in the superblock, {what}; repair corrects it");
        findings.add_harmless(Problem::Superblock, None, message);
    };
    if sb.reserved_blocks() > sb.blocks() / 2 {
        report("s_r_blocks_count reserves more than half of the blocks");
        sb.set_reserved_blocks(sb.blocks() / 20);
    }
    if geo.has(Features::DIR_INDEX) && Algorithm::from_code(sb.hash_version).is_none() {
        report("s_def_hash_version is not a known directory hash");
        sb.hash_version = Algorithm::HalfMd4 as u8;
    }
    if geo.seed.is_some() && sb.checksum_type != 1 {
        report("s_checksum_type is not crc32c");
        sb.checksum_type = 1;
    }
    if reserves_files {
        report("s_first_ino reserves inodes that files use");
        sb.first_inode.set(OLD_FIRST_INODE);
    }
    if sb.descriptor_size.get().count_ones() > 1 || sb.descriptor_size > MAX_DESCRIPTOR_SIZE {
        report("s_desc_size is invalid");
        sb.descriptor_size.set(0);
    }
    if geo.features.intersects(Features::_64BIT | Features::BIGALLOC) && !geo.has(Features::EXTENT)
    {
        report("64bit or bigalloc is set without the feature extent");
        sb.set_feature(Features::EXTENT, true);
    }
    if sb.has(Features::NEEDS_RECOVERY) && !sb.has(Features::HAS_JOURNAL) {
        // Writing the superblock clears the flag.
        report("needs_recovery is set, but there is no journal");
    }
    if sb.clear_stray_fields() {
        report("a journal or quota field is set without its feature");
    }
    if sb.log_groups_per_flex > 31 {
        report("s_log_groups_per_flex is too large");
        sb.log_groups_per_flex = 4;
    }
    let space = geo.inode_size - usize::from(OLD_INODE_SIZE);
    for (name, size) in [
        ("s_min_extra_isize", &mut sb.min_extra_inode_size),
        ("s_want_extra_isize", &mut sb.wanted_extra_inode_size),
    ] {
        if space > 0 && (!size.get().is_multiple_of(4) || usize::from(size.get()) > space) {
            report(&format!("{name} is invalid"));
            size.set(FULL_EXTRA_SIZE);
        }
    }
    for (feature, conflicts, cause) in [
        (Features::RESIZE_INODE, geo.has(Features::META_BG), "together with meta_bg"),
        (Features::UNINIT_BG, geo.seed.is_some(), "together with metadata_csum"),
        (Features::METADATA_CSUM_SEED, geo.seed.is_none(), "without metadata_csum"),
    ] {
        if conflicts && sb.has(feature) {
            report(&format!("{} is set {cause}", feature.names().concat()));
            sb.set_feature(feature, false);
        }
    }
    if sb.reserved_descriptor_blocks > 0 && !sb.has(Features::RESIZE_INODE) {
        report("s_reserved_gdt_blocks is not zero, but resize_inode is not set");
        sb.reserved_descriptor_blocks.set(0);
    }
    Ok(())
}

/// Sets the feature `orphan_file` if the superblock names a valid orphan file, and else clears it.
fn locate_orphan_file(vol: &mut Volume, findings: &mut Findings) -> Result<()> {
    let had_feature = vol.sb.has(Features::ORPHAN_FILE);
    if !had_feature && vol.sb.orphan_file_inode == 0 {
        return Ok(());
    }
    vol.sb.set_feature(Features::ORPHAN_FILE, true);
    if !is_intact(orphans::orphan_file(vol))? {
        vol.sb.set_feature(Features::ORPHAN_FILE, false);
        vol.sb.orphan_file_inode.set(0);
        let message = "s_orphan_file_inum does not name an orphan file; \
            repair clears it and the feature orphan_file";
        findings.add_unsafe(Problem::Superblock, None, message);
    } else if !had_feature {
        let message = "there is an orphan file, but no feature orphan_file; repair sets it";
        findings.add_unsafe(Problem::Superblock, None, message);
    }
    Ok(())
}

/// Sets a feature that the inode `user` relies on, if it is missing.
pub fn restore_feature(vol: &mut Volume, findings: &mut Findings, feature: Features, user: Ino) {
    if !vol.sb.has(feature) {
        let name = feature.names().concat();
        let message = format!("it uses the feature {name}, which is not set; repair sets it");
        findings.add_unsafe(Problem::Superblock, user, message);
        vol.sb.set_feature(feature, true);
        vol.geo.features.insert(feature);
    }
}

/// Marks the volume as clean, and writes all copies of the superblock and the descriptors.
pub fn mark_checked(vol: &mut Volume) -> Result<()> {
    vol.sb.state.set(STATE_CLEAN);
    vol.sb.check_time.set(vol.options.clock.now().secs as u32);
    vol.sb.mount_count.set(0);
    vol.sb.error_record.fill(0);
    vol.write_superblocks()
}
