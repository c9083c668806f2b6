//! `platterfs rm`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use super::args::Target;
use super::work;
use crate::error::Result;
use crate::image::Access;

/// Remove a file or a tree from an image
#[derive(clap::Args)]
pub struct Args {
    /// Remove a directory with its contents
    #[arg(short, long, short_alias = 'R')]
    recursive: bool,
    #[command(flatten)]
    target: Target,
    /// The file or directory to remove, from the volume's root
    path: OsString,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let volume = args.target.open(Access::Write)?;
    work::on_files(&volume, |job| {
        crate::files::remove(&volume.driver, args.path.as_bytes(), args.recursive, job)
    })
}
