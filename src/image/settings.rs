//! What the user says about an image, beyond its path.

use std::path::PathBuf;
use std::sync::Arc;

use super::Selector;
use crate::fs::{FormatOptions, Options, Progress, Silent};

/// A way out of an error. Whoever opens the image puts it into words, as only they know their
/// commands and flags.
#[derive(Clone, Copy, Debug)]
pub enum Remedy<'a> {
    /// Check and repair this volume of the image with this printable name.
    Repair {
        image: &'a str,
        volume: Selector,
    },
    /// Copy the image with this printable name to one that can be written.
    WritableCopy {
        image: &'a str,
    },
    AllowBacking,
    /// Make one file a copy of another. The names are printable.
    Copy {
        from: &'a str,
        to: &'a str,
    },
    ChoosePartition,
    OmitPartition,
    /// Choose the volume at byte 0, or a partition.
    ChooseVolumeOrPartition,
    StateSectorSize,
    MakeVolume,
    /// Find out what the data is, look further in, or make a volume.
    Identify,
}

impl Remedy<'_> {
    fn in_plain_words(self) -> String {
        match self {
            Self::Repair { .. } => "repair it",
            Self::WritableCopy { .. } => "work on a raw copy",
            Self::AllowBacking => "allow backing files",
            Self::Copy { from, to } => return format!("copy {from} to {to}"),
            Self::ChoosePartition => "choose a partition",
            Self::OmitPartition => "name no partition",
            Self::ChooseVolumeOrPartition => "choose offset 0 or a partition",
            Self::StateSectorSize => "state the sector size",
            Self::MakeVolume => "make a volume in it",
            Self::Identify => "check that this is the right image",
        }
        .into()
    }
}

#[derive(Clone)]
pub struct Settings {
    pub selector: Selector,
    /// The code page of short names, if it is not to be the one in [`Options`].
    pub codepage: Option<u16>,
    /// The unit of the partition table. `None` leaves it to the evidence.
    pub sector_size: Option<u64>,
    /// Follow backing files and extents outside the image's own folder.
    pub allow_backing: bool,
    /// The options that the formats declare.
    pub format_options: FormatOptions,
    /// A second copy of the image, which gets every write.
    pub mirror: Option<PathBuf>,
    pub advise: fn(Remedy<'_>) -> String,
    /// Makes what shows the progress of one slow step of opening.
    pub progress: fn() -> Arc<dyn Progress + Send>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            selector: Selector::Only,
            codepage: None,
            sector_size: None,
            allow_backing: false,
            format_options: FormatOptions::default(),
            mirror: None,
            advise: |remedy| remedy.in_plain_words(),
            progress: || Arc::new(Silent),
        }
    }
}

impl From<Selector> for Settings {
    fn from(selector: Selector) -> Self {
        Self { selector, ..Self::default() }
    }
}

impl Settings {
    /// `options`, with what these settings say about the inside of a volume.
    pub fn apply(&self, options: &Options) -> Options {
        let mut options = options.clone();
        if let Some(codepage) = self.codepage {
            options.fallbacks.codepage = codepage;
        }
        options.format_options.merge(&self.format_options);
        options
    }
}
