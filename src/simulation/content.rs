//! The bytes of a model file. They are a function of a tag and an offset, so copies are cheap.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::LazyLock;

use crate::fs::FileOffset;

/// Tells the bytes of one write from those of every other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(pub u32);

/// Neither zero nor poison. The length is a prime, so that no shift by whole clusters matches.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut rng = fastrand::Rng::with_seed(0);
    (0..262_147).map(|_| rng.u8(1..0x80)).collect()
});

impl Tag {
    fn fill(self, offset: FileOffset, mut buf: &mut [u8]) {
        let mut from =
            (offset + u64::from(self.0) * 7919).within_block(NOISE.len() as u64) as usize;
        while !buf.is_empty() {
            let (now, rest) = buf.split_at_mut(buf.len().min(NOISE.len() - from));
            now.copy_from_slice(&NOISE[from..][..now.len()]);
            (buf, from) = (rest, 0);
        }
    }

    pub fn bytes(self, range: Range<FileOffset>) -> Vec<u8> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.fill(range.start, &mut bytes);
        bytes
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Content {
    pub size: u64,
    /// From where to where each tag reaches. The rest is zeros.
    spans: BTreeMap<FileOffset, (FileOffset, Tag)>,
}

impl Content {
    pub fn end(&self) -> FileOffset {
        FileOffset(self.size)
    }

    fn touching(&self, range: Range<FileOffset>) -> impl Iterator<Item = (Range<FileOffset>, Tag)> {
        let before_end = self.spans.range(..range.end).rev();
        before_end
            .map(|(start, (end, tag))| (*start..*end, *tag))
            .take_while(move |(span, _)| span.end > range.start)
    }

    pub fn written(&self) -> impl Iterator<Item = Range<FileOffset>> {
        self.spans.iter().map(|(start, (end, _))| *start..*end)
    }

    pub fn zero(&mut self, range: Range<FileOffset>) {
        for (span, tag) in self.touching(range.clone()).collect::<Vec<_>>() {
            self.spans.remove(&span.start);
            if span.start < range.start {
                self.spans.insert(span.start, (range.start, tag));
            }
            if span.end > range.end {
                self.spans.insert(range.end, (span.end, tag));
            }
        }
    }

    pub fn write(&mut self, range: Range<FileOffset>, tag: Tag) {
        if !range.is_empty() {
            self.zero(range.clone());
            self.spans.insert(range.start, (range.end, tag));
            self.size = self.size.max(range.end.0);
        }
    }

    pub fn resize(&mut self, size: u64) {
        self.zero(FileOffset(size)..FileOffset(u64::MAX));
        self.size = size;
    }

    /// Past the end there are zeros.
    pub fn read(&self, range: Range<FileOffset>) -> Vec<u8> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        for (span, tag) in self.touching(range.clone()) {
            let (start, end) = (span.start.max(range.start), span.end.min(range.end));
            tag.fill(start, &mut bytes[(start - range.start) as usize..][..(end - start) as usize]);
        }
        bytes
    }
}
