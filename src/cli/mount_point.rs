//! A mount on the desktop: a new folder that file managers list, and dialogs for messages.

use std::io::{ErrorKind, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::unistd::{User, getuid};

use super::output;
use crate::error::{Error, Result};
use crate::text::printable;

/// Turns a label into a folder name that is printable and not hidden.
pub fn folder_name(label: &[u8]) -> String {
    let is_plain = |c: char| c != '/' && printable(c.to_string().as_bytes()).chars().eq([c]);
    let name: String = (String::from_utf8_lossy(label).chars().take(60))
        .map(|c| if is_plain(c) { c } else { '_' })
        .collect();
    name.trim().trim_start_matches(['.', ' ']).to_owned()
}

/// Makes a new folder in the first writable one of the directories that file managers list.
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
    Err(Error::Invalid(
        "cannot make a mount point in your home folder: name a folder to mount on".into(),
    ))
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
        // Without either program, the message on standard error is all there is.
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
