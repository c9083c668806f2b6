//! Warns of writes to a root volume that land beneath a mount point, where the running system
//! does not see them.

use std::cell::RefCell;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::fstab;
use crate::driver::Driver;
use crate::files::resolve::locate;
use crate::files::{Follow, Job, Node, read_text_file, try_resolve};
use crate::text::printable_path;

/// Bounds the walk towards the root, because damaged `..` entries can form a cycle.
const MAX_DEPTH: usize = 4096;

/// The mount points of a volume's fstab that have not had their notice yet.
///
/// Errors are ignored here: only a notice is at stake, and the write itself reports them.
#[derive(Default)]
pub struct MountPoints(RefCell<Vec<PathBuf>>);

impl MountPoints {
    pub fn of(driver: &Driver) -> Self {
        let text = read_text_file(driver, b"/etc/fstab").ok().flatten().unwrap_or_default();
        Self(RefCell::new(fstab::parse(&text).into_iter().map(|line| line.dir).collect()))
    }

    /// Gives a notice if the entry at `path` is beneath a mount point. If `includes_contents`, the
    /// entry may also be the mount point itself.
    pub fn check(&self, driver: &Driver, path: &[u8], includes_contents: bool, job: &Job<'_>) {
        if self.0.borrow().is_empty() {
            return;
        }
        let follow = if includes_contents { Follow::Yes } else { Follow::No };
        let Ok(found) = locate(driver, path, follow) else { return };
        let dir = found.node.filter(|node| includes_contents && node.is_dir());
        let upwards = std::iter::successors(Some(dir.unwrap_or(found.dir)), |dir: &Node<'_>| {
            dir.lookup(b"..").ok().filter(|_| dir.id != driver.capabilities().root)
        });
        let ancestors: Vec<Node<'_>> = upwards.take(MAX_DEPTH).collect();
        self.report(job, |point| {
            let point = try_resolve(driver, point, Follow::Yes).ok().flatten();
            point.is_some_and(|point| ancestors.iter().any(|dir| dir.id == point.id))
        });
    }

    /// Gives a notice for each mount point below `top` that `was_filled`, which gets the path from
    /// `top` to the mount point.
    pub fn check_tree(&self, top: &Node<'_>, was_filled: impl Fn(&[u8]) -> bool, job: &Job<'_>) {
        self.report(job, |point| {
            let slashes = (0..point.len()).filter(|at| point[*at] == b'/');
            slashes.chain([point.len()]).any(|at| {
                let start = try_resolve(top.driver(), &point[..at.max(1)], Follow::Yes);
                start.ok().flatten().is_some_and(|it| it.id == top.id) && was_filled(&point[at..])
            })
        });
    }

    fn report(&self, job: &Job<'_>, is_hit: impl Fn(&[u8]) -> bool) {
        for point in self.0.borrow_mut().extract_if(.., |it| is_hit(it.as_os_str().as_bytes())) {
            job.notice(&format!(
                "/etc/fstab mounts another volume on {}, so the running system will not see this \
                 change: use --inspect (-i) to write to that volume",
                printable_path(&point)
            ));
        }
    }
}
