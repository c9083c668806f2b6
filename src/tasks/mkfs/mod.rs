//! Makes a volume, empty or filled from a tree.
//!
//! Every possible check comes before the first write. With a fixed epoch, the result depends only
//! on the request and the tree, because one thread does all the writing, in the order of the names.

mod draft;
mod rehearsal;
mod target;

use std::io::{self, IoSlice};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::file_name;
use crate::device::{ByteOffset, Device};
use crate::driver::{Driver, Flusher};
use crate::error::{Errno, Error, Result};
use crate::files::Job;
use crate::files::copy::{self, Fill, Source};
use crate::formats;
use crate::fs::{Clock, Description, Options, Recipe};
use crate::host::new_file::{self, NewFile};
use crate::image::{Image, Settings};
use crate::text::{human_size, printable};
use draft::all_copied;
pub use draft::{Draft, MkfsContext, Seed, Spec};
use target::MkfsTarget;

/// How many times a fitted size is raised. The estimate ignores rare costs, such as long chains of
/// index blocks.
pub const RETRIES: usize = 4;

pub fn next_size(too_small: u64) -> u64 {
    (too_small + too_small / 4).next_multiple_of(1 << 20)
}

pub struct Request<'a> {
    pub image: &'a Path,
    pub settings: &'a Settings,
    pub spec: &'a Spec,
    pub size: Option<u64>,
    /// A directory, a tar archive, or `-`.
    pub from: Option<&'a Path>,
    pub force: bool,
    pub clock: Clock,
}

/// After a failure the image is unchanged, or holds no volume if overwriting had begun.
pub fn build(request: &Request<'_>, job: &Job<'_>) -> Result<Description> {
    let name = printable(request.image.as_os_str().as_bytes());
    let target = MkfsTarget::inspect(request.image, request.settings, request.size);
    build_at(target.map_err(|error| error.about(&name))?, &name, request, job)
}

/// As [`build`], on a disk that is not a host file. `request.image` only names it.
pub fn on_device(
    disk: Arc<dyn Device>,
    request: &Request<'_>,
    job: &Job<'_>,
) -> Result<Description> {
    let name = printable(request.image.as_os_str().as_bytes());
    build_at(MkfsTarget::on_device(disk, request.settings)?, &name, request, job)
}

fn build_at(
    mut target: MkfsTarget<'_>,
    name: &str,
    request: &Request<'_>,
    job: &Job<'_>,
) -> Result<Description> {
    let about = |error: Error| error.about(name);
    target.approve(request.size, request.force).map_err(about)?;
    if let Some(what) = target.neighbour.as_ref().filter(|_| request.size.is_none()) {
        job.notice(&format!("{name}: the volume ends where {what} begins"));
    }
    target.image.iter().flat_map(Image::named_notices).for_each(|notice| job.notice(&notice));
    request.spec.check_owner().map_err(about)?;
    let old = target.image.as_ref().map(|image| image.file.file());
    let scan = |from| request.spec.scan(from, request.clock, request.image, old, job);
    let source = request.from.map(scan).transpose()?;
    let source = source.as_ref();
    let (recipe, mut size, is_fitted) = plan(request, &target, source).map_err(about)?;
    let mut attempt = |size: u64| {
        let volume = NewVolume { recipe: &recipe, size, source };
        match make_in_new_file(&target, request.image, volume, job)? {
            Some(made) => Ok(made),
            None => make_in_place(&mut target, request.image, volume, job),
        }
    };
    let mut outcome: Result<Description> = attempt(size);
    for _ in 0..RETRIES {
        let larger = next_size(size);
        let is_full = outcome.as_ref().is_err_and(|error| error.is(Errno::NOSPC));
        if is_fitted && is_full && job.failures() == 0 && formats::validate(&recipe, larger).is_ok()
        {
            size = larger;
            outcome = attempt(size);
        }
    }
    if let Some(image) = target.image.as_ref().filter(|image| outcome.is_ok() && !image.is_device())
    {
        let containers: Vec<_> = image.tree.containers.iter().map(|link| link.name).collect();
        let notice = file_name::notice_for_new_volumes(request.image, &containers);
        notice.inspect(|notice| job.notice(&format!("{name}: {notice}")));
    }
    outcome.map_err(|error| {
        if let Err(also) = target.abandon(size) {
            job.notice(&format!(
                "{name}: do not use the unfinished volume, which is still there: {also}"
            ));
        }
        about(match error.is(Errno::NOSPC) {
            true => Error::Invalid(format!(
                "the tree does not fit in {} ({error}): give a larger --size",
                human_size(size)
            )),
            false => error,
        })
    })
}

#[derive(Clone, Copy)]
struct NewVolume<'a> {
    recipe: &'a Recipe,
    size: u64,
    source: Option<&'a Source>,
}

