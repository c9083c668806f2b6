//! Whether the boot sector gives the right places for the FATs and the clusters.
//!
//! If one of its sizes is wrong, all that follows is read in the wrong place, and a repair would
//! overwrite files that could still be read with a corrected boot sector.

use super::survey::Survey;
use crate::formats::fat::table::is_overwritten;
use crate::fs::Severity;

/// The reason to suspect that the survey read the wrong places, if there is one.
pub fn doubt(survey: &Survey) -> Option<&'static str> {
    let Survey { volume, report, header, work, .. } = survey;
    let geometry = &volume.geometry;
    let copies = &volume.table.copies;
    let is_missing = |copy: &u8| is_overwritten(&volume.cache, geometry, *copy);
    let is_damaged = report.worst == Some(Severity::Unsafe) || !header.stale_copies.is_empty();
    let files_fit = !is_damaged && report.files > 0 && work.lost.is_empty();
    if geometry.outgrows_table() && is_damaged {
        Some("the boot sector's sizes contradict each other")
    } else if !files_fit && copies.iter().all(is_missing) {
        Some("no FAT starts where the boot sector says")
    } else if copies.iter().filter(|copy| **copy >= 2).any(is_missing) {
        Some("the boot sector counts more FATs than there are")
    } else {
        None
    }
}
