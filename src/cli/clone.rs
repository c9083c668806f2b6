//! `platterfs clone`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use super::args::VolumeArgs;
use super::{output, work};
use crate::error::{Errno, Result};
use crate::layers::container::{self, Output};
use crate::tasks::clone::rescue::{self, Loss, Lost};
use crate::tasks::clone::{Cloning, Request, is_dash, name_of};
use crate::text::{human_size, printable_path};

/// Back up or convert a whole image or device, without the free space of its volumes
///
/// With --volume, --partition or --offset, only that volume or disk is copied.
#[derive(clap::Args)]
pub struct Args {
    /// The format of the copy [default: from DEST's extension, or else raw]
    #[arg(long, ignore_case = true, value_parser = format_parser())]
    format: Option<&'static Output>,
    /// Compress the clusters of a qcow2 copy
    #[arg(long)]
    compress: bool,
    /// Also write a block map for bmaptool
    #[arg(long, value_name = "FILE")]
    bmap: Option<PathBuf>,
    /// Copy a failing device past its read errors, and keep a ddrescue map in DEST.map to continue from
    #[arg(long, conflicts_with_all = ["compress", "bmap"])]
    rescue: bool,
    /// Overwrite DEST
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    pub(super) which: VolumeArgs,
    /// An image file, a block device, or - for standard input
    source: PathBuf,
    /// The new file, - for standard output, or with --force a block device
    dest: PathBuf,
}

pub(super) fn format_parser() -> impl TypedValueParser<Value = &'static Output> {
    let names =
        container::outputs().map(|output| PossibleValue::new(output.name).aliases(output.aliases));
    PossibleValuesParser::new(names)
        .try_map(|name| container::output(&name).ok_or("no such format"))
}

pub fn run(args: Args) -> Result<ExitCode> {
    let request = Request {
        source: &args.source,
        settings: &args.which.settings(),
        dest: &args.dest,
        format: args.format,
        compress: args.compress,
        bmap: args.bmap.as_deref(),
        force: args.force,
    };
    if args.rescue {
        return run_rescue(&request);
    }
    let cloning = Cloning::open(&request)?;
    let summary = match work::supervise(|job| cloning.run(job)) {
        Ok((summary, _)) => summary,
        Err(error) => return work::interrupted(error),
    };
    // Standard output may carry the copy or the block map.
    if !is_dash(request.dest) && !request.bmap.is_some_and(is_dash) {
        let [size, read] = [summary.size, summary.read].map(human_size);
        output::line(format_args!(
            "{}: {}, a disk of {size}, of which {read} was read",
            name_of(request.dest),
            summary.format
        ))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn run_rescue(request: &Request<'_>) -> Result<ExitCode> {
    let summary = match work::supervise(|job| rescue::rescue(request, job)) {
        Ok((summary, _)) => summary,
        Err(error) if error.is(Errno::INTR) => {
            output::notice("interrupted: the same command continues the rescue");
            return Ok(work::INTERRUPTED.into());
        }
        Err(error) => return Err(error),
    };
    let name = name_of(request.dest);
    let map = printable_path(&rescue::map_path(request.dest));
    let size = human_size(summary.size);
    let bad: u64 = summary.bad.iter().map(|range| range.end - range.start).sum();
    if bad == 0 {
        output::line(format_args!("{name}: raw, a disk of {size}, all rescued; the map is {map}"))?;
        return Ok(ExitCode::SUCCESS);
    }
    output::line(format_args!(
        "{name}: raw, a disk of {size}, of which {} in {} could not be read; the map is {map}",
        human_size(bad),
        output::count(summary.bad.len() as u64, "area", "areas")
    ))?;
    summary.losses.iter().try_for_each(|loss| output::line(describe(loss)))?;
    if bad == summary.bad_in_unused && summary.losses.is_empty() {
        output::notice("no file is damaged: all unreadable sectors lie in unused space");
        return Ok(ExitCode::SUCCESS);
    }
    let damage = match summary.losses.len() as u64 {
        0 => "no file was found to own the unreadable sectors, which may hold tables or metadata"
            .into(),
        count => format!("{} damaged", output::count(count, "file is", "files are")),
    };
    output::notice(format_args!("{name}: {damage}: the same command tries the sectors again"));
    Ok(ExitCode::FAILURE)
}

fn describe(loss: &Loss) -> String {
    let volume = loss.volume.as_ref().map(|title| format!("{title}: ")).unwrap_or_default();
    let what = match loss.what {
        Lost::Bytes(bytes) => format!("{} unreadable", human_size(bytes)),
        Lost::Data => "some of its data is unreadable".into(),
        Lost::Metadata => "its metadata is unreadable".into(),
    };
    format!("  {volume}{}: {what}", loss.path)
}
