//! Finds out who is using an image, from /proc.
//!
//! The kernel reports no process for a lock on an open file description, but each descriptor's
//! `fdinfo` lists its locks. That stays right when a daemon forks.

use std::fs::{self, Metadata};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::supervisor::{self, Answer, Request};
use crate::device::ByteOffset;
use crate::text::printable;

pub fn entries(dir: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

pub fn overlaps(a: &Range<ByteOffset>, b: &Range<ByteOffset>) -> bool {
    a.start < b.end && b.start < a.end
}

/// The process that has a lock within `range` of the image, if we may look at it.
pub fn locker(image: &Metadata, range: &Range<ByteOffset>) -> Option<String> {
    supervisor::call(FindLocker { inode: image.ino(), range: range.clone() }).ok()?
}

#[derive(Serialize, Deserialize)]
pub(super) struct FindLocker {
    inode: u64,
    range: Range<ByteOffset>,
}

impl Request for FindLocker {
    type Reply = Option<String>;

    fn is_granted(&self) -> bool {
        true
    }

    fn perform(self) -> Answer<Option<String>> {
        Ok((find_locker(self.inode, &self.range), None))
    }
}

fn find_locker(inode: u64, range: &Range<ByteOffset>) -> Option<String> {
    let inode = format!(":{inode} ");
    let locks_range = |line: &str| {
        let (first, last) = line.strip_prefix("lock:")?.split_once(&inode)?.1.split_once(' ')?;
        let end = last.parse().map_or(u64::MAX, |last: u64| last.saturating_add(1));
        Some(!line.contains("LEASE") && overlaps(&(first.parse().ok()?..end), range))
    };
    entries("/proc").find_map(|process| {
        let pid: u32 = process.file_name()?.to_str()?.parse().ok()?;
        entries(process.join("fdinfo"))
            .filter_map(|info| fs::read_to_string(info).ok())
            .find(|info| info.lines().any(|line| locks_range(line) == Some(true)))?;
        let command = fs::read(process.join("cmdline")).ok()?;
        let words: Vec<String> = command.split(|byte| *byte == 0).map(printable).collect();
        Some(format!("process {pid} ({})", words.join(" ").trim_end()))
    })
}

/// Whether a process that we may look at has a lock on the image at `path`.
pub fn is_locked(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|image| locker(&image, &(0..u64::MAX)).is_some())
}
