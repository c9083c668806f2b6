//! An image file or a block device.

use std::fs::File;
use std::io::{self, IoSlice, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate, seek};
use rustix::io::{Errno, pwritev};

use super::{ByteOffset, Device, check_bounds, total_len, write_zeros};

/// The most buffers that Linux accepts in one call.
const IOV_MAX: usize = 1024;

pub struct FileDevice {
    file: File,
    size: AtomicU64,
    is_regular: bool,
    companions: Mutex<Vec<Arc<Self>>>,
}

impl FileDevice {
    pub fn new(mut file: File) -> io::Result<Self> {
        // `stat` gives no size for a block device.
        let size = file.seek(SeekFrom::End(0))?;
        let is_regular = file.metadata()?.is_file();
        Ok(Self { file, size: size.into(), is_regular, companions: Mutex::default() })
    }

    /// Keeps `other`, and so its locks, for as long as this device.
    pub fn keep_open(&self, other: Arc<Self>) {
        self.companions.lock().push(other);
    }

    /// The descriptor, for locks and leases.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// The logical sector size of a block device. A file has none.
    pub fn sector_size(&self) -> Option<u64> {
        let size = (!self.is_regular).then(|| rustix::fs::ioctl_blksszget(&self.file).ok());
        size.flatten().map(u64::from)
    }

    /// Fails if another program has cut the file to less than `end`. The host reports the missing
    /// bytes as it reports a hole.
    fn require_length(&self, end: ByteOffset) -> io::Result<()> {
        let expected = end.min(self.size());
        if self.is_regular && self.file.metadata()?.len() < expected {
            let why = "the image was cut short while it was open";
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, why));
        }
        Ok(())
    }

    fn punch(&self, at: ByteOffset, len: u64) -> Result<(), Errno> {
        fallocate(&self.file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, at, len)
    }
}

impl Device for FileDevice {
    fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        check_bounds(self, at, buf.len() as u64)?;
        self.file.read_exact_at(buf, at)
    }

    fn write_vectored_at(
        &self,
        mut at: ByteOffset,
        mut parts: &mut [IoSlice<'_>],
    ) -> io::Result<()> {
        check_bounds(self, at, total_len(parts))?;
        IoSlice::advance_slices(&mut parts, 0);
        while !parts.is_empty() {
            match pwritev(&self.file, &parts[..parts.len().min(IOV_MAX)], at) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    at += written as u64;
                    IoSlice::advance_slices(&mut parts, written);
                }
                Err(Errno::INTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }

    fn barrier(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn forget(&self, at: ByteOffset, len: u64) {
        // Only whole pages are dropped, and they may be this large.
        const PAGE: u64 = 64 << 10;
        let start = at - at % PAGE;
        let end = (at + len).next_multiple_of(PAGE);
        let _ = rustix::fs::fadvise(
            &self.file,
            start,
            (end - start).try_into().ok(),
            rustix::fs::Advice::DontNeed,
        );
    }

    fn zero(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        check_bounds(self, at, len)?;
        // A hole keeps the image sparse, but not every host can make one.
        self.punch(at, len).or_else(|_| write_zeros(self, at, len))
    }

    fn discard(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        check_bounds(self, at, len)?;
        match self.punch(at, len) {
            Ok(()) | Err(Errno::OPNOTSUPP | Errno::INVAL | Errno::NOSYS | Errno::NODEV) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    fn is_resizable(&self) -> bool {
        self.is_regular
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)?;
        self.size.store(size, Ordering::Relaxed);
        Ok(())
    }

    fn has_data(&self, range: Range<ByteOffset>) -> io::Result<bool> {
        match seek(&self.file, rustix::fs::SeekFrom::Data(range.start)) {
            Ok(start) => Ok(start < range.end),
            Err(Errno::NXIO) => self.require_length(range.end).map(|()| false),
            // The host does not know where its holes are.
            Err(_) => Ok(!range.is_empty()),
        }
    }

    /// The size is only ever raised here, so that a concurrent `set_size` is not undone.
    fn refresh(&self) -> io::Result<()> {
        self.size.fetch_max((&self.file).seek(SeekFrom::End(0))?, Ordering::Relaxed);
        Ok(())
    }

    fn next_data(&self, at: ByteOffset) -> io::Result<Option<Range<ByteOffset>>> {
        use rustix::fs::SeekFrom;
        let size = self.size();
        let range = match seek(&self.file, SeekFrom::Data(at)) {
            Ok(start) => start..seek(&self.file, SeekFrom::Hole(start)).unwrap_or(size).min(size),
            Err(Errno::NXIO) => return self.require_length(size).map(|()| None),
            // The host does not know where its holes are.
            Err(_) => at..size,
        };
        Ok(Some(range).filter(|range| !range.is_empty()))
    }
}
