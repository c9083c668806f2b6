//! The process behind a request, for the permission checks that the kernel leaves to us.

use fuser::Request;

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

    /// Whether it may do to a node what root may.
    ///
    /// In a user namespace that goes for the nodes whose owner and group are mapped there. Its own
    /// capabilities do not count then, since overlayfs calls us with those of whoever mounted it.
    pub fn is_privileged_over(&self, attr: &Attr) -> bool {
        let users = self.read("uid_map");
        if users != Self("self".into()).read("uid_map") {
            return is_mapped(&users, attr.uid) && is_mapped(&self.read("gid_map"), attr.gid);
        }
        u64::from_str_radix(&self.status("CapEff:"), 16).is_ok_and(|it| it & CAP_DAC_OVERRIDE != 0)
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

    pub fn is_owner_or_root(&self, caller: &Request, attr: &Attr) -> bool {
        self.is_root(caller)
            || caller.uid() == Some(attr.uid)
            || Process::of(caller).is_privileged_over(attr)
    }

    pub fn is_in_group(&self, caller: &Request, gid: u32) -> bool {
        caller.gid() == Some(gid) || Process::of(caller).groups().contains(&gid)
    }

    pub fn may_keep_setgid(&self, caller: &Request, attr: &Attr) -> bool {
        self.is_root(caller) || self.is_in_group(caller, attr.gid)
    }
}
