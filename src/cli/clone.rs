//! `platterfs clone`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use super::args::Which;
use super::{output, work};
use crate::error::{Error, Result};
use crate::layers::container::{self, Output};
use crate::tasks::clone::{Cloning, Request};
use crate::text::{human_size, printable_path};

/// Names that promise what is not written. A raw copy under one of them would mislead.
const UNWRITTEN: [&str; 10] =
    ["gz", "gzip", "bz2", "lz4", "zip", "7z", "vmdk", "vhd", "vhdx", "vdi"];

/// Back up or convert a whole image or device, without the free space of its volumes
///
/// With --partition or --offset, only that volume is copied.
#[derive(clap::Args)]
pub struct Args {
    /// The form of the copy [default: as DEST's name ends, or else raw]
    #[arg(long, ignore_case = true, value_parser = format_parser())]
    format: Option<&'static Output>,
    /// Overwrite DEST
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    which: Which,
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

fn format_by_name(dest: &Path) -> Result<&'static Output> {
    let extension = dest.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    if UNWRITTEN.contains(&&*extension) {
        let names: Vec<_> = container::outputs().map(|output| output.name).collect();
        return Err(Error::Invalid(format!(
            "{}: .{extension} files are not written: choose another name, or one of {} with --format",
            printable_path(dest),
            names.join(", ")
        )));
    }
    Ok(container::output(&extension).unwrap_or(&container::RAW))
}

pub fn run(args: Args) -> Result<ExitCode> {
    let format = args.format.map_or_else(|| format_by_name(&args.dest), Ok)?;
    let cloning = Cloning::open(&Request {
        source: &args.source,
        settings: &args.which.settings(),
        dest: &args.dest,
        output: format,
        force: args.force,
    })?;
    match work::supervise(|job| cloning.run(job)) {
        Ok((summary, _)) => {
            let (name, [size, read]) =
                (printable_path(&args.dest), [summary.size, summary.read].map(human_size));
            output::line(format_args!(
                "{name}: {}, a disk of {size}, of which {read} was read",
                format.name
            ))?;
            Ok(ExitCode::SUCCESS)
        }
        Err(error) => work::interrupted(error),
    }
}
