//! Checking and repairing a volume.
//!
//! A survey only reads. It yields findings, and the work that would mend them. A repair does the
//! most basic kind of work that is outstanding and surveys afresh, until nothing is found, so no
//! step acts on what an earlier one has changed.

mod files;
mod header;
mod layout;
mod lost;
mod mend;
mod paths;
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
use crate::fs::{Options, Progress, Report, Severity};
use crate::text::human_size;

/// Each kind of work takes a round, and directories that come back from the lost start them over.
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
    if let Some(obstacle) = survey.volume.boot.write_obstacle().or(layout::doubt(&survey)) {
        return Err(Error::Unsupported(format!("a repair could do harm, because {obstacle}")));
    }
    for _ in 0..MAX_ROUNDS {
        if !mend::next_step(survey)? {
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

/// Surveys the volume. Where boot sectors or FATs disagree, believes whichever leaves most files whole.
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
        let boot = best.volume.boot.clone();
        for copy in best.header.stale_copies.clone().into_iter().take(MAX_COPIES_TRIED) {
            best = better(best, survey_as(&boot, Some(copy))?);
        }
    }
    Ok(best)
}

fn survey(volume: Volume, progress: &dyn Progress) -> Result<Survey> {
    let (geometry, present) = (volume.geometry, volume.cache.device().size());
    let mut survey = Survey::new(volume);
    if present < geometry.end() {
        let message = format!(
            "the image holds only {} of the volume's {} bytes; copy it again, or extend it with \
                 `truncate` and repair it to keep what is there",
            human_size(present),
            geometry.size
        );
        survey.report.add("truncated", Severity::Unsafe, None, message);
        return Ok(survey);
    }
    let free = survey.volume.pool.listed()?;
    free.iter().for_each(|run| survey.census.add_free(*run));
    let free = free.iter().map(|run| run.len).sum();

    progress.begin("checking files", geometry.clusters.len - free);
    let found = tree::walk(&mut survey, progress)?;
    files::check(&mut survey, &found, progress)?;
    lost::find(&mut survey)?;
    for run in survey.census.find(Fault::FreeTwice) {
        let message = format!("{} clusters from {} are listed as free twice", run.len, run.start);
        survey.report.add(Fault::FreeTwice.kind(), Fault::FreeTwice.severity(), None, message);
    }
    survey.report.used_clusters = survey.census.used_count();
    survey.header = Header::check(&survey.volume, free, &mut survey.report, progress)?;
    Ok(survey)
}
