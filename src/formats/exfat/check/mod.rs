//! Checking and repairing a volume.
//!
//! A survey only reads. It yields findings, and the work that would mend them. A repair does the
//! most basic kind of work that is outstanding and surveys afresh, until nothing is found, so no
//! step acts on what an earlier one has changed.

mod lost;
mod mend;
mod owners;
mod sets;
mod survey;
mod tables;

use std::sync::Arc;

use self::survey::Survey;
use super::volume::Volume;
use crate::device::Device;
use crate::error::{Errno, Error, Result};
use crate::fs::{Options, Progress, Report};

/// Each kind of work takes a round, and lost directories that come back start them over.
const MAX_ROUNDS: usize = 64;

/// Checks the volume, and repairs it if `options.writable`.
pub fn check(
    device: Arc<dyn Device>,
    options: &Options,
    progress: &dyn Progress,
) -> Result<Report> {
    // On disk, dots at the end of a name count like any other character.
    let mut options = options.clone();
    options.fallbacks.keep_last_dots = true;
    let examine = || match Volume::open(device.clone(), &options)? {
        volume if volume.boot.sector.tables == 1 => Survey::run(volume, progress),
        _ => Err(Error::Unsupported("there is no check for TexFAT, which has two FATs".into())),
    };
    let mut survey = examine()?;
    let report = survey.report.clone();
    let rounds = if options.writable && !report.is_clean() { MAX_ROUNDS } else { 0 };
    for _ in 0..rounds {
        match mend::next_step(survey) {
            Ok(true) => survey = examine()?,
            Err(error) if !error.is(Errno::NOSPC) => return Err(error),
            _ => break,
        }
        if survey.report.is_clean() {
            let Report { files, used_clusters, .. } = survey.report;
            return Ok(Report { mended: true, files, used_clusters, ..report });
        }
    }
    Ok(report)
}
