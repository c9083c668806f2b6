//! A file that gets its name only when it is complete, so that a failure leaves nothing behind.

use std::fs::{File, Permissions};
use std::io;
use std::io::ErrorKind::{NotFound, PermissionDenied};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, linkat, statx};
use tempfile::TempPath;

use super::permissions;
use super::scratch::folder_of;
use crate::device::FileDevice;

pub struct NewFile {
    pub file: Arc<FileDevice>,
    path: PathBuf,
    replaces: bool,
    /// The temporary name, on a host that cannot make a file without one.
    temporary: Option<TempPath>,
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
        let folder = folder_of(path);
        let mut options = File::options();
        let (file, temporary) = match options
            .read(true)
            .write(true)
            .mode(mode)
            .custom_flags(libc::O_TMPFILE)
            .open(folder)
        {
            Ok(file) if Path::new("/proc/self/fd").exists() => (file, None),
            Err(error) if matches!(error.kind(), NotFound | PermissionDenied) => return Err(error),
            _ => {
                let named = temporary_names()
                    .permissions(Permissions::from_mode(mode))
                    .tempfile_in(folder)?;
                let (file, path) = named.into_parts();
                (file, Some(path))
            }
        };
        Ok(Self {
            file: Arc::new(FileDevice::new(file)?),
            path: path.to_owned(),
            replaces,
            temporary,
        })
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
        let folder = folder_of(&self.path);
        let link = |to: &Path| {
            let from = format!("/proc/self/fd/{}", self.file.file().as_raw_fd());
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
        self.file.file().sync_all()?;
        // A directory that may be written but not read cannot be synced.
        File::open(folder).map_or(Ok(()), |folder| folder.sync_all())
    }
}
