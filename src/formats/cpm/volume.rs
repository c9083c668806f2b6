//! An open disk: its files, gathered from the directory, and reading their blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use jiff::tz::{Offset, TimeZone};
use zerocopy::FromBytes;

use super::disk::entry::{Entry, Role, UNUSED};
use super::disk::geometry::{Block, Geometry, LOGICAL_EXTENT};
use crate::cache::Cache;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::fs::{Fallbacks, FileOffset, Options, Timestamp};
use crate::text::printable;

const CACHE_UNIT: usize = 4096;
/// The magic numbers of image formats that mix a disk's sectors with their own headers.
const WRAPPED: [&[u8]; 3] = [b"MV - CPC", b"EXTENDED CPC DSK", b"IMD 1."];

pub struct Volume {
    pub cache: Arc<Cache>,
    pub geometry: Geometry,
    pub fallbacks: Fallbacks,
    pub label: Vec<u8>,
    /// Sorted by user.
    pub files: Vec<File>,
    /// The number of invalid directory entries.
    pub invalid: usize,
}

#[derive(Default)]
pub struct File {
    pub user: u8,
    pub name: Vec<u8>,
    pub size: u64,
    pub is_read_only: bool,
    pub modified: Option<Timestamp>,
    /// Sorted by extent.
    entries: Vec<Entry>,
}

/// The name of the directory that shows a user's files.
pub fn folder_name(user: u8) -> Vec<u8> {
    user.to_string().into_bytes()
}

fn shown_name([stem, extension]: &[Vec<u8>; 2]) -> Vec<u8> {
    let show = |byte: &u8| if b"/.".contains(byte) { b',' } else { byte.to_ascii_uppercase() };
    let dot = (!extension.is_empty()).then_some(b'.');
    stem.iter().map(show).chain(dot).chain(extension.iter().map(show)).collect()
}

impl Volume {
    pub fn open(device: Arc<dyn Device>, geometry: Geometry, options: &Options) -> Result<Self> {
        let mut volume = Self {
            cache: Arc::new(Cache::new(device, CACHE_UNIT, 0, options.cache_bytes)),
            geometry,
            fallbacks: options.fallbacks.clone(),
            label: Vec::new(),
            files: Vec::new(),
            invalid: 0,
        };
        let directory = volume.read_directory()?;
        volume.gather(<[Entry]>::ref_from_bytes(&directory).unwrap_or_default());
        if volume.invalid > volume.files.iter().map(|file| file.entries.len()).sum() {
            let (at, _) = volume.geometry.locate(Block(0), 0);
            return Err(Error::Invalid(format!(
                "there is no CP/M directory at byte {at}, where this disk definition has it: try \
                 another"
            )));
        }
        Ok(volume)
    }

    /// Reads the directory. An image may end after the last sector that was written.
    fn read_directory(&self) -> Result<Vec<u8>> {
        let (size, mut start) = (self.cache.device().size(), [0; 16]);
        if self.geometry.locate(Block(0), 0).0 + start.len() as u64 > size {
            let problem = "the image ends before its directory starts: try another disk definition";
            return Err(Error::Invalid(problem.into()));
        }
        self.cache.read(0, &mut start)?;
        if WRAPPED.iter().any(|magic| start.starts_with(magic)) {
            return Err(Error::Unsupported(
                "this is a DSK or IMD file: make a raw image of it with `dsktrans -otype raw`"
                    .into(),
            ));
        }
        let mut directory = vec![UNUSED; self.geometry.given.entries as usize * size_of::<Entry>()];
        for (index, entry) in directory.chunks_mut(size_of::<Entry>()).enumerate() {
            let (at, _) = self.geometry.locate(Block(0), (index * entry.len()) as u64);
            if at + entry.len() as u64 <= size {
                self.cache.read(at, entry)?;
            }
        }
        Ok(directory)
    }

