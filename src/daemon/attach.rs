//! Mounts and unmounts a FUSE connection: by system call if we have the right, and otherwise
//! through fusermount3.
//!
//! fuser can mount too, but on a user's mount it then refuses the kernel's writeback requests.

use std::ffi::{CString, OsString};
use std::fs::File;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::mount::{MountFlags, UnmountFlags};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::process::{getgid, getuid};
use serde::{Deserialize, Serialize};

use super::{Audience, Settings, permit};
use crate::error::{Errno, Error, Result};
use crate::fuse::Rights;
use crate::host::supervisor::{self, Answer, Request};
use crate::host::{grants, kernel, mount_table};

const DEVICE: &str = "/dev/fuse";
const WITHOUT_MOUNT: &str = "`platterfs ls`, `get` and `put` work without a mount";

/// A request to mount.
#[derive(Serialize, Deserialize)]
pub(super) struct Attach {
    pub source: OsString,
    pub dir: OsString,
    /// The bits of the [`MountFlags`].
    pub flags: u32,
    /// The kernel checks permissions.
    pub is_checked: bool,
    /// The kernel lets other users in.
    pub is_shared: bool,
}

impl Attach {
    /// The options that the kernel's FUSE reads, as opposed to the flags of any mount.
    fn fuse_options(&self) -> String {
        let checked = if self.is_checked { ",default_permissions" } else { "" };
        let shared = if self.is_shared { ",allow_other" } else { "" };
        format!("{checked}{shared}")
    }

    /// Returns the connection, and fusermount3's warning if it gave one.
    fn mount(&self) -> Result<(OwnedFd, String)> {
        let device = open_device()?;
        let dir = Path::new(&self.dir);
        let flags = MountFlags::from_bits_retain(self.flags);
        match mount_device(&device, self.source.as_ref(), dir, flags, &self.fuse_options()) {
            Ok(()) => Ok((device.into(), String::new())),
            Err(Errno::PERM | Errno::ACCESS) => attach_with_helper(self),
            Err(errno) => Err(Error::io(format_args!("cannot mount on {}", dir.display()), errno)),
        }
    }
}

impl Request for Attach {
    type Reply = String;

    fn is_granted(&self) -> bool {
        permit::allows(self)
    }

    fn perform(self) -> Answer<String> {
        let (connection, warning) = self.mount().map_err(to_wire)?;
        let mounted = mount_table::at(self.dir.as_ref()).ok().flatten();
        let Some(mounted) = mounted else {
            // A mount that the table does not show could never be ended on request.
            unmount(self.dir.as_ref(), true).map_err(to_wire)?;
            return Err(io::Error::other(
                "the new mount is not in /proc/self/mountinfo: mount /proc",
            ));
        };
        grants::current().mounts.push(mounted.device);
        Ok((warning, Some(connection)))
    }
}

/// A request to unmount.
#[derive(Serialize, Deserialize)]
pub(super) struct Detach {
    dir: OsString,
    is_lazy: bool,
}

impl Request for Detach {
    type Reply = ();

    fn is_granted(&self) -> bool {
        let mounted = mount_table::at(self.dir.as_ref()).ok().flatten();
        mounted.is_some_and(|mounted| grants::is_own_mount(&mounted.device))
    }

    fn perform(self) -> Answer<()> {
        unmount(self.dir.as_ref(), self.is_lazy).map(|()| ((), None)).map_err(to_wire)
    }
}

fn to_wire(error: Error) -> io::Error {
    match error {
        Error::Posix(errno) => errno.into(),
        other => io::Error::other(other.to_string()),
    }
}

fn from_wire(error: io::Error) -> Error {
    Errno::from_io_error(&error).map_or_else(|| Error::Invalid(error.to_string()), Error::Posix)
}

fn open_device() -> Result<File> {
    File::options().read(true).write(true).open(DEVICE).map_err(|error| {
        let advice = match Errno::from_io_error(&error) {
            Some(Errno::ACCESS | Errno::PERM) => "ask for access to it (its usual mode is 666)",
            _ => "run `modprobe fuse`, or start the container with `--device /dev/fuse`",
        };
        Error::Invalid(format!("cannot open {DEVICE}: {error}; {advice}. {WITHOUT_MOUNT}"))
    })
}

fn mount_device(
    device: &File,
    source: &Path,
    dir: &Path,
    flags: MountFlags,
    options: &str,
) -> Result<(), Errno> {
    let fd = device.as_raw_fd();
    let [uid, gid] = [getuid().as_raw(), getgid().as_raw()];
    let data = format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid}{options}");
    let data = CString::new(data).map_err(|_| Errno::INVAL)?;
    rustix::mount::mount(source, dir, mount_table::TYPE, flags, data.as_c_str())
}

/// Mounts, and returns the connection.
pub fn attach(settings: &Settings, rights: Rights) -> Result<OwnedFd> {
    let request = Attach {
        source: settings.source.clone().into(),
        dir: settings.dir.clone().into(),
        flags: settings.flags.bits(),
        is_checked: rights == Rights::Checked,
        is_shared: settings.audience != Audience::Owner,
    };
    let (warning, connection) = supervisor::exchange(request).map_err(from_wire)?;
    if !warning.is_empty() {
        log::warn!("{warning}");
    }
    supervisor::received(connection).map_err(from_wire)
}

