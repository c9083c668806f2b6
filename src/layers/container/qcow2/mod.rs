//! QEMU's qcow2, read and written.
//!
//! Several processes may write one file, each to its own volume. They change its metadata only
//! under a lock on the file's first byte, and keep no refcount in memory. Within a process:
//!
//! | order | lock | held |
//! |---|---|---|
//! | 1 | `writer` | For a write or a commit |
//! | 2 | the file's first byte | For an allocation or a commit |
//! | 3 | `readers` | Shared by reads; alone, for a moment, before clusters are freed |
//! | 4 | `map`, `unpacked` | Briefly |
//!
//! Specification: <https://www.qemu.org/docs/master/interop/qcow2.html>.

mod census;
mod commit;
mod compressed;
mod header;
mod layout;
mod map;
mod read;
mod refcounts;
mod resize;
#[cfg(test)]
mod tests;
mod write;

use std::io::{self, IoSlice};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use census::Remnants;
use header::{Compression, Header};
use layout::{FileCluster, Layout};
use lru::LruCache;
use map::Map;
use parking_lot::{Mutex, MutexGuard, RwLock};
use refcounts::Refcounts;
use write::Clearing;

use super::blocks::first_data;
use super::support::{holds, tolerate_truncation};
use super::{Container, Context, InnerDisk, Output};
use crate::device::{ByteOffset, Device, FileDevice, check_bounds, retry, total_len};
use crate::text::human_size;

const METADATA_LOCK: Range<u64> = 0..1;
const UNPACKED_BYTES: u64 = 1 << 20;
/// With more new clusters than this, their data is flushed before the metadata is locked.
const LONG_FLUSH: usize = 64;

struct Qcow2 {
    file: Arc<dyn Device>,
    /// The same file as `file`, if other processes may write it.
    shared: Option<Arc<FileDevice>>,
    layout: Layout,
    compression: Compression,
    size: AtomicU64,
    backing: Option<Arc<dyn Device>>,
    has_snapshots: bool,
    is_writable: bool,
    /// A flush failed while refcounts were changed. Like `Writer::has_failed`, it ends all writing.
    flush_failed: AtomicBool,
    writer: Mutex<Writer>,
    readers: RwLock<()>,
    map: Mutex<Map>,
    /// Recently decompressed clusters, by their offset in the file.
    unpacked: Mutex<LruCache<ByteOffset, Vec<u8>>>,
}

#[derive(Default)]
struct Writer {
    /// The autoclear features were cleared, and the refcounts of a dirty file were rebuilt.
    is_prepared: bool,
    /// A flush of the file failed, so its content is unknown.
    has_failed: bool,
    /// The cluster at which the search for a free one starts.
    search: FileCluster,
    /// Clusters that lose a reference at the next commit.
    unused: Vec<Range<FileCluster>>,
}

impl Qcow2 {
    /// Runs `change` while no other process can change the metadata.
    fn with_refcounts<T>(
        &self,
        change: impl FnOnce(&mut Refcounts<'_>) -> io::Result<T>,
    ) -> io::Result<T> {
        let _alone = self
            .shared
            .as_ref()
            .filter(|_| self.is_writable)
            .map(|file| file.wait_for_lock(METADATA_LOCK));
        self.file.refresh()?;
        change(&mut Refcounts {
            file: &*self.file,
            layout: self.layout,
            header: Header::read(&*self.file)?,
            flush_failed: &self.flush_failed,
        })
    }

    fn writer(&self) -> io::Result<MutexGuard<'_, Writer>> {
        let mut writer = self.writer.lock();
        if !self.is_writable {
            return Err(io::Error::from_raw_os_error(libc::EROFS));
        } else if self.has_failed(&writer) {
            return Err(io::Error::other(
                "an earlier flush of the qcow2 file failed: check it with `qemu-img check`",
            ));
        } else if !writer.is_prepared {
            self.with_refcounts(|counts| {
                if counts.header.autoclear != 0 {
                    counts.header.autoclear.set(0);
                    counts.header.write(&*self.file)?;
                    self.file.barrier()?;
                }
                if counts.header.is_dirty() { counts.rebuild() } else { Ok(()) }
            })?;
            writer.is_prepared = true;
        }
        Ok(writer)
    }

    fn has_failed(&self, writer: &Writer) -> bool {
        writer.has_failed || self.flush_failed.load(Ordering::Relaxed)
    }

    fn has_work(&self, writer: &Writer) -> bool {
        self.has_failed(writer) || !writer.unused.is_empty() || !self.map.lock().pending.is_empty()
    }

    /// After a flush that failed, new clusters may lack what was copied into them.
    fn flush(&self) -> io::Result<()> {
        self.file.barrier().inspect_err(|_| {
            let mut writer = self.writer.lock();
            writer.has_failed |= self.has_work(&writer);
        })
    }
}

