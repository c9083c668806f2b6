//! Completes the new root with /dev, /proc, /sys and the binds, and enters it.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::path::Path;

use rustix::fs::{FileType, OFlags, fstat};
use rustix::mount::{
    MountFlags, MoveMountFlags, UnmountFlags, mount, mount_bind, mount_bind_recursive, move_mount,
    unmount,
};

use super::Bind;
use super::channel::DeviceFile;
use super::stage::{DEVICE_FILES, PLAIN, ROOT, create_inside, open_inside, path_of};
use crate::error::{Errno, Error, Result};

const DEVICES: [&str; 6] = ["null", "zero", "full", "random", "urandom", "tty"];
const LINKS: [(&str, &str); 5] = [
    ("fd", "/proc/self/fd"),
    ("stdin", "/proc/self/fd/0"),
    ("stdout", "/proc/self/fd/1"),
    ("stderr", "/proc/self/fd/2"),
    ("ptmx", "pts/ptmx"),
];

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

/// Two volumes may have one UUID or label, and two mounts one volume. The first keeps the name.
fn provide_volumes(dev: &Path, volumes: &[DeviceFile]) -> io::Result<()> {
    let vacant = |name: &str| -> io::Result<_> {
        let path = dev.join(name);
        fs::create_dir_all(path.parent().unwrap_or(dev))?;
        Ok(path.symlink_metadata().is_err().then_some(path))
    };
    for (index, DeviceFile { name, links }) in volumes.iter().enumerate() {
        if let Some(path) = vacant(name)? {
            File::create(&path)?;
            mount_bind(format!("{DEVICE_FILES}/{index}"), path)?;
        }
        for link in links {
            vacant(link)?.map_or(Ok(()), |path| symlink(format!("../../{name}"), path))?;
        }
    }
    Ok(())
}

fn attach(bind: &Bind, tree: &OwnedFd) -> io::Result<()> {
    let is_dir =
        |file: &OwnedFd| fstat(file).map(|it| FileType::from_raw_mode(it.st_mode).is_dir());
    // The server has created the other mount points, in the image.
    if bind.inside.starts_with("/dev") {
        create_inside(&bind.inside, is_dir(tree)?)?;
    }
    let target = open_inside(&bind.inside, OFlags::PATH)?;
    if is_dir(tree)? != is_dir(&target)? {
        return Err(io::Error::other("only one of the two is a directory"));
    }
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
    Ok(move_mount(tree, "", &target, "", flags)?)
}

fn make_devices(target: &Path, volumes: &[DeviceFile]) -> io::Result<()> {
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
    LINKS.into_iter().try_for_each(|(name, target)| symlink(target, dev.join(name)))?;
    provide_volumes(&dev, volumes)
}

/// Makes the volumes this process's `/`. Call it as process 1, in a mount namespace of its own.
pub fn enter(volumes: &[DeviceFile], binds: &[(Bind, OwnedFd)]) -> Result<()> {
    mount_over("/dev", OFlags::DIRECTORY, |at| make_devices(at, volumes))?;
    // If parts of the host's /proc are hidden, as in a container, the kernel refuses a new one.
    mount_over("/proc", OFlags::DIRECTORY, |at| {
        let own = mount("proc", at, "proc", PLAIN | MountFlags::NOEXEC, None);
        Ok(own.or_else(|_| mount_bind_recursive("/proc", at))?)
    })?;
    if Path::new("/sys").is_dir() {
        mount_over("/sys", OFlags::DIRECTORY, |at| Ok(mount_bind_recursive("/sys", at)?))?;
    }
    for (bind, tree) in binds {
        attach(bind, tree).map_err(|error| bind.failure(error))?;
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
