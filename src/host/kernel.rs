//! The kernel's version and settings, and its lists in /proc and /sys.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::RawFd;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::grants;
use super::supervisor::{self, Answer, Request};

/// A request for one of the few files in /proc that a confined process reads.
#[derive(Serialize, Deserialize)]
pub(super) struct OpenFile(String);

impl Request for OpenFile {
    type Reply = ();

    fn is_granted(&self) -> bool {
        match self.0.strip_prefix("/proc/").and_then(|path| path.split_once('/')) {
            Some(("sys", "kernel/osrelease" | "kernel/hostname" | "fs/protected_hardlinks")) => {
                true
            }
            Some((process, "status" | "uid_map" | "gid_map" | "mountinfo" | "limits")) => {
                process == "self" || process.parse::<u32>().is_ok()
            }
            _ => false,
        }
    }

    fn perform(self) -> Answer<()> {
        Ok(((), Some(File::open(self.0)?.into())))
    }
}

/// Reads a file in /proc. If the supervisor has to open it, `/proc/self` is the supervisor, which
/// is in our namespaces.
pub fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let mut file = match File::open(&path) {
        Err(error) if supervisor::may_overrule(&error) => {
            supervisor::open(OpenFile(path.as_ref().to_string_lossy().into()))?
        }
        opened => opened?,
    };
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).map(|_| bytes)
}

/// Whether the kernel is at least this version. An unknown version counts as old.
pub fn is_at_least(major: u32, minor: u32) -> bool {
    let release = read("/proc/sys/kernel/osrelease").unwrap_or_default();
    let release = String::from_utf8_lossy(&release);
    let numbers = release.split(|c: char| !c.is_ascii_digit()).map_while(|n| n.parse::<u32>().ok());
    numbers.ge([major, minor])
}

/// The `fs.protected_hardlinks` setting. If it cannot be read, the stricter rule applies.
pub fn protects_hard_links() -> bool {
    !read("/proc/sys/fs/protected_hardlinks").is_ok_and(|value| value.starts_with(b"0"))
}

/// Sets the read-ahead of the mount with the device number `major:minor`. Only root may.
pub fn set_read_ahead(device: &str, kibibytes: u32) -> io::Result<()> {
    supervisor::call(SetReadAhead { device: device.into(), kibibytes })
}

#[derive(Serialize, Deserialize)]
pub(super) struct SetReadAhead {
    device: String,
    kibibytes: u32,
}

impl Request for SetReadAhead {
    type Reply = ();

    fn is_granted(&self) -> bool {
        grants::is_own_mount(&self.device)
    }

    fn perform(self) -> Answer<()> {
        let setting = format!("/sys/class/bdi/{}/read_ahead_kb", self.device);
        std::fs::write(setting, self.kibibytes.to_string()).map(|()| ((), None))
    }
}

/// Aborts the FUSE connection of the mount with the device number `major:minor`. The mount's owner
/// may, if the system has mounted `fusectl`.
pub fn abort_fuse_connection(device: &str) -> io::Result<()> {
    let number = device.trim_start_matches("0:");
    std::fs::write(format!("/sys/fs/fuse/connections/{number}/abort"), "1")
}

/// The device number of the mount that an open `/dev/fuse` serves. Linux reports it since 6.16.
pub fn fuse_device_of(descriptor: RawFd) -> Option<String> {
    let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{descriptor}")).ok()?;
    let number = info.lines().find_map(|line| line.strip_prefix("fuse_connection:"))?;
    Some(format!("0:{}", number.trim()))
}

/// The names of the abstract Unix sockets in this network namespace.
pub fn abstract_sockets() -> Vec<String> {
    let list = std::fs::read("/proc/net/unix").unwrap_or_default();
    let list = String::from_utf8_lossy(&list);
    list.lines().filter_map(|line| Some(line.split_once(" @")?.1.to_owned())).collect()
}
