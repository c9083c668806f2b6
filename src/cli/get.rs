//! `platterfs get`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use super::args::{Glob, Target};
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
    /// Write a pax archive of PATH to the file DEST, or with - to standard output
    #[arg(long)]
    tar: bool,
    #[command(flatten)]
    glob: Glob,
    #[command(flatten)]
    target: Target,
    /// The file or tree to copy, from the volume's root; DIR/. copies the contents of DIR
    path: OsString,
    /// The destination on the host
    dest: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let volume = args.target.open_files(Access::Peek)?.volume;
    let image = (volume.file.file(), args.target.image.as_path());
    work::on_files(&volume, |job| {
        let paths = args.glob.paths(&volume.driver, std::slice::from_ref(&args.path), job)?;
        if !args.tar {
            return copy::get_all(&volume.driver, &paths, &args.dest, image, job);
        }
        let export = copy::Export::find(&volume.driver, &paths, args.glob.glob)?;
        export.write(copy::Sink::open(&args.dest, image, job)?, job)
    })
}
