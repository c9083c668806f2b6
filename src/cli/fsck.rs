//! `platterfs fsck`, with the exit codes of fsck(8).

use std::process::ExitCode;

use serde_json::json;

use super::args::Target;
use super::output::{self, Bar, count};
use crate::error::Result;
use crate::fs::{Options, Report, Severity};
use crate::image::{self, Access};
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

pub fn run(args: Args) -> Result<ExitCode> {
    Ok(ExitCode::from(check(&args).unwrap_or_else(|error| {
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

fn check(args: &Args) -> Result<u8> {
    let access = if args.repair { Access::Write } else { Access::Peek };
    let volume = image::lock(&args.target.image, &args.target.which.settings(), access)?;
    volume.image.named_notices().iter().for_each(output::notice);
    let options = Options {
        writable: args.repair,
        unshare: args.unshare,
        use_reserve: true,
        ..Options::default()
    };
    let report = tasks::check::check(&volume, &options, &Bar::new(), &|text| {
        output::notice(format_args!("{}: {text}", args.target.name()))
    })
    .map_err(|error| error.about(args.target.name()))?;
    let (code, status) = match () {
        () if report.is_clean() => (CLEAN, "clean"),
        () if report.mended => (REPAIRED, "mended"),
        () => (DAMAGED, "damaged"),
    };
    if args.json {
        output::line(format_args!("{:#}", as_json(&report, status)))?;
        return Ok(code);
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
    let (name, files) = (args.target.name(), count(files, "file", "files"));
    output::line(format_args!("{name}: {files}, {used_clusters}/{clusters} clusters, {verdict}"))?;
    Ok(code)
}

fn as_json(report: &Report, status: &str) -> serde_json::Value {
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
