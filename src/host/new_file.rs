//! A file that gets its name only when it is complete, so that a failure leaves nothing behind.
//!
//! The supervisor creates and names the file, so a confined process needs no right to its directory.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{File, Permissions};
use std::io;
use std::io::ErrorKind::{NotFound, PermissionDenied};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, linkat, statx};
use serde::{Deserialize, Serialize};
use tempfile::TempPath;

use super::scratch::folder_of;
use super::supervisor::{self, Answer, Request, Service};
use super::{grants, permissions};
use crate::device::FileDevice;

pub struct NewFile {
    pub file: Arc<FileDevice>,
    /// The temporary name, if the file has one.
    pub temporary: Option<PathBuf>,
    /// The file's key in [`UNPUBLISHED`].
    id: u64,
}

/// A [`NewFile`], in the process that has created it.
struct Unpublished {
    file: File,
    path: PathBuf,
    replaces: bool,
    /// The temporary name, on a host that cannot make a file without one.
    temporary: Option<TempPath>,
}

static UNPUBLISHED: Mutex<BTreeMap<u64, Unpublished>> = Mutex::new(BTreeMap::new());
static NEXT_ID: AtomicU64 = AtomicU64::new(0);

pub fn services() -> [Service; 2] {
    [Service::of::<Create>(), Service::of::<Finish>()]
}

/// Removes the files that a confined process has left unfinished.
pub fn discard_all() {
    UNPUBLISHED.lock().clear();
}

fn temporary_names() -> tempfile::Builder<'static, 'static> {
    let mut names = tempfile::Builder::new();
    names.prefix(".platterfs-").suffix(".partial");
    names
}

/// Whether a new file can take the place of `old` without leaving anyone with the old content.
/// That rules out other hard links, a bind mount, and a program or loop device that has it open.
#[expect(unsafe_code, reason = "no crate of ours wraps F_SETLEASE")]
pub fn is_replaceable(old: &File) -> bool {
    const F_SETSIG: libc::c_int = 10;
    let Ok(found) = statx(old, "", AtFlags::EMPTY_PATH, StatxFlags::NLINK) else { return false };
    // SAFETY: the descriptor is open, and these commands take an integer and no memory.
    let control =
        |command, value: libc::c_int| unsafe { libc::fcntl(old.as_raw_fd(), command, value) == 0 };
    // The kernel grants a write lease only on a file that is open once. If another program opens
    // it in this moment, we get SIGURG, which is ignored, instead of SIGIO, which would end us.
    found.stx_nlink == 1
        && !found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
        && control(F_SETSIG, libc::SIGURG)
        && control(libc::F_SETLEASE, libc::F_WRLCK)
        && control(libc::F_SETLEASE, libc::F_UNLCK)
}

impl NewFile {
    /// Unless `replaces` is set, [`NewFile::publish`] fails if `path` exists by then.
    pub fn create(path: &Path, mode: u32, replaces: bool) -> io::Result<Self> {
        Self::request(path, mode, replaces, false)
    }

    /// Creates a private file that replaces `path`, and that has a temporary name until then.
    pub fn named_replacement(path: &Path) -> io::Result<Self> {
        Self::request(path, 0o600, true, true)
    }

    fn request(path: &Path, mode: u32, replaces: bool, is_named: bool) -> io::Result<Self> {
        let request = Create { path: grants::entry(path).into(), mode, replaces, is_named };
        let ((id, temporary), file) = supervisor::exchange(request)?;
        match supervisor::received(file).and_then(|file| FileDevice::new(file.into())) {
            Ok(file) => Ok(Self { file: Arc::new(file), temporary: temporary.map(Into::into), id }),
            Err(error) => supervisor::call(Finish::Discard(id)).and(Err(error)),
        }
    }

