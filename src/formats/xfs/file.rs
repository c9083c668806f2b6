//! The content of regular files and symlinks.

use super::disk::block::BlockKind;
use super::disk::inode::{FORMAT_LOCAL, Inode, damaged_inode};
use super::volume::{Owner, Volume};
use crate::device::ByteOffset;
use crate::error::{Errno, Error, Result};
use crate::fs::{FileOffset, Kind, Seek};

/// `XFS_SYMLINK_MAXLEN`
const MAX_TARGET: u64 = 1024;

impl Volume {
    /// A regular file whose content we can give.
    pub fn file(&self, number: u64) -> Result<Inode> {
        let inode = self.inode(number)?;
        match inode.kind {
            Kind::Directory => Err(Errno::ISDIR.into()),
            Kind::File if inode.core.is_realtime() => Err(Error::Unsupported(
                "the file's data is on the volume's realtime device, which platterfs does not \
                 read: mount both devices with Linux"
                    .into(),
            )),
            Kind::File if self.log.is_unfinished(number) => Err(damaged_inode(
                number,
                "the log holds an unfinished change to its extents; mount the volume with Linux once",
            )),
            Kind::File => Ok(inode),
            _ => Err(Errno::INVAL.into()),
        }
    }

    /// The position on disk of the byte at `offset`, if it has one, and how many bytes are like it.
    fn bytes_at(&self, file: &Inode, offset: FileOffset) -> Result<(Option<ByteOffset>, u64)> {
        let block_size = self.superblock.block_size();
        let run = self.run_at(file.data_fork(), offset.block(block_size))?;
        let within = offset.within_block(block_size);
        let len = run.blocks.saturating_mul(block_size) - within;
        Ok((run.at.map(|at| at + within), len.min(file.size() - offset.0)))
    }

    pub fn read_file(&self, file: &Inode, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        let total = file.size().saturating_sub(offset.0).min(buf.len() as u64) as usize;
        let mut done = 0;
        while done < total {
            let (at, len) = self.bytes_at(file, offset + done as u64)?;
            let part = &mut buf[done..][..len.min((total - done) as u64) as usize];
            match at {
                Some(at) => self.cache.read_data(at, part)?,
                None => part.fill(0),
            }
            done += part.len();
        }
        Ok(total)
    }

    pub fn seek_file(&self, file: &Inode, from: FileOffset, target: Seek) -> Result<FileOffset> {
        let mut offset = from;
        while offset.0 < file.size() {
            let (at, len) = self.bytes_at(file, offset)?;
            if at.is_some() == (target == Seek::Data) {
                return Ok(offset);
            }
            offset += len;
        }
        if target == Seek::Hole && from < offset { Ok(offset) } else { Err(Errno::NXIO.into()) }
    }

    pub fn link_target(&self, link: &Inode) -> Result<Vec<u8>> {
        let damaged = || damaged_inode(link.number, "the symlink has no usable target");
        if link.kind != Kind::Symlink {
            return Err(Errno::INVAL.into());
        } else if !(1..=MAX_TARGET).contains(&link.size()) {
            return Err(damaged());
        }
        let mut target = Vec::new();
        if link.core.di_format == FORMAT_LOCAL {
            target.extend(link.inline_data()?);
        } else {
            let header = BlockKind::Symlink.header_size(&self.superblock) as u64;
            let blocks = link.size().div_ceil(self.superblock.block_size() - header);
            // Each extent has one header, however many blocks it has.
            for piece in self.pieces(link.data_fork(), 0..blocks)? {
                let block =
                    self.block(&[piece], Owner::Inode(link.number), &[BlockKind::Symlink])?;
                target.extend(block.body());
            }
            target.truncate(link.size() as usize);
        }
        if target.contains(&0) { Err(damaged()) } else { Ok(target) }
    }
}
