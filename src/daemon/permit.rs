//! The mounts and the mount points that the supervisor makes for a confined daemon.
//!
//! The permit is fixed from the command line before an image is parsed. So an image cannot choose
//! where it is mounted, nor turn on `suid`, `dev` or `allow_other`.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::attach::{Attach, Detach};
use super::control::Listen;
use super::{Audience, MountFlags};
use crate::host::mount_table;
use crate::host::supervisor::{self, Answer, Request, Service};

pub struct Permit {
    /// The image's canonical path.
    pub source: PathBuf,
    /// The mount point that the user named.
    pub dir: Option<PathBuf>,
    pub flags: MountFlags,
    pub audience: Audience,
}

static PERMIT: Mutex<Option<Permit>> = Mutex::new(None);
/// The directories that were made for mounts.
static MADE: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

impl Permit {
    /// Puts the permit in force, and returns the services that a daemon needs for its mounts.
    pub fn issue(self) -> Vec<Service> {
        *PERMIT.lock() = Some(self);
        vec![
            Service::of::<Attach>(),
            Service::of::<Detach>(),
            Service::of::<Listen>(),
            Service::of::<ClaimDirectory>(),
            Service::of::<RemoveDirectory>(),
        ]
    }

    /// Whether `dir` is the mount point, or lies directly in it as a volume of a group does.
    fn covers(&self, dir: &Path) -> bool {
        let made = MADE.lock();
        let is_ours = |it: &Path| self.dir.iter().chain(&*made).any(|ours| ours == it);
        let is_inside = || dir.file_name().is_some() && dir.parent().is_some_and(is_ours);
        is_ours(dir) || is_inside() && !dir.is_symlink()
    }
}

pub fn allows(request: &Attach) -> bool {
    let stricter = MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
    let flags = MountFlags::from_bits_retain(request.flags);
    PERMIT.lock().as_ref().is_some_and(|permit| {
        permit.source == request.source
            && permit.covers(request.dir.as_ref())
            && flags.contains(permit.flags)
            && (permit.flags | stricter).contains(flags)
            && request.is_shared == (permit.audience != Audience::Owner)
            && (request.is_checked || permit.audience != Audience::Everyone)
    })
}

/// Records a directory that the supervisor has made for a mount.
pub fn record_directory(dir: &Path) {
    MADE.lock().push(dir.to_owned());
}

/// The state in which a volume's directory inside a group's was found.
#[derive(Serialize, Deserialize)]
pub enum Claim {
    Made,
    Empty,
    InUse,
}

#[derive(Serialize, Deserialize)]
struct ClaimDirectory(OsString);

impl Request for ClaimDirectory {
    type Reply = Claim;

    fn is_granted(&self) -> bool {
        let dir = Path::new(&self.0);
        // A symlink is only reported as in use.
        dir.is_symlink() || PERMIT.lock().as_ref().is_some_and(|permit| permit.covers(dir))
    }

    fn perform(self) -> Answer<Claim> {
        let dir = Path::new(&self.0);
        let is_empty = || std::fs::read_dir(dir).is_ok_and(|mut names| names.next().is_none());
        let claim = match std::fs::create_dir(dir) {
            Ok(()) => {
                record_directory(dir);
                Claim::Made
            }
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            Err(_) if mount_table::at(dir)?.is_none() && !dir.is_symlink() && is_empty() => {
                Claim::Empty
            }
            Err(_) => Claim::InUse,
        };
        Ok((claim, None))
    }
}

/// Makes a directory inside the mount point, unless the name exists.
pub fn claim_directory(dir: &Path) -> io::Result<Claim> {
    supervisor::call(ClaimDirectory(dir.into()))
}

#[derive(Serialize, Deserialize)]
struct RemoveDirectory(OsString);

impl Request for RemoveDirectory {
    type Reply = ();

    fn is_granted(&self) -> bool {
        MADE.lock().iter().any(|made| *made == self.0)
    }

    fn perform(self) -> Answer<()> {
        std::fs::remove_dir(self.0).map(|()| ((), None))
    }
}

pub fn remove_directory(dir: &Path) -> io::Result<()> {
    supervisor::call(RemoveDirectory(dir.into()))
}
