//! Opens the regions of an image as plain files, for `mount --raw`.
//!
//! `names` decides what each file is called, and `files` serves them as a small file system. As with
//! a volume, the regions are locked, then surveyed again, and only then granted for writing.

mod files;
mod names;

use std::path::Path;
use std::sync::Arc;

use super::open::open_image;
use super::region::Role;
use super::{Access, Content, Image, ImageTree, OpenVolume, Region, Selector, Settings};
use crate::device::{Device, Overlay, Window};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::fs::Options;
use crate::text::{printable, printable_path};
use files::{RawFile, RawFiles};

/// Opens the disk, or the region that `settings` select, and every region inside it.
pub fn open_raw_files(
    path: &Path,
    settings: &Settings,
    access: Access,
    options: &Options,
) -> Result<OpenVolume> {
    let attempt = || {
        let mut image = open_image(path, settings, access)?;
        if settings.selector == Selector::Only {
            image.lock_everything()?;
        }
        let regions = image.lock_regions(|tree| tree.raw_regions(&settings.selector))?;
        settings.keyring.forget();
        let (disk, files) = match access {
            Access::Snapshot => snapshot_files(&image, &regions),
            _ => (image.device(), granted_files(&mut image, &regions)),
        };
        image.notices.extend(closed_notices(&image.tree, &regions[0]));
        let writable = files.iter().any(|file| file.is_writable);
        let options = Options { writable, ..options.clone() };
        let driver = Driver::new(Box::new(RawFiles::new(disk, files, &options)), &options)?;
        let notices = image.named_notices();
        let region = regions[0].clone();
        Ok(OpenVolume { driver: Arc::new(driver), file: image.file, region, notices })
    };
    attempt().map_err(|error: Error| error.about(printable_path(path)))
}

/// The files, each of which is writable if the image is and its region is granted.
fn granted_files(image: &mut Image, regions: &[Region]) -> Vec<RawFile> {
    let mut files = Vec::new();
    for (region, path) in regions.iter().zip(names::paths(&image.tree, regions)) {
        let refusal = image.is_writable.then(|| image.tree.grant_raw(region).err()).flatten();
        let is_writable = image.is_writable && refusal.is_none();
        let name = printable(path.as_bytes());
        image.notices.extend(refusal.map(|why| format!("the file {name} is read-only: {why}")));
        files.push(RawFile { path, device: region.device.clone(), is_writable });
    }
    files
}

/// The disk and the files of a snapshot. The disk and its partitions share their changes, and any
/// other region has its own.
fn snapshot_files(image: &Image, regions: &[Region]) -> (Arc<dyn Device>, Vec<RawFile>) {
    let disk: Arc<dyn Device> = Arc::new(Overlay::new(image.device()));
    let file = |(region, path): (&Region, String)| {
        let device: Arc<dyn Device> = match region.offset {
            Some(start) => Arc::new(Window::new(disk.clone(), start, region.device.size())),
            None => Arc::new(Overlay::new(region.device.clone())),
        };
        RawFile { path, device, is_writable: true }
    };
    let files = regions.iter().zip(names::paths(&image.tree, regions)).map(file).collect();
    (disk, files)
}

/// A notice for each layer that could not be opened, and whose regions therefore have no files.
fn closed_notices(tree: &ImageTree, top: &Region) -> Vec<String> {
    let notice = |region: &Region| match &region.content {
        Content::Unreadable(error) if region.device.size() == 0 => {
            Some(format!("{} is left out: {error}", tree.title(region)))
        }
        Content::Unreadable(error) => {
            Some(format!("the inside of {} is left out: {error}", tree.title(region)))
        }
        _ if region.device.size() == 0 && region.size > 0 => {
            Some(format!("{} is left out: it lies past the end of the image", tree.title(region)))
        }
        _ => None,
    };
    tree.descendants(top).into_iter().filter_map(notice).collect()
}

impl ImageTree {
    /// The regions that get a file. The first is the one that `selector` names.
    fn raw_regions(&mut self, selector: &Selector) -> Result<Vec<Region>> {
        loop {
            let top = match selector {
                Selector::Only => self.unlock_with_given_key().map(|()| self.disk().clone())?,
                _ => self.find(selector)?,
            };
            let inside = self.descendants(&top);
            // A container inside the disk is some guest's file, and stays closed unless it is named.
            let should_open = |region: &&&Region| match region.content {
                Content::Closed(layer) => {
                    let is_file_format = layer.is_some_and(|it| it.class().is_file_format());
                    !self.chosen.contains(&region.path) && (!is_file_format || region.id == top.id)
                }
                _ => false,
            };
            if let Some(path) = inside.iter().find(should_open).map(|it| it.path.clone()) {
                self.choose_closed(path);
                continue;
            } else if let (Content::Unreadable(error), 0) = (&top.content, top.device.size()) {
                return Err(error.duplicate());
            }
            let has_file = |region: &&Region| {
                region.id == top.id
                    || region.role == Role::Listed
                        && !region.is_extended_partition()
                        && region.device.size() > 0
            };
            return Ok(inside.into_iter().filter(has_file).cloned().collect());
        }
    }
}
