//! A process, as /proc shows it.
//!
//! A process that has exited, or that /proc hides from us, has no groups and no capabilities.

use std::collections::BTreeSet;
use std::os::fd::RawFd;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::kernel;
use super::lock_holder::entries;
use super::mount_table::{self, Mounted};
use super::supervisor::{self, Answer, Request};

/// A capability, by its number in `linux/capability.h`.
#[derive(Clone, Copy)]
pub enum Capability {
    DacOverride = 1,
}

/// The process's directory in /proc.
pub struct Process(PathBuf);

impl Process {
    pub fn with_id(pid: u32) -> Self {
        Self(format!("/proc/{pid}").into())
    }

    pub fn current() -> Self {
        Self("/proc/self".into())
    }

    pub fn current_thread() -> Self {
        Self("/proc/thread-self".into())
    }

    pub fn all() -> impl Iterator<Item = Self> {
        let is_process = |path: &PathBuf| number::<u32>(path).is_some();
        entries("/proc").filter(is_process).map(Self)
    }

    fn read(&self, file: &str) -> String {
        String::from_utf8_lossy(&kernel::read(self.0.join(file)).unwrap_or_default()).into()
    }

    fn status(&self, key: &str) -> String {
        let status = self.read("status");
        status.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_default().trim().into()
    }

    /// The link in /proc that leads to an open file.
    pub fn descriptor_path(&self, descriptor: RawFd) -> PathBuf {
        self.0.join(format!("fd/{descriptor}"))
    }

    pub fn descriptors(&self) -> Vec<RawFd> {
        let mut all: Vec<_> = entries(self.0.join("fd")).filter_map(|path| number(&path)).collect();
        // In our own list, the listing had a descriptor too.
        all.retain(|descriptor| self.descriptor_path(*descriptor).is_symlink());
        all
    }

    pub fn groups(&self) -> Vec<u32> {
        numbers(&self.status("Groups:"))
    }

    /// Whether the process ignores a signal, as a child of `nohup` ignores SIGHUP.
    pub fn ignores(&self, signal: i32) -> bool {
        let ignored = u64::from_str_radix(&self.status("SigIgn:"), 16);
        ignored.is_ok_and(|bits| bits >> (signal - 1) & 1 != 0)
    }

    /// Whether the process has a capability in its own user namespace.
    pub fn has(&self, capability: Capability) -> bool {
        let effective = u64::from_str_radix(&self.status("CapEff:"), 16);
        effective.is_ok_and(|bits| bits >> capability as u32 & 1 != 0)
    }

    /// Whether its user namespace maps both ids. `None` if that namespace is ours.
    pub fn maps(&self, uid: u32, gid: u32) -> Option<bool> {
        let users = self.read("uid_map");
        (users != Self::current().read("uid_map"))
            .then(|| is_mapped(&users, uid) && is_mapped(&self.read("gid_map"), gid))
    }

    fn mount_namespace(&self) -> Option<PathBuf> {
        std::fs::read_link(self.0.join("ns/mnt")).ok()
    }

    fn mounts(&self) -> Vec<Mounted> {
        mount_table::parse_all(&kernel::read(self.0.join("mountinfo")).unwrap_or_default())
    }

    /// Whether its calls may come through an overlayfs of its own. overlayfs calls with the
    /// capabilities of whoever mounted it, which /proc does not show. A chroot can hide the
    /// overlay, so every user namespace that maps a root user counts.
    pub fn may_call_through_overlay(&self) -> bool {
        let is_own_overlay = |mount: &Mounted| {
            mount.fs_type == "overlay"
                && Self::current().mounts().iter().all(|ours| ours.device != mount.device)
        };
        self.read("uid_map").lines().any(|line| numbers(line).first() == Some(&0))
            || self.mounts().iter().any(is_own_overlay)
    }
}

/// Whether something may be mounted on a directory of the mount `device`, in any mount namespace
/// that we can see. A `caller` in another namespace may be in a chroot, whose table hides mounts.
pub fn may_have_inner_mounts(device: &str, caller: u32) -> bool {
    supervisor::call(FindInnerMounts { device: device.into(), caller }).unwrap_or(true)
}

#[derive(Serialize, Deserialize)]
pub(super) struct FindInnerMounts {
    device: String,
    caller: u32,
}

impl Request for FindInnerMounts {
    type Reply = bool;

    fn is_granted(&self) -> bool {
        true
    }

    fn perform(self) -> Answer<bool> {
        Ok((find_inner_mounts(&self.device, &Process::with_id(self.caller)), None))
    }
}

fn find_inner_mounts(device: &str, caller: &Process) -> bool {
    let ours = Process::current().mount_namespace();
    if caller.mount_namespace().is_some_and(|theirs| Some(theirs) != ours) {
        return true;
    }
    // Another user's process hides its namespace, but not its mount table.
    let mut seen = BTreeSet::new();
    let is_new = |process: &Process| process.mount_namespace().is_none_or(|ns| seen.insert(ns));
    Process::all().filter(is_new).any(|process| {
        let mounts = process.mounts();
        let mut volume = mounts.iter().filter(|mount| mount.device == device);
        volume.any(|outer| mounts.iter().any(|inner| inner.parent == outer.id))
    })
}

/// The number that is the last part of a path in /proc.
fn number<T: std::str::FromStr>(path: &std::path::Path) -> Option<T> {
    path.file_name()?.to_str()?.parse().ok()
}

fn numbers(text: &str) -> Vec<u32> {
    text.split_whitespace().filter_map(|number| number.parse().ok()).collect()
}

/// Each line of `map` has the first id inside the namespace, the first outside, and a count.
fn is_mapped(map: &str, id: u32) -> bool {
    map.lines().any(
        |line| matches!(numbers(line)[..], [_, first, count] if id.wrapping_sub(first) < count),
    )
}
