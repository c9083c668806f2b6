//! The free clusters of a volume, by ordinal and by length.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::tasks::layout_map::Ordinal;

pub type Span = Range<Ordinal>;

#[derive(Default)]
pub struct Gaps {
    ends: BTreeMap<Ordinal, Ordinal>,
    by_len: BTreeSet<(u64, Ordinal)>,
    total: u64,
}

pub fn len(span: &Span) -> u64 {
    span.end - span.start
}

pub fn overlap(a: &Span, b: &Span) -> Option<Span> {
    Some(a.start.max(b.start)..a.end.min(b.end)).filter(|span| !span.is_empty())
}

impl Gaps {
    /// `spans` are in order.
    pub fn new(spans: impl Iterator<Item = Span>) -> Self {
        let mut gaps = Self::default();
        let mut last = 0..0;
        for span in spans {
            if span.start == last.end {
                last.end = span.end;
            } else {
                gaps.add(std::mem::replace(&mut last, span));
            }
        }
        gaps.add(last);
        gaps
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    fn add(&mut self, span: Span) {
        if !span.is_empty() {
            self.ends.insert(span.start, span.end);
            self.by_len.insert((len(&span), span.start));
            self.total += len(&span);
        }
    }

    /// The whole gaps that reach into `span`, from the last to the first.
    fn touching(&self, span: Span) -> impl Iterator<Item = Span> {
        let before_end = self.ends.range(..span.end).rev().map(|(start, end)| *start..*end);
        before_end.take_while(move |gap| gap.end > span.start)
    }

    /// The free parts of `span`, in order.
    pub fn within(&self, span: &Span) -> Vec<Span> {
        let mut parts: Vec<Span> =
            self.touching(span.clone()).filter_map(|gap| overlap(&gap, span)).collect();
        parts.reverse();
        parts
    }

    pub fn remove(&mut self, span: &Span) {
        for gap in self.touching(span.clone()).collect::<Vec<_>>() {
            self.ends.remove(&gap.start);
            self.total -= len(&gap);
            self.by_len.remove(&(len(&gap), gap.start));
            self.add(gap.start..span.start);
            self.add(span.end..gap.end);
        }
    }

    /// The gaps of at least `least` clusters, the shortest first.
    pub fn fitting(&self, least: u64) -> impl Iterator<Item = Span> {
        self.by_len.range((least, 0)..).map(|(len, start)| *start..start + len)
    }

    /// Takes up to `most` clusters from the far end of the volume.
    pub fn take_last(&mut self, most: u64) -> Option<Span> {
        let (&start, &end) = self.ends.last_key_value()?;
        let taken = start.max(end.saturating_sub(most))..end;
        self.remove(&taken);
        Some(taken)
    }
}
