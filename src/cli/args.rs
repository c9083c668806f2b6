//! Arguments that several commands take.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::format_flags::FormatFlags;
use super::{advice, output};
use crate::error::Result;
use crate::image::{self, Access, Selector, Settings, Volume};
pub use crate::parse::{sector_size as parse_sector_size, size as parse_size};
use crate::text::printable;

// Which volume of an image, and how to read it. A doc comment here would replace each command's own.
#[derive(clap::Args, Clone, Debug, Default)]
pub struct Which {
    /// Use this partition, numbered as Linux does [default: the only volume]
    #[arg(long, value_name = "N", conflicts_with = "offset")]
    pub partition: Option<u32>,
    /// Use the volume that starts this far into the image
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    pub offset: Option<u64>,
    /// The size of the disk's sectors, which settles how a partition table is read
    #[arg(long, value_name = "N", value_parser = parse_sector_size)]
    pub sector_size: Option<u64>,
    /// The code page of short names, such as 850 or 932 [default: 437]
    #[arg(long, value_name = "N", value_parser = parse_codepage)]
    pub codepage: Option<u16>,
    /// Follow backing files and extents outside the image's own folder
    #[arg(long)]
    pub allow_backing: bool,
    #[command(flatten)]
    pub format_flags: FormatFlags,
    /// Only a mount option sets it.
    #[arg(skip)]
    pub mirror: Option<PathBuf>,
}

impl Which {
    pub fn selector(&self) -> Selector {
        let partition = self.partition.map(Selector::Partition);
        partition.or(self.offset.map(Selector::Offset)).unwrap_or_default()
    }

    pub fn settings(&self) -> Settings {
        Settings {
            selector: self.selector(),
            codepage: self.codepage,
            sector_size: self.sector_size,
            allow_backing: self.allow_backing,
            format_options: self.format_flags.0.clone(),
            mirror: self.mirror.clone(),
            advise: advice::words,
            progress: || Arc::new(output::Bar::new()),
        }
    }
}

#[derive(clap::Args)]
pub struct Target {
    #[command(flatten)]
    pub which: Which,
    /// An image file or a block device
    pub image: PathBuf,
}

impl Target {
    /// The image's path, safe to print.
    pub fn name(&self) -> String {
        printable(self.image.as_os_str().as_bytes())
    }

    /// Opens the volume, and tells the user what there is to know about it.
    pub fn open(&self, access: Access) -> Result<Volume> {
        let options = crate::files::copy::options();
        let volume = image::open(&self.image, &self.which.settings(), access, &options)?;
        volume.notices.iter().for_each(output::notice);
        Ok(volume)
    }
}

fn parse_codepage(text: &str) -> Result<u16, String> {
    text.trim_start_matches("cp").parse().map_err(|_| "expected a number, such as 850".into())
}
