//! `platterfs rm`.

use std::ffi::OsString;
use std::process::ExitCode;

use super::args::{Glob, Target};
use super::edit::edit;
use crate::error::Result;
use crate::files::remove_all;

/// Remove files or trees from an image
///
/// If one PATH is missing, nothing is removed.
#[derive(clap::Args)]
pub struct Args {
    /// Remove a directory with its contents
    #[arg(short, long, short_alias = 'R')]
    recursive: bool,
    /// Skip a PATH that is missing or matches nothing
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    glob: Glob,
    #[command(flatten)]
    target: Target,
    /// The files or directories to remove, from the volume's root
    #[arg(required = true)]
    path: Vec<OsString>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    edit(&args.target, |context, job| {
        let paths = args.glob.expand(context.driver, &args.path, args.force, job)?;
        remove_all(context, &paths, args.recursive, args.force, job)
    })
}
