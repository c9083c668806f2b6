//! `platterfs trim`.

use std::process::ExitCode;

use super::args::Target;
use super::{output, work};
use crate::error::Result;
use crate::tasks::trim::trim;
use crate::text::human_size;

/// Give free space back to the host, and erase what deleted files left behind
///
/// Trims every volume of the image, unless one is chosen. Deleted files cannot be recovered
/// afterwards. Neither Ctrl-C nor a power cut harms the other files.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pub(super) target: Target,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let settings = args.target.which.settings();
    match work::supervise(|job| trim(&args.target.image, &settings, job)) {
        Ok((volumes, _)) => {
            for volume in volumes {
                output::line(format_args!(
                    "{}: {} trimmed",
                    volume.name,
                    human_size(volume.bytes)
                ))?;
            }
            Ok(ExitCode::SUCCESS)
        }
        Err(error) => work::interrupted(error),
    }
}
