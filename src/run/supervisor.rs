//! The process that the user started: it mounts, starts process 1, and forwards signals.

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
use super::{
    Channel, FAILED, Notify, Request, cannot_start, code_or_failure, exit_code, fork, ids, init,
};
use crate::error::Result;
use crate::host::process::Process;
use crate::text::printable_path;

/// How long the command may take to exit after one of the `ENDING` signals.
const GRACE: Duration = Duration::from_secs(5);
const SYNC_INTERVAL: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };
const ENDING: [Signal; 4] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT];

/// Runs `command` on the volumes of the process `server`, and returns the command's exit code once
/// the server has saved them.
pub fn supervise(channel: Channel, server: Pid, command: &[OsString], notify: Notify) -> u8 {
    let code = code_or_failure(run(channel, command, notify), notify);
    let is_saved = waitpid(server, None).ok().and_then(exit_code) == Some(0);
    if is_saved || code != 0 { code } else { FAILED }
}

fn run(channel: Channel, command: &[OsString], notify: Notify) -> Result<u8> {
    channel.send(&ids::enter()?, None).map_err(cannot_start)?;
    let mut request = channel.receive();
    if request.is_none() {
        return Ok(FAILED);
    }
    // From here on there is something to save, so no signal may end us.
    // A signal that the caller ignores, as nohup does with SIGHUP, stays ignored.
    let forwarded = ENDING.into_iter().chain([Signal::SIGUSR1, Signal::SIGUSR2]);
    let forwarded = forwarded.filter(|signal| !Process::current().ignores(*signal as i32));
    let caught: SigSet = forwarded.chain([Signal::SIGCHLD, Signal::SIGTTOU]).collect();
    caught.thread_block().map_err(|errno| cannot_start(errno.into()))?;
    let mut stage = Stage::new().map_err(ids::forbidden)?;
    let mut dirs = Vec::new();
    while let Some((Request::Mount { source, dir, flags }, _)) = &request {
        let [source, dir] = [source, dir].map(|bytes| Path::new(OsStr::from_bytes(bytes)));
        let shown = printable_path(dir);
        let connection = (stage.mount(source, dir, MountFlags::from_bits_retain(*flags)))
            .map_err(|error| error.about(format_args!("cannot mount {shown}")))?;
        match connection {
            Some(_) => dirs.push(PathBuf::from(dir)),
            None => {
                notify(&format_args!("{shown} is not mounted: the image has no such directory"))
            }
        }
        channel.send(&(), connection).map_err(cannot_start)?;
        request = channel.receive();
    }
    if request.is_none() {
        return Ok(FAILED);
    }
    drop(channel);
    let (signal_reader, mut signal_writer) = io::pipe().map_err(cannot_start)?;
    let terminal = init::Terminal::for_shell(command);
    let Some(first) = fork().map_err(cannot_start)? else {
        drop(signal_writer);
        std::process::exit(init::run(signal_reader, command, terminal.as_ref(), notify).into());
    };
    dirs.iter().for_each(|dir| stage.watch(dir));
    let code = wait(first, &stage, &caught, &mut signal_writer);
    terminal.inspect(init::Terminal::take);
    code.map_err(cannot_start)
}

/// Returns the exit code of process 1. It passes each byte of `forward` on as a signal.
fn wait(first: Pid, stage: &Stage, caught: &SigSet, forward: &mut impl Write) -> io::Result<u8> {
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
            // The terminal sends a key's signal to the command too, which may handle it and continue.
            let is_from_key = info.ssi_code == libc::SI_KERNEL && signal != Signal::SIGHUP;
            if is_from_key || matches!(signal, Signal::SIGCHLD | Signal::SIGTTOU) {
                continue;
            }
            // The write fails only if process 1 has exited, which the next round detects.
            let _ = forward.write_all(&[signal as u8]);
            if ENDING.contains(&signal) {
                ending.get_or_insert((Instant::now(), signal));
            }
        }
    }
}