    /// Creates the file for `path`, following a symlink there. If it replaces `old`, it takes that
    /// file's permissions, and the notices say what it does not keep.
    pub fn replacing(path: &Path, old: Option<&File>) -> io::Result<(Self, Vec<String>)> {
        let Some(old) = old else {
            let behind_link = path.read_link().map(|target| folder_of(path).join(target));
            let new = Self::create(behind_link.as_deref().unwrap_or(path), 0o666, false)?;
            return Ok((new, Vec::new()));
        };
        let new = Self::create(&path.canonicalize()?, 0o600, true)?;
        let mut notices = permissions::inherit(old, new.file.file())?;
        if old.metadata()?.nlink() > 1 {
            notices.push("the file's other hard links keep the old content".into());
        }
        Ok((new, notices))
    }

    /// Gives the file its name. Its data must be on disk already.
    pub fn publish(self) -> io::Result<()> {
        supervisor::call(Finish::Publish(self.id))
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        // A supervisor that cannot be reached discards the file when it exits.
        let _ = supervisor::call(Finish::Discard(self.id));
    }
}

#[derive(Serialize, Deserialize)]
struct Create {
    path: OsString,
    mode: u32,
    replaces: bool,
    is_named: bool,
}

impl Create {
    fn open(&self) -> io::Result<(File, Option<TempPath>)> {
        let folder = folder_of(self.path.as_ref());
        if !self.is_named {
            let mut options = File::options();
            options.read(true).write(true).mode(self.mode).custom_flags(libc::O_TMPFILE);
            match options.open(folder) {
                Ok(file) if Path::new("/proc/self/fd").exists() => return Ok((file, None)),
                Err(error) if matches!(error.kind(), NotFound | PermissionDenied) => {
                    return Err(error);
                }
                _ => {}
            }
        }
        let mut names = temporary_names();
        let named = names.permissions(Permissions::from_mode(self.mode)).tempfile_in(folder)?;
        let (file, path) = named.into_parts();
        Ok((file, Some(path)))
    }
}

impl Request for Create {
    /// The file's id and its temporary name.
    type Reply = (u64, Option<OsString>);

    fn is_granted(&self) -> bool {
        grants::may_create(&self.path)
    }

    fn perform(self) -> Answer<Self::Reply> {
        let (file, temporary) = self.open()?;
        let descriptor = file.try_clone()?.into();
        let name = temporary.as_deref().map(Path::to_owned);
        if supervisor::exists() {
            grants::current().writable.extend(name.clone());
        }
        let id = NEXT_ID.fetch_add(1, Relaxed);
        let new = Unpublished { file, path: self.path.into(), replaces: self.replaces, temporary };
        UNPUBLISHED.lock().insert(id, new);
        Ok(((id, name.map(Into::into)), Some(descriptor)))
    }
}

#[derive(Serialize, Deserialize)]
enum Finish {
    Publish(u64),
    Discard(u64),
}

impl Request for Finish {
    type Reply = ();

    fn is_granted(&self) -> bool {
        true
    }

    fn perform(self) -> Answer<()> {
        let (Self::Publish(id) | Self::Discard(id)) = self;
        let new = UNPUBLISHED.lock().remove(&id);
        if let Self::Publish(_) = self {
            new.ok_or(NotFound)?.publish()?;
        }
        Ok(((), None))
    }
}

impl Unpublished {
    fn publish(self) -> io::Result<()> {
        let folder = folder_of(&self.path);
        let link = |to: &Path| {
            let from = format!("/proc/self/fd/{}", self.file.as_raw_fd());
            linkat(CWD, from, CWD, to, AtFlags::SYMLINK_FOLLOW).map_err(io::Error::from)
        };
        match (self.temporary, self.replaces) {
            (None, false) => link(&self.path)?,
            (None, true) => {
                temporary_names().make_in(folder, link)?.into_temp_path().persist(&self.path)?
            }
            (Some(temporary), false) => temporary.persist_noclobber(&self.path)?,
            (Some(temporary), true) => temporary.persist(&self.path)?,
        }
        self.file.sync_all()?;
        // A directory that may be written but not read cannot be synced.
        File::open(folder).map_or(Ok(()), |folder| folder.sync_all())
    }
}
