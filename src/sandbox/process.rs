//! The start and the end of the supervisor process.
//!
//! It is a child of the confined process, so that the id which the user knows stays the daemon's.
//! It holds none of its parent's descriptors: no lock, no lease and no FUSE connection outlives
//! the parent. It exits when its channel closes.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::{Arc, OnceLock};

use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, fork};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::host::channel::Channel;
use crate::host::new_file;
use crate::host::process::Process;
use crate::host::supervisor::{self, Service};

static SUPERVISOR: OnceLock<Pid> = OnceLock::new();

/// Returns the channel to the new process. Call it before any thread starts.
#[expect(unsafe_code, reason = "fork has no safe wrapper")]
pub fn fork_supervisor(services: &'static [Service]) -> io::Result<Channel> {
    let (ours, theirs) = Channel::pair()?;
    // SAFETY: the process has one thread, so the child inherits no lock that another holds.
    if let ForkResult::Parent { child } = unsafe { fork() }? {
        SUPERVISOR.get_or_init(|| child);
        return Ok(ours);
    }
    drop(ours);
    if detach(theirs.as_fd().as_raw_fd()).is_ok() {
        supervisor::serve(&theirs, services);
        new_file::discard_all();
    }
    signal_hook::low_level::exit(0)
}

/// Leaves the parent's terminal and descriptors behind.
fn detach(channel: RawFd) -> io::Result<()> {
    // The parent needs us to unmount and to clean up after these signals. Unlike an ignored
    // signal, a handler does not pass on to the programs that we start.
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    rustix::process::setsid()?;
    rustix::thread::set_name(c"platterfs-super")?;
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        rustix::stdio::dup2_stdin(&null)?;
        rustix::stdio::dup2_stdout(&null)?;
        rustix::stdio::dup2_stderr(&null)?;
    }
    close_others(channel);
    Ok(())
}

#[expect(unsafe_code, reason = "no crate of ours wraps close_range")]
fn close_others(kept: RawFd) {
    // SAFETY: the owners of these descriptors are on the stack of a call that never returns.
    let close = |first: RawFd, last: RawFd| unsafe {
        first > last || libc::syscall(libc::SYS_close_range, first, last, 0) == 0
    };
    if !(close(3, kept - 1) && close(kept + 1, RawFd::MAX)) {
        // Linux before 5.9.
        let open = Process::current().descriptors().into_iter();
        open.filter(|it| *it > 2 && *it != kept).for_each(|it| _ = nix::unistd::close(it));
    }
}

/// Collects the supervisor, which would stay as a zombie in a container without an init.
pub fn end_supervisor() {
    if let Some(child) = SUPERVISOR.get()
        && supervisor::disconnect()
    {
        // The kernel has collected it already if SIGCHLD is ignored.
        let _ = waitpid(*child, None);
    }
}
