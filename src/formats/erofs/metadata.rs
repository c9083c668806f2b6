//! Reading records from the image or from its metabox, through cached pages.

use zerocopy::FromBytes;

use super::disk::{Incompat, NID_IN_METABOX};
use super::inode::Inode;
use super::volume::Volume;
use crate::codec::Block;
use crate::error::{Error, Result};
use crate::formats::packed;
use crate::fs::NodeId;

const PAGE: u64 = 4096;
/// The length of the longest structure that [`Metadata::get`] reads.
const MAX_STRUCTURE: usize = 128;

/// The bytes in which a position counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Space {
    Image,
    /// The file that holds the inodes of an image whose metadata is compressed.
    Metabox,
    /// The file that holds the fragments of all other files.
    Packed,
}

/// A reader that keeps its last page, so that neighbouring records cost no lookup in the cache.
pub struct Metadata<'a> {
    volume: &'a Volume,
    space: Space,
    page: Option<(u64, Block)>,
}

impl Metadata<'_> {
    pub fn read(&mut self, mut at: u64, mut buf: &mut [u8]) -> Result<()> {
        while !buf.is_empty() {
            let start = at - at % PAGE;
            let page = match self.page.take() {
                Some((held, page)) if held == start => page,
                _ => self.volume.page(self.space, start)?,
            };
            let rest = page.get((at - start) as usize..).unwrap_or_default();
            let len = rest.len().min(buf.len());
            if len == 0 {
                let what = "it lies past the end of the image: the image may be truncated";
                return Err(Error::damage(format_args!("the metadata at byte {at}"), what));
            }
            buf[..len].copy_from_slice(&rest[..len]);
            buf = &mut buf[len..];
            at += len as u64;
            self.page = Some((start, page));
        }
        Ok(())
    }

    pub fn get<T: FromBytes>(&mut self, at: u64) -> Result<T> {
        let bytes = &mut [0; MAX_STRUCTURE][..size_of::<T>()];
        self.read(at, bytes)?;
        T::read_from_bytes(bytes)
            .map_err(|_| Error::damage("the metadata", "a record is incomplete"))
    }

    pub fn bytes(&mut self, at: u64, len: u16) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len.into()];
        self.read(at, &mut bytes).map(|()| bytes)
    }
}

impl Volume {
    pub fn metadata(&self, space: Space) -> Metadata<'_> {
        Metadata { volume: self, space, page: None }
    }

    /// The file that holds a space. `None` for the image itself.
    ///
    /// The inodes of both files lie in the image, and the packed file has no fragment. A read
    /// therefore passes through each file once at most.
    pub fn file_of(&self, space: Space) -> Result<Option<Inode>> {
        let (name, exists, nid) = match space {
            Space::Image => return Ok(None),
            Space::Metabox => {
                let exists = self.incompat.contains(Incompat::METABOX);
                ("metabox_nid", exists, self.superblock.metabox_nid.get())
            }
            Space::Packed => {
                ("packed_nid", self.has_packed_file(), self.superblock.packed_nid.get())
            }
        };
        if !exists || nid & NID_IN_METABOX != 0 {
            let what = format!("{name} is needed, but is missing or invalid");
            return Err(Error::damage("the superblock", what));
        }
        self.inode(NodeId(nid)).map(Some)
    }

    pub fn has_packed_file(&self) -> bool {
        self.superblock.packed_nid != 0
    }

    /// The page at `start`, which is short or empty at the end of its space.
    fn page(&self, space: Space, start: u64) -> Result<Block> {
        self.storage.cache.get((start, space as u64), || {
            let file = self.file_of(space)?;
            let size = file.as_ref().map_or(self.storage.device.size(), |file| file.attr.size);
            let mut bytes = vec![0; size.saturating_sub(start).min(PAGE) as usize];
            match file {
                Some(file) => packed::read(self, &file, start, &mut bytes).map(drop)?,
                None if bytes.is_empty() => {}
                None => self.storage.read(start, &mut bytes)?,
            }
            Ok(bytes)
        })
    }
}
