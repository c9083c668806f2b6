//! Starts the command inside the image, or says why it cannot start.

use std::ffi::{CString, OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::sys::signal::SigSet;
use zerocopy::FromBytes;

use super::environment::{PATH, environment};
use crate::error::Error;
use crate::text::printable_path;

const SHELLS: [&str; 2] = ["/bin/bash", "/bin/sh"];
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

/// ELF's numbers for CPUs, with the names that Rust gives them.
const CPUS: [(u16, &str); 11] = [
    (3, "x86"),
    (4, "m68k"),
    (8, "mips"),
    (20, "powerpc"),
    (21, "powerpc64"),
    (22, "s390x"),
    (40, "arm"),
    (62, "x86_64"),
    (183, "aarch64"),
    (243, "riscv64"),
    (258, "loongarch64"),
];

#[derive(FromBytes)]
#[repr(C)]
struct ElfHeader {
    magic: [u8; 4],
    class: u8,
    /// `EI_DATA`: 2 means big-endian.
    byte_order: u8,
    unread: [u8; 12],
    machine: [u8; 2],
}

/// Returns only if the command did not start, with the exit code that a shell would give.
pub fn replace_process(command: &[OsString]) -> (u8, Error) {
    let shell = SHELLS.into_iter().find(|it| Path::new(it).exists()).unwrap_or(SHELLS[1]);
    let command = if command.is_empty() { &[shell.into()] } else { command };
    let name = Path::new(&command[0]);
    let missing = || Error::Invalid(format!("the image has no program {}", printable_path(name)));
    let program = match name.as_os_str().as_bytes().contains(&b'/') {
        true => Some(name.to_owned()).filter(|path| path.exists()),
        false => PATH.split(':').map(|dir| Path::new(dir).join(name)).find(|path| path.is_file()),
    };
    let Some(program) = program else { return (NOT_FOUND, missing()) };

    // Rust ignores SIGPIPE, and `execve` would pass that on. It resets a handler to the default.
    let _ = signal_hook::flag::register(libc::SIGPIPE, std::sync::Arc::default());
    let _ = SigSet::empty().thread_set_mask();
    let execute = |program: &Path, words: &[OsString]| {
        let c_string = |text: &OsStr| CString::new(text.as_bytes()).unwrap_or_default();
        let list = |words: &[OsString]| words.iter().map(|it| c_string(it)).collect::<Vec<_>>();
        let Err(errno) = nix::unistd::execve(
            &c_string(program.as_os_str()),
            &list(words),
            &list(&environment(shell)),
        );
        errno
    };
    let mut errno = execute(&program, command);
    let mut binary = interpreter(&program);
    if errno == Errno::ENOEXEC && binary == program && cpu(&program).is_none() {
        binary = SHELLS[1].into();
        errno = execute(
            &binary,
            &[&[SHELLS[1].into(), program.clone().into()], &command[1..]].concat(),
        );
    }
    let problem = match (errno, cpu(&binary).filter(|cpu| cpu != std::env::consts::ARCH)) {
        (Errno::ENOEXEC, Some(cpu)) => format!(
            "it is for another CPU ({cpu}), and no emulator is registered: install qemu-user-static \
             and binfmt-support"
        ),
        (Errno::ENOENT, Some(cpu)) => format!(
            "it is for another CPU ({cpu}), and either its loader is not in the image or the emulator \
             is registered without the flag F: install qemu-user-static"
        ),
        (Errno::ENOENT, None) => "its interpreter or loader is not in the image".into(),
        (errno, _) => errno.desc().into(),
    };
    (CANNOT_RUN, Error::Invalid(format!("cannot run {}: {problem}", printable_path(&program))))
}

/// The first bytes of a program. They only improve an error message, so a failed read gives none.
fn head(path: &Path) -> Vec<u8> {
    let mut bytes = Vec::new();
    let _ = File::open(path).and_then(|file| file.take(256).read_to_end(&mut bytes));
    bytes
}

/// The interpreter on a script's `#!` line, or else the program itself.
fn interpreter(program: &Path) -> PathBuf {
    let head = head(program);
    let named = head.strip_prefix(b"#!").map(<[u8]>::trim_ascii_start);
    let named = named.and_then(|line| line.split(u8::is_ascii_whitespace).next());
    named.map_or(program.as_os_str(), OsStr::from_bytes).into()
}

/// `None` unless it is an ELF file.
fn cpu(program: &Path) -> Option<String> {
    let (header, _) = ElfHeader::read_from_prefix(&head(program)).ok()?;
    let decode = if header.byte_order == 2 { u16::from_be_bytes } else { u16::from_le_bytes };
    let machine = decode(header.machine);
    let name = CPUS.iter().find(|(number, _)| *number == machine).map(|(_, name)| (*name).into());
    (header.magic == *b"\x7fELF").then(|| name.unwrap_or(format!("ELF machine {machine}")))
}
