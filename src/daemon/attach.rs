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

use super::{Audience, Settings};
use crate::error::{Errno, Error, Result};
use crate::fuse::Rights;
use crate::host::{kernel, mount_table};

const DEVICE: &str = "/dev/fuse";
const WITHOUT_MOUNT: &str = "`platterfs ls`, `get` and `put` work without a mount";

/// The options that the kernel's FUSE reads, as opposed to the flags of any mount.
fn fuse_options(settings: &Settings, rights: Rights) -> String {
    let checked = if rights == Rights::Checked { ",default_permissions" } else { "" };
    let shared = if settings.audience == Audience::Owner { "" } else { ",allow_other" };
    format!("{checked}{shared}")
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
    let device = open_device()?;
    let Settings { source, dir, flags, .. } = settings;
    match mount_device(&device, source, dir, *flags, &fuse_options(settings, rights)) {
        Ok(()) => Ok(device.into()),
        Err(Errno::PERM | Errno::ACCESS) => attach_with_helper(settings, rights),
        Err(errno) => Err(Error::io(format_args!("cannot mount on {}", dir.display()), errno)),
    }
}

/// As root of a namespace, mounts a connection for a daemon whose audience is everyone.
pub fn attach_shared(source: &Path, dir: &Path, flags: MountFlags) -> Result<OwnedFd> {
    let device = open_device()?;
    mount_device(&device, source, dir, flags, ",default_permissions,allow_other")?;
    Ok(device.into())
}

fn helper_options(settings: &Settings, rights: Rights) -> OsString {
    let mut options = format!("subtype=platterfs{}", fuse_options(settings, rights));
    for (flag, set, unset) in [
        (MountFlags::RDONLY, ",ro", ""),
        (MountFlags::NOSUID, "", ",suid"),
        (MountFlags::NODEV, "", ",dev"),
        (MountFlags::NOEXEC, ",noexec", ""),
        (MountFlags::SYNCHRONOUS, ",sync", ""),
        (MountFlags::DIRSYNC, ",dirsync", ""),
        (MountFlags::NOATIME, ",noatime", ""),
    ] {
        options += if settings.flags.contains(flag) { set } else { unset };
    }
    let mut options = (options + ",fsname=").into_bytes();
    for byte in settings.source.as_os_str().as_bytes() {
        options.extend(matches!(byte, b',' | b'\\').then_some(b'\\'));
        options.push(*byte);
    }
    OsString::from_vec(options)
}

/// Runs fusermount3 and returns its error message, if it fails.
fn run_helper(
    prepare: impl Fn(&mut Command) -> io::Result<&mut Command>,
) -> Result<Option<String>> {
    for program in ["fusermount3", "fusermount"] {
        match prepare(Command::new(program).env("LC_ALL", "C")).and_then(Command::output) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(Error::io(format_args!("cannot run {program}"), error)),
            Ok(output) => {
                let said = String::from_utf8_lossy(&output.stderr).trim().to_owned();
                if output.status.success() && !said.is_empty() {
                    log::warn!("{said}");
                }
                return Ok((!output.status.success()).then_some(said));
            }
        }
    }
    Err(Error::Invalid(format!(
        "fusermount3, which mounts without root, was not found; install the fuse3 package. \
         {WITHOUT_MOUNT}"
    )))
}

fn attach_with_helper(settings: &Settings, rights: Rights) -> Result<OwnedFd> {
    let failed = |error| Error::io("cannot talk to fusermount3", error);
    let (ours, theirs) = UnixStream::pair().map_err(failed)?;
    let failure = run_helper(|command| {
        // As standard input, the socket reaches the helper and no other child.
        command.env("_FUSE_COMMFD", "0").stdin(Stdio::from(OwnedFd::from(theirs.try_clone()?)));
        Ok(command.arg("-o").arg(helper_options(settings, rights)).arg("--").arg(&settings.dir))
    })?;
    if let Some(message) = failure {
        let advice = match () {
            () if message.contains("write access") => "; choose a folder of your own",
            () if message.contains("not permitted") => {
                "; a container needs `--cap-add SYS_ADMIN`, and fusermount3 must be setuid root"
            }
            () => "",
        };
        return Err(Error::Invalid(format!("{message}{advice}")));
    }
    drop(theirs);
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut messages = RecvAncillaryBuffer::new(&mut space);
    recvmsg(&ours, &mut [IoSliceMut::new(&mut [0])], &mut messages, RecvFlags::CMSG_CLOEXEC)
        .map_err(|errno| failed(errno.into()))?;
    let connection = messages.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    connection.ok_or_else(|| failed(io::ErrorKind::UnexpectedEof.into()))
}

/// Unmounts. A mount that is in use is EBUSY, unless `lazy`.
pub fn detach(dir: &Path, lazy: bool) -> Result<()> {
    let flags = if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(dir, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {
            let how = if lazy { "-uz" } else { "-u" };
            match run_helper(|command| Ok(command.args([how, "--"]).arg(dir)))? {
                Some(message) if message.ends_with("busy") => Err(Errno::BUSY.into()),
                Some(message) => Err(Error::Invalid(message)),
                None => Ok(()),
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
