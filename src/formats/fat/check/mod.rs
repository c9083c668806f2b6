//! Checking and repairing a volume.
//!
//! A survey is one read-only pass over the volume. It yields findings, and a list of the repairs
//! for them. A repair does the most basic kind of work on that list and surveys again, until
//! nothing is found. So no step relies on data that an earlier step has changed.

mod files;
mod header;
mod layout;
mod lost;
mod paths;
mod repair;
mod slots;
mod survey;
mod tree;

use std::sync::Arc;

use self::header::Header;
use self::survey::Survey;
use super::disk::boot::Boot;
use super::volume::Volume;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::census::Fault;
use crate::formats::fat_shared::lost::find as find_lost;
use crate::fs::{Options, Progress, Report, Severity};

/// Each kind of work takes one round. A recovered directory may need every kind again.
const MAX_ROUNDS: usize = 64;
/// How many copies of the FAT are tried in search of the best.
const MAX_COPIES_TRIED: usize = 4;

/// Checks the volume, and repairs it if `options.writable`.
pub fn check(
    device: Arc<dyn Device>,
    options: &Options,
    progress: &dyn Progress,
) -> Result<Report> {
    let mut survey = examine(&device, options, progress)?;
    let report = survey.report.clone();
    if !options.writable || report.is_clean() {
        return Ok(report);
    }
    if let Some(obstacle) = survey.volume.format.boot.write_obstacle().or(layout::doubt(&survey)) {
        return Err(Error::Unsupported(format!("a repair could do harm, because {obstacle}")));
    }
    for _ in 0..MAX_ROUNDS {
        if !repair::next_step(survey)? {
            break;
        }
        survey = examine(&device, options, progress)?;
        if survey.report.is_clean() {
            survey.header.write_free_count(&survey.volume)?;
            let Report { files, used_clusters, .. } = survey.report;
            return Ok(Report { mended: true, files, used_clusters, ..report });
        }
    }
    Ok(report)
}

/// Surveys the volume. If boot sectors or FATs differ, it chooses the one that leaves most files
/// whole.
fn examine(device: &Arc<dyn Device>, options: &Options, progress: &dyn Progress) -> Result<Survey> {
    let survey_as = |boot: &Boot, copy| {
        survey(Volume::open_as(boot.clone(), copy, device.clone(), options)?, progress)
    };
    let better = |old: Survey, new: Survey| if new.score() > old.score() { new } else { old };
    let boot = Boot::read(&**device)?;
    let mut best = survey_as(&boot, None)?;
    if let Some(conflicting_backup) = boot.conflicting_backup(&**device) {
        best = better(best, survey_as(&conflicting_backup, None)?);
    }
    if best.report.worst == Some(Severity::Unsafe) {
        let boot = best.volume.format.boot.clone();
        for copy in best.header.stale_copies.clone().into_iter().take(MAX_COPIES_TRIED) {
            best = better(best, survey_as(&boot, Some(copy))?);
        }
    }
    Ok(best)
}

fn survey(volume: Volume, progress: &dyn Progress) -> Result<Survey> {
    let geometry = volume.geometry;
    let mut survey = Survey::new(volume);
    if let Some(message) = survey.volume.truncation(geometry.size) {
        survey.report.add("truncated", Severity::Unsafe, None, message);
        return Ok(survey);
    }
    let free = survey.volume.pool.listed()?;
    free.iter().for_each(|run| survey.census.add_free(*run));
    let free = free.iter().map(|run| run.len).sum();

    progress.begin("checking files", geometry.clusters.len - free);
    let found = tree::walk(&mut survey, progress)?;
    files::check(&mut survey, &found, progress)?;
    survey.work.lost = find_lost(&survey.volume.table, &survey.census, &mut survey.report)?;
    for run in survey.census.find(Fault::FreeTwice) {
        let message = format!("{} clusters from {} are listed as free twice", run.len, run.start);
        survey.report.add(Fault::FreeTwice.kind(), Fault::FreeTwice.severity(), None, message);
    }
    survey.report.used_clusters = survey.census.used_count();
    survey.header = Header::check(&survey.volume, free, &mut survey.report, progress)?;
    Ok(survey)
}
