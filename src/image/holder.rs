//! Finds out who is using an image, from /proc and /sys.
//!
//! The kernel reports no process for a lock on an open file description, but each descriptor's
//! `fdinfo` lists its locks. That stays right when a daemon forks.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::device::ByteOffset;
use crate::text::printable;

fn entries(dir: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn overlaps(a: &Range<ByteOffset>, b: &Range<ByteOffset>) -> bool {
    a.start < b.end && b.start < a.end
}

/// The process that has a lock within `range` of the image, if we may look at it.
pub fn locker(image: &Metadata, range: &Range<ByteOffset>) -> Option<String> {
    let inode = format!(":{} ", image.ino());
    let locks_range = |line: &str| {
        let (first, last) = line.strip_prefix("lock:")?.split_once(&inode)?.1.split_once(' ')?;
        let end = last.parse().map_or(u64::MAX, |last: u64| last.saturating_add(1));
        Some(!line.contains("LEASE") && overlaps(&(first.parse().ok()?..end), range))
    };
    entries("/proc").find_map(|process| {
        let pid: u32 = process.file_name()?.to_str()?.parse().ok()?;
        entries(process.join("fdinfo"))
            .filter_map(|info| fs::read_to_string(info).ok())
            .find(|info| info.lines().any(|line| locks_range(line) == Some(true)))?;
        let command = fs::read(process.join("cmdline")).ok()?;
        let words: Vec<String> = command.split(|byte| *byte == 0).map(printable).collect();
        Some(format!("process {pid} ({})", words.join(" ").trim_end()))
    })
}

/// Whether a process that we may look at has a lock on the image at `path`.
pub fn is_locked(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|image| locker(&image, &(0..u64::MAX)).is_some())
}

/// The part of a file that a loop device shows.
pub struct Backing {
    pub path: PathBuf,
    pub range: Range<ByteOffset>,
}

fn device_number(device: &Metadata) -> String {
    format!("{}:{}", libc::major(device.rdev()), libc::minor(device.rdev()))
}

/// A block device, or a partition of one, as /sys shows it.
struct BlockDevice {
    own: PathBuf,
    disk: PathBuf,
}

impl BlockDevice {
    fn new(number: &str) -> Self {
        let own = Path::new("/sys/dev/block").join(number);
        Self { disk: if own.join("start").exists() { own.join("..") } else { own.clone() }, own }
    }

    fn backing(&self) -> Option<Backing> {
        let number = |path: PathBuf| fs::read_to_string(path).ok()?.trim().parse::<u64>().ok();
        let path = fs::read(self.disk.join("loop/backing_file")).ok()?;
        let path = OsStr::from_bytes(path.strip_suffix(b"\n")?).into();
        let first_sector = number(self.own.join("start")).unwrap_or(0);
        let start = number(self.disk.join("loop/offset"))? + first_sector * 512;
        Some(Backing { path, range: start..start + number(self.own.join("size"))? * 512 })
    }
}

/// `None` unless `image` is a loop device or a partition of one.
pub fn backing(image: &Metadata) -> Option<Backing> {
    let is_device = image.file_type().is_block_device();
    is_device.then(|| BlockDevice::new(&device_number(image)).backing())?
}

/// Where the kernel has mounted a part of `range`: of a block device directly, or of a file
/// through a loop device. The kernel takes no lock that we could see.
pub fn kernel_mount(path: &Path, image: &Metadata, range: &Range<ByteOffset>) -> Option<String> {
    let mounts = fs::read("/proc/self/mountinfo").ok()?;
    String::from_utf8_lossy(&mounts).lines().find_map(|line| {
        let fields: Vec<&str> = line.split(' ').collect();
        let (device, dir) = (*fields.get(2)?, *fields.get(4)?);
        if device.starts_with("0:") {
            return None;
        }
        let mounted = BlockDevice::new(device);
        let is_image = if image.file_type().is_block_device() {
            let ours = device_number(image);
            device == ours || fs::read_to_string(mounted.disk.join("dev")).ok()?.trim() == ours
        } else {
            let backing = mounted.backing()?;
            backing.path == path.canonicalize().ok()? && overlaps(&backing.range, range)
        };
        is_image
            .then(|| format!("the kernel, which has it mounted on {}", printable(dir.as_bytes())))
    })
}
