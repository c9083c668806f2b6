//! Builds a partitioned disk from a layout file.
//!
//! The disk is written to a new file, which takes the image's name only when it is complete.

mod blobs;
mod content;
mod discoverable;
mod inputs;
mod layout;
mod numbers;
mod plan;
mod sources;
mod swap;
mod text;
mod types;

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::mkfs::{self, Draft, MkfsContext};
use super::{clone, file_name};
use crate::device::{Device, Window};
use crate::error::{Errno, Error, Result};
use crate::files::Job;
use crate::files::copy::{self, Fill};
use crate::formats;
use crate::fs::{Clock, Options, Rank};
use crate::host::new_file::NewFile;
use crate::image::{Access, Content, Image, ImageTree, Settings};
use crate::layers::container::{Output, RAW};
use crate::layers::partition::Scheme;
use crate::layers::partition::new::{NewDisk, NewPartition};
use crate::text::{human_size, printable_path};
use blobs::Blobs;
use layout::Layout;
use plan::{DiskPlan, Planner};
use sources::Input;

pub use inputs::inputs;

/// Extensions that say that a file is a disk image, whatever it holds.
const IMAGE_EXTENSIONS: [&str; 5] = ["img", "raw", "bin", "wic", "hdd"];

pub struct Built {
    pub scheme: Scheme,
    pub size: u64,
    pub partitions: Vec<BuiltPartition>,
}

pub struct BuiltPartition {
    pub number: usize,
    pub start: u64,
    pub size: u64,
    /// The format and the label of what was made in it.
    pub volume: Option<(String, Vec<u8>)>,
    /// The bytes of its volume that any user may fill.
    available: Option<u64>,
}

/// With a fixed clock, the image depends only on the layout and on what that names.
pub fn build(
    layout_file: &Path,
    image: &Path,
    output: &Output,
    clock: Clock,
    job: &Job<'_>,
) -> Result<Built> {
    let in_layout = |error: Error| error.about(printable_path(layout_file));
    let in_image = |error: Error| error.about(printable_path(image));
    let layout = Layout::read(layout_file).map_err(in_layout)?;
    let old = lock_old(image, layout_file, &layout, output).map_err(in_image)?;
    let old_file = old.as_ref().map(|old| old.file.file());
    let create = || NewFile::replacing(image, old_file);
    let cannot_create = |error| in_image(Error::io("cannot create it", error));
    // Reading the content may take long, so an unwritable directory is reported first.
    let (_, mut notices) = create().map_err(cannot_create)?;
    notices.extend(file_name::notice_for_new_volumes(image, &[output.name]));
    let boot_code = layout.boot_code.as_ref().map(sources::boot_code).transpose();
    let boot_code = boot_code.map_err(in_layout)?.unwrap_or_default();
    let blobs = Blobs::open(&layout).map_err(in_layout)?;
    let inputs = layout.parts.iter().map(|part| Input::read(part, clock, image, old_file, job));
    let inputs = inputs.collect::<Result<_>>().map_err(in_layout)?;
    let count = layout.parts.len();
    let mut planner = Planner {
        layout: &layout,
        inputs,
        blobs,
        clock,
        floors: vec![0; count],
        measured: vec![None; count],
    };
    let mut retries = 0..mkfs::RETRIES * count;
    let (plan, mut new, partitions) = loop {
        let plan = planner.plan().map_err(in_layout)?;
        let new = create().and_then(|(new, _)| new.file.set_size(plan.size).map(|()| new));
        let new = new.map_err(|error| {
            in_image(Error::io(format!("cannot make a file of {}", human_size(plan.size)), error))
        })?;
        let filled = (0..count).map(|index| {
            fill(&planner, &plan, index, new.file.clone(), job).map_err(|error| (index, error))
        });
        let (index, error) = match filled.collect::<Result<Vec<_>, _>>() {
            Ok(partitions) if correct_sizes(&mut planner, &partitions) => continue,
            Ok(partitions) => break (plan, new, partitions),
            Err(failure) => failure,
        };
        let part = &layout.parts[index];
        let size = plan.partitions[index].entry.size;
        if matches!(error.cause(), Error::Io { .. }) {
            return Err(in_image(error));
        } else if !error.is(Errno::NOSPC) {
            return Err(in_layout(part.line.blame(error)));
        } else if !part.is_fitted() || job.failures() > 0 || retries.next().is_none() {
            return Err(in_layout(too_small(&planner, index, size, &error)));
        }
        planner.floors[index] = mkfs::next_size(size);
    };
    let size = plan.size;
    let disk: Arc<dyn Device> = new.file.clone();
    write_table_and_blobs(&planner, plan, &boot_code, &disk, job).map_err(in_image)?;
    if output.name != RAW.name {
        (new, _) = create().map_err(cannot_create)?;
        clone::convert(disk, output, new.file.clone(), job).map_err(in_image)?;
    }
    new.file.barrier().map_err(|error| in_image(Error::image_write(error)))?;
    job.proceed()?;
    new.publish().map_err(|error| in_image(Error::image_write(error)))?;
    let name = printable_path(image);
    notices.iter().for_each(|notice| job.notice(&format!("{name}: {notice}")));
    Ok(Built { scheme: layout.scheme, size, partitions })
}

/// Returns whether a volume is far from the free space that it should have, and is made again.
fn correct_sizes(planner: &mut Planner<'_>, partitions: &[BuiltPartition]) -> bool {
    let mut is_changed = false;
    for (index, BuiltPartition { size, available, .. }) in partitions.iter().enumerate() {
        is_changed |= available.is_some_and(|free| planner.correct_size(index, *size, free));
    }
    is_changed
}

