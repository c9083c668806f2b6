//! Checking and repairing a volume.
//!
//! A survey is one read-only pass over the volume. It yields findings, and a list of the repairs
//! for them. A repair does the most basic kind of work on that list and surveys again, until
//! nothing is found. So no step relies on data that an earlier step has changed.

mod lost;
mod owners;
mod repair;
mod sets;
mod survey;
mod tables;

use std::sync::Arc;

use self::survey::Survey;
use super::volume::Volume;
use crate::device::Device;
use crate::error::{Errno, Error, Result};
use crate::fs::{Options, Progress, Report};

/// Each kind of work takes one round. A recovered directory may need every kind again.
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
        volume if volume.format.boot.sector.tables == 1 => Survey::run(volume, progress),
        _ => Err(Error::Unsupported(
            "a TexFAT volume, with two FATs, cannot be checked: use chkdsk".into(),
        )),
    };
    let mut survey = examine()?;
    let report = survey.report.clone();
    let rounds = if options.writable && !report.is_clean() { MAX_ROUNDS } else { 0 };
    for _ in 0..rounds {
        match repair::next_step(survey) {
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
