//! How to open a volume.

use rustix::time::{ClockId, clock_gettime};

use super::{FormatOptions, Timestamp};
use crate::allocator::Policy;

#[derive(Clone, Copy, Debug, Default)]
pub enum Clock {
    /// The last tick, as the kernel puts it on the writes that it caches. Times from a finer clock
    /// would make those seem older than what came before them.
    #[default]
    System,
    /// For images that must come out the same every time.
    Fixed(Timestamp),
}

impl Clock {
    pub fn now(self) -> Timestamp {
        match self {
            Self::System => {
                let now = clock_gettime(ClockId::RealtimeCoarse);
                Timestamp { secs: now.tv_sec, nanos: now.tv_nsec as u32 }
            }
            Self::Fixed(time) => time,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Atime {
    #[default]
    Never,
    Relative,
    Always,
}

#[derive(Clone, Debug)]
pub struct Options {
    /// If false, the device is never written.
    pub writable: bool,
    /// Every change is on disk before its call returns.
    pub sync: bool,
    /// Freed clusters are zeroed, and their space goes back to the host, once they are free on disk.
    pub discard: bool,
    pub atime: Atime,
    pub cache_bytes: u64,
    pub policy: Policy,
    pub clock: Clock,
    /// Any file may use the reserved blocks, not only those of root and the reserve's owner.
    pub use_reserve: bool,
    /// Show the volume as it lies on disk, without what its journal holds. If the journal holds
    /// anything, the volume is then read-only.
    pub skip_journal: bool,
    /// A repair gives each file its own copy of the blocks that the volume lets files share.
    pub unshare: bool,
    pub fallbacks: Fallbacks,
    pub format_options: FormatOptions,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            writable: false,
            sync: false,
            discard: false,
            atime: Atime::default(),
            cache_bytes: 64 << 20,
            policy: Policy::default(),
            clock: Clock::default(),
            use_reserve: false,
            skip_journal: false,
            unshare: false,
            fallbacks: Fallbacks::default(),
            format_options: FormatOptions::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShortCase {
    AsStored,
    Lower,
    Upper,
}

/// Values for attributes that some formats do not store, such as the owner.
#[derive(Clone, Debug)]
pub struct Fallbacks {
    pub uid: u32,
    pub gid: u32,
    /// The user chose `uid` or `gid`. A read-only format then shows them in place of its own.
    pub is_owner_given: bool,
    pub file_mask: u16,
    pub dir_mask: u16,
    /// Only a file whose extension is that of a DOS program is executable.
    pub show_exec: bool,
    pub codepage: u16,
    /// How to show a file that has only a short name.
    pub short_case: ShortCase,
    /// How many minutes the volume's times are ahead of UTC. `None` is the format's
    /// usual zone on Linux: the local one, or UTC.
    pub time_offset: Option<i32>,
    /// Without a `time_offset`, times are local on every format.
    pub system_zone: bool,
    /// Dots at the end of a name count in a lookup, and are refused in a new name.
    pub keep_last_dots: bool,
    /// A new directory gets no cluster until it has a name in it, if the format allows that.
    pub zero_size_dir: bool,
}

impl Default for Fallbacks {
    fn default() -> Self {
        let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
        Self {
            uid,
            gid,
            is_owner_given: false,
            file_mask: 0o022,
            dir_mask: 0o022,
            show_exec: false,
            codepage: 437,
            short_case: ShortCase::AsStored,
            time_offset: None,
            system_zone: false,
            keep_last_dots: false,
            zero_size_dir: false,
        }
    }
}
