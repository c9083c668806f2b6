//! The ids that a process of `run` believes it has, where the kernel gives it only one.
//!
//! They are stored in two resource limits that Linux has not enforced since 2.4. So the kernel
//! passes them on through `fork` and `exec`, and any process of the same user can read them.

use std::io;
use std::ptr;

use super::kernel;

/// A process's real and effective uid, or gid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ids {
    pub real: u32,
    pub effective: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IdKind {
    User,
    Group,
}

/// Limits below this were set by some program, such as pam_limits, and hold no ids.
const LEAST_ENCODED: u64 = 1 << 56;

/// The bits are inverted, so that "unlimited" is root.
fn decode(limit: u64) -> Ids {
    let both = if limit < LEAST_ENCODED { 0 } else { !limit };
    Ids { real: (both >> 32) as u32, effective: both as u32 }
}

/// The effective uid and gid of a process. They are read from /proc, which a confined process can.
pub fn effective(pid: u32) -> io::Result<(u32, u32)> {
    let limits = kernel::read(format!("/proc/{pid}/limits"))?;
    let limits = String::from_utf8_lossy(&limits);
    let id = |name: &str| {
        let soft =
            limits.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
        soft.and_then(|soft| soft.parse().ok()).map_or(0, |limit| decode(limit).effective)
    };
    Ok((id("Max file locks"), id("Max resident set")))
}

impl IdKind {
    /// Returns the soft limit, and sets it if `new` is given. `pid` 0 is this process.
    #[expect(unsafe_code, reason = "no crate of ours reads another process's limit")]
    fn swap_limit(self, pid: u32, new: Option<u64>) -> io::Result<u64> {
        let resource = if self == Self::User { libc::RLIMIT_LOCKS } else { libc::RLIMIT_RSS };
        let new = new.map(|soft| [soft, u64::MAX]);
        let mut old = [0u64; 2];
        let new = new.as_ref().map_or(ptr::null(), ptr::from_ref);
        // SAFETY: both pointers are null or lead to a `struct rlimit64`, which is two 64-bit words.
        match unsafe { libc::syscall(libc::SYS_prlimit64, pid, resource, new, &raw mut old) } {
            0 => Ok(old[0]),
            _ => Err(io::Error::last_os_error()),
        }
    }

    pub fn get(self, pid: u32) -> io::Result<Ids> {
        self.swap_limit(pid, None).map(decode)
    }

    pub fn set(self, pid: u32, ids: Ids) -> io::Result<()> {
        let limit = !(u64::from(ids.real) << 32 | u64::from(ids.effective));
        if limit < LEAST_ENCODED {
            return Err(io::Error::from_raw_os_error(libc::EINVAL));
        }
        self.swap_limit(pid, Some(limit)).map(drop)
    }
}
