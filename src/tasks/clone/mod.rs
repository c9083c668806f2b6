//! Copies a whole disk into a new file, without the free space of its volumes.

mod bmap;
mod copy;
mod destination;
pub mod rescue;
mod stdio;
mod unused;

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use bmap::{BlockMap, Mapping};
use copy::DiskCopy;
pub use destination::name_of;
use destination::{Destination, Target, format_by_name, is_same_file};
pub use stdio::is_dash;

use crate::device::{ByteOffset, Device};
use crate::error::{Errno, Error, Result};
use crate::files::Job;
use crate::image::{Access, Content, Image, ImageTree, Region, Remedy, Selector, Settings};
use crate::layers::container::{Output, RAW};
use crate::signatures::{Found, Kind};
use crate::text::{printable_path, shortfall};

pub struct Request<'a> {
    /// `-` is standard input.
    pub source: &'a Path,
    pub settings: &'a Settings,
    /// `-` is standard output.
    pub dest: &'a Path,
    /// `None` leaves the choice to the name of `dest`.
    pub format: Option<&'static Output>,
    pub compress: bool,
    /// Where to write a block map.
    pub bmap: Option<&'a Path>,
    pub force: bool,
}

/// The source and the destination, open and locked. Nothing is written yet.
pub struct Cloning {
    image: Image,
    /// The disk, or the part of it that is chosen.
    source: Region,
    destination: Destination,
    bmap: Option<Destination>,
}

pub struct Summary {
    pub format: &'static str,
    /// The size of the disk.
    pub size: u64,
    /// How many of its bytes were read.
    pub read: u64,
}

impl Request<'_> {
    fn target(&self) -> Result<Target<'_>> {
        let choose = || {
            let output = self.format.map_or_else(|| format_by_name(self.dest), Ok)?;
            let uncompressed = || {
                Error::Invalid(format!(
                    "{} has no compression: choose qcow2, vmdk, zst, xz or gz, or leave out --compress",
                    output.name
                ))
            };
            if self.compress { output.compressed().ok_or_else(uncompressed) } else { Ok(output) }
        };
        let output = choose().map_err(|error| error.about(name_of(self.dest)))?;
        Ok(Target { path: self.dest, output, force: self.force })
    }

    fn bmap_target(&self) -> Result<Option<Target<'_>>> {
        let Some(path) = self.bmap else { return Ok(None) };
        let problem = if is_same_file(path, self.dest) {
            "the copy goes there: choose another file for the block map"
        } else if !is_dash(path) && path.exists() && !path.is_file() {
            "this is not a regular file: choose another for the block map"
        } else {
            return Ok(Some(Target { path, output: &RAW, force: self.force }));
        };
        Err(Error::Invalid(problem.into()).about(name_of(path)))
    }
}

impl Cloning {
    pub fn open(request: &Request<'_>) -> Result<Self> {
        let target = request.target()?;
        let bmap = request.bmap_target()?;
        [target].iter().chain(&bmap).try_for_each(Target::refuse_early)?;
        let is_piped = is_dash(request.source);
        let name = if is_piped { "standard input".into() } else { printable_path(request.source) };
        let about_source = |error: Error| error.about(&name);
        let input: Option<File> = is_piped
            .then(|| stdio::seekable_input(request.dest).map_err(about_source))
            .transpose()?;
        let path = input.as_ref().map_or_else(|| request.source.to_owned(), stdio::path_of);
        let (image, source) = open_source(&path, &name, request.settings).map_err(about_source)?;
        let destination = target.open(&image, &path)?;
        let bmap = bmap.map(|target| target.open(&image, &path)).transpose()?;
        Ok(Self { image, source, destination, bmap })
    }

