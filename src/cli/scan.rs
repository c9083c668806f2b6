//! `platterfs scan`.

use std::process::ExitCode;

use serde_json::{Value, json};

use super::args::Target;
use super::{output, work};
use crate::error::{Error, Result};
use crate::image::{Access, Image};
use crate::layers::partition::{Scheme, Table};
use crate::tasks::scan::{self, Scan, ScannedVolume, State};
use crate::text::{human_size, printable};

/// Find the volumes of a disk whose partition table is lost or wrong
///
/// Nothing is written. The exit code is 1 if no volume is found, or if a part cannot be read.
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long, conflicts_with = "sfdisk")]
    json: bool,
    /// Print a script with which sfdisk restores the partition table
    #[arg(long)]
    sfdisk: bool,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> Result<ExitCode> {
    search(&args).or_else(|error| work::interrupted(error.about(args.target.name())))
}

fn search(args: &Args) -> Result<ExitCode> {
    let which = &args.target.which;
    if which.selectors_given() > 0 || which.key_file.is_some() {
        return Err(Error::Invalid(
            "scan searches the whole disk as it is stored: leave out --volume, --partition, \
             --offset and --key-file"
                .into(),
        ));
    }
    let mut image = Image::open(&args.target.image, Access::Peek, &which.settings())?;
    image.lock_everything()?;
    image.named_notices().iter().for_each(output::notice);
    let disk = image.tree.disk();
    let is_text = !args.json && !args.sfdisk;
    let mut printed = Vec::new();
    let report_early = |scan: &Scan| {
        let lines = scan.current().filter(|_| is_text).map(|volume| as_line(volume, scan));
        printed = lines.collect();
        printed.iter().try_for_each(output::line)
    };
    let (scan, _) = work::supervise(|job| scan::scan(&image.tree, job, report_early))?;
    let notice = |text: String| output::notice(format_args!("{}: {text}", image.name()));
    if !scan.unreadable.is_empty() {
        notice(format!(
            "{} were skipped because of read errors, from offset {} on: copy the disk with \
             `platterfs clone --rescue`, and scan the copy",
            human_size(unreadable_bytes(&scan)),
            scan.unreadable[0].start
        ));
    }
    if args.json {
        output::line(format_args!("{:#}", as_json(&scan)))?;
    } else if args.sfdisk {
        let sector_size = which.sector_size.or(disk.sector_size).unwrap_or(512);
        let script = scan::sfdisk_script(&scan, disk.size, sector_size)?;
        output::line("# Apply with: sfdisk --wipe never --wipe-partitions never IMAGE < SCRIPT")?;
        output::bytes(script.as_bytes())?;
    } else {
        let listed = scan.volumes.iter().filter(|it| !matches!(it.state, State::Inside(_)));
        let lines: Vec<_> = listed.map(|volume| as_line(volume, &scan)).collect();
        // An early line is wrong if its volume lies in one that only a later backup revealed.
        let is_outdated = printed.iter().any(|line| !lines.contains(line));
        if is_outdated {
            output::line("The search of every sector corrects this list to:")?;
        }
        lines
            .iter()
            .filter(|it| is_outdated || !printed.contains(it))
            .try_for_each(output::line)?;
    }
    if scan.volumes.is_empty() && !args.sfdisk {
        return Err(Error::Invalid(
            "no volume was found: `photorec` can search for single files".into(),
        ));
    }
    Ok(if scan.unreadable.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn unreadable_bytes(scan: &Scan) -> u64 {
    scan.unreadable.iter().map(|range| range.end - range.start).sum()
}

fn as_line(volume: &ScannedVolume, scan: &Scan) -> String {
    let size = volume.size.map_or("unknown".into(), human_size);
    let mut words = vec![match &volume.label[..] {
        [] => volume.format.clone(),
        label => format!("{} \"{}\"", volume.format, printable(label)),
    }];
    if volume.is_from_backup {
        words.push("found by a backup of its header".into());
    }
    if let State::Older { under, is_guess } = volume.state {
        let older = if is_guess { "probably older" } else { "older" };
        words.push(format!("{older}, under the volume at {under}"));
    } else if let Some(number) =
        volume.partition_in(scan.table.as_ref().filter(|it| !it.from_backup))
    {
        words.push(format!("partition {number}"));
    }
    if !volume.opens {
        words.push("platterfs cannot open it".into());
    }
    format!("--offset {:<14} {size:>10}  {}", volume.offset, words.join(", "))
}

fn as_json(scan: &Scan) -> Value {
    let describe = |volume: &ScannedVolume| {
        let (state, other, is_guess) = match volume.state {
            State::Current => ("current", None, false),
            State::Older { under, is_guess } => ("older", Some(under), is_guess),
            State::Inside(outer) => ("inside", Some(outer), false),
        };
        json!({
            "offset": volume.offset,
            "size": volume.size,
            "type": volume.format,
            "label": String::from_utf8_lossy(&volume.label),
            "uuid": volume.uuid,
            "from_backup": volume.is_from_backup,
            "opens": volume.opens,
            "partition": volume.partition_in(scan.table.as_ref()),
            "state": state,
            "state_is_guess": is_guess,
            "overlaps": other,
        })
    };
    let list = |inside: bool| -> Vec<Value> {
        let is_wanted = |it: &&ScannedVolume| matches!(it.state, State::Inside(_)) == inside;
        scan.volumes.iter().filter(is_wanted).map(describe).collect()
    };
    let table = |table: &Table| {
        let scheme = if table.scheme == Scheme::Gpt { "gpt" } else { "mbr" };
        json!({ "type": scheme, "sector_size": table.sector_size, "from_backup": table.from_backup })
    };
    json!({
        "volumes": list(false),
        "nested": list(true),
        "partition_table": scan.table.as_ref().map(table),
        "unreadable_bytes": unreadable_bytes(scan),
    })
}
