//! Running a command as root with mounted volumes as its `/`, in namespaces of its own.
//!
//! Three processes take part. The *supervisor* is the one that the user started: it enters a user
//! and a mount namespace, and mounts. Its first child, the *server*, stays outside and serves the
//! mounts; it outlives the others however they end, and so always saves the image. Its second
//! child is process 1 of a new PID namespace: it starts the command, and when it exits the kernel
//! kills all of the command's processes.

mod bind;
mod boot;
mod channel;
mod emulation;
mod environment;
mod exec;
mod ids;
mod init;
mod placeholders;
mod provided;
mod root;
mod server;
mod stage;
mod supervisor;

use std::ffi::OsString;
use std::fmt::Display;
use std::io;

pub use bind::Bind;
use nix::unistd::{ForkResult, Pid, getpid};
pub use server::Server;

use crate::error::{Error, Result};
use channel::{Channel, Request};

/// The exit code of a failure of our own, as in chroot(1) and env(1).
const FAILED: u8 = 125;

/// Prints a notice or an error.
pub type Notify = fn(&dyn Display);

/// Runs `command` on the volumes that `serve` opens. It returns twice, with the exit code of the
/// supervisor and of the server. Call it before any thread starts.
pub fn start(
    command: &[OsString],
    binds: &[Bind],
    notify: Notify,
    serve: impl FnOnce(Server) -> Result<()>,
) -> u8 {
    let attempt = || {
        let supervisor = getpid();
        let (ours, theirs) = Channel::pair().map_err(cannot_start)?;
        if let Some(server) = fork().map_err(cannot_start)? {
            drop(theirs);
            return Ok(supervisor::supervise(ours, server, command, binds, notify));
        }
        drop(ours);
        Server::connect(theirs, supervisor, binds, notify)?.map_or(Ok(()), serve).map(|()| 0)
    };
    code_or_failure(attempt(), notify)
}

fn code_or_failure(outcome: Result<u8>, notify: Notify) -> u8 {
    outcome.inspect_err(|error| notify(error)).unwrap_or(FAILED)
}

fn cannot_start(error: io::Error) -> Error {
    Error::io("cannot start the command", error)
}

/// Returns the child's id to the parent, and `None` to the child. Call it before any thread starts.
#[expect(unsafe_code, reason = "fork has no safe wrapper")]
fn fork() -> io::Result<Option<Pid>> {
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
