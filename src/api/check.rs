//! Checking and repairing a volume.

use std::io;
use std::path::Path;

use super::OpenOptions;
use crate::fs::{Report, Severity, Silent};
use crate::image;
use crate::tasks::check::check;

/// The result of [`OpenOptions::check`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CheckReport {
    /// What was wrong. A clean volume has none.
    pub findings: Vec<Finding>,
    /// How many more findings there were. The first 10,000 are kept.
    pub omitted: u64,
    /// Whether a repair ran, and a check after it found nothing.
    pub is_repaired: bool,
}

/// One fault that a check found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// A fixed word, such as `cross-linked`, as in the JSON of `platterfs fsck`.
    pub kind: &'static str,
    /// Whether writing to the volume with this fault could lose data.
    pub is_unsafe: bool,
    /// The file concerned, with control characters escaped.
    pub path: Option<String>,
    /// What is wrong, and what a repair does about it.
    pub message: String,
}

impl CheckReport {
    /// Whether the check found nothing.
    pub fn is_clean(&self) -> bool {
        self.findings.is_empty()
    }

    fn of(report: Report) -> Self {
        let findings = report.findings.into_iter().map(|found| Finding {
            kind: found.kind,
            is_unsafe: found.severity == Severity::Unsafe,
            path: found.path,
            message: found.message,
        });
        Self { findings: findings.collect(), omitted: report.omitted, is_repaired: report.mended }
    }
}

impl OpenOptions {
    /// Checks the volume as `platterfs fsck` does. With [`OpenOptions::write`], also repairs it.
    pub fn check(&self, image: impl AsRef<Path>) -> io::Result<CheckReport> {
        let volume = image::lock(image.as_ref(), &self.settings()?, self.access())?;
        let warn = |notice: &str| log::warn!("{notice}");
        volume.image.named_notices().iter().for_each(|notice| warn(notice));

        let report = check(&volume, &self.options(), &Silent, &warn);
        Ok(CheckReport::of(report.map_err(|error| error.about(volume.image.name()))?))
    }
}
