//! The process behind a request, for the permission checks that the kernel leaves to us.

use fuser::Request;

use super::server::Server;
use crate::fs::Attr;

fn supplementary_groups(pid: u32) -> Vec<u32> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
    groups.split_whitespace().filter_map(|group| group.parse().ok()).collect()
}

impl Server {
    pub fn is_root(&self, caller: &Request) -> bool {
        self.settings.fakeroot || caller.uid() == Some(0)
    }

    pub fn is_owner_or_root(&self, caller: &Request, attr: &Attr) -> bool {
        self.is_root(caller) || caller.uid() == Some(attr.uid)
    }

    pub fn may_keep_setgid(&self, caller: &Request, attr: &Attr) -> bool {
        self.is_root(caller)
            || caller.gid() == Some(attr.gid)
            || supplementary_groups(caller.pid()).contains(&attr.gid)
    }
}
