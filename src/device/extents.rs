//! A device that is pieced together from ranges of others, as a logical volume is.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::Arc;

use super::{ByteOffset, Device, check_bounds, total_len};

/// A range of one member, as long as its segment needs.
#[derive(Clone, Copy, Debug)]
pub struct Stripe {
    /// An index into the device's members.
    pub member: usize,
    pub start: ByteOffset,
}

/// A run of the device's bytes.
#[derive(Clone, Debug)]
pub struct Segment {
    pub len: u64,
    /// The stripes take turns to store `chunk` bytes. A segment with none reads as zeros.
    pub stripes: Vec<Stripe>,
    /// Only used if there are several stripes. Then `len` is a multiple of all their chunks.
    pub chunk: u64,
}

impl Segment {
    /// The range that each stripe takes of its member.
    pub fn stored(&self) -> impl Iterator<Item = (usize, Range<ByteOffset>)> {
        let len = self.len / self.stripes.len().max(1) as u64;
        self.stripes.iter().map(move |it| (it.member, it.start..it.start.saturating_add(len)))
    }

    /// The place of the byte at `offset`, and how many bytes are stored in a row from there.
    fn locate(&self, offset: u64) -> (Option<Stripe>, u64) {
        let count = self.stripes.len() as u64;
        let (index, within, len) = match count {
            0 => return (None, self.len - offset),
            1 => (0, offset, self.len - offset),
            _ => {
                let chunk = offset / self.chunk;
                let in_chunk = offset % self.chunk;
                (chunk % count, chunk / count * self.chunk + in_chunk, self.chunk - in_chunk)
            }
        };
        let Stripe { member, start } = self.stripes[index as usize];
        (Some(Stripe { member, start: start.saturating_add(within) }), len)
    }
}

pub struct ExtentMap {
    members: Vec<Arc<dyn Device>>,
    /// The indexes of the members that a segment uses.
    used: Vec<usize>,
    /// Each segment, and where it starts. None is empty.
    segments: Vec<(ByteOffset, Segment)>,
    size: u64,
}

/// A member and an offset in it. `None` stands for zeros.
type Target<'a> = Option<(&'a dyn Device, ByteOffset)>;

impl ExtentMap {
    /// The segments follow each other from byte 0. The caller has checked that their sum fits.
    pub fn new(members: &[Arc<dyn Device>], list: Vec<Segment>) -> Self {
        let mut used: Vec<_> = list.iter().flat_map(Segment::stored).map(|it| it.0).collect();
        used.sort_unstable();
        used.dedup();
        let mut segments = Vec::new();
        let mut size = 0;
        for segment in list.into_iter().filter(|segment| segment.len > 0) {
            let start = size;
            size += segment.len;
            segments.push((start, segment));
        }
        Self { members: members.to_vec(), used, segments, size }
    }

    fn used(&self) -> impl Iterator<Item = &Arc<dyn Device>> {
        self.used.iter().map(|index| &self.members[*index])
    }

    fn segments_from(&self, at: ByteOffset) -> &[(ByteOffset, Segment)] {
        &self.segments[self.segments.partition_point(|(start, it)| start + it.len <= at)..]
    }

