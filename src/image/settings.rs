//! What the user says about an image, beyond its path.

use std::path::PathBuf;
use std::sync::Arc;

use super::Selector;
use crate::fs::{FormatOptions, Options, Progress, Silent};
use crate::layers::container::RAW;
use crate::layers::luks::Keyring;

/// A way out of an error. The caller puts it into words, because only the caller knows its own
/// commands and flags.
#[derive(Clone, Copy, Debug)]
pub enum Remedy<'a> {
    /// Check and repair this volume of the image with this printable name.
    Repair {
        image: &'a str,
        volume: &'a Selector,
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
    ChooseVolume,
    OmitPartition,
    /// Choose the volume at byte 0, or a partition.
    ChooseVolumeOrPartition,
    StateSectorSize,
    /// Say that a contested region has this format.
    StateFormat {
        format: &'a str,
    },
    /// Supply the passphrase of an encrypted volume.
    GiveKey,
    MakeVolume,
    /// Give a region to another program, as a plain file.
    UseRawFile,
    /// Search the image with this printable name for lost volumes.
    Scan {
        image: &'a str,
    },
    /// Find out what the data is.
    Identify,
}

impl Remedy<'_> {
    fn in_plain_words(self) -> String {
        match self {
            Self::Repair { .. } => "repair it",
            Self::WritableCopy { .. } => "work on a raw copy",
            Self::AllowBacking => "allow backing files",
            Self::Copy { from, to } => return format!("copy {from} to {to}"),
            Self::ChooseVolume => "choose one",
            Self::OmitPartition => "name no partition",
            Self::ChooseVolumeOrPartition => "choose offset 0 or a partition",
            Self::StateSectorSize => "state the sector size",
            Self::StateFormat { format } => return format!("state that the format is {format}"),
            Self::GiveKey => "supply it",
            Self::MakeVolume => "make a volume in it",
            Self::UseRawFile => "the command `platterfs mount --raw` shows it as a plain file",
            Self::Scan { .. } => "a scan can find lost volumes",
            Self::Identify => "check that this is the right image",
        }
        .into()
    }
}

#[derive(Clone)]
pub struct Settings {
    pub selector: Selector,
    /// The format of a contested region, in lower case. `raw` says that there is no container.
    pub format: Option<String>,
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
    /// The passphrases for encrypted volumes.
    pub keyring: Keyring,
    pub advise: fn(Remedy<'_>) -> String,
    /// Makes the progress display for one slow step of opening.
    pub progress: fn() -> Arc<dyn Progress + Send>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            selector: Selector::Only,
            format: None,
            codepage: None,
            sector_size: None,
            allow_backing: false,
            format_options: FormatOptions::default(),
            mirror: None,
            keyring: Keyring::default(),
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
    pub fn advice(&self, remedy: Remedy<'_>) -> String {
        (self.advise)(remedy)
    }

    /// Whether the image is said to be in no container.
    pub(super) fn is_raw(&self) -> bool {
        self.format.as_deref() == Some(RAW.name)
    }

    /// These settings, for a file that is to be taken as a disk in no container.
    pub fn as_raw(&self) -> Self {
        Self { format: Some(RAW.name.into()), ..self.clone() }
    }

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
