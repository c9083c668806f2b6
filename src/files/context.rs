//! The facts that every command needs to change an image's files.

use std::path::Path;

use super::Job;
use super::copy::host;
use super::system::{Files, MountPoints};
use crate::driver::Driver;

pub struct EditContext<'a> {
    pub driver: &'a Driver,
    /// A temporary file may go beside the image.
    pub image: &'a Path,
    /// The driver shows a whole system, with the volumes of its fstab in place.
    pub is_system: bool,
    pub(super) mount_points: MountPoints,
}

impl<'a> EditContext<'a> {
    pub fn new(files: &'a Files, image: &'a Path) -> Self {
        let driver = &files.volume.driver;
        let is_system = files.is_system;
        let mount_points = if is_system { MountPoints::default() } else { MountPoints::of(driver) };
        Self { driver, image, is_system, mount_points }
    }

    /// The uid and gid of a new file.
    pub(super) fn owner(&self) -> (u32, u32) {
        if self.is_system { (0, 0) } else { host::caller() }
    }

    /// Gives a notice if the running system would not see a change to the entry at `path`.
    pub(super) fn note_change(&self, path: &[u8], job: &Job<'_>) {
        self.mount_points.check(self.driver, path, false, job);
    }

    /// As `note_change`, for a change to the node that `path` leads to, or to its contents.
    pub(super) fn note_change_within(&self, path: &[u8], job: &Job<'_>) {
        self.mount_points.check(self.driver, path, true, job);
    }
}
