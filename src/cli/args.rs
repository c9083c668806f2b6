//! Arguments that several commands take.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::{advice, output};
use crate::error::Result;
use crate::image::{self, Access, Selector, Settings, Volume};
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
    /// The geometry of a disk that does not record it, named as cpmtools does
    #[arg(long, value_name = "NAME")]
    pub diskdef: Option<String>,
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
            diskdef: self.diskdef.clone(),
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
        let options = crate::ops::copy::options();
        let volume = image::open(&self.image, &self.which.settings(), access, &options)?;
        volume.notices.iter().for_each(output::notice);
        Ok(volume)
    }
}

pub fn parse_sector_size(text: &str) -> Result<u64, String> {
    let size = parse_size(text).ok().filter(|size| [512, 1024, 2048, 4096].contains(size));
    size.ok_or_else(|| "expected 512, 1024, 2048 or 4096".into())
}

fn parse_codepage(text: &str) -> Result<u16, String> {
    text.trim_start_matches("cp").parse().map_err(|_| "expected a number, such as 850".into())
}

/// A size as people type it: `4096`, `64M`, `64MiB`, `64mb`, `1.5G`. Units are powers of 1024,
/// and a fraction is rounded down to whole bytes.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let malformed =
        || format!("`{}` is not a size: write it like 4096, 64M or 1.5G", text.escape_debug());
    let lower = text.trim().to_ascii_lowercase();
    let digits = lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len());
    let (number, unit) = lower.split_at(digits);
    let power = match unit.trim_start().as_bytes() {
        b"" | b"b" => 0,
        [prefix] | [prefix, b'b' | b'i'] | [prefix, b'i', b'b'] => {
            1 + b"kmgtpe".iter().position(|known| known == prefix).ok_or_else(malformed)?
        }
        _ => return Err(malformed()),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let scaled: u128 = format!("{whole}{fraction}").parse().map_err(|_| malformed())?;
    let divisor = 10u128.checked_pow(fraction.len() as u32).ok_or_else(malformed)?;
    if power == 0 && !scaled.is_multiple_of(divisor) {
        return Err(malformed());
    }
    scaled
        .checked_mul(1 << (10 * power))
        .and_then(|bytes| i64::try_from(bytes / divisor).ok())
        .map(|bytes| bytes as u64)
        .ok_or_else(|| format!("{text} is too large: no file can reach 8 EiB"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_taken_as_people_type_them() {
        for text in ["64M", "64m", "64MiB", "64mb", "64 MB", "65536k", "67108864", "0.0625G"] {
            assert_eq!(parse_size(text), Ok(64 << 20), "{text}");
        }
        assert_eq!(parse_size("1.5G"), Ok(3 << 29));
        for text in ["", "M", "-1", "1.5", "1..5M", "64X", "64MM", "1e3", "8E", "６４M", "."] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
