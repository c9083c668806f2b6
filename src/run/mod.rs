//! Running a command as root with mounted volumes as its `/`, in namespaces of its own.
//!
//! Three processes take part. The one that the user started enters a user and a mount namespace,
//! and mounts. Its first child stays outside, and serves the mounts: it outlives any end of the
//! others, and so always saves. Its second child is process 1 of a new PID namespace, which
//! starts the command, and takes every process of it along when it exits.

mod channel;
mod exec;
mod ids;
mod init;
mod root;
mod supervisor;

use std::io;

pub use channel::{Channel, Request};
pub use ids::{IdCounts, map_ids};
use nix::unistd::{ForkResult, Pid};
pub use supervisor::supervise;

/// The exit code of a failure of our own, as in chroot(1) and env(1).
pub const FAILED: u8 = 125;

/// Returns the child's id to the parent, and `None` to the child. Call it before any thread starts.
#[expect(unsafe_code, reason = "fork has no safe wrapper")]
pub fn fork() -> io::Result<Option<Pid>> {
    // An ignored SIGCHLD is inherited, and the kernel would then keep no exit code for us.
    signal_hook::flag::register(libc::SIGCHLD, std::sync::Arc::default())?;
    // SAFETY: the process has one thread, so the child inherits no lock that another holds.
    Ok(match unsafe { nix::unistd::fork() }? {
        ForkResult::Parent { child } => Some(child),
        ForkResult::Child => None,
    })
}

/// A child's exit code as a shell gives it, if the child has ended.
fn exit_code(status: nix::sys::wait::WaitStatus) -> Option<u8> {
    use nix::sys::wait::WaitStatus::{Exited, Signaled};
    match status {
        Exited(_, code) => Some(code as u8),
        Signaled(_, signal, _) => Some(128 + signal as u8),
        _ => None,
    }
}
