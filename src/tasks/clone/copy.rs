//! Reads a disk from start to end on one thread, and hands it to a sink on another.

use std::io;
use std::ops::Range;
use std::sync::mpsc::{Receiver, SyncSender, channel, sync_channel};

use crate::device::{ByteOffset, Device, is_zero};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::layers::container::Sink;

const BUFFER: u64 = 1 << 20;
const BUFFERS_AHEAD: usize = 4;
/// Zeros become a hole in steps of this size.
const PAGE: u64 = 4096;
/// The most zeros that a sink is given between two checks for Ctrl-C.
const MAX_BLANK: u64 = 256 << 20;

/// The next stretch of the disk.
enum Stretch {
    Data(Vec<u8>),
    Zeros(u64),
    Unused(u64),
}

pub struct DiskCopy<'a> {
    pub source: &'a dyn Device,
    /// The ranges that are not read, in order.
    pub unused: &'a [Range<ByteOffset>],
    /// Words the error of a read at an offset.
    pub read_failed: &'a dyn Fn(ByteOffset, io::Error) -> Error,
    pub write_failed: &'a dyn Fn(io::Error) -> Error,
}

type Message = Result<Stretch, (ByteOffset, io::Error)>;

impl DiskCopy<'_> {
    /// Returns how many bytes were read, once the sink has finished.
    pub fn run(&self, mut sink: Box<dyn Sink + '_>, job: &Job<'_>) -> Result<u64> {
        let Self { source, unused, .. } = *self;
        let skipped: u64 = unused.iter().map(|range| range.end - range.start).sum();
        job.progress.begin("copying", source.size() - skipped);
        let read = std::thread::scope(|scope| {
            let (sender, stretches) = sync_channel(BUFFERS_AHEAD);
            let (recycle, buffers) = channel();
            let reader = std::thread::Builder::new().spawn_scoped(scope, move || {
                if let Err(failure) = read_disk(source, unused, &sender, &buffers) {
                    let _ = sender.send(Err(failure));
                }
            });
            reader.map_err(|error| Error::io("cannot start a thread", error))?;
            let mut at = 0;
            let mut read = 0;
            for stretch in stretches {
                job.proceed()?;
                let stretch = stretch.map_err(|(at, error)| (self.read_failed)(at, error))?;
                let (len, written) = match &stretch {
                    Stretch::Data(bytes) => {
                        (bytes.len() as u64, write_sparsely(&mut *sink, at, bytes))
                    }
                    Stretch::Zeros(len) => (*len, sink.zeros(*len)),
                    Stretch::Unused(len) => (*len, sink.unused(*len)),
                };
                written.map_err(self.write_failed)?;
                at += len;
                job.progress.advance(if matches!(stretch, Stretch::Unused(_)) { 0 } else { len });
                if let Stretch::Data(bytes) = stretch {
                    read += len;
                    let _ = recycle.send(bytes);
                }
            }
            Ok::<_, Error>(read)
        })?;
        sink.finish().map_err(self.write_failed)?;
        job.proceed().map(|()| read)
    }
}

/// Sends all of `source` in order, until the receiver hangs up.
fn read_disk(
    source: &dyn Device,
    unused: &[Range<ByteOffset>],
    sender: &SyncSender<Message>,
    buffers: &Receiver<Vec<u8>>,
) -> Result<(), (ByteOffset, io::Error)> {
    let size = source.size();
    let mut unused = unused.iter().peekable();
    let mut at = 0;
    let mut data = 0..0;
    while at < size {
        let failed = |error| (at, error);
        while unused.next_if(|range| range.end <= at).is_some() {}
        let next_unused = unused.peek().map_or(size..size, |range| (*range).clone());
        let (len, stretch) = if next_unused.start <= at {
            let len = (next_unused.end - at).min(MAX_BLANK - at % MAX_BLANK);
            (len, Stretch::Unused(len))
        } else {
            let end = next_unused.start;
            if data.end <= at {
                data = source.next_data(at).map_err(failed)?.unwrap_or(size..size);
            }
            if at < data.start {
                let len = (data.start.min(end) - at).min(MAX_BLANK - at % MAX_BLANK);
                (len, Stretch::Zeros(len))
            } else {
                let len = (BUFFER - at % BUFFER).min(data.end.min(end) - at);
                let mut bytes = buffers.try_recv().unwrap_or_default();
                bytes.resize(len as usize, 0);
                source.read_at(at, &mut bytes).map_err(failed)?;
                (len, Stretch::Data(bytes))
            }
        };
        if sender.send(Ok(stretch)).is_err() {
            break;
        }
        at += len;
    }
    Ok(())
}

/// Writes `bytes`, which start at `at` on the disk, with holes for their pages of zeros.
fn write_sparsely(sink: &mut dyn Sink, at: ByteOffset, mut bytes: &[u8]) -> std::io::Result<()> {
    let mut first = (PAGE - at % PAGE) as usize;
    while !bytes.is_empty() {
        let (head, rest) = bytes.split_at(first.min(bytes.len()));
        let is_blank = is_zero(head);
        let alike = rest.chunks(PAGE as usize).take_while(|page| is_zero(page) == is_blank);
        let run;
        (run, bytes) = bytes.split_at(head.len() + alike.map(<[u8]>::len).sum::<usize>());
        if is_blank {
            sink.zeros(run.len() as u64)?
        } else {
            sink.data(run)?
        }
        first = PAGE as usize;
    }
    Ok(())
}
