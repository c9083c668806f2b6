//! `platterfs defrag`.

use std::process::ExitCode;

use super::args::Target;
use super::output::{self, Bar, count};
use super::work;
use crate::error::{Error, Result};
use crate::formats;
use crate::fs::Options;
use crate::image::{self, Access};
use crate::tasks::defrag;
use crate::tasks::layout_map::{Fragmentation, LayoutMap};
use crate::text::human_size;

/// Make each file of a volume one run
///
/// Data is copied before it is relinked, so neither Ctrl-C nor a power cut loses any.
#[derive(clap::Args)]
pub struct Args {
    /// Only report how fragmented the volume is
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let access = if args.dry_run { Access::Peek } else { Access::Write };
    let about = |error: Error| error.about(args.target.name());
    let claim = image::claim(&args.target.image, &args.target.which.settings(), access)?;
    let options = claim.image.settings.apply(&Options::default());
    let report = formats::check(claim.device.clone(), &options, &Bar::new()).map_err(about)?;
    if let Some(damage) = defrag::obstacle(&report) {
        let repair = claim.repair_advice();
        return Err(about(Error::Invalid(format!(
            "the volume is damaged ({damage}): {repair} first"
        ))));
    }
    let volume = claim.open(access, &Options { use_reserve: true, ..Options::default() })?;
    volume.notices.iter().for_each(output::notice);
    let driver = &volume.driver;
    let cluster_size = u64::from(driver.capabilities().cluster_size);
    if args.dry_run {
        return match work::supervise(|job| LayoutMap::read(driver, job)) {
            Ok((layout, _)) => output::line(summary(&layout.fragmentation(), cluster_size))
                .map(|()| ExitCode::SUCCESS),
            Err(error) => work::interrupted(about(error)),
        };
    }
    let outcome = work::supervise(|job| defrag::run(driver, job));
    let closed = driver.close();
    let outcome = match outcome.and_then(|(outcome, _)| closed.map(|()| outcome)) {
        Ok(outcome) => outcome,
        Err(error) => return work::interrupted(about(error)),
    };
    output::line(format_args!(
        "before: {}\nafter:  {}\nmoved:  {}",
        summary(&outcome.before, cluster_size),
        summary(&outcome.after, cluster_size),
        human_size(outcome.moved * cluster_size)
    ))?;
    if outcome.was_interrupted {
        output::notice("interrupted: nothing is lost, and another run goes on from here");
        Ok(work::INTERRUPTED.into())
    } else if outcome.after.files > 0 {
        Err(about(Error::Invalid(
            "too little is free to move the rest: remove a file and try again".into(),
        )))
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
