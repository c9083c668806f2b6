//! A format as the registry holds it: how to recognise, open, check and make its volumes.

use std::fmt;
use std::sync::Arc;

use super::{FileSystem, Maker, OptionSpec, Options, Progress, Report, Resizer, Trimmer};
use crate::device::Device;
use crate::error::{Error, Result};

/// The variants of a format that one driver handles, such as the three widths of FAT.
pub trait Family: Sync {
    /// As a message names it, such as `FAT`.
    fn name(&self) -> &'static str;

    /// The family's name in the signature table, which is `blkid`'s name for it, such as `vfat`.
    fn signature(&self) -> &'static str;

    /// A new format keeps the default, so that it changes no image's default volume.
    fn rank(&self) -> Rank {
        Rank::LastChoice
    }

    /// Whether we ever write volumes of this family.
    fn is_writable(&self) -> bool {
        false
    }

    /// Whether the format leaves its first sectors free for a partition table, as on a hybrid disc.
    fn allows_partition_table(&self) -> bool {
        false
    }

    /// Whether [`Family::check`] is implemented. Without a check, an unclean volume is reported as
    /// unclean, and not as damaged.
    fn has_check(&self) -> bool {
        false
    }

    /// The way out when a volume is damaged and we cannot repair it, such as "run `xfs_repair`".
    fn repair_advice(&self) -> Option<&'static str> {
        None
    }

    /// The family's own options. Their values arrive in [`Options::format_options`].
    fn options(&self) -> &'static [OptionSpec] {
        &[]
    }

    /// The host's files that these options make the family read, which the sandbox must allow.
    fn host_files(&self, _options: &super::FormatOptions) -> Vec<std::path::PathBuf> {
        Vec::new()
    }

    /// Mount options of Linux's driver that make no difference to a reader, and are accepted so
    /// that a line of an fstab works. `name=` stands for any value.
    fn ignored_options(&self) -> &'static [&'static str] {
        &[]
    }

    /// How sure we are that the device starts with a volume of this family.
    fn probe(&self, device: &dyn Device) -> Option<Match>;

    /// Whether a backup lies further in than `probe` looks. That can take many far reads, so it is
    /// asked only when no family has a [`Match::Primary`].
    fn has_distant_backup(&self, _device: &dyn Device) -> bool {
        false
    }

    /// Whether the options say that the volume is of this family, which needs no probe then.
    fn is_named_by(&self, options: &Options) -> bool {
        self.options().iter().any(|spec| spec.selects_format && options.format_options.has(spec))
    }

    /// Writes nothing, except to replay a journal when `options.writable`.
    fn open(&self, device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>>;

    /// Checks the volume, and repairs it if `options.writable`.
    fn check(
        &self,
        _device: Arc<dyn Device>,
        _options: &Options,
        _progress: &dyn Progress,
    ) -> Result<Report> {
        Err(Error::Unsupported(format!("there is no check for {} volumes", self.name())))
    }

    /// `None` if we cannot trim such volumes.
    fn trimmer(&self) -> Option<&dyn Trimmer> {
        None
    }

    /// `None` if we cannot make such volumes.
    fn maker(&self) -> Option<&dyn Maker> {
        None
    }

    /// `None` if we cannot resize such volumes.
    fn resizer(&self) -> Option<&dyn Resizer> {
        None
    }

    /// The volumes on which the simulation tests try this family.
    #[cfg(any(test, fuzzing))]
    fn test_suites(&self) -> &'static [crate::simulation::Suite];
}

/// One variant of a family, by the name that commands take and print.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format(pub &'static str);

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.0)
    }
}

/// Of an image's volumes, only those of the highest rank compete to be opened by default.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// Opened by default only if the image holds no volume of a higher rank.
    LastChoice,
    Low,
    Ordinary,
    Preferred,
}

/// What [`Family::probe`] found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Match {
    /// The boot sector or superblock is bad, but a backup is good.
    Backup,
    Primary,
}
