//! The process behind a request, for the permission checks that the kernel leaves to us.

use std::collections::BTreeSet;
use std::path::PathBuf;

use fuser::Request;

use super::rights::Rights;
use super::server::Server;
use crate::fs::Attr;
use crate::host::mount_table::{self, Mounted};

const CAP_DAC_OVERRIDE: u64 = 1 << 1;

/// What `/proc` says of a process. One that we cannot see has no groups and no privileges.
pub struct Process(String);

impl Process {
    pub fn of(caller: &Request) -> Self {
        Self(caller.pid().to_string())
    }

    fn ours() -> Self {
        Self("self".into())
    }

    fn all() -> impl Iterator<Item = Self> {
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
        names.filter(|name| name.parse::<u32>().is_ok()).map(Self)
    }

    fn mount_namespace(&self) -> Option<PathBuf> {
        std::fs::read_link(format!("/proc/{}/ns/mnt", self.0)).ok()
    }

    fn mounts(&self) -> Vec<Mounted> {
        mount_table::parse_all(
            &std::fs::read(format!("/proc/{}/mountinfo", self.0)).unwrap_or_default(),
        )
    }

    /// overlayfs calls with the capabilities of whoever mounted it, which `/proc` does not show. A
    /// chroot may hide the overlay too, so every user namespace that has a root counts.
    fn may_call_through_overlay(&self) -> bool {
        let is_own_overlay = |it: &Mounted| {
            it.fs_type == "overlay" && Self::ours().mounts().iter().all(|m| m.device != it.device)
        };
        self.read("uid_map").lines().any(|line| numbers(line).first() == Some(&0))
            || self.mounts().iter().any(is_own_overlay)
    }

    fn read(&self, file: &str) -> String {
        std::fs::read_to_string(format!("/proc/{}/{file}", self.0)).unwrap_or_default()
    }

    fn status(&self, key: &str) -> String {
        let status = self.read("status");
        status.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_default().trim().into()
    }

    pub fn groups(&self) -> Vec<u32> {
        numbers(&self.status("Groups:"))
    }

    fn has_capability(&self) -> bool {
        u64::from_str_radix(&self.status("CapEff:"), 16).is_ok_and(|it| it & CAP_DAC_OVERRIDE != 0)
    }

    /// Whether its user namespace maps a node's owner and group. `None` if that namespace is ours.
    fn maps(&self, attr: &Attr) -> Option<bool> {
        let users = self.read("uid_map");
        (users != Self::ours().read("uid_map"))
            .then(|| is_mapped(&users, attr.uid) && is_mapped(&self.read("gid_map"), attr.gid))
    }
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

impl Server {
    pub fn is_root(&self, caller: &Request) -> bool {
        self.settings.fakeroot || caller.uid() == Some(0)
    }

    /// Whether the caller may do to a node what root may.
    pub fn is_privileged(&self, caller: &Request, attr: &Attr) -> bool {
        if self.is_root(caller) {
            return true;
        }
        let process = Process::of(caller);
        match process.maps(attr) {
            Some(false) => false,
            // Where only one user gets in, that user's overlays are trusted.
            Some(true) if self.rights == Rights::User && process.may_call_through_overlay() => true,
            Some(true) | None => process.has_capability(),
        }
    }

    /// Whether something may be mounted on a folder of the volume, in any of the user's mount
    /// namespaces. A caller in one of its own may be in a chroot, whose table does not tell.
    pub fn may_hold_mounts(&self, caller: &Request) -> bool {
        let ours = Process::ours().mount_namespace();
        if Process::of(caller).mount_namespace().is_some_and(|it| Some(it) != ours) {
            return true;
        }
        let mut seen = BTreeSet::new();
        Process::all().filter(|it| it.mount_namespace().is_some_and(|ns| seen.insert(ns))).any(
            |it| {
                let mounts = it.mounts();
                let mut volume = mounts.iter().filter(|mount| mount.device == self.mounted.device);
                volume.any(|outer| mounts.iter().any(|inner| inner.parent == outer.id))
            },
        )
    }

    pub fn is_owner_or_root(&self, caller: &Request, attr: &Attr) -> bool {
        caller.uid() == Some(attr.uid) || self.is_privileged(caller, attr)
    }

    pub fn is_in_group(&self, caller: &Request, gid: u32) -> bool {
        caller.gid() == Some(gid) || Process::of(caller).groups().contains(&gid)
    }

    pub fn may_keep_setgid(&self, caller: &Request, attr: &Attr) -> bool {
        self.is_root(caller) || self.is_in_group(caller, attr.gid)
    }
}