    /// Calls `visit` for each piece of a range that is stored in a row, with its part of the range.
    fn split(
        &self,
        at: ByteOffset,
        len: u64,
        mut visit: impl FnMut(Target<'_>, Range<u64>) -> io::Result<()>,
    ) -> io::Result<()> {
        check_bounds(self, at, len)?;
        let mut done = 0;
        while done < len {
            let (start, segment) = &self.segments_from(at + done)[0];
            let (place, available) = segment.locate(at + done - start);
            let end = done + available.min(len - done);
            visit(place.map(|it| (&*self.members[it.member], it.start)), done..end)?;
            done = end;
        }
        Ok(())
    }

    /// As [`ExtentMap::split`], without the pieces that are always zero.
    fn each_stored(
        &self,
        at: ByteOffset,
        len: u64,
        visit: impl Fn(&dyn Device, ByteOffset, u64) -> io::Result<()>,
    ) -> io::Result<()> {
        self.split(at, len, |target, part| {
            target.map_or(Ok(()), |(member, at)| visit(member, at, part.end - part.start))
        })
    }

    /// The first range from `offset` on that may hold data, counted from the segment's start.
    fn data_in(&self, segment: &Segment, offset: u64) -> io::Result<Option<Range<u64>>> {
        let rest = Some(offset..segment.len);
        // The missing end of a truncated member is no hole: reading it must fail.
        if segment.stored().any(|(member, range)| range.end > self.members[member].size()) {
            return Ok(rest);
        }
        if let [Stripe { member, start }] = segment.stripes[..] {
            let data = self.members[member].next_data(start + offset)?;
            let data = data.map(|data| data.start - start..segment.len.min(data.end - start));
            return Ok(data.filter(|data| !data.is_empty()));
        }
        // Stripes are judged by rows, which have one chunk of each.
        let row_len = segment.chunk * segment.stripes.len() as u64;
        let mut first: Option<Range<u64>> = None;
        for (member, range) in segment.stored() {
            let from = range.start + offset / row_len * segment.chunk;
            let data = self.members[member].next_data(from)?.filter(|it| it.start < range.end);
            let Some(data) = data else { continue };
            let start = (data.start - range.start) / segment.chunk * row_len;
            let end = (data.end.min(range.end) - range.start).div_ceil(segment.chunk) * row_len;
            if first.as_ref().is_none_or(|first| start.max(offset) < first.start) {
                first = Some(start.max(offset)..end);
            }
        }
        Ok(first)
    }
}

impl Device for ExtentMap {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        self.split(at, buf.len() as u64, |target, part| {
            let part = &mut buf[part.start as usize..part.end as usize];
            match target {
                Some((member, at)) => member.read_at(at, part)?,
                None => part.fill(0),
            }
            Ok(())
        })
    }

    fn write_vectored_at(&self, at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        let mut slices = parts.iter();
        let mut current: &[u8] = &[];
        self.split(at, total_len(parts), |target, part| {
            let (member, at) = target.ok_or(io::ErrorKind::ReadOnlyFilesystem)?;
            let mut missing = (part.end - part.start) as usize;
            let mut piece = Vec::new();
            while missing > 0 {
                if current.is_empty() {
                    current = &**slices.next().ok_or(io::ErrorKind::UnexpectedEof)?;
                }
                let (head, tail) = current.split_at(missing.min(current.len()));
                piece.push(IoSlice::new(head));
                missing -= head.len();
                current = tail;
            }
            member.write_vectored_at(at, &mut piece)
        })
    }

    fn barrier(&self) -> io::Result<()> {
        self.used().try_for_each(|member| member.barrier())
    }

    fn zero(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        self.each_stored(at, len, |member, at, len| member.zero(at, len))
    }

    fn erase(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        self.each_stored(at, len, |member, at, len| member.erase(at, len))
    }

    fn discard(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        self.each_stored(at, len, |member, at, len| member.discard(at, len))
    }

    fn forget(&self, at: ByteOffset, len: u64) {
        // A range past the end has nothing cached.
        let _ = self.each_stored(at, len, |member, at, len| {
            member.forget(at, len);
            Ok(())
        });
    }

    fn warning(&self) -> Option<String> {
        self.used().find_map(|member| member.warning())
    }

    fn refresh(&self) -> io::Result<()> {
        self.used().try_for_each(|member| member.refresh())
    }

    fn next_data(&self, at: ByteOffset) -> io::Result<Option<Range<ByteOffset>>> {
        for (start, segment) in self.segments_from(at) {
            if let Some(data) = self.data_in(segment, at.saturating_sub(*start))? {
                return Ok(Some(start + data.start..start + data.end));
            }
        }
        Ok(None)
    }
}
