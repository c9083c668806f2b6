//! VMDK: one sparse extent with its descriptor inside, or a descriptor that lists other files.
//!
//! Specification: VMware's *Virtual Disk Format 5.0*. A fuller description is at
//! <https://github.com/libyal/libvmdk/tree/main/documentation>.

mod descriptor;
mod sparse;
mod write;

use std::io;
use std::sync::Arc;

use descriptor::{Descriptor, Storage, foreign_extent};
use sparse::{Grain, LastGrain, Sparse};

use super::blocks::{Span, Spans, at_most};
use super::support::{
    MAX_TABLE_BYTES, backing_has_data, disk_size, holds, read_backing, read_exact, read_table,
    require, truncation_notice, unsupported,
};
use super::{Container, Context, InnerDisk, Output};
use crate::device::{ByteOffset, Device};
use crate::text::printable;

/// The magic number of ESX's sparse extents.
const COWD: &[u8] = b"COWD";
/// A descriptor may lack its usual first line. Files up to this size are searched for `createType`.
const SMALL_DESCRIPTOR: u64 = 16 << 10;

enum Content {
    /// The extent starts `offset` bytes into `file`, which may be cut short.
    Flat {
        file: Arc<dyn Device>,
        offset: ByteOffset,
    },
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
    /// The notice about the first extent that is cut short.
    truncation: Option<String>,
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
                    let name = &descriptor.host_name(name)?;
                    let file = context.open_extent(name)?;
                    self.note_truncation(name, truncation_notice(&*file, start + size));
                    Content::Flat { file, offset: start }
                }
                Storage::Sparse { file: name } => {
                    let name = &descriptor.host_name(name)?;
                    let sparse = Sparse::open(context.open_extent(name)?)
                        .map_err(|error| named(name, error))?;
                    let truncation = sparse.truncation().map_err(|error| named(name, error))?;
                    self.note_truncation(name, truncation);
                    require(sparse.size >= size, "an extent is smaller than the descriptor says")?;
                    tables += sparse.tables() as u64;
                    require(
                        tables * 4 <= MAX_TABLE_BYTES,
                        "its extents have too many grain tables",
                    )?;
                    Content::Sparse(Box::new(sparse))
                }
            };
            self.push(size, content)?;
        }
        require(!self.extents.is_empty(), "its descriptor lists no extent")
    }

    fn note_truncation(&mut self, name: &[u8], notice: Option<String>) {
        if let Some(notice) = notice {
            self.truncation.get_or_insert(format!("extent {}: {notice}", printable(name)));
        }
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
            Content::Flat { file, offset } => {
                let span = flat_span(&**file, offset + (at - start))?;
                Span { end: start.saturating_add(span.end - offset).min(*end), ..span }
            }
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
            Content::Flat { file, offset } => read_exact(&**file, offset + (at - start), buf)?,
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

/// The span of a flat extent's file that holds `at`. Bytes past the end of the file count as data,
/// so that a copy reads them and fails.
fn flat_span(file: &dyn Device, at: ByteOffset) -> io::Result<Span> {
    if at >= file.size() {
        return Ok(Span { end: u64::MAX, has_data: true });
    }
    Ok(match file.next_data(at)? {
        Some(data) if data.start == at => Span { end: data.end, has_data: true },
        next => Span { end: next.map_or(file.size(), |data| data.start), has_data: false },
    })
}

/// The `CID` of a parent file. `None` if it has none, or is compressed as a whole.
fn content_id(file: Arc<dyn Device>) -> io::Result<Option<u32>> {
    let text = if holds(&*file, 0, &sparse::MAGIC) {
        Sparse::open(file)?.descriptor()?
    } else if Vmdk.probe(&*file) {
        read_table(&*file, 0, file.size())?
    } else {
        return Ok(None);
    };
    Descriptor(&text).content_id("CID")
}

/// The names of the files that a descriptor lists, if `text` is one.
pub fn listed_extents(text: &[u8]) -> Vec<Vec<u8>> {
    let descriptor = Descriptor(text);
    let name_of = |(_, storage): (u64, Storage<'_>)| match storage {
        Storage::Flat { file, .. } | Storage::Sparse { file } => descriptor.host_name(file).ok(),
        Storage::Zero => None,
    };
    descriptor.extents().map_while(Result::ok).filter_map(name_of).collect()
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

    fn output(&self) -> Option<&'static Output> {
        Some(&Output { name: "vmdk", aliases: &[], create: write::create })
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
            disk.truncation = sparse.truncation()?;
            disk.push(sparse.size, Content::Sparse(Box::new(sparse)))?;
            text
        } else {
            require(file.size() <= descriptor::MAX_LEN, "its descriptor is too long")?;
            read_table(&*file, 0, file.size())?
        };
        let descriptor = Descriptor(&text);
        if descriptor.value("encryption.keySafe").is_some() {
            return Err(unsupported("this VMDK is encrypted: decrypt it with VMware"));
        }
        let mut lone_extent = None;
        if disk.size() == 0 {
            disk.open_listed(&descriptor, context)?;
        } else if descriptor.value("createType").is_none() {
            lone_extent = Some(
                "this is a VMDK extent without its descriptor, so it may be only a part of a disk: \
                 open the small .vmdk file that lists it"
                    .to_owned(),
            );
        } else if descriptor.extents().flatten().count() > 1 {
            return Err(unsupported(
                "this VMDK extent lists other extents: convert it with `qemu-img convert`",
            ));
        }
        if let Some(parent) = &descriptor.parent()? {
            disk.parent = Some(context.open_backing(parent, None)?);
            let ids =
                descriptor.content_id("parentCID")?.zip(content_id(context.open_extent(parent)?)?);
            require(
                ids.is_none_or(|(expected, found)| expected == found),
                format_args!(
                    "its parent {} has changed since this snapshot was made: restore the parent as it was then",
                    printable(parent)
                ),
            )?;
        }
        let details = descriptor.value("createType").map(printable).into_iter().collect();
        let truncation = disk.truncation.take();
        let disk = InnerDisk::read_only(disk, self.what(), details);
        Ok(disk.with_notice(truncation).with_notice(lone_extent))
    }
}
