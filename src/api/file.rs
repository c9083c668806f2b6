//! Open files.

use std::fmt;
use std::io::{self, Read, Seek, SeekFrom, Write};

use super::Metadata;
use crate::error::{Errno, Result};
use crate::files::Node;
use crate::fs::{FileOffset, Kind, SetAttr, Times};

/// One call takes no more than this, which bounds a transaction.
const MOST_AT_ONCE: usize = 1 << 20;

/// A file of a [`Volume`](super::Volume), which can be read and sought in.
pub struct File<'a> {
    node: Node<'a>,
    position: FileOffset,
}

/// A file of a [`Volume`](super::Volume), which can also be written.
///
/// Each write is in the volume's cache when it returns, and gets its own error if it does not fit.
/// So [`Write::flush`] does nothing: [`Volume::sync`](super::Volume::sync) puts data on disk.
pub struct FileMut<'a>(File<'a>);

impl<'a> File<'a> {
    pub(super) fn new(node: Node<'a>) -> Result<Self> {
        match node.kind {
            Kind::File => Ok(Self { node, position: FileOffset::START }),
            Kind::Directory => Err(Errno::ISDIR.into()),
            _ => Err(Errno::INVAL.into()),
        }
    }

    /// Another handle may have changed it since the file was opened.
    pub(super) fn size(&self) -> Result<u64> {
        Ok(self.node.driver().getattr(self.node.id)?.size)
    }
}

impl<'a> FileMut<'a> {
    pub(super) fn new(node: Node<'a>) -> Result<Self> {
        let file = File::new(node)?;
        if file.node.driver().is_writable() { Ok(Self(file)) } else { Err(Errno::ROFS.into()) }
    }

    /// The file's present attributes.
    pub fn metadata(&self) -> io::Result<Metadata> {
        Ok(Metadata(self.0.node.driver().getattr(self.0.node.id)?))
    }

    /// Cuts the file short, or extends it with zeros. The position stays.
    pub fn set_len(&self, size: u64) -> io::Result<()> {
        let change = SetAttr { size: Some(size), ..SetAttr::default() };
        Ok(self.0.node.driver().setattr(self.0.node.id, &change).map(drop)?)
    }
}

impl Read for File<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        if self.position >= FileOffset(self.size()?) {
            return Ok(0);
        }
        let len = self.node.driver().read(self.node.id, self.position, buf)?;
        self.position += len as u64;
        Ok(len)
    }
}

impl Seek for File<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(FileOffset(position)),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => FileOffset(self.size()?).checked_add_signed(step),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position.0)
    }
}

impl Read for FileMut<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.read(buf)
    }
}

impl Seek for FileMut<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }
}

impl Write for FileMut<'_> {
    fn write(&mut self, buf: &[u8]) -> io::Result<usize> {
        let File { node, position } = &mut self.0;
        let part = &buf[..buf.len().min(MOST_AT_ONCE)];
        if !part.is_empty() {
            let end = position.checked_add(part.len() as u64).ok_or(io::ErrorKind::FileTooLarge)?;
            node.driver().write(node.id, *position, part, Times::Touch)?;
            *position = end;
        }
        Ok(part.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl fmt::Debug for File<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File").field("position", &self.position).finish_non_exhaustive()
    }
}

impl fmt::Debug for FileMut<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileMut").field("position", &self.0.position).finish_non_exhaustive()
    }
}
