//! `/dev/fd/N` in place of a mount point: the caller has mounted a connection, and passes it on.

use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use crate::error::{Error, Result};
use crate::host::kernel;
use crate::host::mount_table::{self, Mounted};
use crate::host::process::Process;

/// The device number of `/dev/fuse`.
const FUSE_DEVICE: libc::dev_t = libc::makedev(10, 229);

#[derive(Clone, Copy)]
pub struct Inherited(RawFd);

impl Inherited {
    /// Returns `None` if `path` is not of this form, or if the descriptor is an open directory.
    pub fn named(path: &Path) -> Result<Option<Self>> {
        let number = path.strip_prefix("/dev/fd").ok().and_then(|rest| rest.to_str()?.parse().ok());
        let Some(number) = number else { return Ok(None) };
        match std::fs::metadata(Process::current().descriptor_path(number)) {
            Ok(it) if it.is_dir() => Ok(None),
            Ok(it) if it.file_type().is_char_device() && it.rdev() == FUSE_DEVICE => {
                Ok(Some(Self(number)))
            }
            _ => Err(Error::Invalid(format!(
                "descriptor {number} is not an open /dev/fuse: pass a descriptor that is \
                 already mounted, or name a folder"
            ))),
        }
    }

    #[expect(unsafe_code, reason = "only unsafe code can take up a descriptor by its number")]
    pub fn connection(self) -> Result<OwnedFd> {
        // SAFETY: the call takes only integers, and the new descriptor has no other owner.
        let copy = unsafe {
            let copy = libc::fcntl(self.0, libc::F_DUPFD_CLOEXEC, 3);
            (copy >= 0).then(|| OwnedFd::from_raw_fd(copy))
        };
        copy.ok_or_else(|| {
            Error::io("cannot duplicate the /dev/fuse descriptor", std::io::Error::last_os_error())
        })
    }

    /// The connection's mount, if the kernel reports it (Linux 6.16). For a mount in another
    /// namespace, only the device number is known.
    pub fn mounted(self) -> Option<Mounted> {
        let device = kernel::fuse_device_of(self.0)?;
        let listed = mount_table::all().into_iter().flatten().find(|it| it.device == device);
        Some(listed.unwrap_or(Mounted { device, ..Mounted::default() }))
    }
}
