//! Moves the daemon into the background, so that the command returns once the mount works or has failed.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::{OwnedFd, RawFd};
use std::os::unix::net::UnixDatagram;

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use rustix::fs::FileType;

use crate::host::process::Process;

/// The waiting parent process, as the daemon sees it.
pub struct Parent {
    pipe: PipeWriter,
    /// The descriptors that the caller left open. It may be waiting for a pipe among them to close.
    inherited: Vec<RawFd>,
    /// /dev/null and the system log, which the sandbox would not let us open later.
    null: File,
    log: Option<OwnedFd>,
}

/// Returns only in the child. The parent exits: with 0 when released, else as the child does.
/// Call it before any thread is started or any file opened.
#[expect(unsafe_code, reason = "fork has no safe wrapper")]
pub fn fork_daemon() -> io::Result<Parent> {
    let mut inherited = Process::current().descriptors();
    inherited.retain(|descriptor| *descriptor > 2);
    let (mut reader, pipe) = io::pipe()?;
    // SAFETY: the process has one thread, so the child inherits no lock that another holds.
    let ForkResult::Parent { child } = unsafe { fork() }? else {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        return Ok(Parent { pipe, inherited, null, log: system_log().ok() });
    };
    drop(pipe);
    std::process::exit(match reader.read_exact(&mut [0]).map_err(|_| waitpid(child, None)) {
        Ok(()) => 0,
        Err(Ok(WaitStatus::Exited(_, code))) => code,
        Err(_) => 1,
    })
}

fn system_log() -> io::Result<OwnedFd> {
    let socket = UnixDatagram::unbound()?;
    socket.connect("/dev/log")?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}

impl Parent {
    /// Detaches from the terminal and the caller's pipes, and lets the parent exit. If standard
    /// error is a file, the log stays there. Otherwise it goes to the system log, if there is one.
    pub fn release(mut self) -> io::Result<()> {
        rustix::process::setsid()?;
        io::stdout().flush()?;
        rustix::stdio::dup2_stdin(&self.null)?;
        rustix::stdio::dup2_stdout(&self.null)?;
        if !FileType::from_raw_mode(rustix::fs::fstat(io::stderr())?.st_mode).is_file() {
            rustix::stdio::dup2_stderr(self.log.unwrap_or(self.null.into()))?;
        }
        self.inherited.into_iter().for_each(|fd| _ = nix::unistd::close(fd));
        self.pipe.write_all(&[0])
    }
}
