//! The hook with which tests check the sandbox from inside. Release builds do not have it.
//!
//! `PLATTERFS_PROBE` holds attempts, separated by commas, such as `read:/a/file`. A new thread makes
//! each, and prints `probe read:/a/file: allowed` or `probe read:/a/file: denied (...)`.

use std::fs::{self, File, Permissions};
use std::io;
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::host::grants;

fn attempt(action: &str, target: &str) -> io::Result<()> {
    match action {
        "read" => fs::read(target).map(drop),
        "write" => File::options().write(true).open(target).map(drop),
        "remove" => fs::remove_file(target),
        "chmod" => fs::set_permissions(target, Permissions::from_mode(0o644)),
        "ask-to-read" => grants::open(target.as_ref(), false, false).map(drop),
        "ask-to-remove" => grants::remove_file(target.as_ref()),
        "loopback-port" => {
            let port: u16 = target.parse().map_err(io::Error::other)?;
            TcpStream::connect((Ipv4Addr::LOCALHOST, port)).map(drop)
        }
        "unix-socket" => UnixStream::connect(target).map(drop),
        "spawn" => Command::new(target).status().map(drop),
        // A success replaces the process, so that no line is printed.
        "exec" => Err(Command::new(target).exec()),
        _ => panic!("PLATTERFS_PROBE has the unknown action {action}"),
    }
}

pub fn run() {
    let Ok(attempts) = std::env::var("PLATTERFS_PROBE") else { return };
    let work = move || {
        for (action, target) in attempts.split(',').filter_map(|it| it.split_once(':')) {
            match attempt(action, target) {
                Ok(()) => eprintln!("probe {action}:{target}: allowed"),
                Err(error) => eprintln!("probe {action}:{target}: denied ({error})"),
            }
        }
    };
    std::thread::spawn(work).join().expect("the probe has panicked");
}
