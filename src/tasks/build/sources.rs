//! Opens and lists the files that a layout names.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::content::{Content, Swap, Volume};
use super::layout::Part;
use super::text::Given;
use crate::error::{Error, Result};
use crate::files::Job;
use crate::files::copy::Source;
use crate::fs::Clock;
use crate::layers::partition::new::BOOT_CODE;
use crate::text::printable_path;

/// The content of a partition.
pub enum Input<'a> {
    Empty,
    Raw(File, u64),
    Swap(&'a Swap),
    /// Each source lies over those before it.
    Volume(&'a Volume, Vec<Source>),
}

pub fn open(path: &Given<PathBuf>) -> Result<(File, u64)> {
    let attempt = || {
        // Opening a FIFO would wait for ever.
        if !path.value.metadata()?.is_file() {
            return Err(std::io::Error::other("it is not a regular file"));
        }
        let mut file = File::open(&path.value)?;
        let len = file.seek(SeekFrom::End(0))?;
        file.rewind().map(|()| (file, len))
    };
    attempt().map_err(|error| {
        path.line.blame(Error::io(format!("cannot read {}", printable_path(&path.value)), error))
    })
}

/// Reads the boot code. Of a whole boot sector, only the part before the disk's id is used.
pub fn boot_code(path: &Given<PathBuf>) -> Result<Vec<u8>> {
    const SECTOR: usize = 512;
    let (file, len) = open(path)?;
    let mut code = Vec::new();
    file.take(SECTOR as u64)
        .read_to_end(&mut code)
        .map_err(|error| path.line.blame(Error::io("cannot read it", error)))?;
    let rest = code.split_off(code.len().min(BOOT_CODE));
    match len as usize {
        ..=SECTOR if rest.iter().all(|byte| *byte == 0) => Ok(code),
        SECTOR if rest.ends_with(&[0x55, 0xaa]) => Ok(code),
        _ => Err(path.line.error(format!(
            "{} has {len} bytes, and boot code may have {BOOT_CODE} or be one boot sector: put a larger loader in a partition with `raw`",
            printable_path(&path.value)
        ))),
    }
}

impl<'a> Input<'a> {
    /// `old` is the file that `image` will replace.
    pub fn read(
        part: &'a Part,
        clock: Clock,
        image: &Path,
        old: Option<&File>,
        job: &Job<'_>,
    ) -> Result<Self> {
        let volume = match &part.content {
            Content::Empty => return Ok(Self::Empty),
            Content::Raw(path) => return open(path).map(|(file, len)| Self::Raw(file, len)),
            Content::Swap(swap) => return Ok(Self::Swap(swap)),
            Content::Volume(volume) => volume,
        };
        let owner_line = volume.line_of("owner").unwrap_or(part.line);
        volume.spec.check_owner().map_err(|error| owner_line.blame(error))?;
        let is_excluded = |path: &[u8], is_directory: bool| {
            volume.exclude.iter().any(|it| it.value.matches(path, is_directory))
        };
        let mut sources: Vec<Source> = Vec::new();
        for from in &volume.from {
            let scanned =
                volume.spec.scan_without(&from.value, &is_excluded, clock, image, old, job);
            let mut source = scanned.map_err(|error| from.line.blame(error))?;
            source.lay_over(&mut sources);
            sources.push(source);
        }
        for Given { value: exclusion, line } in &volume.exclude {
            if !exclusion.has_matched() {
                let pattern = exclusion.text().escape_debug();
                job.notice(&format!("line {} of the layout: `{pattern}` matches no file", line.0));
            }
        }
        Ok(Self::Volume(volume, sources))
    }
}
