//! An open file. Its whole state fits in the 64-bit handle that the kernel keeps for us.

use fuser::{FileHandle, FopenFlags};

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Mode: u8 {
        const READS = 1;
        const WRITES = 2;
        /// A read through the handle updates the access time.
        const UPDATES_ATIME = 4;
        /// The handle writes to a file that was append-only when it was opened.
        const APPEND_ONLY = 8;
        /// The handle bypasses the page cache: each write reaches us, and shared mappings fail.
        const UNCACHED = 16;
    }
}

/// The bits of a handle's serial number.
pub const SERIAL_MASK: u32 = 0xff_ffff;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Handle {
    pub mode: Mode,
    /// A number that distinguishes the handles of one file.
    pub serial: u32,
    /// The user who opened the file. Requests that write cached pages name no user.
    pub uid: u32,
}

impl From<FileHandle> for Handle {
    fn from(FileHandle(bits): FileHandle) -> Self {
        let mode = Mode::from_bits_truncate(bits as u8);
        Self { mode, serial: bits as u32 >> 8, uid: (bits >> 32) as u32 }
    }
}

impl From<Handle> for FileHandle {
    fn from(Handle { mode, serial, uid }: Handle) -> Self {
        Self(u64::from(uid) << 32 | u64::from(serial << 8) | u64::from(mode.bits()))
    }
}

impl Handle {
    pub fn has(self, mode: Mode) -> bool {
        self.mode.contains(mode)
    }

    pub fn open_flags(self) -> FopenFlags {
        let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
        flags.set(FopenFlags::FOPEN_DIRECT_IO, self.has(Mode::UNCACHED));
        flags
    }
}