    pub fn run(self, job: &Job<'_>) -> Result<Summary> {
        let Self { image, source, destination, bmap } = self;
        image.named_notices().iter().for_each(|notice| job.notice(notice));
        let destinations = [&destination].into_iter().chain(&bmap);
        destinations.flat_map(|it| &it.notices).for_each(|notice| job.notice(notice));
        if let Some(how) = missing_end(&image.tree, &source) {
            job.notice(&format!("{}: it is cut short, and so is the copy: {how}", image.name()));
        }
        let unused = unused::find(&image.tree, &source, job)?;
        let size = source.device.size();
        let copy = DiskCopy {
            source: &*source.device,
            unused: &unused,
            read_failed: &|at, error| {
                with_rescue_advice(cannot_read(at, error)).about(image.name())
            },
            write_failed: &|error| destination.failed(error),
        };
        let sink = destination.start(size)?;
        let read = match &bmap {
            None => copy.run(sink, job)?,
            Some(bmap) => {
                let mut map = BlockMap::new(size, &unused);
                let read = copy.run(Box::new(Mapping { sink, map: &mut map }), job)?;
                let xml = map.xml();
                let mut sink = bmap.start(xml.len() as u64)?;
                let written = sink.data(xml.as_bytes()).and_then(|()| sink.finish());
                written.map(|()| read).map_err(|error| bmap.failed(error))?
            }
        };
        let format = destination.output.name;
        destination.publish()?;
        bmap.map_or(Ok(()), Destination::publish).map(|()| Summary { format, size, read })
    }
}

/// Writes a raw disk that we have just made into the empty `file`, as `clone` would.
pub fn convert(
    disk: Arc<dyn Device>,
    output: &Output,
    file: Arc<dyn Device>,
    job: &Job<'_>,
) -> Result<()> {
    let tree = ImageTree::of_device(disk.clone(), &Settings::default().as_raw(), Access::Read)?;
    let unused = unused::find(&tree, tree.disk(), job)?;
    let write_failed = &Error::image_write;
    let sink = (output.create)(file, disk.size()).map_err(write_failed)?;
    let copy =
        DiskCopy { source: &*disk, unused: &unused, read_failed: &cannot_read, write_failed };
    copy.run(sink, job).map(drop)
}

fn cannot_read(at: ByteOffset, error: io::Error) -> Error {
    Error::io(format_args!("cannot read at byte {at}"), error)
}

/// Names `--rescue` if the error is that of a failing device.
fn with_rescue_advice(error: Error) -> Error {
    // The error of a probe has lost its number, and has kept its text.
    let is_media_error = |source: &io::Error| {
        let errnos = [Errno::IO, Errno::NODATA, Errno::BADMSG, Errno::ILSEQ, Errno::TIMEDOUT];
        errnos.into_iter().any(|errno| source.to_string().contains(&errno.to_string()))
    };
    match error.cause() {
        Error::Io { source, .. } if is_media_error(source) => Error::Invalid(format!(
            "{error}; `platterfs clone --rescue` copies all that can still be read"
        )),
        _ => error,
    }
}

/// Locks the image, and returns it with the region that is to be copied.
fn open_source(path: &Path, name: &str, settings: &Settings) -> Result<(Image, Region)> {
    let mut image = Image::open(path, Access::Read, settings).map_err(with_rescue_advice)?;
    image.tree.set_name(name);
    let source = match &settings.selector {
        Selector::Only => image.lock_everything().map(|()| image.tree.disk().clone())?,
        selector => image.lock_regions(|tree| Ok(vec![chosen_part(tree, selector)?]))?.remove(0),
    };
    require_disk(&image, &source).map(|()| (image, source))
}

/// Refuses a file that holds its disk in a form that we cannot unpack, such as a 7z archive. A
/// plain copy of it would be mistaken for the disk.
fn require_disk(image: &Image, source: &Region) -> Result<()> {
    let is_whole_file = source.id == image.tree.disk().id && !image.is_device();
    match &source.content {
        _ if source.device.size() == 0 => {
            Err(Error::Invalid("it is empty: there is nothing to copy".into()))
        }
        Content::Layer(layer, _) if layer.class().is_file_format() => {
            let advice = image.settings().advice(Remedy::ChooseVolume);
            Err(image.tree.listing(&format!("there are several disks: {advice}")))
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
    let region = tree.find_unpacked(selector)?;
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
