//! `platterfs build`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::clone::format_parser;
use super::{mkfs, output, work};
use crate::error::Result;
use crate::layers::container::Output;
use crate::layers::partition::Scheme;
use crate::tasks::build::{Built, build};
use crate::text::{human_size, printable, printable_path};

const EXAMPLE: &str = r#"A layout:

  table = "gpt"

  [[partition]]
  type = "efi"
  format = "fat32"
  size = "64M"
  from = "boot"

  [[partition]]
  format = "ext4"
  size = "+200M"
  from = ["root.tar.gz", "overlay"]

The disk's keys are table (gpt or mbr), size, id, sector-size, align and boot-code.

A partition's keys are type, number, name, start, size, align, bootable, attributes and part-uuid, and either raw (a file to copy) or format (swap, or a type of mkfs) with from, exclude, label, uuid, owner, cluster-size, inodes and features. Without a size, a partition fits its content, and a size that starts with + leaves that much free.

A [[blob]] has raw and start, and lies outside every partition."#;

/// Build a partitioned disk from a layout file
///
/// IMAGE appears, or is replaced, only when the build has succeeded. With SOURCE_DATE_EPOCH set to a
/// time in seconds since 1970, equal inputs give identical images.
#[derive(clap::Args)]
#[command(after_long_help = EXAMPLE)]
pub struct Args {
    /// The format of the image, whatever its name
    #[arg(long, ignore_case = true, default_value = "raw", value_parser = format_parser())]
    format: &'static Output,
    /// A TOML file that lists the partitions; its paths are relative to its own directory
    #[arg(value_name = "LAYOUT.toml")]
    layout: PathBuf,
    /// The file to make
    image: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let clock = mkfs::clock()?;
    match work::supervise(|job| build(&args.layout, &args.image, args.format, clock, job)) {
        Ok((built, _)) => print(&printable_path(&args.image), &built).map(|()| ExitCode::SUCCESS),
        Err(error) => work::interrupted(error),
    }
}

fn print(name: &str, built: &Built) -> Result<()> {
    let table = if built.scheme == Scheme::Gpt { "gpt" } else { "mbr" };
    output::line(format_args!("{name}: {table}, {}", human_size(built.size)))?;
    built.partitions.iter().try_for_each(|part| {
        let content = part.volume.as_ref().map(|(format, label)| match &label[..] {
            [] => format!(", {format}"),
            label => format!(", {format} \"{}\"", printable(label)),
        });
        let (size, start) = (human_size(part.size), human_size(part.start));
        output::line(format_args!(
            "  partition {}: {size} at {start}{}",
            part.number,
            content.unwrap_or_default()
        ))
    })
}
