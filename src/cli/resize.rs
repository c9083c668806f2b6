//! `platterfs resize`.

use std::process::ExitCode;

use super::args::{Target, parse_size};
use super::{output, work};
use crate::error::{Errno, Result};
use crate::tasks::resize::{Changes, Request, Size, resize};
use crate::text::human_size;

/// Grow or shrink a volume, with its partition and its file
///
/// The volume is checked first. Neither Ctrl-C nor a power cut loses a file. A partition with
/// any other content than FAT, exFAT or ext can grow without it.
#[derive(clap::Args)]
pub struct Args {
    /// The new size, such as 2G, +500M, min (just enough for the files), min+100M (and that much free) or max (all the space on the disk)
    #[arg(long, value_parser = parse_new_size)]
    size: Size,
    /// Only print the plan and the smallest size
    #[arg(long)]
    dry_run: bool,
    /// Overwrite or cut off data that follows the volume and is in no other partition
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    pub(super) target: Target,
}

fn parse_new_size(text: &str) -> Result<Size, String> {
    let lower = text.trim().to_ascii_lowercase();
    match lower.split_once('+').map(|(base, more)| (base.trim(), more)) {
        None if lower == "min" => Ok(Size::Least),
        None if lower == "max" => Ok(Size::Most),
        Some(("", more)) => parse_size(more).map(Size::More),
        Some(("min", free)) => parse_size(free).map(Size::LeastPlus),
        _ => parse_size(text).map(Size::Exactly).map_err(|error| format!("{error}, or min or max")),
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    let request = Request {
        image: &args.target.image,
        settings: &args.target.which.settings(),
        size: args.size,
        force: args.force,
        dry_run: args.dry_run,
    };
    match work::supervise(|job| resize(&request, job)) {
        Ok((changes, _)) => {
            output::line(describe(&changes, args.dry_run)).map(|()| ExitCode::SUCCESS)
        }
        Err(error) if error.is(Errno::INTR) => {
            output::notice("interrupted: nothing is lost, and another run finishes the work");
            Ok(work::INTERRUPTED.into())
        }
        Err(error) => Err(error),
    }
}

fn describe(changes: &Changes, in_full: bool) -> String {
    let change = |what: &str, old, new| match old == new {
        true => format!("{what}: stays at {}", human_size(old)),
        false => format!("{what}: from {} to {} ({new} bytes)", human_size(old), human_size(new)),
    };
    let Changes { limits, volume, partition, .. } = changes;
    let mut lines =
        Vec::from_iter(volume.iter().map(|it| change("volume", limits.current, it.size)));
    if let Some(volume) = volume.as_ref().filter(|_| in_full) {
        lines.extend(volume.steps.iter().map(|step| format!("  {step}")));
        lines.extend(
            volume.needs_copy.iter().map(|why| format!("  work on a copy of the image, as {why}")),
        );
    }
    lines.extend(
        partition
            .partition
            .map(|(number, old)| change(&format!("partition {number}"), old, partition.size)),
    );
    lines.push(change("disk", partition.old_disk_size, partition.new_disk_size));
    if in_full && volume.is_some() {
        lines.push(format!("smallest size: {} ({} bytes)", human_size(limits.least), limits.least));
    }
    lines.join("\n")
}
