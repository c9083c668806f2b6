//! The files that the supervisor opens, creates and removes for a confined process.
//!
//! A Landlock rule holds for an inode or for a whole directory. It cannot name a file that is yet
//! to be made or found, without opening its neighbours too. So such files are granted here, by
//! name. The grants are made before the fork, and only the supervisor's copy of them counts.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{FromRawFd, RawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::scratch::folder_of;
use super::supervisor::{self, Answer, Request, Service};

pub struct Grants {
    pub readable: Vec<PathBuf>,
    pub writable: Vec<PathBuf>,
    /// The names that may be created, replaced and removed.
    pub creatable: Vec<PathBuf>,
    /// The directories in which an image may name backing files and extents.
    pub related_directories: Vec<PathBuf>,
    /// The user has allowed related files anywhere, and block devices among them.
    pub allows_any_related_file: bool,
    /// The device numbers of the mounts that the confined process serves.
    pub mounts: Vec<String>,
}

static GRANTS: Mutex<Grants> = Mutex::new(Grants {
    readable: Vec::new(),
    writable: Vec::new(),
    creatable: Vec::new(),
    related_directories: Vec::new(),
    allows_any_related_file: false,
    mounts: Vec::new(),
});

pub fn current() -> MutexGuard<'static, Grants> {
    GRANTS.lock()
}

pub fn is_own_mount(device: &str) -> bool {
    current().mounts.iter().any(|own| own == device)
}

pub fn may_create(path: &OsString) -> bool {
    current().creatable.iter().any(|granted| granted == path)
}

/// `path` with a canonical directory, so that it means the same to the supervisor.
pub fn entry(path: &Path) -> PathBuf {
    let has_plain_end = path
        .file_name()
        .filter(|name| path.as_os_str().as_encoded_bytes().ends_with(name.as_encoded_bytes()));
    match (folder_of(path).canonicalize(), has_plain_end) {
        (Ok(directory), Some(name)) => directory.join(name),
        _ => path.to_owned(),
    }
}

/// The names by which a command may come to use `path`: its own, and those of a symlink's target.
pub fn spellings(path: &Path) -> Vec<PathBuf> {
    let behind_link = path.read_link().map(|target| entry(&folder_of(path).join(target)));
    [entry(path)].into_iter().chain(behind_link).chain(path.canonicalize()).collect()
}

pub fn services() -> [Service; 5] {
    [
        Service::of::<Open>(),
        Service::of::<Create>(),
        Service::of::<Remove>(),
        Service::of::<EndRelatedFiles>(),
        Service::of::<EndOpening>(),
    ]
}

#[derive(Serialize, Deserialize)]
struct Open {
    path: OsString,
    writes: bool,
    is_exclusive: bool,
}

fn open_with(path: &Path, writes: bool, is_exclusive: bool, flags: i32) -> io::Result<File> {
    let flags = flags | if is_exclusive { libc::O_EXCL } else { 0 };
    File::options().read(true).write(writes).custom_flags(flags).open(path)
}

impl Request for Open {
    type Reply = ();

    fn is_granted(&self) -> bool {
        let path = PathBuf::from(&self.path);
        let is_canonical = path.canonicalize().is_ok_and(|real| real == path);
        let is_plain_file = is_canonical && path.is_file();
        let mut grants = current();
        if grants.writable.contains(&path) || !self.writes && grants.readable.contains(&path) {
            return true;
        }
        let is_inside = grants.related_directories.iter().any(|it| path.starts_with(it));
        let is_related = grants.allows_any_related_file || is_inside && is_plain_file;
        if is_related && !self.writes {
            // A command may open its image a second time.
            grants.readable.push(path);
        }
        is_related && !self.writes
    }

    fn perform(self) -> Answer<()> {
        let file = open_with(self.path.as_ref(), self.writes, self.is_exclusive, libc::O_NOFOLLOW)?;
        // A directory's descriptor is no image, and would lead to other files.
        if file.metadata()?.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        Ok(((), Some(file.into())))
    }
}

/// A duplicate of the descriptor that `/proc/self/fd/N` names, if that is a temporary file.
#[expect(unsafe_code, reason = "only unsafe code can take up a descriptor by its number")]
fn own_unnamed_file(path: &Path) -> Option<File> {
    let number: RawFd = path.strip_prefix("/proc/self/fd").ok()?.to_str()?.parse().ok()?;
    path.metadata().ok().filter(|found| found.nlink() == 0)?;
    // SAFETY: the call takes only integers, and the new descriptor has no other owner.
    unsafe {
        let copy = libc::fcntl(number, libc::F_DUPFD_CLOEXEC, 3);
        (copy >= 0).then(|| File::from_raw_fd(copy))
    }
}

/// Opens an image or one of its related files. `is_exclusive` is `O_EXCL`, for a block device.
pub fn open(path: &Path, writes: bool, is_exclusive: bool) -> io::Result<File> {
    match open_with(path, writes, is_exclusive, 0) {
        Err(error) if supervisor::may_overrule(&error) => {
            if let Some(file) = own_unnamed_file(path) {
                return Ok(file);
            }
            let path = path.canonicalize().unwrap_or_else(|_| entry(path)).into();
            supervisor::open(Open { path, writes, is_exclusive })
        }
        opened => opened,
    }
}

#[derive(Serialize, Deserialize)]
struct Create(OsString);

impl Request for Create {
    type Reply = ();

    fn is_granted(&self) -> bool {
        may_create(&self.0)
    }

    fn perform(self) -> Answer<()> {
        Ok(((), Some(File::create_new(self.0)?.into())))
    }
}

/// As [`File::create_new`].
pub fn create_new(path: &Path) -> io::Result<File> {
    supervisor::open(Create(entry(path).into()))
}

#[derive(Serialize, Deserialize)]
struct Remove(OsString);

impl Request for Remove {
    type Reply = ();

    fn is_granted(&self) -> bool {
        may_create(&self.0)
    }

    fn perform(self) -> Answer<()> {
        fs::remove_file(self.0).map(|()| ((), None))
    }
}

/// As [`fs::remove_file`].
pub fn remove_file(path: &Path) -> io::Result<()> {
    supervisor::call(Remove(entry(path).into()))
}

#[derive(Serialize, Deserialize)]
struct EndRelatedFiles;

impl Request for EndRelatedFiles {
    type Reply = ();

    fn is_granted(&self) -> bool {
        true
    }

    fn perform(self) -> Answer<()> {
        let mut grants = current();
        grants.related_directories.clear();
        grants.allows_any_related_file = false;
        Ok(((), None))
    }
}

/// Gives up the right to more related files. Call it when the containers are open.
pub fn end_related_files() {
    // A supervisor that cannot be reached opens nothing either.
    let _ = supervisor::call(EndRelatedFiles);
}

#[derive(Serialize, Deserialize)]
struct EndOpening;

impl Request for EndOpening {
    type Reply = ();

    fn is_granted(&self) -> bool {
        true
    }

    fn perform(self) -> Answer<()> {
        let mut grants = current();
        grants.readable.clear();
        grants.writable.clear();
        grants.creatable.clear();
        drop(grants);
        // This only keeps the supervisor from making another file system busy.
        let _ = std::env::set_current_dir("/");
        EndRelatedFiles.perform()
    }
}

/// Gives up the right to every file. A daemon calls it when its volumes are mounted.
pub fn end_opening() -> io::Result<()> {
    supervisor::call(EndOpening)
}
