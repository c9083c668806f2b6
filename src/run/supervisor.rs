//! The process that the user started: it mounts, starts process 1, and passes signals on.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::mount::MountFlags;

use super::root::Stage;
use super::{Channel, FAILED, Request, exit_code, fork, ids, init};
use crate::error::{Error, Result};
use crate::text::printable_path;

/// How long a command that was told to end may take.
const GRACE: Duration = Duration::from_secs(5);
const SYNC_INTERVAL: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };
const ENDING: [Signal; 4] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT];

/// Runs `command` on the volumes of the process `server`, and returns its exit code once that has
/// saved them. `tell` prints an error.
pub fn supervise(channel: Channel, server: Pid, command: &[OsString], tell: fn(Error)) -> u8 {
    let code = run(channel, command, tell).unwrap_or_else(|error| {
        tell(error);
        FAILED
    });
    let is_saved = waitpid(server, None).ok().and_then(exit_code) == Some(0);
    if is_saved || code != 0 { code } else { FAILED }
}

fn run(channel: Channel, command: &[OsString], tell: fn(Error)) -> Result<u8> {
    let failed = |error: io::Error| Error::io("cannot start the command", error);
    channel.send(&ids::enter()?, None).map_err(failed)?;
    let mut request = channel.receive();
    if request.is_none() {
        return Ok(FAILED);
    }
    // From here on there is something to save, so no signal may end us.
    let others = [Signal::SIGCHLD, Signal::SIGUSR1, Signal::SIGUSR2, Signal::SIGTTOU];
    let caught: SigSet = ENDING.into_iter().chain(others).collect();
    caught.thread_block().map_err(|errno| failed(errno.into()))?;
    let mut stage = Stage::new().map_err(ids::forbidden)?;
    let mut dirs = Vec::new();
    while let Some((Request::Mount { source, dir, flags }, _)) = &request {
        let [source, dir] = [source, dir].map(|bytes| Path::new(OsStr::from_bytes(bytes)));
        let connection = (stage.mount(source, dir, MountFlags::from_bits_retain(*flags)))
            .map_err(|error| error.about(format_args!("cannot mount {}", printable_path(dir))))?;
        channel.send(&(), Some(connection)).map_err(failed)?;
        dirs.push(PathBuf::from(dir));
        request = channel.receive();
    }
    if request.is_none() {
        return Ok(FAILED);
    }
    drop(channel);
    let (orders, mut orders_out) = io::pipe().map_err(failed)?;
    let terminal = init::Terminal::for_shell(command);
    let Some(first) = fork().map_err(failed)? else {
        drop(orders_out);
        std::process::exit(init::run(orders, command, terminal.as_ref(), tell).into());
    };
    dirs.iter().for_each(|dir| stage.watch(dir));
    let code = wait(first, &stage, &caught, &mut orders_out);
    terminal.inspect(init::Terminal::take);
    code.map_err(failed)
}

/// Returns the exit code of process 1. It passes each byte of `orders` on as a signal.
fn wait(first: Pid, stage: &Stage, caught: &SigSet, orders: &mut impl Write) -> io::Result<u8> {
    let signals = SignalFd::with_flags(caught, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
    let mut ending: Option<(Instant, Signal)> = None;
    loop {
        if let Some(code) = exit_code(waitpid(first, Some(WaitPidFlag::WNOHANG))?) {
            return Ok(code);
        }
        if let Some((_, signal)) = ending.filter(|(since, _)| since.elapsed() > GRACE) {
            kill(first, Signal::SIGKILL)?;
            waitpid(first, None)?;
            return Ok(128 + signal as u8);
        }
        if poll(&mut [PollFd::new(&signals, PollFlags::IN)], Some(&SYNC_INTERVAL)) == Ok(0) {
            stage.sync();
        }
        while let Some(info) = signals.read_signal()? {
            let signal = Signal::try_from(info.ssi_signo as i32)?;
            // The terminal sends a key's signal to the command too, which may choose to go on.
            let is_from_key = info.ssi_code == libc::SI_KERNEL && signal != Signal::SIGHUP;
            if is_from_key || matches!(signal, Signal::SIGCHLD | Signal::SIGTTOU) {
                continue;
            }
            let _ = orders.write_all(&[signal as u8]);
            if ENDING.contains(&signal) {
                ending.get_or_insert((Instant::now(), signal));
            }
        }
    }
}
