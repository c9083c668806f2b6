//! The process that the user started: it mounts, starts process 1, and forwards signals.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::mount::MountFlags;

use super::emulation::{Emulator, Listener};
use super::stage::Stage;
use super::{
    Bind, Channel, FAILED, Notify, Request, cannot_start, code_or_failure, exit_code, fork, ids,
    init,
};
use crate::error::{Error, Result};
use crate::host::process::Process;
use crate::text::printable_path;

/// How long the command may take to exit after one of the `ENDING` signals.
const GRACE: Duration = Duration::from_secs(5);
const SYNC_INTERVAL: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };
const ENDING: [Signal; 4] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT];

/// Runs `command` on the volumes of the process `server`, and returns the command's exit code once
/// the server has saved them.
pub fn supervise(
    channel: Channel,
    server: Pid,
    command: &[OsString],
    binds: &[Bind],
    notify: Notify,
) -> u8 {
    let code = code_or_failure(run(channel, command, binds, notify), notify);
    let is_saved = waitpid(server, None).ok().and_then(exit_code) == Some(0);
    if is_saved || code != 0 { code } else { FAILED }
}

fn path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

fn run(channel: Channel, command: &[OsString], binds: &[Bind], notify: Notify) -> Result<u8> {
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
    let mut stage = Stage::new(binds)?;
    let mut dirs = Vec::new();
    let (devices, emulated_dirs) = loop {
        let connection = match request {
            None => return Ok(FAILED),
            Some((Request::Start { devices, emulated_dirs }, _)) => break (devices, emulated_dirs),
            Some((request, _)) => carry_out(&request, &mut stage, &mut dirs, notify)?,
        };
        channel.send(&(), connection).map_err(cannot_start)?;
        request = channel.receive();
    };
    let (signal_reader, mut signal_writer) = io::pipe().map_err(cannot_start)?;
    let (listener_from, listener_to) = Channel::pair().map_err(cannot_start)?;
    let listener_to = emulated_dirs.is_some().then_some(listener_to);
    let terminal = init::Terminal::for_shell(command);
    let Some(first) = fork().map_err(cannot_start)? else {
        drop((signal_writer, channel));
        let setup = init::Setup { devices: &devices, binds: &stage.binds, listener_to };
        let code = init::run(signal_reader, command, setup, terminal.as_ref(), notify);
        std::process::exit(code.into());
    };
    drop(listener_to);
    stage.binds.clear();
    dirs.iter().for_each(|dir| stage.watch(dir));
    let emulator =
        listener_from.receive::<()>().and_then(|(_, listener)| listener).map(|listener| {
            let dirs = emulated_dirs.iter().flatten();
            let devices = dirs.map(|dir| stage.device_of(path(dir)).ok()).collect();
            Emulator { listener: Listener(listener), server: &channel, devices }
        });
    let code = wait(first, &stage, emulator, &caught, &mut signal_writer);
    terminal.inspect(init::Terminal::take);
    code.map_err(cannot_start)
}

/// Makes a mount, adds a volume's directory to `dirs`, and returns any FUSE connection.
fn carry_out(
    request: &Request,
    stage: &mut Stage,
    dirs: &mut Vec<PathBuf>,
    notify: Notify,
) -> Result<Option<OwnedFd>> {
    match request {
        Request::Mount { source, dir, flags } => {
            let shown = printable_path(path(dir));
            let connection = (stage.mount(source, path(dir), MountFlags::from_bits_retain(*flags)))
                .map_err(|error| error.about(format_args!("cannot mount {shown}")))?;
            match connection {
                Some(_) => dirs.push(path(dir).into()),
                None => {
                    notify(&format_args!("{shown} is not mounted: the image has no such directory"))
                }
            }
            Ok(connection)
        }
        Request::Overlay { source, dir, missing, is_writable } => {
            let missing = missing.iter().map(|(point, is_dir)| (path(point), *is_dir));
            let laid = stage.overlay(source, path(dir), missing, *is_writable).map_err(|error| {
                let dir = printable_path(path(dir));
                Error::io(
                    format_args!("cannot mount an overlay on {dir}, which needs Linux 5.11"),
                    error,
                )
            });
            match laid {
                // The command can start without the mount points.
                Err(error) if !is_writable => notify(&error),
                laid => laid?,
            }
            Ok(None)
        }
        Request::MountDevices => stage.mount_devices().map(Some),
        Request::Start { .. } => Ok(None),
    }
}

/// Returns the exit code of process 1. It passes each byte of `forward` on as a signal.
fn wait(
    first: Pid,
    stage: &Stage,
    mut emulator: Option<Emulator<'_>>,
    caught: &SigSet,
    forward: &mut impl Write,
) -> io::Result<u8> {
    let signals = SignalFd::with_flags(caught, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
    let mut ending: Option<(Instant, Signal)> = None;
    let mut last_sync = Instant::now();
    loop {
        if let Some(code) = exit_code(waitpid(first, Some(WaitPidFlag::WNOHANG))?) {
            return Ok(code);
        }
        if let Some((_, signal)) = ending.filter(|(since, _)| since.elapsed() > GRACE) {
            kill(first, Signal::SIGKILL)?;
            waitpid(first, None)?;
            return Ok(128 + signal as u8);
        }
        let mut ready = vec![PollFd::new(&signals, PollFlags::IN)];
        ready.extend(emulator.as_ref().map(|it| PollFd::new(&it.listener, PollFlags::IN)));
        let is_idle = poll(&mut ready, Some(&SYNC_INTERVAL)) == Ok(0);
        match ready.get(1).map(PollFd::revents) {
            Some(events) if events.contains(PollFlags::IN) => {
                emulator.iter().for_each(Emulator::answer_next)
            }
            // The last process that had the filter is gone.
            Some(events) if !events.is_empty() => emulator = None,
            _ => {}
        }
        if is_idle || last_sync.elapsed().as_secs() > SYNC_INTERVAL.tv_sec as u64 {
            stage.sync();
            last_sync = Instant::now();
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
