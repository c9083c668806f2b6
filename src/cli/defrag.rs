//! `platterfs defrag`.

use std::process::ExitCode;

use super::args::Target;
use super::output::{self, count};
use super::work;
use crate::error::{Error, Result};
use crate::files::Job;
use crate::tasks::defrag;
use crate::tasks::layout_map::Fragmentation;
use crate::text::human_size;

/// Defragment a volume
///
/// Data is copied before it is relinked, so neither Ctrl-C nor a power cut loses any.
#[derive(clap::Args)]
pub struct Args {
    /// Only report how fragmented the volume is
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    pub(super) target: Target,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let settings = args.target.which.settings();
    let work = |job: &Job<'_>| defrag::defragment(&args.target.image, &settings, args.dry_run, job);
    let outcome = match work::supervise(work) {
        Ok((outcome, _)) => outcome,
        Err(error) => return work::interrupted(error),
    };
    let cluster_size = outcome.cluster_size;
    if args.dry_run {
        return output::line(summary(&outcome.before, cluster_size)).map(|()| ExitCode::SUCCESS);
    }
    output::line(format_args!(
        "before: {}\nafter:  {}\nmoved:  {}",
        summary(&outcome.before, cluster_size),
        summary(&outcome.after, cluster_size),
        human_size(outcome.moved * cluster_size)
    ))?;
    if outcome.was_interrupted {
        output::notice("interrupted: nothing is lost, and another run continues from here");
        Ok(work::INTERRUPTED.into())
    } else if outcome.after.files > 0 {
        let why =
            "too little space is free to move the remaining files: remove a file and try again";
        Err(Error::Invalid(why.into()).about(args.target.name()))
    } else {
        Ok(ExitCode::SUCCESS)
    }
}

/// The fragmentation of a volume in one line.
pub fn summary(state: &Fragmentation, cluster_size: u64) -> String {
    let mut text = count(state.files, "fragmented file", "fragmented files");
    if state.directories > 0 {
        text += &format!(" and {}", count(state.directories, "directory", "directories"));
    }
    if state.fragments > 0 {
        text += &format!(" in {} runs", state.fragments);
    }
    let largest = human_size(state.largest_free_run.saturating_mul(cluster_size));
    format!(
        "{text}; free space in {}, the largest {largest}",
        count(state.free_runs, "run", "runs")
    )
}
