//! Checking and rewriting the boot regions, the bitmap and the up-case table.

use zerocopy::IntoBytes;

use super::owners::has_unusual_end;
use super::survey::Survey;
use crate::allocator::Run;
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::census::Fault;
use crate::formats::exfat::bitmap::Bitmap;
use crate::formats::exfat::disk::boot::{BootSector, FIRST_CLUSTER, Source, TABLE_HEADER};
use crate::formats::exfat::disk::entry::{Allocation, Entry, Slot, Type, UpcaseEntry};
use crate::formats::exfat::volume::Volume;
use crate::formats::fat_shared::chain::{Chain, Ending, Link};
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::ids::ROOT;
use crate::formats::fat_shared::pool::Pool;
use crate::fs::Severity::{Bookkeeping, Unsafe};
use crate::fs::{FileOffset, State};

pub fn check_boot(Survey { volume, report, work, .. }: &mut Survey) {
    let device = volume.cache.device();
    if let Some(message) = volume.truncation(volume.geometry.size) {
        report.add("truncated", Unsafe, None, message);
    }
    let fault = match volume.format.boot.source {
        Source::Backup => {
            Some(("boot-sector", Unsafe, "the boot region is damaged; repair restores its backup"))
        }
        Source::Unverified => Some((
            "boot-sector",
            Unsafe,
            "both boot regions have a wrong checksum; repair corrects it",
        )),
        Source::Main if volume.format.boot.has_backup(&**device) => None,
        Source::Main => Some((
            "boot-backup",
            Bookkeeping,
            "the backup boot region is damaged or out of date; repair rewrites it",
        )),
    };
    if let Some((kind, severity, message)) = fault {
        report.add(kind, severity, None, message);
        work.boot = true;
    }
    if volume.format.boot.sector.has(BootSector::DIRTY) {
        report.add(
            "dirty",
            Bookkeeping,
            None,
            "VolumeDirty is set: the volume was not cleanly unmounted; repair clears it",
        );
    }
}

/// Writes both boot regions. Returns false if the usable one leads to neither a bitmap nor an
/// up-case table: it is then probably left over from a volume that was overwritten.
pub fn restore_boot(volume: &mut Volume) -> Result<bool> {
    let has_tables = volume.pool.map.exists() || volume.format.upcase_chain.len() > 0;
    if volume.format.boot.source != Source::Main && !has_tables {
        return Ok(false);
    }
    let sector = &mut volume.format.boot.sector;
    (sector.signature, sector.flags) = (BootSector::SIGNATURE, 0.into());
    let backup = volume.format.boot.to_region();
    if volume.format.boot.source != Source::Main {
        volume.format.boot.sector.flags.set(BootSector::DIRTY);
        volume.cache.write_through(0, &volume.format.boot.to_region())?;
    }
    volume.cache.write_through(volume.geometry.region_size(), &backup).map(|()| true)
}

/// Counts a table's clusters as used, and checks that the FAT has their chain.
fn claim(survey: &mut Survey, chain: Chain, what: &str) -> Result<()> {
    chain.runs().for_each(|run| _ = survey.census.add_use(run));
    let first = chain.first().unwrap_or_default();
    let size = chain.len() * survey.volume.geometry.cluster_size;
    let recorded = survey.volume.table.chain(Allocation { first, size, is_contiguous: false })?;
    let is_recorded = recorded.ending == Ending::Proper && recorded.runs().eq(chain.runs());
    if !is_recorded || has_unusual_end(survey, &chain)? {
        let message =
            format!("the FAT does not hold the cluster chain of the {what}; repair writes it");
        survey.report.add("fat-header", Bookkeeping, None, message);
        survey.work.chains.push(chain);
    }
    Ok(())
}

pub fn check_upcase(survey: &mut Survey) -> Result<()> {
    let volume = &survey.volume;
    let mut header = TABLE_HEADER;
    volume.cache.read(volume.geometry.table_start, &mut header)?;
    // The first byte is the media type, which may be any.
    if header[1..] != TABLE_HEADER[1..] {
        survey.report.add(
            "fat-header",
            Bookkeeping,
            None,
            "the first two entries of the FAT are wrong; repair resets them",
        );
    }
    let chain = &volume.format.upcase_chain;
    if chain.len() > 0 && !chain.runs().any(|run| run.contains(volume.geometry.root)) {
        return claim(survey, chain.clone(), "up-case table");
    }
    let message = "the up-case table is damaged; repair writes the recommended one";
    survey.report.add("upcase-table", Unsafe, None, message);
    survey.work.upcase = true;
    Ok(())
}

