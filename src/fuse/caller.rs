//! The process behind a request, for the permission checks that the kernel leaves to us.

use fuser::Request;

use super::rights::Rights;
use super::server::Server;
use crate::fs::Attr;

const CAP_DAC_OVERRIDE: u64 = 1 << 1;

/// What `/proc` says of a process. One that we cannot see has no groups and no privileges.
pub struct Process(String);

impl Process {
    pub fn of(caller: &Request) -> Self {
        Self(caller.pid().to_string())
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
        (users != Self("self".into()).read("uid_map"))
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
            // overlayfs calls with the capabilities of whoever mounted it, which `/proc` does not
            // show. Where only one user gets in, all of that user's namespaces are trusted.
            Some(true) if self.rights == Rights::User => true,
            Some(true) | None => process.has_capability(),
        }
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