/// Fills a new file and renames it over an occupied raw image, so that not even a kill costs the
/// old volume. Returns `None` if the image must be overwritten in place instead: if anyone could
/// tell the difference, or if the host cannot hold both files.
fn make_in_new_file(
    target: &MkfsTarget<'_>,
    path: &Path,
    volume: NewVolume<'_>,
    job: &Job<'_>,
) -> Result<Option<Description>> {
    let has_old_content = target.occupant.is_some() && !target.was_cleared;
    let Some(old) = target.image.as_ref().filter(|old| {
        has_old_content
            && volume.source.is_some()
            && target.is_whole_file
            && old.tree.containers.is_empty()
            && new_file::is_replaceable(old.file.file())
    }) else {
        return Ok(None);
    };
    let new = match NewFile::replacing(path, Some(old.file.file())) {
        Ok((new, notices)) if notices.is_empty() && new.file.set_size(volume.size).is_ok() => new,
        _ => return Ok(None),
    };
    let made = make(new.file.clone(), volume.recipe, volume.source, Fill::Data, job)
        .and_then(|made| new.file.barrier().map(|()| made).map_err(Error::image_write));
    let is_host_full = |error: &Error| {
        matches!((error.cause(), error.errno()), (Error::Io { .. }, Errno::NOSPC | Errno::DQUOT))
    };
    if made.as_ref().is_err_and(is_host_full) && job.failures() == 0 {
        return Ok(None);
    }
    let made = made?;
    job.proceed()?;
    new.publish().map_err(|error| Error::io("cannot replace the image", error))?;
    Ok(Some(made))
}

/// Overwrites the target. Anything of value there is kept until a rehearsal has succeeded.
fn make_in_place(
    target: &mut MkfsTarget<'_>,
    path: &Path,
    volume: NewVolume<'_>,
    job: &Job<'_>,
) -> Result<Description> {
    let NewVolume { recipe, size, source } = volume;
    let host_file = target.image.as_ref().filter(|image| !image.is_device());
    let can_run_out = source.is_some() || host_file.is_some();
    if target.occupant.is_some() && !target.was_cleared && can_run_out {
        let written = rehearsal::rehearse(path, recipe, size, source, job)?;
        if let Some(image) = host_file {
            let is_raw = image.tree.containers.is_empty();
            written.require_host_space(path, &image.file, target.overwritten(size), is_raw)?;
        }
    }
    job.proceed()?;
    let device = target.clear(size)?;
    let made = make(device.clone(), recipe, source, Fill::Data, job)?;
    device.barrier().map(|()| made).map_err(Error::image_write)
}

/// Returns the recipe, the size, and whether that size was fitted to the tree.
fn plan(
    request: &Request<'_>,
    target: &MkfsTarget<'_>,
    source: Option<&Source>,
) -> Result<(Recipe, u64, bool)> {
    let context = MkfsContext {
        start: target.start_on_disk,
        sector_size: target.sector_size,
        clock: request.clock,
        owner: copy::host::caller(),
    };
    let draft = Draft::new(request.spec, source, context);
    // A file that held a volume may grow for the tree. One that was made blank keeps its size.
    let may_grow = target.space == 0 || target.is_whole_file && target.occupant.is_some();
    let is_fitted = request.size.is_none() && source.is_some() && may_grow;
    let size = match request.size {
        Some(size) => size,
        None if is_fitted => draft.fitted_size()?.max(target.space),
        None if target.space > 0 => target.space,
        None => return Err(Error::Invalid("a new image needs a size, such as --size 64M".into())),
    };
    target.require_space(size)?;
    Ok((draft.recipe(size)?, size, is_fitted))
}

/// Formats `device` and copies `source` into it. The device must hold nothing of value.
pub fn make(
    device: Arc<dyn Device>,
    recipe: &Recipe,
    source: Option<&Source>,
    with: Fill,
    job: &Job<'_>,
) -> Result<Description> {
    make_layered(device, recipe, source.as_slice(), with, job)
}

/// As [`make`], for sources that each lie over those before them. `with` applies to the first.
pub fn make_layered(
    device: Arc<dyn Device>,
    recipe: &Recipe,
    sources: &[&Source],
    with: Fill,
    job: &Job<'_>,
) -> Result<Description> {
    let device = Arc::new(Unordered(device));
    formats::mkfs(device.clone(), recipe)?;
    let mut options =
        Options { writable: !sources.is_empty(), clock: recipe.clock, ..copy::options() };
    let is_reproducible = matches!(recipe.clock, Clock::Fixed(_));
    if is_reproducible {
        options.fallbacks.time_offset = Some(0);
    }
    let driver = Arc::new(Driver::new(formats::open(device, &options)?, &options)?);
    if let [source, overlays @ ..] = sources {
        // A flusher is faster, but the timing of its commits changes the layout.
        let flusher = (!is_reproducible).then(|| Flusher::spawn(driver.clone()));
        copy::fill(&driver, source, with, job)?;
        overlays.iter().try_for_each(|overlay| copy::fill_over(&driver, overlay, job))?;
        drop(flusher);
        all_copied(job)?;
        driver.close()?;
    }
    driver.view(|fs| fs.describe())
}

/// A device without barriers. Until a new volume is complete, a power cut has nothing to harm.
struct Unordered(Arc<dyn Device>);

impl Device for Unordered {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        self.0.read_at(at, buf)
    }

    fn write_vectored_at(&self, at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.0.write_vectored_at(at, parts)
    }

    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }

    fn zero(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        self.0.zero(at, len)
    }
}
