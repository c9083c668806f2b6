//! `platterfs build`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::{mkfs, output, work};
use crate::error::Result;
use crate::ops::build::{Built, build};
use crate::partition::Scheme;
use crate::text::{human_size, printable, printable_path};

const EXAMPLE: &str = r#"A layout:

  table = "gpt"         # or "mbr"; also size, id, sector-size, align, boot-code

  [[partition]]
  type = "efi"          # also name, start, align, bootable, part-uuid
  format = "fat32"      # or raw = "u-boot.bin"
  size = "64M"
  from = "boot"         # a folder or a tar archive

  [[partition]]         # without a size, it fits its content
  format = "ext4"       # also label, uuid, owner, features, inodes, cluster-size
  from = "root.tar.gz""#;

/// Build a partitioned disk from a layout file
///
/// IMAGE appears, or is replaced, only when the build has succeeded. With SOURCE_DATE_EPOCH set to a
/// time in seconds since 1970, equal inputs give identical images.
#[derive(clap::Args)]
#[command(after_long_help = EXAMPLE)]
pub struct Args {
    /// A TOML file that lists the partitions; its paths start from its own folder
    #[arg(value_name = "LAYOUT.toml")]
    layout: PathBuf,
    /// The file to make
    image: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let clock = mkfs::clock()?;
    match work::supervise(|job| build(&args.layout, &args.image, clock, job)) {
        Ok((built, _)) => print(&printable_path(&args.image), &built).map(|()| ExitCode::SUCCESS),
        Err(error) => work::interrupted(error),
    }
}

fn print(name: &str, built: &Built) -> Result<()> {
    let table = if built.scheme == Scheme::Gpt { "gpt" } else { "mbr" };
    output::line(format_args!("{name}: {table}, {}", human_size(built.size)))?;
    built.partitions.iter().try_for_each(|part| {
        let content = part.volume.as_ref().map(|volume| match &volume.label[..] {
            [] => format!(", {}", volume.format),
            label => format!(", {} \"{}\"", volume.format, printable(label)),
        });
        let (size, start) = (human_size(part.size), human_size(part.start));
        output::line(format_args!(
            "  partition {}: {size} at {start}{}",
            part.number,
            content.unwrap_or_default()
        ))
    })
}
