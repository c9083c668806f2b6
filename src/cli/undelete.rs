//! `platterfs undelete`.

use std::path::PathBuf;
use std::process::ExitCode;

use jiff::tz::TimeZone;
use serde_json::json;

use super::args::Target;
use super::{output, work};
use crate::error::Result;
use crate::files::Job;
use crate::fs::FileSystem;
use crate::image::Access;
use crate::tasks::undelete::{self, Destination, Item};
use crate::text::printable;

/// Copy deleted files out of a FAT, exFAT, NTFS or ext volume
///
/// The files get their old paths below DEST, and no existing file is replaced. Each is reported as
/// whole (as far as can be told), as a guess, or as overwritten. The image is never written.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// The directory for the copies, which must be on another volume
    #[arg(required_unless_present_any = ["list", "json"], conflicts_with = "list")]
    dest: Option<PathBuf>,
    /// Only list the deleted files, with their prospects, sizes and times
    #[arg(long)]
    list: bool,
    /// Print the list as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    if let Some(dest) = &args.dest {
        undelete::refuse_same_volume(&args.target.image, dest)?;
    }
    let volume = args.target.open(if args.dest.is_some() { Access::Read } else { Access::Peek })?;
    match work::supervise(|job| volume.driver.view(|fs| recover(&args, fs, job))) {
        Ok((report, failures)) => {
            output::bytes(report.lines.as_bytes())?;
            output::notice(report.summary);
            Ok(if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
        }
        Err(error) => work::interrupted(error),
    }
}

struct Report {
    lines: String,
    summary: String,
}

fn recover(args: &Args, fs: &dyn FileSystem, job: &Job<'_>) -> Result<Report> {
    let findings = undelete::find(fs, job).map_err(|error| error.about(args.target.name()))?;
    let saved = match &args.dest {
        Some(dest) => findings.save(&Destination::open(dest, &args.target.image)?, job)?,
        None => vec![None; findings.items.len()],
    };
    let rows = findings.items.iter().zip(saved.iter().map(Option::as_deref));
    let lines = if args.json {
        format!(
            "{:#}\n",
            rows.map(|(item, saved)| as_json(item, saved)).collect::<serde_json::Value>()
        )
    } else {
        let zone = TimeZone::system();
        rows.map(|(item, saved)| as_line(item, saved, &zone)).collect()
    };
    Ok(Report { lines, summary: summary(&findings.items) })
}

fn summary(items: &[Item<'_>]) -> String {
    let words: Vec<_> = items.iter().filter_map(|it| Some(it.file.as_ref()?.1.word())).collect();
    let count = |word: &str| words.iter().filter(|found| **found == word).count();
    if words.is_empty() {
        return "no deleted files were found; `photorec` can search the free space by content"
            .into();
    }
    format!(
        "{}: {} whole, {} guessed, {} overwritten",
        output::count(words.len() as u64, "deleted file", "deleted files"),
        count("whole"),
        count("guess"),
        count("overwritten")
    )
}

fn as_line(item: &Item<'_>, saved: Option<&[u8]>, zone: &TimeZone) -> String {
    let time = item.modified.and_then(|time| jiff::Timestamp::from_second(time.secs).ok());
    let time = time.map(|time| zone.to_datetime(time).strftime("%Y-%m-%d %H:%M").to_string());
    let time = time.unwrap_or_else(|| "-".into());
    let path = printable(&item.path);
    let Some((file, prospects)) = &item.file else {
        return format!("{:<11} {:>12} {time:<16} {path}/\n", "directory", "-");
    };
    let renamed = saved.filter(|saved| **saved != item.path[1..]);
    let renamed = renamed.map(|saved| format!(" -> {}", printable(saved))).unwrap_or_default();
    let reason = prospects.reason().map(|why| format!("  ({why})")).unwrap_or_default();
    format!("{:<11} {:>12} {time:<16} {path}{renamed}{reason}\n", prospects.word(), file.size)
}

fn as_json(item: &Item<'_>, saved: Option<&[u8]>) -> serde_json::Value {
    let file = item.file.as_ref();
    json!({
        "path": String::from_utf8_lossy(&item.path),
        "type": if file.is_some() { "file" } else { "directory" },
        "size": file.map(|(file, _)| file.size),
        "mtime": item.modified.map(|time| time.secs),
        "prospects": file.map(|(_, prospects)| prospects.word()),
        "reason": file.and_then(|(_, prospects)| prospects.reason()),
        "saved_as": saved.map(String::from_utf8_lossy),
    })
}
