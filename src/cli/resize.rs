//! `platterfs resize`.

use std::process::ExitCode;

use super::args::{Target, parse_size};
use super::{output, work};
use crate::error::{Errno, Result};
use crate::files::Job;
use crate::image::{self, Access};
use crate::tasks::resize::{self, Plan, Size};
use crate::text::human_size;

/// Grow or shrink a volume, with its partition and its file
///
/// The volume is checked first. Neither Ctrl-C nor a power cut loses a file.
#[derive(clap::Args)]
pub struct Args {
    /// Such as 2G, +500M, min (little more than the content) or max (all the room on the disk)
    #[arg(long, value_parser = parse_new_size)]
    size: Size,
    /// Only print the plan and the smallest size
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    target: Target,
}

fn parse_new_size(text: &str) -> Result<Size, String> {
    match (text.trim().to_ascii_lowercase().as_str(), text.trim().strip_prefix('+')) {
        ("min", _) => Ok(Size::Least),
        ("max", _) => Ok(Size::Most),
        (_, Some(more)) => parse_size(more).map(Size::More),
        _ => parse_size(text).map(Size::Exactly).map_err(|error| format!("{error}, or min or max")),
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    match work::supervise(|job| resize(&args, job)) {
        Ok((report, _)) => output::line(report).map(|()| ExitCode::SUCCESS),
        Err(error) if error.is(Errno::INTR) => {
            output::notice("interrupted: nothing is lost, and another run finishes the work");
            Ok(work::INTERRUPTED.into())
        }
        Err(error) => Err(error),
    }
}

fn resize(args: &Args, job: &Job<'_>) -> Result<String> {
    let access = if args.dry_run { Access::Peek } else { Access::Write };
    let mut claim = image::claim(&args.target.image, &args.target.which.settings(), access)?;
    let mut attempt = || -> Result<String> {
        if !args.dry_run {
            claim.image.lock(0, u64::MAX)?;
        }
        claim.notices().iter().for_each(|notice| job.notice(notice));
        let plan = resize::plan(&claim, args.size, job)?;
        plan.volume.warning.iter().for_each(|warning| job.notice(warning));
        let report = describe(&plan, args.dry_run);
        if !args.dry_run {
            let moves_partition =
                plan.frame.partition.is_some_and(|(_, old)| old != plan.frame.size);
            resize::run(&args.target.image, &claim, plan, job)?;
            if moves_partition && claim.image.is_device() {
                job.notice("the kernel may still have the old partition table: run `partprobe`");
            }
        }
        Ok(report)
    };
    attempt().map_err(|error| error.about(args.target.name()))
}

fn describe(plan: &Plan, in_full: bool) -> String {
    let change = |what: &str, old, new| match old == new {
        true => format!("{what}: stays at {}", human_size(old)),
        false => format!("{what}: from {} to {} ({new} bytes)", human_size(old), human_size(new)),
    };
    let Plan { limits, volume, frame, .. } = plan;
    let mut lines = vec![change("volume", limits.current, volume.size)];
    if in_full {
        lines.extend(volume.steps.iter().map(|step| format!("  {step}")));
        lines.extend(
            volume.needs_copy.iter().map(|why| format!("  work on a copy of the image, as {why}")),
        );
    }
    lines.extend(
        frame
            .partition
            .map(|(number, old)| change(&format!("partition {number}"), old, frame.size)),
    );
    lines.push(change("disk", frame.disk_sizes.0, frame.disk_sizes.1));
    if in_full {
        lines.push(format!("smallest size: {} ({} bytes)", human_size(limits.least), limits.least));
    }
    lines.join("\n")
}