/// Enters the bitmap into the census. Returns false if there is no usable bitmap.
pub fn check_bitmap(survey: &mut Survey) -> Result<bool> {
    let chain = survey.volume.pool.map.chain.clone();
    if chain.len() == 0 || chain.runs().any(|run| survey.census.any_used(run)) {
        let message = "the allocation bitmap is missing or overlaps a file; repair rebuilds it";
        survey.report.add("bitmap", Unsafe, None, message);
        survey.work.bitmap = true;
        return Ok(false);
    }
    claim(survey, chain, "allocation bitmap")?;
    let bitmap = &survey.volume.pool.map;
    for zone in bitmap.zones() {
        bitmap.runs(zone, false)?.into_iter().for_each(|run| survey.census.add_free(run));
    }
    let fault = Fault::UsedButFree;
    survey.work.unmarked = survey.census.find(fault);
    if let Some(first) = survey.work.unmarked.first() {
        let count: u64 = survey.work.unmarked.iter().map(|run| run.len).sum();
        let message = format!(
            "{count} clusters in use, from {} on, are marked as free; repair marks them \
                 as used",
            first.start
        );
        survey.report.add(fault.kind(), fault.severity(), None, message);
    }
    Ok(true)
}

/// Puts `entry` in the root directory, in the place of `old` if there is one.
fn put_in_root(volume: &mut Volume, old: Option<(Slot, Entry)>, entry: Entry) -> Result<()> {
    if let Some((slot, _)) = old {
        return volume.cache.write(
            volume.root_directory()?.position(slot),
            entry.as_bytes(),
            Phase::Link,
        );
    }
    let slot = volume.free_slots(ROOT, 1)?.start;
    volume.write_slots(&*volume.root_directory()?, slot, &[entry])
}

/// Formatters put the bitmap first. If that place is still unused, its bits are kept, since they
/// say which clusters hold lost files.
pub fn rebuild_bitmap(Survey { volume, census, .. }: &mut Survey) -> Result<()> {
    let geometry = volume.geometry;
    let len = geometry.clusters_for(geometry.bitmap_size());
    let place = census.unused(geometry.clusters).find(|run| run.len >= len).ok_or(Errno::NOSPC)?;
    let place = place.split(len).0;
    let chain: Chain = [place].into_iter().collect();
    if place.start != FIRST_CLUSTER {
        for (at, part) in chain.extents(&geometry, FileOffset::START.span(geometry.bitmap_size())) {
            volume.cache.zero_data(at, part.end - part.start)?;
        }
    }
    census.add_use(place);
    let bitmap = Bitmap::new(volume.cache.clone(), geometry, chain);
    let mut next = FIRST_CLUSTER;
    for gap in census.unused(geometry.clusters).chain([Run::new(geometry.clusters.end(), 0)]) {
        bitmap.set(Run::between(next, gap.start), true)?;
        next = gap.end();
    }
    volume.pool = Pool::new(bitmap, volume.cache.clone(), volume.options.policy, geometry.clusters);
    volume.table.link([place], Link::End)?;
    put_in_root(volume, volume.bitmap_entry()?, Entry::bitmap(place.start, geometry.bitmap_size()))
}

/// Writes the recommended table: over the old one if nothing else has taken its place.
pub fn rewrite_upcase(volume: &mut Volume, lost: &[Run]) -> Result<()> {
    let table = volume.format.upcase.to_bytes();
    let len = volume.geometry.clusters_for(table.len() as u64);
    let old = volume.root_entry(|entry| entry.kind == Type::UPCASE)?;
    // Formatters put it right after the bitmap. Linux reads it as if it were contiguous.
    let usual = volume.pool.map.chain.last().map(|last| Run::new(last + 1, len));
    let reused = usual.filter(|it| lost.iter().any(|run| run.overlap(*it) == Some(*it)));
    let reused = reused.filter(|it| it.end() <= volume.geometry.root);
    let place = match reused {
        Some(place) => place,
        None => {
            let room = volume.pool.listed()?.into_iter().find(|run| run.len >= len);
            let place = room.ok_or(Errno::NOSPC)?.split(len).0;
            volume.pool.claim(place).map(|()| place)?
        }
    };
    let chain: Chain = [place].into_iter().collect();
    for (at, part) in chain.extents(&volume.geometry, FileOffset::START.span(table.len() as u64)) {
        volume.cache.write_data(at, &table[FileOffset::START.indices_of(&part)])?;
    }
    volume.pool.record(&chain)?;
    volume.table.link(chain.runs(), Link::End)?;
    put_in_root(volume, old, UpcaseEntry::describing(&table, place.start))
}

/// The last step of a repair.
pub fn finish(volume: &mut Volume) -> Result<()> {
    volume.cache.write(volume.geometry.table_start + 1, &TABLE_HEADER[1..], Phase::Prepare)?;
    volume.health.unclean = false;
    volume.set_state(State::Clean)
}