    fn gather(&mut self, directory: &[Entry]) {
        let dialect = self.geometry.given.dialect;
        let mut files = BTreeMap::<_, File>::new();
        for (index, entry) in directory.iter().enumerate() {
            match entry.role(dialect) {
                Role::File { user } => {
                    let file = files.entry((user, entry.name())).or_default();
                    let stamps =
                        directory.get(index | 3).filter(|it| it.role(dialect) == Role::Stamps);
                    let modified = stamps.and_then(|stamps| stamps.modified(index % 4));
                    // CP/M keeps a file's times beside its first extent. Later slots are stale.
                    if file.entries.iter().all(|other| entry.extent() < other.extent()) {
                        file.modified = modified.and_then(|local| self.instant(local));
                    }
                    file.entries.push(*entry);
                }
                Role::Label => self.label = entry.name().concat(),
                Role::Invalid => self.invalid += 1,
                Role::Stamps | Role::Nothing => {}
            }
        }
        let users = files.keys().map(|(user, _)| *user).filter(|user| *user > 0);
        let mut taken: BTreeSet<_> = users.map(|user| (0, folder_name(user))).collect();
        for ((user, name), mut file) in files {
            (file.user, file.name) = (user, shown_name(&name));
            if !taken.insert((user, file.name.clone())) {
                // No shown name has two dots, so this suffix cannot clash.
                file.name.extend(format!("..{}", self.files.len()).bytes());
            }
            file.entries.sort_by_key(Entry::extent);
            file.size = file.entries.last().map_or(0, |last| last.file_size(dialect));
            file.is_read_only = file.entries.first().is_some_and(Entry::is_read_only);
            self.files.push(file);
        }
    }

    fn instant(&self, local_secs: i64) -> Option<Timestamp> {
        if let Some(minutes_ahead) = self.fallbacks.time_offset {
            return Some(Timestamp::from_secs(local_secs - i64::from(minutes_ahead) * 60));
        }
        let civil = Offset::UTC.to_datetime(jiff::Timestamp::from_second(local_secs).ok()?);
        let zone = TimeZone::try_system().unwrap_or(TimeZone::UTC);
        Some(Timestamp::from_secs(zone.to_timestamp(civil).ok()?.as_second()))
    }

    /// The blocks that a file has, in no order.
    pub fn blocks<'a>(&self, file: &'a File) -> impl Iterator<Item = Block> + use<'a> {
        let is_wide = self.geometry.has_wide_blocks();
        file.entries
            .iter()
            .flat_map(move |entry| (0..16).filter_map(move |i| entry.block(i, is_wide)))
    }

    /// The block that holds a byte of a file. `None` is a hole.
    fn block_at(&self, file: &File, offset: FileOffset) -> Result<Option<Block>> {
        let given = &self.geometry.given;
        let damage = |what: String| {
            Error::damage(format!("the entry of {}:{}", file.user, printable(&file.name)), what)
        };
        let entry_size = given.extents_per_entry * LOGICAL_EXTENT;
        let position = |entry: &Entry| entry.extent() / given.extents_per_entry;
        let from = file.entries.partition_point(|entry| position(entry) < offset.block(entry_size));
        let mut found =
            file.entries[from..].iter().take_while(|it| position(it) == offset.block(entry_size));
        let index = (offset.within_block(entry_size) / given.block_size) as usize;
        let block = found.next().and_then(|it| it.block(index, self.geometry.has_wide_blocks()));
        match block {
            _ if found.next().is_some() => Err(damage(format!("two entries hold byte {offset}"))),
            Some(Block(number))
                if !(given.directory_blocks..self.geometry.blocks).contains(&number) =>
            {
                Err(damage(format!("block {number} is outside the data area")))
            }
            block => Ok(block),
        }
    }

    pub fn read_file(&self, file: &File, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        let len = FileOffset(file.size).saturating_sub(offset).min(buf.len() as u64) as usize;
        let block_size = self.geometry.given.block_size;
        let mut done = 0;
        while done < len {
            let here = offset + done as u64;
            let block = self.block_at(file, here)?;
            let within = here.within_block(block_size);
            let sector = block.map(|block| self.geometry.locate(block, within));
            let step = sector.map_or(u64::MAX, |(_, left)| left).min(block_size - within);
            let part = &mut buf[done..len.min(done + step as usize)];
            match sector {
                Some((at, _)) => self.cache.read(at, part)?,
                None => part.fill(0),
            }
            done += part.len();
        }
        Ok(len)
    }
}
