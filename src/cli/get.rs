//! `platterfs get`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use super::args::Target;
use super::work;
use crate::error::Result;
use crate::files::copy;
use crate::image::Access;

/// Copy a file or a tree out of an image
///
/// If DEST is a directory the copy goes into it, and otherwise it is called DEST. Times, modes,
/// links, holes and extended attributes are kept, and owners if you may set them. Nothing is
/// written outside DEST.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// The file or tree to copy, from the volume's root; DIR/. copies the contents of DIR
    path: OsString,
    /// The destination on the host
    dest: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let volume = args.target.open(Access::Peek)?;
    work::on_files(&volume, |job| {
        copy::get(
            &volume.driver,
            args.path.as_bytes(),
            &args.dest,
            (volume.file.file(), &args.target.image),
            job,
        )
    })
}