impl Device for Qcow2 {
    fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        check_bounds(self, at, buf.len() as u64)?;
        self.read(at, buf)
    }

    fn write_vectored_at(&self, at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        check_bounds(self, at, total_len(parts))?;
        self.write(&mut *self.writer()?, at, parts)
    }

    fn barrier(&self) -> io::Result<()> {
        if !self.is_writable {
            return Ok(());
        } else if !self.has_work(&self.writer.lock()) {
            return self.flush();
        } else if self.map.lock().pending.len() > LONG_FLUSH {
            self.flush()?;
        }
        let mut writer = self.writer()?;
        // Unless a flush failed, all that is pending is still held, and a later barrier can save it.
        self.commit(&mut writer)
            .map_err(|error| if self.has_failed(&writer) { error } else { retry::allow(error) })
    }

    fn zero(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        check_bounds(self, at, len)?;
        self.clear(&mut *self.writer()?, at..at + len, Clearing::Zero)
    }

    fn discard(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        check_bounds(self, at, len)?;
        self.clear(&mut *self.writer()?, at..at + len, Clearing::Discard)
    }

    fn is_resizable(&self) -> bool {
        self.is_writable && !self.has_snapshots
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.resize(&mut *self.writer()?, size)
    }

    fn next_data(&self, at: ByteOffset) -> io::Result<Option<Range<ByteOffset>>> {
        first_data(at..self.size(), |at| self.span(at))
    }

    fn has_data(&self, range: Range<ByteOffset>) -> io::Result<bool> {
        self.has_data_within(range)
    }

    fn refresh(&self) -> io::Result<()> {
        self.map.lock().forget_slices();
        self.unpacked.lock().clear();
        self.file.refresh()?;
        let size = Header::read(&*self.file)?.size;
        if size == self.size() {
            Ok(())
        } else {
            Err(io::Error::other("another program has resized the qcow2 disk"))
        }
    }
}

impl Drop for Qcow2 {
    /// Like a file, the disk keeps what was written without a barrier.
    fn drop(&mut self) {
        if self.has_work(&self.writer.lock()) {
            let _ = self.barrier();
        }
    }
}

pub static COMPRESSED_OUTPUT: Output =
    Output { name: "qcow2", aliases: &[], create: compressed::create };

pub struct Qcow2Container;

impl Container for Qcow2Container {
    fn name(&self) -> &'static str {
        "qcow2"
    }

    fn what(&self) -> &'static str {
        "a qcow2 file"
    }

    fn examiner(&self) -> &'static str {
        "qemu-img check"
    }

    fn output(&self) -> Option<&'static Output> {
        Some(&Output { name: "qcow2", aliases: &["qcow"], create: resize::create })
    }

    fn probe(&self, file: &dyn Device) -> bool {
        holds(file, 0, &header::MAGIC)
    }

    fn open(&self, file: Arc<dyn Device>, context: &mut Context<'_>) -> io::Result<InnerDisk> {
        let header = Header::read(&*file)?;
        let layout = header.validate(&*file)?;
        let backing = header
            .backing(&*file)?
            .map(|(name, declared)| context.open_backing(&name, declared))
            .transpose()?;
        let nested = (!context.is_outermost)
            .then_some("a qcow2 file within another container is not written");
        let mut read_only = header.why_read_only().or(nested).map(String::from);
        let unpacked = NonZeroUsize::new((UNPACKED_BYTES >> layout.bits) as usize)
            .unwrap_or(NonZeroUsize::MIN);
        let mut disk = Qcow2 {
            compression: header.compression(&*file)?,
            file,
            shared: context.shared.clone(),
            layout,
            size: header.size.get().into(),
            backing,
            has_snapshots: header.snapshots != 0,
            is_writable: context.writable && read_only.is_none(),
            flush_failed: AtomicBool::new(false),
            writer: Mutex::default(),
            readers: RwLock::default(),
            map: Mutex::new(Map::new()),
            unpacked: Mutex::new(LruCache::new(unpacked)),
        };
        // An outer container has already verified the file's length.
        let mut truncation = None;
        if context.is_outermost {
            let check = || disk.with_refcounts(|counts| counts.check_length());
            truncation = tolerate_truncation(disk.with_growth(check))?;
        }
        if truncation.is_some() {
            read_only = Some("the qcow2 file is cut short".into());
            disk.is_writable = false;
        }
        let mut remnants = Vec::new();
        if disk.is_writable {
            match disk.with_refcounts(|counts| counts.verify()) {
                Ok(found) => remnants = describe_remnants(&disk, &found),
                Err(error) => {
                    read_only = Some(format!(
                        "the qcow2 file is damaged ({error}; `qemu-img check -r all` may repair it)"
                    ));
                    disk.is_writable = false;
                }
            }
        }
        let details = details(&header, &disk);
        let disk = InnerDisk { read_only, remnants, ..InnerDisk::new(Arc::new(disk), details) };
        Ok(disk.with_notice(truncation))
    }
}

fn describe_remnants(disk: &Qcow2, found: &Remnants) -> Vec<&'static str> {
    let all = [
        (disk.backing.is_some(), "its backing file"),
        (disk.has_snapshots, "its snapshots"),
        (found.has_compressed, "its compressed clusters"),
        (found.has_unreferenced_data, "the unused clusters of the qcow2 file"),
    ];
    all.into_iter().filter_map(|(applies, place)| applies.then_some(place)).collect()
}

fn details(header: &Header, disk: &Qcow2) -> Vec<String> {
    let all = [
        (true, format!("version {}", header.version)),
        (true, format!("clusters of {}", human_size(disk.layout.cluster_size()))),
        (disk.layout.is_extended, "extended L2".into()),
        (disk.compression == Compression::Zstd, "zstd".into()),
        (disk.has_snapshots, format!("snapshots: {}", header.snapshots)),
        (header.is_dirty(), "dirty".into()),
    ];
    all.into_iter().filter_map(|(applies, words)| applies.then_some(words)).collect()
}
