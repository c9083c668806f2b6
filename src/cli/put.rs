//! `platterfs put`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use super::args::Target;
use super::work;
use crate::driver::Flusher;
use crate::error::Result;
use crate::image::Access;
use crate::ops::copy::{self, Scan, Source};

/// Copy a file or a tree into an image
///
/// If PATH is a directory the copy goes into it, and otherwise it is called PATH. Times are kept,
/// and on ext so are modes, owners, links, holes and extended attributes. A file that is replaced
/// keeps its old content until the new one is whole.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// What to copy; DIR/. copies what DIR holds
    source: PathBuf,
    /// Where to put it, from the volume's root
    path: OsString,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let volume = args.target.open(Access::Write)?;
    let stores = volume.driver.capabilities().stores;
    let scan = Scan { stores, epoch: None, image: Some(volume.file.file()) };
    work::on_files(&volume, |job| {
        let source = Source::scan(&args.source, scan, job)?;
        let _flusher = Flusher::spawn(volume.driver.clone());
        copy::put(&volume.driver, &source, args.path.as_bytes(), job)
    })
}
