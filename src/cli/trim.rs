//! `platterfs trim`.

use std::process::ExitCode;

use super::args::Target;
use super::{output, work};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::formats;
use crate::fs::Options;
use crate::image::{self, Access, Claim};
use crate::tasks::trim::Trim;
use crate::text::human_size;

/// Give free space back to the host, and erase what deleted files left behind
///
/// Trims every volume of the image, unless one is chosen. Deleted files cannot be recovered
/// afterwards. Neither Ctrl-C nor a power cut harms any other.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let target = &args.target;
    let mut claims = image::claim_all(&target.image, &target.which.settings(), Access::Write)?;
    let name_of = |claim: &Claim| match claim.place.number() {
        Some(number) => format!("{}, partition {number}", target.name()),
        None => target.name(),
    };
    let can_trim = |claim: &Claim| {
        formats::family(&*claim.device, &Options::default())
            .is_ok_and(|family| family.trimmer().is_some())
    };
    if claims.iter().any(can_trim) {
        for claim in claims.extract_if(.., |claim| !can_trim(claim)) {
            output::notice(format_args!(
                "{}: left alone, as it cannot be trimmed",
                name_of(&claim)
            ));
        }
    }
    claims.iter().take(1).flat_map(Claim::notices).for_each(output::notice);

    let trim_all = |job: &Job<'_>| {
        let prepare = |claim: &Claim| {
            if let Some(why) = claim.image.survey().why_not_alone(&claim.place) {
                return Err(Error::Invalid(format!("cannot trim: {why}")).about(name_of(claim)));
            }
            let options = claim.image.settings.apply(&Options::default());
            Trim::prepare(claim.device.clone(), &options, &claim.repair_advice(), job)
                .map_err(|error| error.about(name_of(claim)))
        };
        let trims = claims.iter().map(prepare).collect::<Result<Vec<_>>>()?;
        let run = |(trim, claim): (&Trim, &Claim)| {
            let unused = trim.run(job).map_err(|error: Error| error.about(name_of(claim)))?;
            Ok(format!("{}: {} trimmed", name_of(claim), human_size(unused)))
        };
        trims.iter().zip(&claims).map(run).collect::<Result<Vec<_>>>()
    };
    match work::supervise(trim_all) {
        Ok((lines, _)) => lines.iter().try_for_each(output::line).map(|()| ExitCode::SUCCESS),
        Err(error) => work::interrupted(error),
    }
}
