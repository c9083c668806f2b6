//! The one judge of whether a deleted file's data is still there.

use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::cache::Cache;
use crate::device::{ByteOffset, SECTOR, is_zero};
use crate::error::Result;
use crate::files::Job;
use crate::fs::{DeletedFile, OldContent, Remains};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prospects {
    /// Nothing on the volume speaks against the file.
    Whole,
    Guess(&'static str),
    /// Some of its clusters are in use again.
    PartlyOverwritten,
    /// Nothing is left to copy.
    Gone(&'static str),
}

impl Prospects {
    pub fn word(self) -> &'static str {
        match self {
            Self::Whole => "whole",
            Self::Guess(_) => "guess",
            Self::PartlyOverwritten | Self::Gone(_) => "overwritten",
        }
    }

    pub fn reason(self) -> Option<&'static str> {
        match self {
            Self::Whole => None,
            Self::PartlyOverwritten => Some("some of its clusters are in use again"),
            Self::Guess(why) | Self::Gone(why) => Some(why),
        }
    }

    pub fn has_data(self) -> bool {
        !matches!(self, Self::Gone(_))
    }

    /// The position in the order from the best to the worst.
    pub fn rank(self) -> u8 {
        match self {
            Self::Whole => 0,
            Self::Guess(_) => 1,
            Self::PartlyOverwritten => 2,
            Self::Gone(_) => 3,
        }
    }
}

/// Whether two finds are the same file, as after a rename.
pub fn is_same_file(a: &DeletedFile<'_>, b: &DeletedFile<'_>) -> bool {
    let is_inline = |file: &DeletedFile<'_>| matches!(file.content, OldContent::Inline(_));
    a.size == b.size
        && a.modified == b.modified
        && a.extents == b.extents
        && !is_inline(a)
        && !is_inline(b)
}

/// The prospects of each file of `remains`.
pub fn judge(remains: &Remains<'_>, cache: &Cache, job: &Job<'_>) -> Result<Vec<Prospects>> {
    let is_contested = find_contested(remains);
    // The sums of the free ranges' lengths, so that a long extent costs no more than a short one.
    let mut free_before = vec![0];
    for range in &remains.free {
        free_before.push(free_before[free_before.len() - 1] + (range.end - range.start));
    }
    let free_up_to = |at: ByteOffset| {
        let index = remains.free.partition_point(|range| range.end <= at);
        free_before[index] + remains.free.get(index).map_or(0, |it| at.saturating_sub(it.start))
    };
    let judge_one = |(file, is_contested): (&DeletedFile<'_>, bool)| {
        job.proceed()?;
        let free =
            file.extents.iter().map(|it| (free_up_to(it.at + it.len) - free_up_to(it.at), it.len));
        Ok(match file.content {
            OldContent::Lost(why) => Prospects::Gone(why),
            _ if free.clone().any(|(free, len)| free < len) => {
                match free.clone().any(|(free, _)| free > 0) {
                    true => Prospects::PartlyOverwritten,
                    false => Prospects::Gone("all of its clusters are in use again"),
                }
            }
            _ => file
                .doubt
                .or(is_contested
                    .then_some("another deleted file or directory had some of the same clusters"))
                .or_else(|| doubt_from_content(file, remains.pads_with_zeros, cache))
                .map_or(Prospects::Whole, Prospects::Guess),
        })
    };
    remains.files.iter().zip(is_contested).map(judge_one).collect()
}

/// For each file, whether another file or a directory claims any of its clusters. Times can be set
/// freely, so they cannot say which of the two came later.
fn find_contested(remains: &Remains<'_>) -> Vec<bool> {
    let files = &remains.files;
    let mut first_finds = FxHashMap::default();
    let mut original = Vec::new();
    let mut claims: Vec<(Range<ByteOffset>, usize)> = Vec::new();
    for (index, file) in files.iter().enumerate() {
        let first = *first_finds
            .entry((file.size, file.modified.map(|it| (it.secs, it.nanos)), &file.extents))
            .or_insert(index);
        original.push(first);
        if first == index {
            claims.extend(file.extents.iter().map(|it| (it.at..it.at + it.len, index)));
        }
    }
    claims.extend(remains.directory_space.iter().map(|range| (range.clone(), files.len())));
    claims.sort_unstable_by_key(|(range, _)| range.start);
    let mut is_contested = vec![false; files.len() + 1];
    let mut furthest: Option<(ByteOffset, usize)> = None;
    for (range, owner) in claims {
        if let Some((_, other)) = furthest.filter(|(end, _)| *end > range.start) {
            is_contested[owner] = true;
            is_contested[other] = true;
        }
        furthest = furthest.max(Some((range.end, owner)));
    }
    original.into_iter().map(|first| is_contested[first]).collect()
}

/// Looks at both ends of the data, for signs of a discard or of a file that left no other trace.
fn doubt_from_content(
    file: &DeletedFile<'_>,
    pads_with_zeros: bool,
    cache: &Cache,
) -> Option<&'static str> {
    let first = file.extents.first()?;
    let last = file.extents.last()?;
    let used = (last.len - 1) as usize % SECTOR + 1;
    let mut ends = [[0; SECTOR]; 2];
    for (sector, at) in ends.iter_mut().zip([first.at, last.at + last.len - used as u64]) {
        if cache.read_data(at, sector).is_err() {
            return Some("its clusters cannot be read");
        }
    }
    if is_zero(ends.as_flattened()) {
        Some("it starts and ends with zeros, so its clusters may have been discarded")
    } else if pads_with_zeros && !is_zero(&ends[1][used..]) {
        Some("other data follows its last byte, so its clusters may have been reused")
    } else {
        None
    }
}
