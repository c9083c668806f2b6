//! `platterfs mkdir`, `mv`, `ln`, `chmod` and `chown`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use super::args::Target;
use super::work;
use crate::driver::Driver;
use crate::error::Result;
use crate::files::mode::ModeChange;
use crate::files::{Job, coreutils};
use crate::image::Access;
use crate::parse;

fn edit(target: &Target, change: impl FnOnce(&Driver, &Job<'_>) -> Result<()>) -> Result<ExitCode> {
    let volume = target.open(Access::Write)?;
    work::on_files(&volume, |job| change(&volume.driver, job))
}

/// Make a directory in an image
///
/// It belongs to you, and your umask gives its mode.
#[derive(clap::Args)]
pub struct Mkdir {
    /// Make the directories that lead to it too, and let any of them be there already
    #[arg(short, long)]
    parents: bool,
    #[command(flatten)]
    target: Target,
    /// The new directory, from the volume's root
    path: OsString,
}

impl Mkdir {
    pub fn run(self) -> Result<ExitCode> {
        edit(&self.target, |driver, _| coreutils::mkdir(driver, self.path.as_bytes(), self.parents))
    }
}

/// Move or rename a file or a directory within an image
///
/// If TO is a directory, FROM goes into it. A file that has the new name is replaced.
#[derive(clap::Args)]
pub struct Mv {
    #[command(flatten)]
    target: Target,
    /// What to move, from the volume's root
    from: OsString,
    /// Its new path, or a directory
    to: OsString,
}

impl Mv {
    pub fn run(self) -> Result<ExitCode> {
        edit(&self.target, |driver, _| {
            coreutils::mv(driver, self.from.as_bytes(), self.to.as_bytes())
        })
    }
}

/// Make a hard link or a symlink in an image
///
/// If PATH is a directory, the link goes into it under the last name of TARGET.
#[derive(clap::Args)]
pub struct Ln {
    /// Make a symlink, which holds TARGET as it is typed
    #[arg(short, long)]
    symbolic: bool,
    #[command(flatten)]
    volume: Target,
    /// What the link leads to; for a hard link, from the volume's root
    target: OsString,
    /// The new link, from the volume's root
    path: OsString,
}

impl Ln {
    pub fn run(self) -> Result<ExitCode> {
        let link = if self.symbolic { coreutils::symlink } else { coreutils::hard_link };
        edit(&self.volume, |driver, _| link(driver, self.target.as_bytes(), self.path.as_bytes()))
    }
}

/// Change the mode of a file or a tree in an image
///
/// A format without modes keeps only whether a file may be written.
#[derive(clap::Args)]
pub struct Chmod {
    /// Change all that a directory holds too, apart from symlinks
    #[arg(short = 'R', long)]
    recursive: bool,
    #[command(flatten)]
    target: Target,
    /// In octal or in letters, such as 644, u+x or go=rX
    #[arg(allow_hyphen_values = true)]
    mode: ModeChange,
    /// What to change, from the volume's root
    path: OsString,
}

impl Chmod {
    pub fn run(self) -> Result<ExitCode> {
        edit(&self.target, |driver, job| {
            coreutils::chmod(driver, &self.mode, self.path.as_bytes(), self.recursive, job)
        })
    }
}

/// Change the owner of a file or a tree in an image
///
/// As on Linux, a program loses its setuid bit, its setgid bit and its capabilities.
#[derive(clap::Args)]
pub struct Chown {
    /// Change all that a directory holds too, and follow no symlink
    #[arg(short = 'R', long)]
    recursive: bool,
    #[command(flatten)]
    target: Target,
    /// In numbers; UID or :GID changes only one of them
    #[arg(value_name = "UID:GID", value_parser = parse::owner_change)]
    owner: (Option<u32>, Option<u32>),
    /// What to change, from the volume's root
    path: OsString,
}

impl Chown {
    pub fn run(self) -> Result<ExitCode> {
        edit(&self.target, |driver, job| {
            coreutils::chown(driver, self.owner, self.path.as_bytes(), self.recursive, job)
        })
    }
}
