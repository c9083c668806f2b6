//! What a check found, and how it shows progress.

use crate::text::printable;

/// Findings beyond this many are counted but not kept, which bounds memory.
const MAX_FINDINGS: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// A stale counter, flag, label or backup copy: every file and free cluster is as it seems.
    Bookkeeping,
    /// Such as leaked space: writing makes nothing worse.
    Harmless,
    /// Writing could lose data.
    Unsafe,
}

#[derive(Clone, Debug)]
pub struct Finding {
    /// A fixed word for scripts, such as `cross-linked`.
    pub kind: &'static str,
    pub severity: Severity,
    /// The file concerned, already escaped.
    pub path: Option<String>,
    /// What is wrong, and what repair does about it.
    pub message: String,
}

impl std::fmt::Display for Finding {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.path {
            Some(path) => write!(f, "{path}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Report {
    pub findings: Vec<Finding>,
    /// How many more there were.
    pub omitted: u64,
    /// The worst of all, kept or not.
    pub worst: Option<Severity>,
    /// A repair ran, and a check after it found nothing.
    pub mended: bool,
    pub files: u64,
    pub used_clusters: u64,
    pub clusters: u64,
}

impl Report {
    pub fn add(
        &mut self,
        kind: &'static str,
        severity: Severity,
        path: Option<&[u8]>,
        message: impl Into<String>,
    ) {
        self.worst = self.worst.max(Some(severity));
        if self.is_full() {
            self.omitted += 1;
        } else {
            self.findings.push(Finding {
                kind,
                severity,
                path: path.map(printable),
                message: message.into(),
            });
        }
    }

    /// Whether further findings are only counted, so that working out their paths is wasted.
    pub fn is_full(&self) -> bool {
        self.findings.len() >= MAX_FINDINGS
    }

    /// The first finding that is at least so severe, in words.
    pub fn first(&self, severity: Severity) -> Option<String> {
        (self.worst >= Some(severity)).then(|| {
            let first = self.findings.iter().find(|found| found.severity >= severity);
            first.map_or("in many places".into(), Finding::to_string)
        })
    }

    pub fn is_clean(&self) -> bool {
        self.worst.is_none()
    }
}

pub trait Progress: Sync {
    /// Starts a step of `total` units of work.
    fn begin(&self, step: &str, total: u64);

    fn advance(&self, done: u64);
}

pub struct Silent;

impl Progress for Silent {
    fn begin(&self, _step: &str, _total: u64) {}

    fn advance(&self, _done: u64) {}
}
