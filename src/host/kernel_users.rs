//! Finds out whether the kernel has an image mounted, which no lock would show.
//!
//! A loop device is matched by the inode behind it, so the path that led there does not matter.
//! Root can ask the devices themselves. Others rely on what /sys and /proc show.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::ErrorKind;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::lock_holder::{entries, overlaps};
use super::supervisor::{self, Answer, Request};
use crate::device::ByteOffset;
use crate::text::printable;

/// The part of a file that a loop device shows.
pub struct Backing {
    pub path: PathBuf,
    pub range: Range<ByteOffset>,
}

/// A block device or a partition, by its folder in /sys.
#[derive(PartialEq, Eq)]
struct BlockDevice(PathBuf);

/// The kernel's `loop_info64`.
#[repr(C)]
#[derive(Default)]
struct LoopInfo {
    device: u64,
    inode: u64,
    rest: [u64; 27],
}

impl BlockDevice {
    fn at(link: &Path) -> Option<Self> {
        link.canonicalize().ok().map(Self)
    }

    fn numbered(number: u64) -> Option<Self> {
        let major = libc::major(number);
        let minor = libc::minor(number);
        Self::at(format!("/sys/dev/block/{major}:{minor}").as_ref())
    }

    fn attribute(&self, name: &str) -> Option<String> {
        Some(fs::read_to_string(self.0.join(name)).ok()?.trim().to_owned())
    }

    fn number(&self, name: &str) -> Option<u64> {
        self.attribute(name)?.parse().ok()
    }

    fn name(&self) -> &OsStr {
        self.0.file_name().unwrap_or_default()
    }

    fn disk(&self) -> Self {
        let parent = self.0.parent().filter(|_| self.0.join("start").exists());
        Self(parent.unwrap_or(&self.0).to_owned())
    }

    fn partitions(&self) -> impl Iterator<Item = Self> {
        entries(self.0.clone()).filter(|entry| entry.join("start").exists()).map(Self)
    }

    fn open(&self, flags: libc::c_int) -> std::io::Result<File> {
        File::options().read(true).custom_flags(flags).open(Path::new("/dev").join(self.name()))
    }

    fn backing(&self) -> Option<Backing> {
        let disk = self.disk();
        let path = fs::read(disk.0.join("loop/backing_file")).ok()?;
        let path = OsStr::from_bytes(path.strip_suffix(b"\n")?).into();
        let start = disk.number("loop/offset")? + self.number("start").unwrap_or(0) * 512;
        Some(Backing { path, range: start..start + self.number("size")? * 512 })
    }

    /// The device and inode of the file behind a loop device, if we may open it.
    #[expect(unsafe_code, reason = "no crate of ours wraps LOOP_GET_STATUS64")]
    fn backing_inode(&self) -> Option<(u64, u64)> {
        const LOOP_GET_STATUS64: libc::Ioctl = 0x4c05;
        let (device, mut info) = (self.open(0).ok()?, LoopInfo::default());
        // SAFETY: the descriptor is open, and `info` has the 232 bytes that the call fills.
        let status = unsafe { libc::ioctl(device.as_raw_fd(), LOOP_GET_STATUS64, &raw mut info) };
        (status == 0).then_some((info.device, info.inode))
    }

    /// Whether this loop device is backed by the file whose device and inode numbers are `wanted`.
    fn shows(&self, wanted: (u64, u64)) -> bool {
        let Some(Backing { path, .. }) = self.backing() else { return false };
        if let Some(found) = self.backing_inode() {
            return found == wanted;
        }
        let is_image =
            |path: &Path| fs::metadata(path).is_ok_and(|it| (it.dev(), it.ino()) == wanted);
        // The path may hold only in the namespace where the device was set up.
        let relative = path.strip_prefix("/").unwrap_or(&path);
        is_image(&path)
            || namespaces().any(|process| is_image(&process.join("root").join(relative)))
    }

