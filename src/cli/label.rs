//! `platterfs label`.

use std::process::ExitCode;

use super::args::Target;
use super::{output, work};
use crate::error::Result;
use crate::fs::Relabel;
use crate::image::{self, Access};
use crate::tasks::label::relabel;
use crate::text::printable;

/// Show or change the label of a volume, or change its UUID
#[derive(clap::Args)]
pub struct Args {
    /// The new UUID or serial number, as blkid prints it
    #[arg(long, value_name = "U")]
    uuid: Option<String>,
    #[command(flatten)]
    pub(super) target: Target,
    /// The new label; an empty one removes it [default: print the label]
    label: Option<String>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    if args.label.is_none() && args.uuid.is_none() {
        let volume = args.target.open(Access::Peek)?;
        output::line(printable(&volume.driver.view(|fs| fs.describe())?.label))?;
        return Ok(ExitCode::SUCCESS);
    }
    let change = Relabel { label: args.label.as_deref(), uuid: args.uuid.as_deref() };
    let locked = image::lock(&args.target.image, &args.target.which.settings(), Access::Write)?;
    // Ctrl-C waits for the few writes that this takes.
    let (notices, _) = work::supervise(|_| relabel(locked, change))?;
    notices.iter().for_each(output::notice);
    Ok(ExitCode::SUCCESS)
}
