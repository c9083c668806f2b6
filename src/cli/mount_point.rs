//! The folder of a mount: checking the user's, or making one that the desktop lists.

use std::io::{ErrorKind, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::unistd::{User, getuid};

use super::output;
use crate::error::{Errno, Error, Result};
use crate::host::mount_table;
use crate::text::printable;

/// Returns the canonical path of a folder that can be mounted on.
pub fn check(dir: &Path) -> Result<PathBuf> {
    let shown = printable(dir.as_os_str().as_bytes());
    let refuse = |problem: &str| Error::Invalid(format!("the mount point {shown} {problem}"));
    let path = mount_table::canonical(dir).map_err(|error| match error.kind() {
        ErrorKind::NotFound => refuse("does not exist: make it with mkdir, or leave it out"),
        _ => Error::io(format_args!("cannot use the mount point {shown}"), error),
    })?;
    if let Some(top) = mount_table::at(&path)?.filter(|top| top.fs_type.starts_with("fuse")) {
        let source = printable(top.source.as_os_str().as_bytes());
        let command = if top.fs_type == mount_table::TYPE { "platterfs unmount" } else { "umount" };
        return Err(match rustix::fs::statfs(&path) {
            Err(Errno::NOTCONN) => refuse(&format!("is a dead mount: clear it with `{command}`")),
            _ => refuse(&format!(
                "is busy: {source} is already mounted there; use `{command}`, or another folder"
            )),
        });
    }
    if path.is_dir() { Ok(path) } else { Err(refuse("is not a directory: name a folder")) }
}

/// A label as the name of a visible folder.
pub fn folder_name(label: &[u8]) -> String {
    let is_plain = |c: char| c != '/' && printable(c.to_string().as_bytes()).chars().eq([c]);
    let name: String = (String::from_utf8_lossy(label).chars().take(60))
        .map(|c| if is_plain(c) { c } else { '_' })
        .collect();
    name.trim().trim_start_matches(['.', ' ']).to_owned()
}

/// Makes a new folder in the first of the places that file managers list and that we may write.
pub fn make(label: &[u8], image: &Path) -> Result<PathBuf> {
    let names = [label, image.file_stem().unwrap_or_default().as_bytes()].map(folder_name);
    let name = names.iter().find(|name| !name.is_empty()).map_or("disk", String::as_str);
    let user = User::from_uid(getuid()).ok().flatten().map(|user| user.name);
    let media = user.iter().flat_map(|u| ["/run/media", "/media"].map(|m| Path::new(m).join(u)));
    for parent in media.chain(std::env::home_dir()).filter_map(|p| p.canonicalize().ok()) {
        for number in 1.. {
            let dir =
                parent.join(if number == 1 { name.into() } else { format!("{name} {number}") });
            match std::fs::create_dir(&dir) {
                Ok(()) => return Ok(dir),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(_) => break,
            }
        }
    }
    Err(Error::Invalid("cannot make a folder in your home: name one to mount on".into()))
}

pub fn print(dir: &Path) -> Result<()> {
    output::bytes(&[dir.as_os_str().as_bytes(), b"\n"].concat()).map(drop)
}

fn start(command: &mut Command) -> std::io::Result<()> {
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
    let mut child = command.spawn()?;
    std::thread::Builder::new().spawn(move || child.wait()).map(drop)
}

/// Opens the file manager on a folder.
pub fn show(dir: &Path) {
    let shown = start(Command::new("xdg-open").arg(dir))
        .or_else(|_| start(Command::new("gio").arg("open").arg(dir)));
    if let Err(error) = shown {
        output::notice(format_args!("cannot show the folder; install xdg-utils ({error})"));
    }
}

/// Someone who started us from the desktop sees no standard error, so they get a dialog.
fn show_dialog(kind: &str, title: &str, text: &str) {
    if !std::io::stderr().is_terminal() {
        let _ = start(Command::new("zenity").args([kind, "--no-markup", "--text", text]))
            .or_else(|_| start(Command::new("notify-send").args(["--", title, text])));
    }
}

pub fn show_error(error: &Error) {
    show_dialog("--error", "Cannot mount the image", &error.to_string());
}

pub fn show_notices(notices: &[String]) {
    if !notices.is_empty() {
        show_dialog("--warning", "The image is mounted", &notices.join("\n"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_names_one_visible_folder() {
        let labels: [&[u8]; 4] = [b"../../etc", b"..", b" MY\x1bDISK ", "Ảnh".as_bytes()];
        assert_eq!(labels.map(folder_name), ["_.._etc", "", "MY_DISK", "Ảnh"]);
    }
}
