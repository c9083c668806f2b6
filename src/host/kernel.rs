//! The kernel's version and settings, and its lists in /proc and /sys.

use std::io;
use std::os::fd::RawFd;

/// Whether the kernel is at least this version. An unknown version counts as old.
pub fn is_at_least(major: u32, minor: u32) -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let numbers = release.split(|c: char| !c.is_ascii_digit()).map_while(|n| n.parse::<u32>().ok());
    numbers.ge([major, minor])
}

/// The `fs.protected_hardlinks` setting. If it cannot be read, the stricter rule applies.
pub fn protects_hard_links() -> bool {
    !std::fs::read("/proc/sys/fs/protected_hardlinks").is_ok_and(|value| value.starts_with(b"0"))
}

/// Sets the read-ahead of the mount with the device number `major:minor`. Only root may.
pub fn set_read_ahead(device: &str, kibibytes: u32) -> io::Result<()> {
    std::fs::write(format!("/sys/class/bdi/{device}/read_ahead_kb"), kibibytes.to_string())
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
