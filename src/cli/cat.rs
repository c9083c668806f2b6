//! `platterfs cat`.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use super::args::Target;
use super::output;
use crate::error::{Error, Result};
use crate::files::{Follow, copy, resolve};
use crate::image::Access;
use crate::text::printable;

/// Write a file of an image to standard output
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// The file, from the volume's root
    path: OsString,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let volume = args.target.open_files(Access::Peek)?.volume;
    let path = args.path.as_bytes();
    resolve(&volume.driver, path, Follow::Yes)
        .and_then(|file| copy::stream(&file, output::bytes))
        .map_err(|error| error.about(printable(path)))?;
    // Some file systems report a failed write only when a descriptor is closed.
    let closed = std::io::stdout().as_fd().try_clone_to_owned().and_then(copy::host::close);
    closed.map_err(|error| Error::io("cannot write to standard output", error))?;
    Ok(ExitCode::SUCCESS)
}
