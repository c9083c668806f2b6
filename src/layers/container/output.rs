//! Writing a disk from start to end into a new file.

use std::io;
use std::sync::Arc;

use crate::device::{ByteOffset, Device};

/// A consumer of a disk's bytes, in order.
pub trait Sink {
    fn data(&mut self, bytes: &[u8]) -> io::Result<()>;

    fn zeros(&mut self, len: u64) -> io::Result<()>;

    /// Bytes whose value does not matter. They read back as zeros.
    fn unused(&mut self, len: u64) -> io::Result<()> {
        self.zeros(len)
    }

    /// Returns once the file is complete and on disk.
    fn finish(self: Box<Self>) -> io::Result<()>;
}

/// Starts a disk of the given size in an empty file.
type Create = fn(Arc<dyn Device>, u64) -> io::Result<Box<dyn Sink>>;

/// A form in which a disk can be written.
pub struct Output {
    /// The value of `--format`, which is also the file name extension.
    pub name: &'static str,
    /// Other file name extensions.
    pub aliases: &'static [&'static str],
    pub create: Create,
}

impl Output {
    /// Whether the file is only ever appended to, so that it can go to a pipe.
    pub fn can_be_streamed(&self) -> bool {
        matches!(self.name, "raw" | "vmdk" | "xz" | "zst" | "gz")
    }

    /// The form of this format whose data is compressed, if there is one.
    pub fn compressed(&'static self) -> Option<&'static Self> {
        match self.name {
            "qcow2" => Some(&super::qcow2::COMPRESSED_OUTPUT),
            "vmdk" | "xz" | "zst" | "gz" => Some(self),
            _ => None,
        }
    }
}

pub static RAW: Output = Output {
    name: "raw",
    aliases: &[],
    create: |file, size| file.set_size(size).map(|()| DeviceSink::blank(file)),
};

/// Writes to a device, at the same offsets.
pub struct DeviceSink {
    device: Arc<dyn Device>,
    at: ByteOffset,
    is_blank: bool,
}

impl DeviceSink {
    /// A sink for a device that holds only zeros.
    pub(super) fn blank(device: Arc<dyn Device>) -> Box<dyn Sink> {
        Box::new(Self { device, at: 0, is_blank: true })
    }

    /// A sink for a device with old content, which stays where the disk is unused.
    pub fn over(device: Arc<dyn Device>) -> Box<dyn Sink> {
        Box::new(Self { device, at: 0, is_blank: false })
    }
}

impl Sink for DeviceSink {
    fn data(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.device.write_at(self.at, bytes)?;
        self.unused(bytes.len() as u64)
    }

    fn zeros(&mut self, len: u64) -> io::Result<()> {
        if !self.is_blank {
            self.device.zero(self.at, len)?;
        }
        self.unused(len)
    }

    fn unused(&mut self, len: u64) -> io::Result<()> {
        self.at += len;
        Ok(())
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.device.barrier()
    }
}

/// Adds `bytes` at the end of a file.
pub(super) fn append(file: &dyn Device, bytes: &[u8]) -> io::Result<()> {
    let at = file.size();
    file.set_size(at + bytes.len() as u64)?;
    file.write_at(at, bytes)
}