    /// Completes "the kernel, which has it". With `may_probe`, the device is claimed for a moment.
    fn usage(&self, may_probe: bool) -> Option<String> {
        let number = self.attribute("dev")?;
        let mount_in = |process: &Path| {
            let mounts = fs::read(process.join("mountinfo")).ok()?;
            mounts.split(|byte| *byte == b'\n').find_map(|line| {
                let mut fields = line.split(|byte| *byte == b' ');
                (fields.nth(2)? == number.as_bytes()).then(|| fields.nth(1).map(printable))?
            })
        };
        if let Some(dir) = mount_in(Path::new("/proc/self")) {
            return Some(format!("mounted on {dir}"));
        } else if let Some(dir) = namespaces().find_map(|process| mount_in(&process)) {
            return Some(format!("mounted on {dir} in another mount namespace"));
        }
        let is_held = entries("/sys/fs").any(|driver| driver.join(self.name()).exists())
            || entries(self.0.join("holders")).next().is_some()
            || may_probe
                && self.open(libc::O_EXCL).is_err_and(|e| e.kind() == ErrorKind::ResourceBusy);
        is_held.then(|| format!("open as /dev/{}", printable(self.name().as_bytes())))
    }
}

/// The folders in /proc of processes, without those known to share a mount namespace with another.
fn namespaces() -> impl Iterator<Item = PathBuf> {
    let mut seen = HashSet::new();
    entries("/proc")
        .filter(|entry| entry.file_name().is_some_and(|name| name.as_bytes()[0].is_ascii_digit()))
        .filter(move |process| {
            fs::read_link(process.join("ns/mnt")).map_or(true, |namespace| seen.insert(namespace))
        })
}

/// `None` unless `image` is a loop device or a partition of one.
pub fn backing(image: &Metadata) -> Option<Backing> {
    BlockDevice::numbered(block_device_number(image)?)?.backing()
}

fn block_device_number(node: &Metadata) -> Option<u64> {
    node.file_type().is_block_device().then(|| node.rdev())
}

#[derive(Serialize, Deserialize)]
pub(super) enum FindUser {
    OfDevice(u64),
    OfFile { image: (u64, u64), range: Range<ByteOffset>, through: Option<u64> },
}

impl Request for FindUser {
    type Reply = Option<String>;

    fn is_granted(&self) -> bool {
        true
    }

    fn perform(self) -> Answer<Option<String>> {
        let user = match self {
            Self::OfDevice(number) => find_user_of_device(number),
            Self::OfFile { image, range, through } => find_user_of_file(image, &range, through),
        };
        Ok((user, None))
    }
}

impl FindUser {
    /// An image counts as in use if we cannot find out.
    fn ask(self) -> Option<String> {
        supervisor::call(self)
            .unwrap_or_else(|error| Some(format!("the kernel, possibly ({error})")))
    }
}

fn holder(usage: String) -> String {
    format!("the kernel, which has it {usage}")
}

/// How the kernel uses a block device, or a partition of it.
pub fn user_of_device(node: &Metadata) -> Option<String> {
    FindUser::OfDevice(block_device_number(node)?).ask()
}

fn find_user_of_device(number: u64) -> Option<String> {
    let device = BlockDevice::numbered(number)?;
    device
        .usage(false)
        .or_else(|| device.partitions().find_map(|part| part.usage(false)))
        .map(holder)
}

/// How the kernel uses a part of `range` of a file. `through` is a loop device that we hold.
pub fn user_of_file(
    image: &Metadata,
    range: &Range<ByteOffset>,
    through: Option<&Metadata>,
) -> Option<String> {
    let through = through.and_then(block_device_number);
    FindUser::OfFile { image: (image.dev(), image.ino()), range: range.clone(), through }.ask()
}

fn find_user_of_file(
    image: (u64, u64),
    range: &Range<ByteOffset>,
    through: Option<u64>,
) -> Option<String> {
    let ours = through.and_then(BlockDevice::numbered).map(|device| device.disk());
    let disks = entries("/sys/block").filter(|link| link.join("loop").exists());
    let loops = disks.filter_map(|link| BlockDevice::at(&link));
    loops.filter(|disk| disk.shows(image)).find_map(|disk| {
        let may_probe = ours.as_ref() != Some(&disk);
        let in_use =
            |device: BlockDevice, may_probe| Some((device.usage(may_probe)?, device.backing()?));
        let mut used: Vec<_> =
            disk.partitions().filter_map(|part| in_use(part, may_probe)).collect();
        // A disk is busy whenever one of its partitions is.
        used.extend(in_use(disk, may_probe && used.is_empty()));
        used.into_iter()
            .find(|(_, shown)| overlaps(&shown.range, range))
            .map(|(usage, _)| holder(usage))
    })
}
