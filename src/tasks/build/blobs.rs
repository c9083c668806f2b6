//! Files that lie on the disk outside every partition, where a boot ROM looks for them.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use super::layout::Layout;
use super::sources::open;
use super::text::Line;
use crate::device::{ByteOffset, Device, Window};
use crate::error::{Error, Result};
use crate::files::{Job, copy};
use crate::layers::partition::Scheme;
use crate::text::human_size;

pub struct Blob {
    file: File,
    pub range: Range<ByteOffset>,
    /// The line of its `start`.
    pub line: Line,
}

/// The blobs of a layout, in the order of the disk.
pub struct Blobs(pub Vec<Blob>);

impl Blob {
    /// The error for a blob that shares bytes with `other`.
    pub fn clash(&self, other: &str) -> Error {
        let [start, end] = [self.range.start, self.range.end].map(human_size);
        self.line
            .error(format!("the blob, from {start} to {end}, overlaps {other}: move one of them"))
    }
}

impl Blobs {
    pub fn open(layout: &Layout) -> Result<Self> {
        // A GPT's entries can move, but its header cannot.
        let header_end = layout.sector_size * if layout.scheme == Scheme::Gpt { 2 } else { 1 };
        let mut blobs = Self(Vec::new());
        for given in &layout.blobs {
            let (file, len) = open(&given.raw)?;
            let start = given.start.value;
            let blob = Blob { file, range: start..start + len, line: given.start.line };
            if len == 0 {
                return Err(given.raw.line.error("the file is empty: name another"));
            } else if start < header_end {
                return Err(blob.line.error(format!(
                    "the blob overlaps the table, which takes the first {header_end} bytes: start it \
                     there or later, or use `boot-code`"
                )));
            } else if blob.range.end > Scheme::Gpt.reach(layout.sector_size) / 2 {
                return Err(blob.line.error("no file can reach that far: start it earlier"));
            } else if let Some(other) = blobs.first_in(&blob.range) {
                return Err(blob.clash(&format!("that of line {}", other.line.0)));
            }
            blobs.0.push(blob);
        }
        blobs.0.sort_by_key(|blob| blob.range.start);
        Ok(blobs)
    }

    pub fn first_in(&self, range: &Range<ByteOffset>) -> Option<&Blob> {
        self.0.iter().find(|blob| blob.range.start < range.end && range.start < blob.range.end)
    }

    /// The bytes of the table at the start of the disk that come last. For a GPT these are its
    /// entries, which make way for the blobs.
    pub fn table_place(&self, layout: &Layout) -> Range<ByteOffset> {
        let Layout { scheme, sector_size, .. } = *layout;
        let usual_end = scheme.margins(sector_size).0;
        let mut place = if scheme == Scheme::Gpt { 2 * sector_size } else { 0 }..usual_end;
        while let Some(blob) = self.first_in(&place) {
            let start = blob.range.end.next_multiple_of(sector_size);
            place = start..start + (place.end - place.start);
        }
        place
    }

    pub fn write(&self, disk: &Arc<dyn Device>, job: &Job<'_>) -> Result<()> {
        self.0.iter().try_for_each(|Blob { file, range, .. }| {
            let len = range.end - range.start;
            copy::to_blank_device(file, len, &Window::new(disk.clone(), range.start, len), job)
        })
    }
}
