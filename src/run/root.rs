//! Assembles the new root: the volumes, then /dev, /proc, /sys and resolv.conf from the host.
//!
//! Paths in the image are resolved within it, so that no link in it leads a mount outside.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, ResolveFlags, open, openat2};
use rustix::mount::{
    MountFlags, MountPropagationFlags, UnmountFlags, mount, mount_bind, mount_bind_recursive,
    mount_change, mount_remount, unmount,
};

use crate::daemon;
use crate::error::{Errno, Error, Result};

/// A directory that every system has. Only our own namespace sees what we mount on it.
const STAGE: &str = "/tmp";
const ROOT: &str = "/tmp/root";
const RESOLVER: &str = "/etc/resolv.conf";
const RESOLVER_COPY: &str = "/tmp/resolv.conf";
const DEVICES: [&str; 6] = ["null", "zero", "full", "random", "urandom", "tty"];
const LINKS: [(&str, &str); 5] = [
    ("fd", "/proc/self/fd"),
    ("stdin", "/proc/self/fd/0"),
    ("stdout", "/proc/self/fd/1"),
    ("stderr", "/proc/self/fd/2"),
    ("ptmx", "pts/ptmx"),
];
const PLAIN: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV);

/// Dropping it unmounts the volumes.
pub struct Stage {
    /// The root directory of each volume.
    volumes: Vec<OwnedFd>,
}

fn open_inside(path: impl rustix::path::Arg, flags: OFlags) -> rustix::io::Result<OwnedFd> {
    let root = open(ROOT, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let how = ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS;
    let attempt = |path: &std::ffi::CStr| {
        let open = || openat2(&root, path, flags | OFlags::CLOEXEC, Mode::empty(), how);
        // A mount or a rename anywhere during the walk gives EAGAIN.
        std::iter::repeat_with(open).take(100).find(|it| !matches!(it, Err(Errno::AGAIN)))
    };
    path.into_with_c_str(|path| attempt(path).unwrap_or(Err(Errno::AGAIN)))
}

fn path_of(descriptor: &OwnedFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_raw_fd()).into()
}

impl Stage {
    /// Call it in a new mount namespace.
    pub fn new() -> io::Result<Self> {
        // The host's unmounts still reach us, so that we keep none of its volumes busy.
        mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)?;
        let resolver = fs::read(RESOLVER);
        mount("tmpfs", STAGE, "tmpfs", PLAIN, c"mode=755")?;
        fs::create_dir(ROOT)?;
        if let Ok(text) = resolver {
            fs::write(RESOLVER_COPY, text)?;
            fs::set_permissions(
                RESOLVER_COPY,
                std::os::unix::fs::PermissionsExt::from_mode(0o644),
            )?;
        }
        // A change to the copy would be lost, so it must fail.
        mount_remount(STAGE, PLAIN | MountFlags::RDONLY, "")?;
        Ok(Self { volumes: Vec::new() })
    }

    /// Mounts a new FUSE connection on a directory of the image. `None` if there is no such
    /// directory. The volumes that were mounted earlier must already be served.
    pub fn mount(&self, source: &Path, dir: &Path, flags: MountFlags) -> Result<Option<OwnedFd>> {
        match open_inside(dir, OFlags::PATH | OFlags::DIRECTORY) {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(None),
            target => daemon::attach_shared(source, &path_of(&target?), flags).map(Some),
        }
    }

    /// Registers a mount for [`Stage::sync`]. The mount must already be served.
    pub fn watch(&mut self, dir: &Path) {
        self.volumes.extend(open_inside(dir, OFlags::RDONLY | OFlags::DIRECTORY));
    }

    /// Makes the kernel write back the dirty pages of files that stay open. A failure reaches the
    /// user when the server closes the volume.
    pub fn sync(&self) {
        self.volumes.iter().for_each(|root| _ = rustix::fs::syncfs(root));
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.volumes.clear();
        let _ = unmount(STAGE, UnmountFlags::DETACH);
    }
}

/// Mounts on a path of the image, if the image has it.
fn mount_over(
    path: &str,
    flags: OFlags,
    attach: impl FnOnce(&Path) -> io::Result<()>,
) -> Result<()> {
    let attached = match open_inside(path, OFlags::PATH | flags) {
        Ok(target) => attach(&path_of(&target)),
        Err(Errno::NOENT | Errno::NOTDIR) => Ok(()),
        Err(errno) => Err(errno.into()),
    };
    attached.map_err(|error| Error::io(format_args!("cannot provide {path}"), error))
}

fn make_devices(target: &Path) -> io::Result<()> {
    mount("tmpfs", target, "tmpfs", MountFlags::NOSUID, c"mode=755")?;
    let mounted = open_inside("/dev", OFlags::PATH)?;
    let dev = path_of(&mounted);
    for name in DEVICES.into_iter().filter(|name| Path::new("/dev").join(name).exists()) {
        File::create(dev.join(name))?;
        mount_bind(Path::new("/dev").join(name), dev.join(name))?;
    }
    for (name, flags, kind, options) in [
        ("shm", PLAIN, "tmpfs", c"mode=1777"),
        ("pts", MountFlags::NOSUID, "devpts", c"newinstance,ptmxmode=666,mode=620"),
    ] {
        fs::create_dir(dev.join(name))?;
        mount(kind, dev.join(name), kind, flags, options)?;
    }
    LINKS.into_iter().try_for_each(|(name, target)| symlink(target, dev.join(name)))
}

/// Makes the volumes this process's `/`. Call it as process 1, in a mount namespace of its own.
pub fn enter() -> Result<()> {
    mount_over("/dev", OFlags::DIRECTORY, make_devices)?;
    // If parts of the host's /proc are hidden, as in a container, the kernel refuses a new one.
    mount_over("/proc", OFlags::DIRECTORY, |at| {
        let own = mount("proc", at, "proc", PLAIN | MountFlags::NOEXEC, None);
        Ok(own.or_else(|_| mount_bind_recursive("/proc", at))?)
    })?;
    if Path::new("/sys").is_dir() {
        mount_over("/sys", OFlags::DIRECTORY, |at| Ok(mount_bind_recursive("/sys", at)?))?;
    }
    // The file is often a symlink whose target only a running system has, so the mount goes on
    // the symlink itself.
    if Path::new(RESOLVER_COPY).exists() {
        mount_over(RESOLVER, OFlags::NOFOLLOW, |at| Ok(mount_bind(RESOLVER_COPY, at)?))?;
    }
    let change_root = || {
        std::env::set_current_dir(ROOT)?;
        match rustix::process::pivot_root(".", ".") {
            Ok(()) => unmount(".", UnmountFlags::DETACH)?,
            // The host's root is its initial RAM disk, or a chroot.
            Err(Errno::INVAL) => rustix::process::chroot(".")?,
            Err(errno) => return Err(errno.into()),
        }
        std::env::set_current_dir("/")
    };
    change_root().map_err(|error| Error::io("cannot enter the image", error))
}
