//! Confines the process that parses an image. `docs/guides/untrusted-images.md` says what remains
//! within its reach.
//!
//! A command states its [`Needs`] and calls [`confine`] before it starts a thread, so every thread
//! inherits the limits. Three parts enforce them:
//!
//! - `files` lets the process open only the paths that it needs, with Landlock.
//! - `system_calls` takes away the network, exec and all that no command uses, with seccomp.
//! - `process` forks the supervisor, which does the rest on request: see [`crate::host::supervisor`].
//!
//! Only the command line calls this module. The library never confines its caller.

mod files;
#[cfg(debug_assertions)]
mod probe;
mod process;
#[cfg_attr(not(any(target_arch = "x86_64", target_arch = "aarch64")), path = "no_system_calls.rs")]
mod system_calls;

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::Serialize;

pub use process::end_supervisor;

use crate::host::supervisor::{self, Service};
use crate::host::{self, grants, kernel_users};

/// The use that a command makes of a path on the host.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// A file or a tree that is read.
    Source,
    /// An image that is read, with its related files.
    Image,
    /// An image that is changed in place.
    WritableImage,
    /// An image that is changed, created or replaced, through `host::{grants, new_file}`.
    Output,
    /// A file or a tree that is written with ordinary system calls. If the path is not a directory
    /// yet, the whole directory that holds it becomes writable.
    Destination,
}

#[derive(Default)]
pub struct Needs {
    paths: Vec<(PathBuf, Role)>,
    /// The user has allowed related files outside the image's directory.
    pub allows_backing: bool,
    /// The requests that the supervisor answers besides those of `host`.
    pub services: Vec<Service>,
}

impl Needs {
    pub fn add(&mut self, path: impl Into<PathBuf>, role: Role) {
        let path = path.into();
        if !matches!(role, Role::Source | Role::Destination)
            && let Ok(found) = path.metadata()
            && found.file_type().is_block_device()
        {
            // A block device's place on its disk, and the file behind a loop device, are in /sys.
            self.paths.push(("/sys".into(), Role::Source));
            if let Some(backing) = kernel_users::backing(&found) {
                self.add(
                    backing.path,
                    if role == Role::Image { role } else { Role::WritableImage },
                );
            }
        }
        self.paths.push((path, role));
    }

    fn has(&self, role: Role) -> bool {
        self.paths.iter().any(|(_, found)| *found == role)
    }

    fn grant_names(&self) {
        let mut grants = grants::current();
        grants.allows_any_related_file = self.allows_backing;
        for (path, role) in self.paths.iter().filter(|(_, role)| *role != Role::Source) {
            let names = grants::spellings(path);
            if matches!(role, Role::Output | Role::Destination) {
                grants.creatable.extend(names.clone());
            }
            if *role != Role::Destination && path.is_file() {
                let directories = names.iter().filter_map(|name| name.parent());
                let directories = directories.filter(|it| it.is_absolute()).map(Path::to_owned);
                grants.related_directories.extend(directories);
            }
            if matches!(role, Role::Output | Role::WritableImage) {
                grants.writable.extend(names);
            }
        }
    }
}

/// The limits that are in force, as `platterfs stats` shows them.
#[derive(Clone, Copy, Serialize)]
pub struct Status {
    landlock: bool,
    seccomp: bool,
    /// seccomp refuses every `open`, which needs no Landlock.
    denies_open: bool,
}

static STATUS: Mutex<Status> =
    Mutex::new(Status { landlock: false, seccomp: false, denies_open: false });

pub fn status() -> Status {
    *STATUS.lock()
}

/// Drops all that is not in `needs`, as far as the kernel can. Call it before any thread starts.
pub fn confine(needs: Needs) {
    needs.grant_names();
    let services = [host::services(), needs.services.clone()].concat();
    // The rules are gathered while the supervisor starts.
    let started = process::fork_supervisor(services.leak()).and_then(|channel| {
        let rules = files::rules(&needs);
        supervisor::connect(channel).map(|()| rules)
    });
    let rules = match started {
        Ok(rules) => rules,
        Err(error) => {
            return log::warn!(
                "running without the sandbox, whose supervisor cannot start: {error}; raise the \
                 limit on processes (`ulimit -u`)"
            );
        }
    };
    // fakeroot(1) may have to connect to its server, which it does at the first `stat`.
    let _ = nix::sys::stat::stat("/");
    let landlock = rules.and_then(files::enforce).unwrap_or_else(|error| {
        log::warn!("running without Landlock: {error}");
        false
    });
    let seccomp = system_calls::restrict(&needs);
    *STATUS.lock() = Status { landlock, seccomp, denies_open: false };
}

/// Takes `open` away from every thread. A daemon calls it when its volumes are mounted.
pub fn end_opening() {
    let mut status = STATUS.lock();
    if !supervisor::exists() || status.denies_open {
        return;
    }
    if let Err(error) = grants::end_opening() {
        log::error!("{error}");
    }
    status.denies_open = status.seccomp && system_calls::deny_open();
}

/// In a test build, tries what the environment asks for: see `probe`.
pub fn run_probe() {
    #[cfg(debug_assertions)]
    probe::run();
}
