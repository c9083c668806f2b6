//! `platterfs mkfs`.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use super::args::{Target, parse_size};
use super::{output, work};
use crate::error::{Error, Result};
use crate::formats;
use crate::fs::{Clock, MkfsType, Timestamp};
use crate::parse;
use crate::tasks::mkfs::{Request, Spec, build};
use crate::text::{human_size, printable};

/// Make a volume, empty or filled from a directory or a tar archive
///
/// With SOURCE_DATE_EPOCH set to a time in seconds since 1970, equal trees give identical images.
#[derive(clap::Args)]
pub struct Args {
    /// The format; vfat is the widest FAT that suits the size
    #[arg(short = 't', long = "type", value_name = "TYPE", ignore_case = true, value_parser = type_parser())]
    kind: &'static MkfsType,
    /// The size, such as 64M or 1.5G [default: the image's size, or else enough for --from]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// The volume's name: up to 11 characters on FAT, 16 bytes on ext
    #[arg(long)]
    label: Option<String>,
    /// The size of a cluster or block [default: one that suits the volume]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cluster_size: Option<u64>,
    /// Fill the volume from a directory, or a tar archive (plain, gzip, xz, zstd or bzip2); - is
    /// an archive on standard input
    #[arg(long, value_name = "DIR|TAR|-")]
    from: Option<PathBuf>,
    /// The owner of the root directory and of every copied file [default: that of the source, or you]
    #[arg(long, value_name = "UID:GID", value_parser = parse::owner)]
    owner: Option<(u32, u32)>,
    /// The UUID or serial number, as blkid prints it [default: a new one]
    #[arg(long, value_name = "U")]
    uuid: Option<String>,
    /// Make space for at least this many files and directories [default: by the size]
    #[arg(long, value_name = "N", value_parser = parse::count)]
    inodes: Option<u64>,
    /// Features to turn on, or with ^ off, such as ^metadata_csum,^64bit
    #[arg(long, value_name = "LIST", allow_hyphen_values = true)]
    features: Option<String>,
    /// Overwrite what the image holds
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    pub(super) target: Target,
}

fn type_parser() -> impl TypedValueParser<Value = &'static MkfsType> {
    let names =
        formats::mkfs_types().map(|kind| PossibleValue::new(kind.name).aliases(kind.aliases));
    PossibleValuesParser::new(names).try_map(|name| formats::mkfs_type(&name).ok_or("no such type"))
}

/// The clock for new volumes, which stands still if SOURCE_DATE_EPOCH is set.
pub fn clock() -> Result<Clock> {
    let Some(text) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|text| !text.is_empty()) else {
        return Ok(Clock::System);
    };
    let secs = text.to_str().and_then(|text| text.parse().ok());
    let secs = secs.filter(|secs| *secs >= 0 && jiff::Timestamp::from_second(*secs).is_ok());
    secs.map(|secs| Clock::Fixed(Timestamp::from_secs(secs))).ok_or_else(|| {
        Error::Invalid(format!(
            "SOURCE_DATE_EPOCH is `{}`: it must be seconds since 1970, as `date +%s` prints them",
            printable(text.as_bytes())
        ))
    })
}

pub fn run(args: Args) -> Result<ExitCode> {
    let spec = Spec {
        label: args.label.unwrap_or_default(),
        cluster_size: args.cluster_size,
        owner: args.owner,
        uuid: args.uuid,
        inodes: args.inodes,
        features: args.features,
        ..Spec::new(args.kind.formats)
    };
    let request = Request {
        image: &args.target.image,
        settings: &args.target.which.settings(),
        spec: &spec,
        size: args.size,
        from: args.from.as_deref(),
        force: args.force,
        clock: clock()?,
    };
    match work::supervise(|job| build(&request, job)) {
        Ok((volume, _)) => {
            let (name, size) = (args.target.name(), human_size(volume.size));
            output::line(format_args!("{name}: {}, {size}", volume.format))?;
            Ok(ExitCode::SUCCESS)
        }
        Err(error) => work::interrupted(error),
    }
}
