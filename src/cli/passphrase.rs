//! Asks for a passphrase on the terminal.

use std::io::{self, IsTerminal, Write};
use std::os::fd::AsRawFd;
use std::path::Path;

use crate::error::{Errno, Error, Result};
use crate::layers::luks::{KeySource, Keyring, Secret};

/// The longest line that a Linux terminal delivers.
const MAX_LINE: usize = 4096;

/// The key file if one is named, or else a prompt if standard input is a terminal.
pub fn keyring(key_file: Option<&Path>) -> Keyring {
    Keyring::new(match key_file {
        Some(path) => KeySource::File(path.to_owned()),
        None if io::stdin().is_terminal() => KeySource::Prompt(ask),
        None => KeySource::None,
    })
}

fn ask(question: &str) -> Result<Secret> {
    let failed = |error: io::Error| Error::io("cannot read the passphrase", error);
    let usual = terminal_modes().map_err(failed)?;
    // Ctrl-C ends the line instead of the process, so that the echo is always turned on again.
    let interrupt = usual.c_cc[libc::VINTR];
    let mut silent = usual;
    silent.c_lflag = usual.c_lflag & !(libc::ECHO | libc::ECHONL | libc::ISIG) | libc::ICANON;
    silent.c_cc[libc::VEOL] = interrupt;
    set_terminal_modes(&silent).map_err(failed)?;
    let _ = write!(io::stderr(), "{question}");
    let mut line = Secret::new(vec![0; MAX_LINE]);
    let len = rustix::io::read(io::stdin(), &mut line[..]);
    let _ = writeln!(io::stderr());
    set_terminal_modes(&usual).map_err(failed)?;
    line.truncate(len.map_err(|errno| failed(errno.into()))?);
    if line.last() == Some(&interrupt) {
        let _ = signal_hook::low_level::raise(libc::SIGINT);
        return Err(Errno::INTR.into());
    }
    line.pop_if(|last| *last == b'\n');
    Ok(line)
}

#[expect(unsafe_code, reason = "std has no wrapper for tcgetattr")]
fn terminal_modes() -> io::Result<libc::termios> {
    // SAFETY: `termios` consists of integers, so all zeros are a valid value.
    let mut modes: libc::termios = unsafe { std::mem::zeroed() };
    // SAFETY: the pointer is valid for the duration of the call.
    let status = unsafe { libc::tcgetattr(io::stdin().as_raw_fd(), &raw mut modes) };
    if status == 0 { Ok(modes) } else { Err(io::Error::last_os_error()) }
}

#[expect(unsafe_code, reason = "std has no wrapper for tcsetattr")]
fn set_terminal_modes(modes: &libc::termios) -> io::Result<()> {
    // SAFETY: the pointer is valid for the duration of the call.
    let status = unsafe { libc::tcsetattr(io::stdin().as_raw_fd(), libc::TCSANOW, modes) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
