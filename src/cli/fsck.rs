//! `platterfs fsck`, with the exit codes of fsck(8).

use std::process::ExitCode;

use serde_json::{Value, json};

use super::args::Target;
use super::output::{self, Bar, count};
use crate::error::Result;
use crate::fs::{Options, Report, Severity};
use crate::image::{self, Access, Content, LockedVolume};
use crate::tasks;

const CLEAN: u8 = 0;
const REPAIRED: u8 = 1;
const DAMAGED: u8 = 4;
const FAILED: u8 = 8;
pub const USAGE: u8 = 16;

/// Check a volume, and repair it if asked
///
/// Exits with 0 if the volume is clean, 1 if it was repaired, 4 if damage is left, 8 if it could
/// not be checked, and 16 for a mistake in the command line.
#[derive(clap::Args)]
pub struct Args {
    /// Check every volume, and name those that cannot be checked; the exit codes are combined
    /// with a bitwise or
    #[arg(long, conflicts_with_all = ["volume", "partition", "offset", "inspect"])]
    all: bool,
    /// Repair what is found; without this flag nothing is written
    #[arg(long)]
    repair: bool,
    /// Give each file its own copy of shared blocks, which makes an Android image writable
    #[arg(long, requires = "repair")]
    unshare: bool,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub fn run(mut args: Args) -> Result<ExitCode> {
    let code = args.target.select_root().and_then(|()| match args.all {
        true => check_all(&args),
        false => check_one(&args),
    });
    Ok(ExitCode::from(code.unwrap_or_else(|error| {
        if args.json {
            let _ = output::line(format_args!(
                "{:#}",
                json!({ "status": "failed", "error": error.to_string() })
            ));
        }
        output::notice(error);
        FAILED
    })))
}

impl Args {
    fn access(&self) -> Access {
        if self.repair { Access::Write } else { Access::Peek }
    }
}

fn check_one(args: &Args) -> Result<u8> {
    let volume = image::lock(&args.target.image, &args.target.which.settings(), args.access())?;
    volume.image.named_notices().iter().for_each(output::notice);
    let (code, json) = check(args, &volume, &args.target.name())?;
    if args.json {
        output::line(format_args!("{json:#}"))?;
    }
    Ok(code)
}

fn check_all(args: &Args) -> Result<u8> {
    let volumes =
        image::lock_all(&args.target.image, &args.target.which.settings(), args.access())?;
    let image = &volumes[0].image;
    let tree = &image.tree;
    image.named_notices().iter().for_each(output::notice);
    let unopened = tree.skipped(&[]);
    let mut all_codes = CLEAN;
    let mut reports = Vec::new();
    for region in tree.descendants(tree.disk()) {
        let name = match region.id == tree.disk().id {
            true => args.target.name(),
            false => format!("{} of {}", tree.title(region), args.target.name()),
        };
        let not_checked = |code: u8, status: &str, why: String| {
            output::notice(format_args!("{name} was not checked: {why}"));
            (code, json!({ "status": status, "error": why }))
        };
        let holds = || format!("it holds {}", tree.summary(region));
        let (code, mut json) = match volumes.iter().find(|volume| volume.region.id == region.id) {
            Some(volume) => check(args, volume, &name)
                .unwrap_or_else(|error| not_checked(FAILED, "failed", error.cause().to_string())),
            None if unopened.iter().any(|it| it.id == region.id) => {
                not_checked(FAILED, "failed", holds())
            }
            None if matches!(region.content, Content::Foreign(_) | Content::Unknown)
                && !region.is_extended_partition() =>
            {
                not_checked(CLEAN, "skipped", holds())
            }
            None => continue,
        };
        json["path"] = json!(region.path);
        json["partition"] = json!(region.number());
        all_codes |= code;
        reports.push(json);
    }
    if args.json {
        let json = json!({ "status": status(all_codes), "volumes": reports });
        output::line(format_args!("{json:#}"))?;
    }
    Ok(all_codes)
}

/// The JSON word for the worst condition in an exit code.
fn status(code: u8) -> &'static str {
    let words = [(DAMAGED, "damaged"), (FAILED, "failed"), (REPAIRED, "mended")];
    words.into_iter().find(|(bit, _)| code & bit != 0).map_or("clean", |(_, word)| word)
}

/// Returns the exit code and the report as JSON. Without `--json` it prints the report.
fn check(args: &Args, volume: &LockedVolume, name: &str) -> Result<(u8, Value)> {
    let options = Options {
        writable: args.repair,
        unshare: args.unshare,
        use_reserve: true,
        ..Options::default()
    };
    let report = tasks::check::check(volume, &options, &Bar::new(), &|text| {
        output::notice(format_args!("{name}: {text}"))
    })
    .map_err(|error| error.about(name))?;
    let code = match () {
        () if report.is_clean() => CLEAN,
        () if report.mended => REPAIRED,
        () => DAMAGED,
    };
    let json = as_json(&report, status(code));
    if args.json {
        return Ok((code, json));
    }
    for finding in &report.findings {
        output::line(finding)?;
    }
    if report.omitted > 0 {
        output::line(format_args!("and {} more", report.omitted))?;
    }
    let found = count(report.findings.len() as u64 + report.omitted, "finding", "findings");
    let verdict = match code {
        CLEAN => "clean".to_owned(),
        REPAIRED => format!("{found}, all mended"),
        _ if args.repair => {
            format!("{found}, and damage is left: `platterfs get` copies what is readable")
        }
        _ => format!("{found}: {}", volume.repair_advice()),
    };
    let Report { files, used_clusters, clusters, .. } = report;
    let files = count(files, "file", "files");
    output::line(format_args!("{name}: {files}, {used_clusters}/{clusters} clusters, {verdict}"))?;
    Ok((code, json))
}

fn as_json(report: &Report, status: &str) -> Value {
    let findings = report.findings.iter().map(|finding| {
        json!({
            "kind": finding.kind,
            "severity": if finding.severity == Severity::Unsafe { "unsafe" } else { "harmless" },
            "path": finding.path,
            "message": finding.message,
        })
    });
    json!({
        "status": status,
        "findings": findings.collect::<Vec<_>>(),
        "omitted": report.omitted,
        "files": report.files,
        "clusters": report.clusters,
        "used_clusters": report.used_clusters,
    })
}
