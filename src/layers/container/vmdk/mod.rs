//! VMDK: one sparse extent with its descriptor inside, or a descriptor that lists other files.

mod descriptor;
mod sparse;

use std::io;
use std::sync::Arc;

use descriptor::{Descriptor, Storage, foreign_extent};
use sparse::{Grain, LastGrain, Sparse};

use super::blocks::{Span, Spans, at_most};
use super::support::{
    MAX_TABLE_BYTES, backing_has_data, disk_size, holds, read_backing, read_table, require,
    require_within,
};
use super::{Container, Context, InnerDisk};
use crate::device::{ByteOffset, Device, Window};
use crate::text::printable;

/// The sparse extent of ESX.
const COWD: &[u8] = b"COWD";
/// A descriptor may lack its first line, but only a file this small is searched for other signs.
const SMALL_DESCRIPTOR: u64 = 16 << 10;

enum Content {
    Flat(Window),
    Sparse(Box<Sparse>),
    Zero,
}

struct Extent {
    start: ByteOffset,
    end: ByteOffset,
    content: Content,
}

#[derive(Default)]
struct Extents {
    extents: Vec<Extent>,
    parent: Option<Arc<dyn Device>>,
    last_grain: LastGrain,
}

impl Extents {
    fn push(&mut self, size: u64, content: Content) -> io::Result<()> {
        let start = self.size();
        self.extents.push(Extent { start, end: disk_size(start + size, 1)?, content });
        Ok(())
    }

    fn open_listed(
        &mut self,
        descriptor: &Descriptor<'_>,
        context: &mut Context<'_>,
    ) -> io::Result<()> {
        let mut tables = 0;
        for extent in descriptor.extents() {
            let (size, storage) = extent?;
            let named = |name: &[u8], error: io::Error| {
                io::Error::new(error.kind(), format!("extent {}: {error}", printable(name)))
            };
            let content = match storage {
                Storage::Zero => Content::Zero,
                Storage::Flat { file: name, start } => {
                    let file = context.open_extent(name)?;
                    require_within(&*file, start, size).map_err(|error| named(name, error))?;
                    Content::Flat(Window::new(file, start, size))
                }
                Storage::Sparse { file: name } => {
                    let sparse = Sparse::open(context.open_extent(name)?)
                        .map_err(|error| named(name, error))?;
                    require(sparse.size >= size, "an extent is smaller than the descriptor says")?;
                    tables += sparse.tables() as u64;
                    require(tables * 4 <= MAX_TABLE_BYTES, "its extents have too many tables")?;
                    Content::Sparse(Box::new(sparse))
                }
            };
            self.push(size, content)?;
        }
        require(!self.extents.is_empty(), "its descriptor lists no extent")
    }

    fn extent(&self, at: ByteOffset) -> &Extent {
        &self.extents[self.extents.partition_point(|extent| extent.end <= at)]
    }
}

impl Spans for Extents {
    fn size(&self) -> u64 {
        self.extents.last().map_or(0, |extent| extent.end)
    }

    fn span(&self, at: ByteOffset) -> io::Result<Span> {
        let Extent { start, end, content } = self.extent(at);
        Ok(match content {
            Content::Zero => Span { end: *end, has_data: false },
            Content::Flat(file) => match file.next_data(at - start)? {
                Some(data) if start + data.start == at => {
                    Span { end: start + data.end, has_data: true }
                }
                next => Span { end: next.map_or(*end, |data| start + data.start), has_data: false },
            },
            Content::Sparse(sparse) => {
                let (grain, len) = sparse.locate(at - start)?;
                let has_data = match grain {
                    Grain::Absent => backing_has_data(self.parent.as_deref(), at, len)?,
                    other => other != Grain::Zero,
                };
                Span { end: (at + len).min(*end), has_data }
            }
        })
    }

    fn read_some(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<usize> {
        let Extent { start, end, content } = self.extent(at);
        let mut buf = at_most(buf, end - at);
        match content {
            Content::Zero => buf.fill(0),
            Content::Flat(file) => file.read_at(at - start, buf)?,
            Content::Sparse(sparse) => {
                let (grain, len) = sparse.locate(at - start)?;
                buf = at_most(buf, len);
                match grain {
                    Grain::Absent => read_backing(self.parent.as_deref(), at, buf)?,
                    Grain::Zero => buf.fill(0),
                    Grain::Stored(stored) => {
                        sparse.read(stored, at - start, buf, *start, &self.last_grain)?
                    }
                }
            }
        }
        Ok(buf.len())
    }
}

/// The id of what a VMDK file holds now. `None` for any other file.
fn content_id(file: Arc<dyn Device>) -> Option<u32> {
    let text = if holds(&*file, 0, &sparse::MAGIC) {
        Sparse::open(file).ok()?.descriptor().ok()?
    } else if Vmdk.probe(&*file) {
        read_table(&*file, 0, file.size()).ok()?
    } else {
        return None;
    };
    Descriptor(&text).content_id("CID")
}

pub struct Vmdk;

impl Container for Vmdk {
    fn name(&self) -> &'static str {
        "vmdk"
    }

    fn what(&self) -> &'static str {
        "a VMDK file"
    }

    fn examiner(&self) -> &'static str {
        "qemu-img check"
    }

    fn probe(&self, file: &dyn Device) -> bool {
        let is_descriptor = |text: Vec<u8>| Descriptor(&text).value("createType").is_some();
        [&sparse::MAGIC, COWD, b"# Disk Descriptor"].iter().any(|magic| holds(file, 0, magic))
            || file.size() <= SMALL_DESCRIPTOR
                && read_table(file, 0, file.size()).is_ok_and(is_descriptor)
    }

    fn open(&self, file: Arc<dyn Device>, context: &mut Context<'_>) -> io::Result<InnerDisk> {
        let mut disk = Extents::default();
        let text = if holds(&*file, 0, COWD) {
            return Err(foreign_extent("VMFSSPARSE"));
        } else if holds(&*file, 0, &sparse::MAGIC) {
            let sparse = Sparse::open(file)?;
            let text = sparse.descriptor()?;
            disk.push(sparse.size, Content::Sparse(Box::new(sparse)))?;
            text
        } else {
            require(file.size() <= descriptor::MAX_LEN, "its descriptor is too long")?;
            read_table(&*file, 0, file.size())?
        };
        let descriptor = Descriptor(&text);
        if descriptor.value("encryption.keySafe").is_some() {
            return Err(super::support::unsupported(
                "this VMDK is encrypted: decrypt it with VMware",
            ));
        }
        if disk.size() == 0 {
            disk.open_listed(&descriptor, context)?;
        }
        if let Some(parent) = descriptor.value("parentFileNameHint").filter(|name| !name.is_empty())
        {
            disk.parent = Some(context.open_backing(parent, false)?);
            let ids =
                descriptor.content_id("parentCID").zip(content_id(context.open_extent(parent)?));
            require(
                ids.is_none_or(|(expected, found)| expected == found),
                format_args!(
                    "its parent {} has changed since this snapshot was made: put back the old one",
                    printable(parent)
                ),
            )?;
        }
        let details = descriptor.value("createType").map(printable).into_iter().collect();
        Ok(InnerDisk::read_only(disk, self.what(), details))
    }
}
