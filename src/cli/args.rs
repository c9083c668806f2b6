//! Arguments that several commands take.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::format_flags::FormatFlags;
use super::{advice, output, passphrase};
use crate::driver::Driver;
use crate::error::Result;
use crate::files::system::{self, Files};
use crate::files::{Job, glob};
use crate::image::{self, Access, OpenVolume, Selector, Settings};
pub use crate::parse::{sector_size as parse_sector_size, size as parse_size};
use crate::text::printable;

// Which volume of an image, and how to read it. A doc comment here would replace each command's own.
#[derive(clap::Args, Clone, Debug, Default)]
pub struct VolumeArgs {
    /// Use this volume: a number, a label, UUID=, LABEL=, PARTUUID=, PARTLABEL=, or a path that
    /// `info` shows [default: the only volume]
    #[arg(long, value_name = "NAME", conflicts_with_all = ["partition", "offset"])]
    pub volume: Option<String>,
    /// Use this partition, numbered as Linux does, or named as for --volume
    #[arg(long, value_name = "N", conflicts_with = "offset")]
    pub partition: Option<String>,
    /// Use the volume that starts this far into the image
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    pub offset: Option<u64>,
    /// Use the operating system's root, with the volumes of its /etc/fstab in place
    #[arg(short, long)]
    pub inspect: bool,
    /// The format of a volume that has the signatures of several; raw means "in no container"
    #[arg(long = "as", value_name = "FORMAT", id = "as", value_parser = parse_format)]
    pub format: Option<String>,
    /// The size of the disk's sectors, which settles how a partition table is read
    #[arg(long, value_name = "N", value_parser = parse_sector_size)]
    pub sector_size: Option<u64>,
    /// The code page of short names, such as 850 or 932 [default: 437]
    #[arg(long, value_name = "N", value_parser = parse_codepage)]
    pub codepage: Option<u16>,
    /// Follow backing files and extents outside the image's own folder
    #[arg(long)]
    pub allow_backing: bool,
    /// Unlock LUKS with every byte of this file, or of standard input if it is - [default: ask on
    /// a terminal]
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    #[command(flatten)]
    pub format_flags: FormatFlags,
    /// Only a mount option sets it.
    #[arg(skip)]
    pub mirror: Option<PathBuf>,
}

impl VolumeArgs {
    /// How many of the flags that choose a volume are given.
    pub fn selectors_given(&self) -> usize {
        let given = [self.volume.is_some(), self.partition.is_some(), self.offset.is_some()];
        given.into_iter().filter(|is_given| *is_given).count()
    }

    pub fn selector(&self) -> Selector {
        let volume = self.volume.clone().map(Selector::Name);
        let partition = self.partition.as_deref().map(Selector::partition_or_name);
        volume.or(partition).or(self.offset.map(Selector::Offset)).unwrap_or_default()
    }

    /// Turns `--inspect` into the choice of the root, for a command that works on one volume.
    pub fn select_root(&mut self, image: &Path) -> Result<()> {
        if self.inspect && self.selectors_given() == 0 {
            match system::root_selector(image, &self.settings())? {
                Selector::Only => {}
                Selector::Partition(number) => self.partition = Some(number.to_string()),
                Selector::Offset(start) => self.offset = Some(start),
                Selector::Name(name) => self.volume = Some(name),
            }
        }
        Ok(())
    }

    pub fn settings(&self) -> Settings {
        Settings {
            selector: self.selector(),
            format: self.format.clone(),
            codepage: self.codepage,
            sector_size: self.sector_size,
            allow_backing: self.allow_backing,
            format_options: self.format_flags.0.clone(),
            mirror: self.mirror.clone(),
            keyring: passphrase::keyring(self.key_file.as_deref()),
            advise: advice::words,
            progress: || Arc::new(output::Bar::new()),
        }
    }
}

#[derive(clap::Args)]
pub struct Target {
    #[command(flatten)]
    pub which: VolumeArgs,
    /// An image file or a block device
    pub image: PathBuf,
}

impl Target {
    /// The image's path, safe to print.
    pub fn name(&self) -> String {
        printable(self.image.as_os_str().as_bytes())
    }

    /// Opens the volume, and tells the user what there is to know about it.
    pub fn open(&self, access: Access) -> Result<OpenVolume> {
        let options = crate::files::copy::options();
        let volume = image::open(&self.image, &self.which.settings(), access, &options)?;
        volume.notices.iter().for_each(output::notice);
        Ok(volume)
    }

    /// As [`Target::open`], but with `--inspect` it opens the whole system.
    pub fn open_files(&self, access: Access) -> Result<Files> {
        let files = self.open_files_quietly(access)?;
        files.volume.notices.iter().for_each(output::notice);
        Ok(files)
    }

    pub fn open_files_quietly(&self, access: Access) -> Result<Files> {
        let options = crate::files::copy::options();
        let inspect = self.which.inspect.into();
        system::open_files(&self.image, &self.which.settings(), inspect, access, &options)
    }

    /// See [`VolumeArgs::select_root`].
    pub fn select_root(&mut self) -> Result<()> {
        self.which.select_root(&self.image)
    }
}

// A doc comment here would replace each command's own.
#[derive(clap::Args)]
pub struct Glob {
    /// Take each PATH as a pattern with *, ?, [a-z] and **, and match it inside the image
    #[arg(long)]
    pub glob: bool,
}

impl Glob {
    /// The paths that `words` stand for. A pattern that matches nothing is an error.
    pub fn paths(
        &self,
        driver: &Driver,
        words: &[OsString],
        job: &Job<'_>,
    ) -> Result<Vec<Vec<u8>>> {
        self.expand(driver, words, false, job)
    }

    pub fn expand(
        &self,
        driver: &Driver,
        words: &[OsString],
        may_match_nothing: bool,
        job: &Job<'_>,
    ) -> Result<Vec<Vec<u8>>> {
        let words = words.iter().map(|word| word.as_bytes());
        match self.glob {
            true => glob::expand_all(driver, words, may_match_nothing, job),
            false => Ok(words.map(Vec::from).collect()),
        }
    }
}

pub fn parse_format(text: &str) -> Result<String, String> {
    image::check_format_name(text).map_err(|error| error.to_string())
}

fn parse_codepage(text: &str) -> Result<u16, String> {
    text.trim_start_matches("cp").parse().map_err(|_| "expected a number, such as 850".into())
}
