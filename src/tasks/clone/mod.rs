//! Copies a whole disk into a new file, without the free space of its volumes.

mod destination;
mod unused;

use std::ops::Range;
use std::path::Path;
use std::sync::mpsc::{Receiver, SyncSender, channel, sync_channel};

use destination::Destination;

use crate::device::{ByteOffset, Device, is_zero};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::image::{Access, Content, Image, ImageTree, Region, Selector, Settings};
use crate::layers::container::{Output, Sink};
use crate::signatures::{Found, Kind};
use crate::text::shortfall;

const BUFFER: u64 = 1 << 20;
const BUFFERS_AHEAD: usize = 4;
/// Zeros become a hole in steps of this size.
const PAGE: u64 = 4096;

pub struct Request<'a> {
    pub source: &'a Path,
    pub settings: &'a Settings,
    pub dest: &'a Path,
    /// `None` leaves the choice to the name of `dest`.
    pub format: Option<&'static Output>,
    pub force: bool,
}

/// The source and the destination, open and locked. Nothing is written yet.
pub struct Cloning {
    image: Image,
    /// The disk, or the part of it that is chosen.
    source: Region,
    destination: Destination,
}

pub struct Summary {
    pub format: &'static str,
    /// The size of the disk.
    pub size: u64,
    /// How many of its bytes were read.
    pub read: u64,
}

/// The next stretch of the disk.
enum Stretch {
    Data(Vec<u8>),
    Zeros(u64),
    Unused(u64),
}

impl Cloning {
    pub fn open(request: &Request<'_>) -> Result<Self> {
        Destination::refuse_early(request)?;
        let open = || {
            let mut image = Image::open(request.source, Access::Read, request.settings)?;
            let selector = &request.settings.selector;
            let source = match selector {
                Selector::Only => image.lock_everything().map(|()| image.tree.disk().clone())?,
                _ => image.lock_regions(|tree| Ok(vec![chosen_part(tree, selector)?]))?.remove(0),
            };
            require_disk(&image, &source).map(|()| (image, source))
        };
        let (image, source) =
            open().map_err(|error| error.about(crate::text::printable_path(request.source)))?;
        Ok(Self { destination: Destination::open(request, &image)?, image, source })
    }

    pub fn run(self, job: &Job<'_>) -> Result<Summary> {
        let Self { image, source, destination } = self;
        let about_source = |error: Error| error.about(image.name());
        image.named_notices().iter().for_each(|notice| job.notice(notice));
        destination.notices.iter().for_each(|notice| job.notice(notice));
        if let Some(how) = missing_end(&image.tree, &source) {
            job.notice(&format!("{}: it is cut short, and so is the copy: {how}", image.name()));
        }
        let unused = unused::find(&image.tree, &source, job)?;
        let source = source.device;
        let mut sink = destination.start(source.size())?;
        let in_use =
            source.size() - unused.iter().map(|range| range.end - range.start).sum::<u64>();
        job.progress.begin("copying", in_use);
        let read = std::thread::scope(|scope| {
            let (sender, stretches) = sync_channel(BUFFERS_AHEAD);
            let (recycle, buffers) = channel();
            let source = &*source;
            let unused = &unused;
            let reader = std::thread::Builder::new().spawn_scoped(scope, move || {
                if let Err(error) = read_disk(source, unused, &sender, &buffers) {
                    let _ = sender.send(Err(error));
                }
            });
            reader.map_err(|error| Error::io("cannot start a thread", error))?;
            let mut at = 0;
            let mut read = 0;
            for stretch in stretches {
                job.proceed()?;
                let stretch = stretch.map_err(about_source)?;
                let (len, written) = match &stretch {
                    Stretch::Data(bytes) => {
                        (bytes.len() as u64, write_sparsely(&mut *sink, at, bytes))
                    }
                    Stretch::Zeros(len) => (*len, sink.zeros(*len)),
                    Stretch::Unused(len) => (*len, sink.unused(*len)),
                };
                written.map_err(|error| destination.failed(error))?;
                at += len;
                job.progress.advance(if matches!(stretch, Stretch::Unused(_)) { 0 } else { len });
                if let Stretch::Data(bytes) = stretch {
                    read += len;
                    let _ = recycle.send(bytes);
                }
            }
            Ok::<_, Error>(read)
        })?;
        sink.finish().map_err(|error| destination.failed(error))?;
        job.proceed()?;
        let format = destination.output.name;
        destination.publish().map(|()| Summary { format, size: source.size(), read })
    }
}

/// Refuses a file that holds its disk in a form that we cannot unpack, such as a zip archive. A
/// plain copy of it would be mistaken for the disk.
fn require_disk(image: &Image, source: &Region) -> Result<()> {
    let is_whole_file = source.id == image.tree.disk().id && !image.is_device();
    match &source.content {
        _ if source.device.size() == 0 => {
            Err(Error::Invalid("it is empty: there is nothing to copy".into()))
        }
        Content::Foreign(Found { signature, .. })
            if matches!(signature.kind, Kind::Archive | Kind::Container)
                && is_whole_file
                && image.settings().format.is_none() =>
        {
            Err(Error::Unsupported(format!(
                "this is {}, not a disk: {}, or copy its bytes unchanged with `--as raw`",
                signature.what, signature.advice
            )))
        }
        _ => Ok(()),
    }
}

/// The region that `selector` names. At a bare offset, that is as much as the volume there takes.
fn chosen_part(tree: &mut ImageTree, selector: &Selector) -> Result<Region> {
    let region = tree.find(selector)?;
    if region.is_volume() { tree.volume(selector) } else { Ok(region) }
}

/// How far the disk falls short of the partitions or the volume that are copied.
fn missing_end(tree: &ImageTree, source: &Region) -> Option<String> {
    let end = |region: &Region| match region.partition {
        Some(_) => Some(region.range()?.end),
        None => region.offset?.checked_add(tree.describe(region).ok()?.size),
    };
    let size = tree.disk().size;
    let needed = tree.descendants(source).into_iter().filter_map(end).max()?;
    (needed > size).then(|| shortfall(size, needed, "a disk"))
}

/// Sends all of `source` in order, until the receiver hangs up.
fn read_disk(
    source: &dyn Device,
    unused: &[Range<ByteOffset>],
    sender: &SyncSender<Result<Stretch>>,
    buffers: &Receiver<Vec<u8>>,
) -> Result<()> {
    let size = source.size();
    let mut unused = unused.iter().peekable();
    let mut at = 0;
    let mut data = 0..0;
    while at < size {
        let failed = |error| Error::io(format_args!("cannot read at byte {at}"), error);
        let end = unused.peek().map_or(size, |range| range.start);
        let (len, stretch) = if let Some(range) = unused.next_if(|range| range.start == at) {
            (range.end - at, Stretch::Unused(range.end - at))
        } else {
            if data.end <= at {
                data = source.next_data(at).map_err(failed)?.unwrap_or(size..size);
            }
            if at < data.start {
                let len = data.start.min(end) - at;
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
