//! Entering a user namespace, and giving it user and group ids.

use std::io;
use std::process::{Command, Stdio};

use nix::sched::{CloneFlags, unshare};
use nix::unistd::{Pid, User, getegid, geteuid};

use crate::error::{Error, Result};

/// How many uids and gids exist in the namespace, counted from 0.
#[derive(Clone, Copy, Debug)]
pub struct IdCounts {
    pub users: u32,
    pub groups: u32,
}

impl IdCounts {
    /// Whether subordinate uids or gids are missing.
    pub fn has_only_root(self) -> bool {
        self.users == 1 || self.groups == 1
    }
}

/// Moves to new mount and PID namespaces. Returns whether that took a user namespace, whose ids
/// must then be [mapped](map_ids) from outside.
pub fn enter() -> Result<bool> {
    let wanted = CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWPID;
    if geteuid().is_root() && unshare(wanted).is_ok() {
        return Ok(false);
    }
    unshare(wanted | CloneFlags::CLONE_NEWUSER).map_err(|errno| forbidden(errno.into()))?;
    Ok(true)
}

/// The error for a system that does not let users create namespaces, or mount in them.
pub fn forbidden(cause: io::Error) -> Error {
    let is_set = |(name, value, _): &&(&str, &str, &str)| {
        let path = format!("/proc/sys/{}", name.replace('.', "/"));
        std::fs::read_to_string(path).is_ok_and(|found| found.trim() == *value)
    };
    let switches = [
        ("user.max_user_namespaces", "0", "10000"),
        ("kernel.unprivileged_userns_clone", "0", "1"),
        ("kernel.apparmor_restrict_unprivileged_userns", "1", "0"),
    ];
    let remedy = match switches.iter().find(is_set) {
        Some((name, _, wanted)) => format!("allow them with `sudo sysctl {name}={wanted}`"),
        None => {
            "in a container, add `--cap-add SYS_ADMIN --security-opt apparmor=unconfined`".into()
        }
    };
    Error::Invalid(format!(
        "user namespaces are forbidden here ({cause}): {remedy}, or run as root"
    ))
}

/// Makes us root in the user namespace of `process`, and maps our subordinate ids to 1 and up.
pub fn map_ids(process: Pid) -> Result<IdCounts> {
    let users = map(process, "uid", geteuid().as_raw()).map_err(forbidden)?;
    let groups = map(process, "gid", getegid().as_raw()).map_err(forbidden)?;
    Ok(IdCounts { users, groups })
}

/// `kind` is `uid` or `gid`. Returns how many ids there are.
fn map(process: Pid, kind: &str, own: u32) -> io::Result<u32> {
    const USUAL_COUNT: u32 = 1 << 16;
    let write = |file: &str, text: &str| std::fs::write(format!("/proc/{process}/{file}"), text);
    let file = format!("{kind}_map");
    if own == 0 && write(&file, &format!("0 0 {USUAL_COUNT}")).is_ok() {
        return Ok(USUAL_COUNT);
    }
    let list = std::fs::read_to_string(format!("/etc/sub{kind}")).unwrap_or_default();
    let mut numbers = vec![0, own, 1];
    let mut count = 1u32;
    for (first, len) in ranges(&list) {
        numbers.extend([count, first, len]);
        count = count.saturating_add(len);
    }
    let mut helper = Command::new(format!("new{kind}map"));
    helper.arg(process.to_string()).args(numbers.iter().map(u32::to_string)).stdin(Stdio::null());
    if count > 1 && helper.status().is_ok_and(|status| status.success()) {
        return Ok(count);
    }
    if kind == "gid" {
        write("setgroups", "deny")?;
    }
    write(&file, &format!("0 {own} 1")).map(|()| 1)
}

/// Our lines of `/etc/subuid` or `/etc/subgid`, as the first id and a count.
fn ranges(list: &str) -> Vec<(u32, u32)> {
    let name = User::from_uid(geteuid()).ok().flatten().map(|user| user.name);
    let is_me = |who: &str| Some(who) == name.as_deref() || who == geteuid().to_string();
    let range = |line: &str| match line.trim().split(':').collect::<Vec<_>>()[..] {
        [who, first, len] if is_me(who) => {
            Some((first.parse::<u32>().ok()?, len.parse::<u32>().ok()?))
        }
        _ => None,
    };
    let mut ranges: Vec<(u32, u32)> = Vec::new();
    for (first, len) in list.lines().filter_map(range).filter(|(_, len)| *len > 0) {
        // The kernel refuses ranges that overlap, as when a user is listed by name and by number.
        let overlaps =
            |&(at, n): &(u32, u32)| at < first.saturating_add(len) && first < at.saturating_add(n);
        if !ranges.iter().any(overlaps) {
            ranges.push((first, len));
        }
    }
    ranges
}
