//! The mounts of the volumes, which the supervisor makes in a directory of its own namespace.
//!
//! Paths in the image are resolved within it, so that no link in it leads a mount outside.

use std::ffi::CString;
use std::fs;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, ResolveFlags, fstat, mkdirat, open, openat, openat2};
use rustix::mount::{
    MountFlags, MountPropagationFlags, UnmountFlags, mount, mount_change, mount_remount, unmount,
};

use super::{Bind, ids};
use crate::daemon;
use crate::error::{Errno, Result};

/// A directory that every system has. Only our own namespace sees what we mount on it.
const STAGE: &str = "/tmp";
pub const ROOT: &str = "/tmp/root";
pub const DEVICE_FILES: &str = "/tmp/devices";
pub const PLAIN: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV);

/// Dropping it unmounts the volumes.
pub struct Stage {
    /// The root directory of each volume.
    volumes: Vec<OwnedFd>,
    /// Each bind, with its detached copy of the host's mounts.
    pub binds: Vec<(Bind, OwnedFd)>,
    overlays: usize,
}

pub fn open_inside(path: impl rustix::path::Arg, flags: OFlags) -> rustix::io::Result<OwnedFd> {
    let root = open(ROOT, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let how = ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS;
    let attempt = |path: &std::ffi::CStr| {
        let open = || openat2(&root, path, flags | OFlags::CLOEXEC, Mode::empty(), how);
        // A mount or a rename anywhere during the walk gives EAGAIN.
        std::iter::repeat_with(open).take(100).find(|it| !matches!(it, Err(Errno::AGAIN)))
    };
    path.into_with_c_str(|path| attempt(path).unwrap_or(Err(Errno::AGAIN)))
}

/// Creates an empty file or directory, and the directories that lead to it, where they are missing.
pub fn create_inside(point: &Path, is_dir: bool) -> rustix::io::Result<()> {
    let paths: Vec<&Path> = point.ancestors().collect();
    for path in paths.into_iter().rev() {
        let Some((parent, name)) = path.parent().zip(path.file_name()) else { continue };
        if open_inside(path, OFlags::PATH | OFlags::NOFOLLOW).is_ok() {
            continue;
        }
        let parent = open_inside(parent, OFlags::PATH | OFlags::DIRECTORY)?;
        if is_dir || path != point {
            mkdirat(&parent, name, Mode::from_raw_mode(0o755))?;
        } else {
            let flags = OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            openat(&parent, name, flags, Mode::from_raw_mode(0o644))?;
        }
    }
    Ok(())
}

pub fn path_of(descriptor: &OwnedFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_raw_fd()).into()
}

impl Stage {
    /// Call it in a new mount namespace.
    pub fn new(binds: &[Bind]) -> Result<Self> {
        // The host's unmounts still reach us, so that we keep none of its volumes busy.
        mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)
            .map_err(|errno| ids::forbidden(errno.into()))?;
        // The stage will hide the host's /tmp, where a bind may come from.
        let copy = |bind: &Bind| Ok((bind.clone(), bind.detached_copy()?));
        let mut binds = binds.iter().map(copy).collect::<Result<Vec<_>>>()?;
        binds.sort_by_key(|(bind, _)| bind.inside.components().count());
        let prepare = || {
            mount("tmpfs", STAGE, "tmpfs", PLAIN, c"mode=755")?;
            fs::create_dir(ROOT).and(fs::create_dir(DEVICE_FILES))
        };
        prepare().map_err(ids::forbidden)?;
        Ok(Self { volumes: Vec::new(), binds, overlays: 0 })
    }

    /// Mounts a new FUSE connection on a directory of the image. `None` if there is no such
    /// directory. The volumes that were mounted earlier must already be served.
    pub fn mount(&self, source: &str, dir: &Path, flags: MountFlags) -> Result<Option<OwnedFd>> {
        match open_inside(dir, OFlags::PATH | OFlags::DIRECTORY) {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(None),
            target => daemon::attach_shared(source.as_ref(), &path_of(&target?), flags).map(Some),
        }
    }

    pub fn mount_devices(&self) -> Result<OwnedFd> {
        daemon::attach_shared("devices".as_ref(), DEVICE_FILES.as_ref(), PLAIN | MountFlags::RDONLY)
    }

    /// Covers the mount on `dir` with an overlay whose changes stay in memory, and creates the
    /// `missing` paths in it.
    pub fn overlay<'a>(
        &mut self,
        source: &str,
        dir: &Path,
        missing: impl Iterator<Item = (&'a Path, bool)>,
        is_writable: bool,
    ) -> io::Result<()> {
        self.overlays += 1;
        let [upper, work] =
            ["upper", "work"].map(|name| format!("{STAGE}/{name}{}", self.overlays));
        fs::create_dir(&upper).and(fs::create_dir(&work))?;
        let lower = open_inside(dir, OFlags::PATH | OFlags::DIRECTORY)?;
        // The overlay's root takes its owner and mode from the upper directory.
        let root = fstat(&lower)?;
        std::os::unix::fs::chown(&upper, Some(root.st_uid), Some(root.st_gid))?;
        rustix::fs::chmod(&upper, Mode::from_raw_mode(root.st_mode))?;
        let lower_path = path_of(&lower);
        let layers = format!("lowerdir={},upperdir={upper},workdir={work}", lower_path.display());
        // In a user namespace, overlayfs cannot keep its own attributes under `trusted.`.
        let is_real_root =
            rustix::fs::setxattr(&work, "trusted.probe", b"", rustix::fs::XattrFlags::empty())
                .is_ok();
        let options = CString::new(if is_real_root { layers } else { layers + ",userxattr" })?;
        mount(source, &lower_path, "overlay", MountFlags::NODEV, options.as_c_str())?;
        for (point, is_dir) in missing {
            create_inside(point, is_dir)?;
        }
        if !is_writable {
            let top = open_inside(dir, OFlags::PATH | OFlags::DIRECTORY)?;
            mount_remount(
                path_of(&top),
                MountFlags::BIND | MountFlags::NODEV | MountFlags::RDONLY,
                "",
            )?;
        }
        Ok(())
    }

    /// The `st_dev` of the mount on `dir`, which must already be served.
    pub fn device_of(&self, dir: &Path) -> io::Result<u64> {
        Ok(fstat(open_inside(dir, OFlags::PATH | OFlags::DIRECTORY)?)?.st_dev)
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
