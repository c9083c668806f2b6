//! `platterfs mkdir`, `mv`, `ln`, `chmod` and `chown`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use super::args::{Glob, Target};
use super::work;
use crate::error::Result;
use crate::files::accounts::OwnerSpec;
use crate::files::coreutils::MkdirOptions;
use crate::files::mode::ModeChange;
use crate::files::{EditContext, Job, coreutils};
use crate::image::Access;
use crate::parse;

pub fn edit(
    target: &Target,
    change: impl FnOnce(&EditContext<'_>, &Job<'_>) -> Result<()>,
) -> Result<ExitCode> {
    let files = target.open_files(Access::Write)?;
    work::on_files(&files.volume, |job| change(&EditContext::new(&files, &target.image), job))
}

/// Make directories in an image
#[derive(clap::Args)]
pub struct Mkdir {
    /// Also make missing parent directories, and accept directories that exist
    #[arg(short, long)]
    parents: bool,
    /// The owner of all new directories, in numbers or the image's names [default: you; with -i, root]
    #[arg(long, value_name = "USER:GROUP", value_parser = OwnerSpec::parse_complete)]
    owner: Option<OwnerSpec>,
    /// The mode of PATH, but not of its parents [default: 777 less your umask]
    #[arg(short, long, value_name = "OCTAL", value_parser = parse::octal_mode)]
    mode: Option<u16>,
    #[command(flatten)]
    target: Target,
    /// The new directories, from the volume's root
    #[arg(required = true)]
    path: Vec<OsString>,
}

impl Mkdir {
    pub fn run(self) -> Result<ExitCode> {
        let options = MkdirOptions { parents: self.parents, owner: self.owner, mode: self.mode };
        let paths: Vec<&[u8]> = self.path.iter().map(|path| path.as_bytes()).collect();
        edit(&self.target, |context, job| coreutils::mkdir(context, &paths, &options, job))
    }
}

/// Move or rename a file or a directory within an image
///
/// If TO is a directory, FROM goes into it. A file that has the new name is replaced.
#[derive(clap::Args)]
pub struct Mv {
    #[command(flatten)]
    target: Target,
    /// The file or directory to move, from the volume's root
    from: OsString,
    /// Its new path, or a directory
    to: OsString,
}

impl Mv {
    pub fn run(self) -> Result<ExitCode> {
        edit(&self.target, |context, job| {
            coreutils::mv(context, self.from.as_bytes(), self.to.as_bytes(), job)
        })
    }
}

/// Make a hard link or a symlink in an image
///
/// If PATH is a directory, the link goes into it with TARGET's file name.
#[derive(clap::Args)]
pub struct Ln {
    /// Make a symlink, which stores TARGET exactly as typed
    #[arg(short, long)]
    symbolic: bool,
    #[command(flatten)]
    volume: Target,
    /// The file that the link points to; for a hard link, from the volume's root
    target: OsString,
    /// The new link, from the volume's root
    path: OsString,
}

impl Ln {
    pub fn run(self) -> Result<ExitCode> {
        let [target, path] = [&self.target, &self.path].map(|text| text.as_bytes());
        edit(&self.volume, |context, job| match self.symbolic {
            true => coreutils::symlink(context, target, path, job),
            false => coreutils::hard_link(context, target, path, job),
        })
    }
}

/// Change the mode of a file or a tree in an image
///
/// FAT and exFAT store only a read-only flag.
#[derive(clap::Args)]
pub struct Chmod {
    /// Also change a directory's contents, except symlinks
    #[arg(short = 'R', long)]
    recursive: bool,
    #[command(flatten)]
    glob: Glob,
    #[command(flatten)]
    target: Target,
    /// In octal or in letters, such as 644, +111, u+x or go=rX
    #[arg(allow_hyphen_values = true)]
    mode: ModeChange,
    /// The files or directories to change, from the volume's root
    #[arg(required = true)]
    path: Vec<OsString>,
}

impl Chmod {
    pub fn run(self) -> Result<ExitCode> {
        edit(&self.target, |context, job| {
            let paths = self.glob.paths(context.driver, &self.path, job)?;
            coreutils::chmod(context, &self.mode, &paths, self.recursive, job)
        })
    }
}

/// Change the owner of a file or a tree in an image
///
/// As on Linux, a program loses its setuid bit, its setgid bit and its capabilities.
#[derive(clap::Args)]
pub struct Chown {
    /// Also change a directory's contents, and follow no symlink
    #[arg(short = 'R', long)]
    recursive: bool,
    #[command(flatten)]
    glob: Glob,
    #[command(flatten)]
    target: Target,
    /// In numbers or the image's names; USER or :GROUP changes only one of them
    #[arg(value_name = "USER:GROUP")]
    owner: OwnerSpec,
    /// The files or directories to change, from the volume's root
    #[arg(required = true)]
    path: Vec<OsString>,
}

impl Chown {
    pub fn run(self) -> Result<ExitCode> {
        edit(&self.target, |context, job| {
            let paths = self.glob.paths(context.driver, &self.path, job)?;
            coreutils::chown(context, &self.owner, &paths, self.recursive, job)
        })
    }
}