/// Locks the file that is to be replaced, if there is one. It must be an image, and not in use.
fn lock_old(
    image: &Path,
    layout_file: &Path,
    layout: &Layout,
    output: &Output,
) -> Result<Option<Image>> {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    let Some(own) = identity(image) else { return Ok(None) };
    let in_partitions = layout.parts.iter().flat_map(|part| part.content.paths());
    let named = in_partitions.chain(layout.blobs.iter().map(|blob| &blob.raw));
    let mut inputs = named.chain(&layout.boot_code).map(|path| &*path.value).chain([layout_file]);
    if inputs.any(|input| identity(input) == Some(own)) {
        return Err(Error::Invalid("the build reads this file: name another for the image".into()));
    } else if !image.is_file() {
        return Err(Error::Invalid(
            "this is not a regular file: build into one, and copy that to a device".into(),
        ));
    }
    let mut old = Image::open_raw(image, Access::Write, &Settings::default())?;
    old.lock_everything()?;
    let is_named_image = IMAGE_EXTENSIONS.contains(&&*file_name::extension(image));
    match if is_named_image { None } else { other_content(&old.tree, output)? } {
        Some(what) => {
            Err(Error::Invalid(format!("it holds {what}: remove it first, or name another file")))
        }
        None => Ok(Some(old)),
    }
}

/// Describes a file's content, unless that could be a raw disk, or a disk in the `output` format.
fn other_content(old: &ImageTree, output: &Output) -> Result<Option<String>> {
    let disk = old.disk();
    // Such a file could hold anything, so it must have a table, as one that we built has.
    if let Content::Foreign(found) = &disk.content
        && file_name::canonical(found.signature.name) == output.name
    {
        let inner = ImageTree::of_device(disk.device.clone(), &Settings::default(), Access::Peek);
        if inner.is_ok_and(|inner| inner.table().is_some()) {
            return Ok(None);
        }
    }
    // A volume of the last rank has a format that `build` never makes.
    let is_usual_volume = disk.family().is_some_and(|family| family.rank() > Rank::LastChoice);
    if let Some(rival) = disk.rivals.first() {
        return Ok(Some(rival.signature.what.into()));
    } else if disk.table().is_some() || is_usual_volume {
        return Ok(None);
    }
    let is_odd = old.is_other_file(None)?;
    Ok(old.occupant(disk, disk.size)?.or(is_odd.then(|| "data that is not a disk image".into())))
}

fn fill(
    planner: &Planner<'_>,
    plan: &DiskPlan,
    index: usize,
    disk: Arc<dyn Device>,
    job: &Job<'_>,
) -> Result<BuiltPartition> {
    let placed = &plan.partitions[index];
    let NewPartition { number, start, size, .. } = placed.entry;
    let device = Arc::new(Window::new(disk, start, size));
    let mut built = BuiltPartition { number, start, size, volume: None, available: None };
    match (&planner.inputs[index], &placed.recipe) {
        (Input::Volume(_, sources), Some(recipe)) => {
            let sources: Vec<_> = sources.iter().collect();
            let made = mkfs::make_layered(device.clone(), recipe, &sources, Fill::Data, job)?;
            built.volume = Some((made.format.to_string(), made.label));
            let fs = formats::open(device, &Options::default())?;
            built.available =
                Some(fs.usage()?.available * u64::from(fs.capabilities().cluster_size));
        }
        (Input::Raw(file, len), _) => copy::to_blank_device(file, *len, &*device, job)?,
        (Input::Swap(given), _) => {
            let uuid = given.uuid.unwrap_or(placed.swap_id);
            swap::make(&*device, &given.label, uuid).map_err(Error::image_write)?;
            built.volume = Some(("swap".into(), given.label.clone().into()));
        }
        _ => {}
    }
    Ok(built)
}

fn write_table_and_blobs(
    planner: &Planner<'_>,
    plan: DiskPlan,
    boot_code: &[u8],
    disk: &Arc<dyn Device>,
    job: &Job<'_>,
) -> Result<()> {
    planner.blobs.write(disk, job)?;
    let partitions: Vec<_> = plan.partitions.into_iter().map(|placed| placed.entry).collect();
    let Layout { scheme, sector_size, .. } = *planner.layout;
    let entries_start = planner.blobs.table_place(planner.layout).start;
    NewDisk { scheme, sector_size, id: plan.id, boot_code, entries_start, partitions: &partitions }
        .write(&**disk)
}

fn too_small(planner: &Planner<'_>, index: usize, size: u64, error: &Error) -> Error {
    let part = &planner.layout.parts[index];
    let Input::Volume(volume, sources) = &planner.inputs[index] else {
        return part.line.error(error.to_string());
    };
    let context = MkfsContext {
        start: 0,
        sector_size: Some(planner.layout.sector_size),
        clock: planner.clock,
        owner: (0, 0),
    };
    let enough = Draft::layered(&volume.spec, sources.iter().collect(), context)
        .fitted_size()
        .ok()
        .filter(|enough| *enough > size);
    part.size_line().error(format!(
        "the content of partition {} does not fit in {} ({error}): give a larger `size`{}, or leave it out",
        part.number,
        human_size(size),
        enough.map(|enough| format!(", such as \"{}M\"", enough.div_ceil(1 << 20))).unwrap_or_default()
    ))
}
