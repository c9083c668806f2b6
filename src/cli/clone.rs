//! `platterfs clone`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use super::args::VolumeArgs;
use super::{output, work};
use crate::error::Result;
use crate::layers::container::{self, Output};
use crate::tasks::clone::{Cloning, Request};
use crate::text::{human_size, printable_path};

/// Back up or convert a whole image or device, without the free space of its volumes
///
/// With --partition or --offset, only that volume is copied.
#[derive(clap::Args)]
pub struct Args {
    /// The format of the copy [default: from DEST's extension, or else raw]
    #[arg(long, ignore_case = true, value_parser = format_parser())]
    format: Option<&'static Output>,
    /// Overwrite DEST
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    which: VolumeArgs,
    /// An image file or a block device
    source: PathBuf,
    /// The new file, or with --force a block device
    dest: PathBuf,
}

fn format_parser() -> impl TypedValueParser<Value = &'static Output> {
    let names =
        container::outputs().map(|output| PossibleValue::new(output.name).aliases(output.aliases));
    PossibleValuesParser::new(names)
        .try_map(|name| container::output(&name).ok_or("no such format"))
}

pub fn run(args: Args) -> Result<ExitCode> {
    let cloning = Cloning::open(&Request {
        source: &args.source,
        settings: &args.which.settings(),
        dest: &args.dest,
        format: args.format,
        force: args.force,
    })?;
    match work::supervise(|job| cloning.run(job)) {
        Ok((summary, _)) => {
            let name = printable_path(&args.dest);
            let [size, read] = [summary.size, summary.read].map(human_size);
            output::line(format_args!(
                "{name}: {}, a disk of {size}, of which {read} was read",
                summary.format
            ))?;
            Ok(ExitCode::SUCCESS)
        }
        Err(error) => work::interrupted(error),
    }
}
