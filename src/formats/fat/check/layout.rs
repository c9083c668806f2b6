//! Whether the boot sector can be believed about where the FATs and the clusters lie.
//!
//! If one of its sizes is wrong, all that follows is read in the wrong place, and a repair would
//! write over what a corrected boot sector could still give back.

use super::survey::Survey;
use crate::formats::fat::disk::width::Width;
use crate::fs::Severity;

/// Why the volume may have been surveyed in the wrong places.
pub fn doubt(survey: &Survey) -> Option<&'static str> {
    let Survey { volume, report, header, work, .. } = survey;
    let (geometry, copies) = (&volume.geometry, &volume.table.copies);
    let is_missing = |copy: &u8| {
        let mut head = [0; 2];
        let read = volume.cache.read_data(geometry.copy_start(*copy), &mut head);
        read.is_ok() && Width::Fat12.get(&head, 0) < 0xff0
    };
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
