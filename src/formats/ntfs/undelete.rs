//! Deleted files, from the MFT records that are marked as free.
//!
//! Deleting a file leaves its record, with its name, its parent and its data runs, until the
//! record is used again.

use std::ops::Range;
use std::rc::Rc;

use super::content::{WOF_STREAM, why_unreadable};
use super::disk::attribute::AttributeType;
use super::disk::name::to_bytes;
use super::disk::record::{Record, RecordNumber};
use super::disk::reparse::Special;
use super::node::Node;
use super::stream::Stream;
use super::volume::Volume;
use crate::cache::Cache;
use crate::error::Result;
use crate::fs::{
    DeletedFile, DirectoryKey, FoundDirectory, Kind, OldContent, OldName, Remains, Search,
    StoredRange, Undelete,
};

fn directory_key(number: RecordNumber, sequence: u16) -> DirectoryKey {
    let sequence = if number == RecordNumber::ROOT { 0 } else { sequence };
    DirectoryKey(u64::from(sequence) << 48 | number.0)
}

fn old_name(node: &Node) -> OldName {
    match node.links.first() {
        Some(link) => OldName {
            parent: Some(directory_key(link.parent.number(), link.parent.sequence())),
            name: link.name.clone(),
        },
        None => OldName { parent: None, name: format!("#{}", node.number.0).into_bytes() },
    }
}

impl Undelete for Volume {
    fn volume_cache(&self) -> &Cache {
        &self.cache
    }

    fn find_deleted<'a>(&'a self, remains: &mut Remains<'a>, search: &Search<'_>) -> Result<()> {
        remains.root = directory_key(RecordNumber::ROOT, 0);
        remains.free = self.free_space()?;
        search.progress.begin("searching the MFT", self.record_count());
        self.scan_records(|number, record| {
            search.advance(1)?;
            match record {
                Ok(record) if number >= RecordNumber::FIRST_USER => {
                    self.add_record(number, &record, remains)
                }
                // A record that was never used may hold anything.
                Err(error) if !error.is_damage() => {
                    (search.skipped)(error);
                    Ok(())
                }
                _ => Ok(()),
            }
        })
    }
}

impl Volume {
    fn add_record<'a>(
        &'a self,
        number: RecordNumber,
        record: &Record,
        remains: &mut Remains<'a>,
    ) -> Result<()> {
        let header = &record.header;
        if header.is_extension() || header.is_in_use() && !header.is_directory() {
            return Ok(());
        }
        let Some(node) = self.salvage_node(number, record) else { return Ok(()) };
        match node.kind() {
            Kind::Directory => {
                // Freeing the record added one to the sequence number that its children have.
                let is_deleted = !header.is_in_use();
                let sequence = header.sequence_number.get().wrapping_sub(is_deleted.into());
                let modified = Some(node.info.last_data_change_time.decode());
                let directory = FoundDirectory { name: old_name(&node), is_deleted, modified };
                remains.add_directory(directory_key(number, sequence), directory)
            }
            Kind::File => {
                let node = Rc::new(node);
                for (index, stream) in node.streams.iter().enumerate() {
                    if stream.kind == AttributeType::DATA && !stream.is(stream.kind, WOF_STREAM) {
                        remains.add_file(self.deleted_stream(&node, index))?;
                    }
                }
                if node.data().is_none() && !node.links.is_empty() {
                    let modified = Some(node.info.last_data_change_time.decode());
                    let content = OldContent::Lost("the record that held its data runs was reused");
                    let file = DeletedFile::new(old_name(&node), 0, modified);
                    remains.add_file(DeletedFile { content, ..file })?;
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// The attributes that are left. Extension records that were reused leave gaps in the runs.
    fn salvage_node(&self, number: RecordNumber, base: &Record) -> Option<Node> {
        let mut node = Node::new(number, base, &self.geometry).ok()?;
        for extension in node.extensions(&self.cache).unwrap_or_default() {
            if let Ok(record) = self.record(extension.number()) {
                node.extend(&record, &self.geometry).ok();
            }
        }
        node.special = self.read_special(&node).unwrap_or_else(|error| {
            let is_reparse_point = node.stream(AttributeType::REPARSE_POINT, "").is_some();
            if is_reparse_point { Special::Unreadable(error.to_string()) } else { Special::None }
        });
        Some(node)
    }

    fn deleted_stream<'a>(&'a self, node: &Rc<Node>, index: usize) -> DeletedFile<'a> {
        let stream = &node.streams[index];
        let mut name = old_name(node);
        if !stream.name.is_empty() {
            name.name.extend([b":", &to_bytes(&stream.name)[..]].concat());
        }
        let modified = Some(node.info.last_data_change_time.decode());
        let mut file = DeletedFile::new(name, stream.size, modified);
        let wof = node.stream(AttributeType::DATA, WOF_STREAM);
        let wof =
            wof.filter(|_| stream.name.is_empty() && matches!(node.special, Special::Wof(..)));
        let stored = wof.unwrap_or(stream);
        let end = if stored.is_compressed() { u64::MAX } else { stored.valid };
        for run in &stored.runs {
            if let Some(at) = run.at {
                file.add_extent(StoredRange { offset: run.offset, at, len: run.len }, end);
            }
        }
        if !is_fully_mapped(stored) {
            file.doubt = Some("a record that held some of its data runs was reused");
        }
        let encoded = |ranges| {
            let node = node.clone();
            let decode = move |offset, buf: &mut [u8]| {
                self.read_content(&node, &node.streams[index], offset, buf).map(drop)
            };
            OldContent::Encoded(ranges, Box::new(decode))
        };
        file.content = match &stream.resident {
            _ if why_unreadable(node, stream).is_some() => {
                OldContent::Lost("its content was encrypted, deduplicated or stored elsewhere")
            }
            _ if !stored.has_first_extent => {
                OldContent::Lost("the record that held its size was reused")
            }
            _ if wof.is_some() => encoded(std::iter::once(0..stream.size).collect()),
            Some(value) => OldContent::Inline(value.clone()),
            None if stream.is_compressed() => match self.unit_size(stream) {
                Ok(unit_size) => encoded(units_with_data(&file.extents, unit_size, stream.size)),
                Err(_) => OldContent::Lost("its compression unit is invalid"),
            },
            None => OldContent::Plain,
        };
        file
    }
}

fn is_fully_mapped(stream: &Stream) -> bool {
    let contiguous =
        stream.runs.iter().try_fold(0, |end, run| (run.offset == end).then(|| run.end()));
    stream.resident.is_some() || contiguous.is_some_and(|end| end >= stream.valid)
}

fn units_with_data(extents: &[StoredRange], unit_size: u64, size: u64) -> Vec<Range<u64>> {
    let mut ranges: Vec<Range<u64>> = Vec::new();
    for extent in extents {
        let start = extent.offset / unit_size * unit_size;
        let end = (extent.offset + extent.len).next_multiple_of(unit_size).min(size);
        match ranges.last_mut() {
            Some(last) if last.end >= start => last.end = end,
            _ if start < end => ranges.push(start..end),
            _ => {}
        }
    }
    ranges
}
