//! A file's attributes, gathered from its base record and its extension records.

use rustc_hash::FxHashSet;

use super::disk::attribute::{AttributeType, StandardInformation, Value, listed_records};
use super::disk::boot::Geometry;
use super::disk::name::FileName;
use super::disk::record::{Record, RecordHeader, RecordNumber, Reference};
use super::disk::reparse::Special;
use super::disk::{Parsed, read_at};
use super::stream::{Stream, damaged};
use crate::cache::Cache;
use crate::error::Result;
use crate::formats::memo::Weigh;
use crate::fs::Kind;

/// Windows limits an attribute list to a quarter of this.
const MAX_LIST_SIZE: u64 = 1 << 20;

/// A name of a file. Short aliases are not kept.
#[derive(Clone)]
pub struct Link {
    pub parent: Reference,
    pub name: Vec<u8>,
}

#[derive(Clone)]
pub struct Node {
    pub number: RecordNumber,
    pub header: RecordHeader,
    pub info: StandardInformation,
    pub links: Vec<Link>,
    /// The other attributes, sorted by type and name.
    pub streams: Vec<Stream>,
    pub special: Special,
}

impl Weigh for Node {
    fn weight(&self) -> usize {
        let links = self.links.iter().map(|link| size_of::<Link>() + link.name.capacity());
        let streams = self.streams.iter().map(|stream| {
            let resident = stream.resident.as_ref().map_or(0, Vec::len);
            stream.name.len() + resident + size_of_val(&stream.runs[..])
        });
        let target = match &self.special {
            Special::UnixLink(target) | Special::WindowsLink(target) => target.len(),
            _ => 0,
        };
        let fixed = size_of::<Self>() + self.streams.capacity() * size_of::<Stream>();
        fixed + links.chain(streams).sum::<usize>() + target
    }
}

impl Node {
    /// The attributes of the base record alone.
    pub fn new(number: RecordNumber, base: &Record, geometry: &Geometry) -> Result<Self> {
        let mut node = Self {
            number,
            header: base.header,
            info: StandardInformation::default(),
            links: Vec::new(),
            streams: Vec::new(),
            special: Special::None,
        };
        node.add(base, geometry).map_err(|what| damaged(number, what))?;
        Ok(node)
    }

    /// The extension records that the attribute list names, each once.
    pub fn extensions(&self, cache: &Cache) -> Result<Vec<Reference>> {
        let Some(list) = self.stream(AttributeType::ATTRIBUTE_LIST, "") else {
            return Ok(Vec::new());
        };
        let list = list.read_all(cache, MAX_LIST_SIZE)?;
        let mut records = listed_records(&list).map_err(|what| damaged(self.number, what))?;
        let mut seen = FxHashSet::from_iter([self.number]);
        records.retain(|record| seen.insert(record.number()));
        Ok(records)
    }

    /// Adds the attributes of an extension record, after checking that it belongs to this file.
    pub fn extend(&mut self, extension: &Record, geometry: &Geometry) -> Result<()> {
        let header = &extension.header;
        let is_ours = header.base_mft_record.number() == self.number
            && header.base_mft_record.matches(&self.header)
            && header.is_in_use() == self.header.is_in_use();
        if !is_ours {
            return Err(damaged(self.number, "its attribute list names another file's record"));
        }
        self.add(extension, geometry).map_err(|what| damaged(self.number, what))
    }

    fn add(&mut self, record: &Record, geometry: &Geometry) -> Parsed<()> {
        for attribute in record.attributes() {
            let attribute = attribute?;
            match (attribute.kind, &attribute.value) {
                (AttributeType::STANDARD_INFORMATION, Value::Resident(value)) => {
                    self.info = read_at(value, 0).ok_or("$STANDARD_INFORMATION is too short")?;
                }
                (AttributeType::FILE_NAME, Value::Resident(value)) => {
                    let name = FileName::parse(value).ok_or("$FILE_NAME is malformed")?;
                    if !name.is_alias() {
                        let parent = name.header.parent_directory;
                        self.links.push(Link { parent, name: name.component() });
                    }
                }
                (AttributeType::SECURITY_DESCRIPTOR, _) => {}
                (kind, _) => {
                    let key = (kind, attribute.name);
                    let found =
                        self.streams.binary_search_by(|it| (it.kind, &it.name[..]).cmp(&key));
                    let index = found.unwrap_or_else(|index| {
                        self.streams.insert(index, Stream::new(self.number, &attribute));
                        index
                    });
                    self.streams[index].add(&attribute, geometry)?;
                }
            }
        }
        Ok(())
    }

    pub fn stream(&self, kind: AttributeType, name: &str) -> Option<&Stream> {
        self.streams.iter().find(|stream| stream.is(kind, name))
    }

    /// The unnamed data stream, which is a file's content.
    pub fn data(&self) -> Option<&Stream> {
        self.stream(AttributeType::DATA, "")
    }

    pub fn require_data(&self) -> Result<&Stream> {
        self.data().ok_or_else(|| damaged(self.number, "it has no $DATA attribute"))
    }

    pub fn kind(&self) -> Kind {
        match self.special {
            Special::UnixLink(_) | Special::WindowsLink(_) => Kind::Symlink,
            _ if self.header.is_directory() => Kind::Directory,
            Special::Node(kind, _) => kind,
            _ => Kind::File,
        }
    }
}
