//! A mount on the desktop: a new folder that file managers list, and dialogs for messages.

use std::ffi::OsString;
use std::io::{self, ErrorKind, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::unistd::{User, getuid};
use serde::{Deserialize, Serialize};

use super::output;
use crate::daemon;
use crate::error::{Error, Result};
use crate::host::supervisor::{self, Answer, Request, Service};
use crate::host::{grants, mount_table};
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
    let made = supervisor::call(MakeFolder(name.into()));
    made.map(PathBuf::from).map_err(|error| Error::Invalid(error.to_string()))
}

/// The services for a mount whose folder is to be made, and for one that is to be shown.
pub fn services(makes_folder: bool, uses_desktop: bool) -> impl Iterator<Item = Service> {
    let desktop = uses_desktop.then(|| [Service::of::<ShowFolder>(), Service::of::<ShowDialog>()]);
    makes_folder.then(Service::of::<MakeFolder>).into_iter().chain(desktop.into_iter().flatten())
}

#[derive(Serialize, Deserialize)]
struct MakeFolder(String);

impl Request for MakeFolder {
    type Reply = OsString;

    fn is_granted(&self) -> bool {
        !self.0.is_empty() && !self.0.starts_with('.') && !self.0.contains('/')
    }

    fn perform(self) -> Answer<OsString> {
        let dir = make_named(&self.0)?;
        daemon::record_directory(&dir);
        Ok((dir.into(), None))
    }
}

fn make_named(name: &str) -> io::Result<PathBuf> {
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
    Err(io::Error::other(
        "cannot make a mount point in your home folder: name a folder to mount on",
    ))
}

pub fn print(dir: &Path) -> Result<()> {
    output::bytes(&[dir.as_os_str().as_bytes(), b"\n"].concat()).map(drop)
}

fn start(command: &mut Command) -> io::Result<()> {
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
    let mut child = command.spawn()?;
    std::thread::Builder::new().spawn(move || child.wait()).map(drop)
}

#[derive(Serialize, Deserialize)]
struct ShowFolder(OsString);

impl Request for ShowFolder {
    type Reply = ();

    /// Only a mount point or a group's folder is shown, because `xdg-open` runs some files.
    fn is_granted(&self) -> bool {
        let dir = Some(Path::new(&self.0));
        let mut mounts = mount_table::all().into_iter().flatten();
        mounts.any(|it| {
            grants::is_own_mount(&it.device) && [Some(&*it.dir), it.dir.parent()].contains(&dir)
        })
    }

    fn perform(self) -> Answer<()> {
        start(Command::new("xdg-open").arg(&self.0))
            .or_else(|_| start(Command::new("gio").arg("open").arg(&self.0)))?;
        Ok(((), None))
    }
}

/// Opens the file manager on a folder.
pub fn show(dir: &Path) {
    if let Err(error) = supervisor::call(ShowFolder(dir.into())) {
        output::notice(format_args!("cannot show the folder; install xdg-utils ({error})"));
    }
}

#[derive(Serialize, Deserialize)]
enum ShowDialog {
    Error(String),
    Warning(String),
}

impl Request for ShowDialog {
    type Reply = ();

    fn is_granted(&self) -> bool {
        true
    }

    fn perform(self) -> Answer<()> {
        let (kind, title, text) = match &self {
            Self::Error(text) => ("--error", "Cannot mount the image", text),
            Self::Warning(text) => ("--warning", "The image is mounted", text),
        };
        start(Command::new("zenity").args([kind, "--no-markup", "--text", text]))
            .or_else(|_| start(Command::new("notify-send").args(["--", title, text])))?;
        Ok(((), None))
    }
}

/// Someone who started us from the desktop sees no standard error, so they get a dialog.
fn show_dialog(dialog: ShowDialog) {
    if !io::stderr().is_terminal() {
        // Without either program, the message on standard error is all there is.
        let _ = supervisor::call(dialog);
    }
}

pub fn show_error(error: &Error) {
    show_dialog(ShowDialog::Error(error.to_string()));
}

pub fn show_notices(notices: &[String]) {
    if !notices.is_empty() {
        show_dialog(ShowDialog::Warning(notices.join("\n")));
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
