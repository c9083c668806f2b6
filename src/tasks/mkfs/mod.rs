//! Makes a volume, empty or filled from a tree.
//!
//! All that can be checked is checked before the first write. With a fixed epoch the result
//! depends on the request and the tree alone: one thread does all the writing, in the order of the names.

mod draft;
mod rehearsal;
mod site;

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
use crate::image::{Image, Settings};
use crate::text::{human_size, printable};
use draft::all_copied;
pub use draft::{Draft, MkfsContext, Seed, Spec};
use site::Site;

/// How often a fitted size is raised. The estimate leaves out what is rare, such as long chains of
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

/// On failure the image is as it was, or if that was found out too late, holds no volume.
pub fn build(request: &Request<'_>, job: &Job<'_>) -> Result<Description> {
    let name = printable(request.image.as_os_str().as_bytes());
    let site = Site::inspect(request.image, request.settings, request.size);
    build_at(site.map_err(|error| error.about(&name))?, &name, request, job)
}

/// As [`build`], on a disk that is no file of the host. `request.image` only names it.
pub fn on_device(
    disk: Arc<dyn Device>,
    request: &Request<'_>,
    job: &Job<'_>,
) -> Result<Description> {
    let name = printable(request.image.as_os_str().as_bytes());
    build_at(Site::on_device(disk, request.settings, request.size)?, &name, request, job)
}

fn build_at(
    mut site: Site<'_>,
    name: &str,
    request: &Request<'_>,
    job: &Job<'_>,
) -> Result<Description> {
    let about = |error: Error| error.about(name);
    if let Some(what) = site.occupant.as_ref().filter(|_| !request.force) {
        return Err(about(Error::Invalid(format!(
            "it already holds {what}: --force overwrites it"
        ))));
    }
    if let Some(what) = site.neighbour.as_ref().filter(|_| request.size.is_none()) {
        job.notice(&format!("{name}: the volume ends where {what} begins"));
    }
    site.image.iter().flat_map(Image::named_notices).for_each(|notice| job.notice(&notice));
    request.spec.check_owner().map_err(about)?;
    let old = site.image.as_ref().map(|image| image.file.file());
    let scan = |from| request.spec.scan(from, request.clock, request.image, old, job);
    let source = request.from.map(scan).transpose()?;
    let source = source.as_ref();
    let (recipe, mut size, is_picked) = plan(request, &site, source).map_err(about)?;
    let mut was_cleared = false;
    let mut attempt = |size: u64| {
        if site.occupant.is_some() && !was_cleared {
            let host_file = site.image.as_ref().filter(|image| !image.is_device());
            if source.is_some() || host_file.is_some() {
                let written = rehearsal::rehearse(request.image, &recipe, size, source, job)?;
                if let Some(image) = host_file {
                    let range =
                        site.start..if site.is_whole_file { u64::MAX } else { site.start + size };
                    let is_raw = image.tree.containers.is_empty();
                    written.require_host_space(request.image, &image.file, range, is_raw)?;
                }
            }
        }
        job.proceed()?;
        let device = site.clear(size)?;
        was_cleared = true;
        let volume = make(device.clone(), &recipe, source, Fill::Data, job)?;
        device.barrier().map(|()| volume).map_err(|e| Error::io("cannot write to the image", e))
    };
    let mut outcome = attempt(size);
    for _ in 0..RETRIES {
        let larger = next_size(size);
        let is_full = outcome.as_ref().is_err_and(|error| error.is(Errno::NOSPC));
        if is_picked && is_full && job.failures() == 0 && formats::validate(&recipe, larger).is_ok()
        {
            size = larger;
            outcome = attempt(size);
        }
    }
    if let Some(image) = site.image.as_ref().filter(|image| outcome.is_ok() && !image.is_device()) {
        let containers: Vec<_> = image.tree.containers.iter().map(|link| link.name).collect();
        let notice = file_name::notice_for_new_volumes(request.image, &containers);
        notice.inspect(|notice| job.notice(&format!("{name}: {notice}")));
    }
    outcome.map_err(|error| {
        site.abandon(size, was_cleared);
        about(match error.is(Errno::NOSPC) {
            true => Error::Invalid(format!(
                "the tree does not fit in {} ({error}): give a larger --size",
                human_size(size)
            )),
            false => error,
        })
    })
}

/// The recipe, the size, and whether that is our own choice.
fn plan(
    request: &Request<'_>,
    site: &Site<'_>,
    source: Option<&Source>,
) -> Result<(Recipe, u64, bool)> {
    let around = MkfsContext {
        start: site.start_on_disk,
        sector_size: site.sector_size,
        clock: request.clock,
        owner: copy::host::caller(),
    };
    let draft = Draft::new(request.spec, source, around);
    // A file that held a volume may grow for the tree. One that was made blank keeps its size.
    let is_open = site.room == 0 || site.is_whole_file && site.occupant.is_some();
    let is_picked = request.size.is_none() && source.is_some() && is_open;
    let size = match request.size {
        Some(size) => size,
        None if is_picked => draft.fitted_size()?.max(site.room),
        None if site.room > 0 => site.room,
        None => return Err(Error::Invalid("a new image needs a size, such as --size 64M".into())),
    };
    site.check_room(size)?;
    Ok((draft.recipe(size)?, size, is_picked))
}

/// `device` reads as zeros, or at least holds nothing of value.
pub fn make(
    device: Arc<dyn Device>,
    recipe: &Recipe,
    source: Option<&Source>,
    with: Fill,
    job: &Job<'_>,
) -> Result<Description> {
    let device = Arc::new(Unordered(device));
    formats::mkfs(device.clone(), recipe)?;
    let mut options =
        Options { writable: source.is_some(), clock: recipe.clock, ..copy::options() };
    let is_reproducible = matches!(recipe.clock, Clock::Fixed(_));
    if is_reproducible {
        options.fallbacks.time_offset = Some(0);
    }
    let driver = Arc::new(Driver::new(formats::open(device, &options)?, &options)?);
    if let Some(source) = source {
        // A flusher is faster, but when it commits is a matter of chance.
        let flusher = (!is_reproducible).then(|| Flusher::spawn(driver.clone()));
        copy::fill(&driver, source, with, job)?;
        drop(flusher);
        all_copied(job)?;
        driver.close()?;
    }
    driver.view(|fs| fs.describe())
}

/// A device without barriers. Until a new volume is whole, a power cut has nothing to harm.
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
