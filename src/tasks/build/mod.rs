//! Builds a partitioned disk from a layout file.
//!
//! The disk is written to a new file, which takes the image's name only when it is complete.

mod inputs;
mod layout;
mod plan;
mod text;

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::file_name;
use super::mkfs::{self, Draft, MkfsContext};
use crate::device::{Device, Window};
use crate::error::{Errno, Error, Result};
use crate::files::Job;
use crate::files::copy::{self, Fill};
use crate::fs::{Clock, Description};
use crate::host::new_file::NewFile;
use crate::image::{Access, Image, ImageTree, Settings};
use crate::layers::partition::Scheme;
use crate::layers::partition::new::{NewDisk, NewPartition};
use crate::text::{human_size, printable_path};
use layout::{Content, Layout};
use plan::{DiskPlan, Input, Planner};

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
    pub volume: Option<Description>,
}

/// With a fixed clock, the image depends only on the layout and on what that names.
pub fn build(layout_file: &Path, image: &Path, clock: Clock, job: &Job<'_>) -> Result<Built> {
    let in_layout = |error: Error| error.about(printable_path(layout_file));
    let in_image = |error: Error| error.about(printable_path(image));
    let layout = Layout::read(layout_file).map_err(in_layout)?;
    let old = lock_old(image, layout_file, &layout).map_err(in_image)?;
    let old_file = old.as_ref().map(|old| old.file.file());
    // Reading the content may take long, so an unwritable directory is reported first.
    let (_, mut notices) = NewFile::replacing(image, old_file)
        .map_err(|error| in_image(Error::io("cannot create it", error)))?;
    notices.extend(file_name::notice_for_new_volumes(image, &[]));
    let boot_code =
        layout.boot_code.as_ref().map(plan::boot_code).transpose().map_err(in_layout)?;
    let inputs = layout.parts.iter().map(|part| Input::read(part, clock, image, old_file, job));
    let inputs = inputs.collect::<Result<_>>().map_err(in_layout)?;
    let mut planner =
        Planner { layout: &layout, inputs, clock, floors: vec![0; layout.parts.len()] };
    let mut retries = 0..mkfs::RETRIES * layout.parts.len();
    loop {
        let plan = planner.plan().map_err(in_layout)?;
        let new = NewFile::replacing(image, old_file)
            .and_then(|(new, _)| new.file.set_size(plan.size).map(|()| new));
        let new = new.map_err(|error| {
            in_image(Error::io(format!("cannot make a file of {}", human_size(plan.size)), error))
        })?;
        let filled = (0..layout.parts.len()).map(|index| {
            fill(&planner, &plan, index, new.file.clone(), job).map_err(|error| (index, error))
        });
        let (index, error) = match filled.collect() {
            Ok(partitions) => {
                let size = plan.size;
                finish(&layout, plan, boot_code.as_deref().unwrap_or_default(), new, job)
                    .map_err(in_image)?;
                let name = printable_path(image);
                notices.iter().for_each(|notice| job.notice(&format!("{name}: {notice}")));
                return Ok(Built { scheme: layout.scheme, size, partitions });
            }
            Err(failure) => failure,
        };
        let part = &layout.parts[index];
        let size = plan.partitions[index].entry.size;
        if !error.is(Errno::NOSPC) {
            let is_host_error = matches!(error.cause(), Error::Io { .. });
            return Err(if is_host_error {
                in_image(error)
            } else {
                in_layout(part.line.blame(error))
            });
        } else if part.size.is_some() || job.failures() > 0 || retries.next().is_none() {
            return Err(in_layout(too_small(&planner, index, size, &error)));
        }
        planner.floors[index] = mkfs::next_size(size);
    }
}

/// Locks the file that is to be replaced, if there is one. It must be an image, and not in use.
fn lock_old(image: &Path, layout_file: &Path, layout: &Layout) -> Result<Option<Image>> {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    let Some(own) = identity(image) else { return Ok(None) };
    let named = layout.parts.iter().filter_map(|part| match &part.content {
        Content::Empty => None,
        Content::Raw(path) => Some(path),
        Content::Volume(volume) => volume.from.as_ref(),
    });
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
    match if is_named_image { None } else { other_content(&old.tree)? } {
        Some(what) => {
            Err(Error::Invalid(format!("it holds {what}: remove it first, or name another file")))
        }
        None => Ok(Some(old)),
    }
}

/// Describes a file's content, unless that could be a raw disk.
fn other_content(old: &ImageTree) -> Result<Option<String>> {
    let disk = old.disk();
    if let Some(rival) = disk.rivals.first() {
        return Ok(Some(rival.signature.what.into()));
    } else if disk.table().is_some() || disk.is_volume() {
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
    let number = planner.layout.parts[index].number;
    let NewPartition { start, size, .. } = placed.entry;
    let device = Arc::new(Window::new(disk, start, size));
    let volume = match (&planner.inputs[index], &placed.recipe) {
        (Input::Volume(_, source), Some(recipe)) => {
            Some(mkfs::make(device, recipe, source.as_ref(), Fill::Data, job)?)
        }
        (Input::Raw(file, len), _) => {
            copy::to_blank_device(file, *len, &*device, job).map(|()| None)?
        }
        _ => None,
    };
    Ok(BuiltPartition { number, start, size, volume })
}

fn finish(
    layout: &Layout,
    plan: DiskPlan,
    boot_code: &[u8],
    new: NewFile,
    job: &Job<'_>,
) -> Result<()> {
    let partitions: Vec<_> = plan.partitions.into_iter().map(|placed| placed.entry).collect();
    let Layout { scheme, sector_size, .. } = *layout;
    NewDisk { scheme, sector_size, id: plan.id, boot_code, partitions: &partitions }
        .write(&*new.file)?;
    let cannot_write = |error| Error::io("cannot write to the image", error);
    new.file.barrier().map_err(cannot_write)?;
    job.proceed()?;
    new.publish().map_err(cannot_write)
}

fn too_small(planner: &Planner<'_>, index: usize, size: u64, error: &Error) -> Error {
    let part = &planner.layout.parts[index];
    let Input::Volume(volume, source) = &planner.inputs[index] else {
        return part.line.error(error.to_string());
    };
    let context = MkfsContext {
        start: 0,
        sector_size: Some(planner.layout.sector_size),
        clock: planner.clock,
        owner: (0, 0),
    };
    let enough = Draft::new(&volume.spec, source.as_ref(), context)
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
