//! Process 1 of the command's PID namespace. When it exits, the kernel kills all the others.

use std::ffi::OsString;
use std::io::{self, IsTerminal, PipeReader, Read};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;

use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::{Pid, getpgrp, setgroups, setpgid};
use rustix::event::{PollFd, PollFlags, poll};

use super::channel::{Channel, DeviceFile};
use super::{
    Bind, FAILED, Notify, cannot_start, code_or_failure, emulation, exec, exit_code, fork, root,
};
use crate::error::Result;

/// The terminal of an interactive shell. When it exits, a shell gives the terminal back to the
/// process group that had it, so that group must exist in its PID namespace.
pub struct Terminal;

#[expect(unsafe_code, reason = "no crate of ours wraps tcgetpgrp and tcsetpgrp")]
impl Terminal {
    /// `None` unless the command is a bare shell, and we are in the foreground of a terminal.
    pub fn for_shell(command: &[OsString]) -> Option<Self> {
        let is_shell = match command {
            [] => true,
            [program, flags @ ..] => {
                program.as_bytes().ends_with(b"sh")
                    && flags.iter().all(|it| it == "-l" || it == "-i")
            }
        };
        // SAFETY: the call takes only an integer.
        let foreground = unsafe { libc::tcgetpgrp(libc::STDIN_FILENO) };
        (is_shell && io::stdout().is_terminal() && foreground == getpgrp().as_raw()).then_some(Self)
    }

    /// Puts this process's group in the foreground. SIGTTOU must be blocked.
    pub fn take(&self) {
        // SAFETY: the call takes only integers.
        unsafe { libc::tcsetpgrp(libc::STDIN_FILENO, getpgrp().as_raw()) };
    }
}

/// The parts of the command's surroundings that process 1 provides.
pub struct Setup<'a> {
    pub devices: &'a [DeviceFile],
    pub binds: &'a [(Bind, OwnedFd)],
    /// Set if owners must be emulated. The supervisor waits here for the filter's listener.
    pub listener_to: Option<Channel>,
}

/// Starts the emulation of owners, and says what does not work.
fn emulate_owners(supervisor: &Channel, notify: Notify) -> io::Result<()> {
    const REMEDY: &str = "install uidmap, and get a range in /etc/subuid and /etc/subgid";
    let listener = emulation::begin();
    match &listener {
        Ok(_) => notify(&format_args!(
            "you have no subordinate ids, so owners are emulated: that is slower, every process \
             keeps root's rights, ACLs cannot name other ids, and a file that a 32-bit program \
             replaces becomes root's; to avoid this, {REMEDY}"
        )),
        Err(error) => notify(&format_args!(
            "you have no subordinate ids, and owners cannot be emulated ({error}), so all files \
             show as root's: a file that the command replaces or copies becomes root's, even if it \
             is setuid, and no other owner can be set; {REMEDY}"
        )),
    }
    supervisor.send(&(), listener.ok().map(|listener| listener.0))
}

/// Returns the command's exit code. Each byte of `signals` is a signal for the command, and the end
/// of that pipe means that the supervisor was killed. SIGCHLD must be blocked.
pub fn run(
    signals: PipeReader,
    command: &[OsString],
    setup: Setup<'_>,
    terminal: Option<&Terminal>,
    notify: Notify,
) -> u8 {
    let attempt = || -> Result<u8> {
        unshare(CloneFlags::CLONE_NEWNS).map_err(|errno| cannot_start(errno.into()))?;
        root::enter(setup.devices, setup.binds)?;
        // Without subordinate ids the kernel makes us keep the user's groups.
        let _ = setgroups(&[]);
        if let Some(supervisor) = setup.listener_to {
            emulate_owners(&supervisor, notify).map_err(cannot_start)?;
        }
        if let Some(terminal) = terminal
            && setpgid(Pid::from_raw(0), Pid::from_raw(0)).is_ok()
        {
            terminal.take();
        }
        match fork().map_err(cannot_start)? {
            Some(child) => wait(child, signals).map_err(cannot_start),
            None => {
                let (code, error) = exec::replace_process(command);
                notify(&error);
                Ok(code)
            }
        }
    };
    code_or_failure(attempt(), notify)
}

fn wait(child: Pid, mut signals: PipeReader) -> io::Result<u8> {
    let exits = SignalFd::with_flags(&SigSet::from(Signal::SIGCHLD), SfdFlags::SFD_NONBLOCK)?;
    loop {
        // Process 1 also reaps orphans.
        loop {
            let status = waitpid(None, Some(WaitPidFlag::WNOHANG))?;
            match (status.pid(), exit_code(status)) {
                (None, _) => break,
                (Some(pid), Some(code)) if pid == child => return Ok(code),
                _ => {}
            }
        }
        let mut ready = [PollFd::new(&signals, PollFlags::IN), PollFd::new(&exits, PollFlags::IN)];
        rustix::io::retry_on_intr(|| poll(&mut ready, None))?;
        if !ready[0].revents().is_empty() {
            let mut signal = [0];
            if signals.read(&mut signal)? == 0 {
                return Ok(FAILED);
            }
            let _ = kill(child, Signal::try_from(i32::from(signal[0]))?);
        }
        exits.read_signal()?;
    }
}
