//! What a volume can hold, as data.

use super::NodeId;

#[derive(Clone, Copy, Debug)]
pub struct Capabilities {
    pub root: NodeId,
    pub stores: Stores,
    pub names: &'static NameRules,
    pub cluster_size: u32,
    pub max_file_size: u64,
    /// The step in which access times are stored, in seconds; 0 if it is less than one.
    pub atime_step: i64,
}

impl Capabilities {
    pub fn has(&self, wanted: Stores) -> bool {
        self.stores.contains(wanted)
    }
}

bitflags::bitflags! {
    /// The features that a format stores besides files, directories and their times.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Stores: u16 {
        /// Owners and modes. Without it they come from [`super::Fallbacks`].
        const OWNERS = 1;
        /// Several names for a file, or none: `O_TMPFILE`.
        const HARD_LINKS = 1 << 1;
        const SYMLINKS = 1 << 2;
        /// Devices, FIFOs and sockets.
        const SPECIAL_FILES = 1 << 3;
        /// Extended attributes and ACLs.
        const XATTRS = 1 << 4;
        /// The flags of `chattr`.
        const FLAGS = 1 << 5;
        const HOLES = 1 << 6;
        /// Times finer than a second.
        const FINE_TIMES = 1 << 7;
    }
}

/// Which names a format takes, with the words for a user who meets a limit.
#[derive(Debug)]
pub struct NameRules {
    /// The format as a message names it, such as `FAT`.
    pub format: &'static str,
    /// Several spellings name one entry.
    pub ignores_case: bool,
    /// An entry may have a second, short name, such as `LONGFI~1.TXT`.
    pub has_aliases: bool,
    /// Dots at the end of a name are dropped or refused.
    pub trims_dots: bool,
    /// Spaces at the end of a name are dropped or refused.
    pub trims_spaces: bool,
    /// Completes "a name must be", if the format refuses any that POSIX allows.
    pub must_be: Option<&'static str>,
    /// Why a directory can be full while the volume is not.
    pub directory_limit: Option<&'static str>,
}

impl NameRules {
    /// Any bytes but `/` and NUL, compared exactly.
    pub const fn posix(format: &'static str) -> Self {
        Self {
            format,
            ignores_case: false,
            has_aliases: false,
            trims_dots: false,
            trims_spaces: false,
            must_be: None,
            directory_limit: None,
        }
    }
}