/// As root of a namespace, mounts a connection for a daemon whose audience is everyone.
pub fn attach_shared(source: &Path, dir: &Path, flags: MountFlags) -> Result<OwnedFd> {
    let device = open_device()?;
    mount_device(&device, source, dir, flags, ",default_permissions,allow_other")?;
    Ok(device.into())
}

fn helper_options(request: &Attach) -> OsString {
    let flags = MountFlags::from_bits_retain(request.flags);
    let mut options = format!("subtype=platterfs{}", request.fuse_options());
    for (flag, set, unset) in [
        (MountFlags::RDONLY, ",ro", ""),
        (MountFlags::NOSUID, "", ",suid"),
        (MountFlags::NODEV, "", ",dev"),
        (MountFlags::NOEXEC, ",noexec", ""),
        (MountFlags::SYNCHRONOUS, ",sync", ""),
        (MountFlags::DIRSYNC, ",dirsync", ""),
        (MountFlags::NOATIME, ",noatime", ""),
    ] {
        options += if flags.contains(flag) { set } else { unset };
    }
    let mut options = (options + ",fsname=").into_bytes();
    for byte in request.source.as_bytes() {
        options.extend(matches!(byte, b',' | b'\\').then_some(b'\\'));
        options.push(*byte);
    }
    OsString::from_vec(options)
}

/// Runs fusermount3 and returns what it printed: a warning, or its error message if it fails.
fn run_helper(
    prepare: impl Fn(&mut Command) -> io::Result<&mut Command>,
) -> Result<Result<String, String>> {
    for program in ["fusermount3", "fusermount"] {
        match prepare(Command::new(program).env("LC_ALL", "C")).and_then(Command::output) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(Error::io(format_args!("cannot run {program}"), error)),
            Ok(output) => {
                let said = String::from_utf8_lossy(&output.stderr).trim().to_owned();
                return Ok(if output.status.success() { Ok(said) } else { Err(said) });
            }
        }
    }
    Err(Error::Invalid(format!(
        "fusermount3, which mounts without root, was not found; install the fuse3 package. \
         {WITHOUT_MOUNT}"
    )))
}

fn attach_with_helper(request: &Attach) -> Result<(OwnedFd, String)> {
    let failed = |error| Error::io("cannot talk to fusermount3", error);
    let (ours, theirs) = UnixStream::pair().map_err(failed)?;
    let said = run_helper(|command| {
        // As standard input, the socket reaches the helper and no other child.
        command.env("_FUSE_COMMFD", "0").stdin(Stdio::from(OwnedFd::from(theirs.try_clone()?)));
        Ok(command.arg("-o").arg(helper_options(request)).arg("--").arg(&request.dir))
    })?;
    let warning = said.map_err(|message| {
        let advice = match () {
            () if message.contains("write access") => "; choose a folder of your own",
            () if message.contains("not permitted") => {
                "; a container needs `--cap-add SYS_ADMIN`, and fusermount3 must be setuid root"
            }
            () => "",
        };
        Error::Invalid(format!("{message}{advice}"))
    })?;
    drop(theirs);
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut messages = RecvAncillaryBuffer::new(&mut space);
    recvmsg(&ours, &mut [IoSliceMut::new(&mut [0])], &mut messages, RecvFlags::CMSG_CLOEXEC)
        .map_err(|errno| failed(errno.into()))?;
    let connection = messages.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    Ok((connection.ok_or_else(|| failed(io::ErrorKind::UnexpectedEof.into()))?, warning))
}

/// Unmounts. A mount that is in use is EBUSY, unless `lazy`.
pub fn detach(dir: &Path, lazy: bool) -> Result<()> {
    supervisor::call(Detach { dir: dir.into(), is_lazy: lazy }).map_err(from_wire)
}

fn unmount(dir: &Path, lazy: bool) -> Result<()> {
    let flags = if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(dir, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {
            let how = if lazy { "-uz" } else { "-u" };
            match run_helper(|command| Ok(command.args([how, "--"]).arg(dir)))? {
                Err(message) if message.ends_with("busy") => Err(Errno::BUSY.into()),
                Err(message) => Err(Error::Invalid(message)),
                Ok(_) => Ok(()),
            }
        }
        done => Ok(done?),
    }
}

/// Aborts the connection, so that every call that waits for the daemon fails, and unmounts lazily.
pub fn abort(mounted: &mount_table::Mounted) -> Result<()> {
    let flags = UnmountFlags::FORCE | UnmountFlags::DETACH | UnmountFlags::NOFOLLOW;
    match rustix::mount::unmount(&mounted.dir, flags) {
        Err(Errno::PERM) => {
            if let Err(error) = kernel::abort_fuse_connection(&mounted.device) {
                log::warn!(
                    "cannot abort the connection in /sys/fs/fuse/connections: {error}; calls that \
                     wait for the daemon end when you kill it"
                );
            }
            detach(&mounted.dir, true)
        }
        done => Ok(done?),
    }
}
