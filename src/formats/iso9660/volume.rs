//! An open disc: which of its trees is shown, and reading one record of it.

use std::fmt::Display;
use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::directory::Listing;
use super::disk::SECTOR;
use super::disk::record::Record;
use super::disk::rock_ridge::{self, Entries};
use super::family::{NO_JOLIET, NO_ROCK};
use super::node::Place;
use super::session::Session;
use crate::cache::Cache;
use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};
use crate::formats::memo::Memo;
use crate::fs::{Fallbacks, NodeId, Options};

const LISTING_BYTES: usize = 32 << 20;
/// A longer chain of continuation areas is a loop.
const MAX_CONTINUATIONS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Naming {
    Plain,
    Joliet,
    /// The value is SUSP's `LEN_SKP`: the number of bytes before the entries of each record.
    RockRidge(usize),
}

pub struct Volume {
    pub cache: Arc<Cache>,
    pub session: Session,
    pub naming: Naming,
    pub has_rock_ridge: bool,
    pub root: NodeId,
    pub fallbacks: Fallbacks,
    pub listings: Memo<Listing, NodeId>,
    /// Maps the extent of a hard-linked file to its first record seen, which is the id of all links.
    pub linked: Mutex<FxHashMap<(u64, u32), NodeId>>,
}

pub fn damaged_record(at: ByteOffset, what: impl Display) -> Error {
    Error::damage(format_args!("the directory record at byte {at}"), what)
}

impl Volume {
    pub fn open(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        let session = Session::last(&*device)?;
        let mut volume = Self {
            cache: Arc::new(Cache::new(device, SECTOR as usize, 0, options.cache_bytes)),
            naming: Naming::Plain,
            has_rock_ridge: false,
            root: Place::Directory(session.primary.root_start()).id(),
            session,
            fallbacks: options.fallbacks.clone(),
            listings: Memo::new(LISTING_BYTES),
            linked: Mutex::default(),
        };
        let rock_ridge = volume.find_rock_ridge();
        volume.has_rock_ridge = matches!(rock_ridge, Ok(Some(_)));
        let rock_ridge = if options.format_options.has(&NO_ROCK) { None } else { rock_ridge? };
        if let Some(skip) = rock_ridge {
            volume.naming = Naming::RockRidge(skip);
        }
        // Linux, too, prefers Joliet to a Rock Ridge tree in which every file is hidden.
        if let Some(joliet) = &volume.session.joliet
            && !options.format_options.has(&NO_JOLIET)
            && (rock_ridge.is_none()
                || volume.listing(volume.root).is_ok_and(|root| root.is_empty()))
        {
            let root = volume.session.primary.byte_of(joliet.root.first_block());
            volume.naming = Naming::Joliet;
            volume.root = Place::Directory(root).id();
            volume.listings = Memo::new(LISTING_BYTES);
        }
        volume.node(volume.root)?;
        Ok(volume)
    }

    fn find_rock_ridge(&self) -> Result<Option<usize>> {
        let at = self.session.primary.root_start();
        let root = self.record(at)?;
        let Some(skip) = rock_ridge::announced(root.system_use()) else { return Ok(None) };
        // The `SP` entry announces other extensions too, so a `PX` entry must confirm Rock Ridge.
        Ok(self.entries_after(skip, at, &root)?.posix.map(|_| skip))
    }

    pub fn byte_of(&self, block: impl Into<u64>) -> ByteOffset {
        self.session.primary.byte_of(block.into())
    }

    /// `None` where the rest of the sector is padding.
    pub fn record_or_padding(&self, at: ByteOffset) -> Result<Option<Record>> {
        let mut bytes = [0; u8::MAX as usize];
        let len = bytes.len().min((SECTOR - at % SECTOR) as usize);
        self.cache.read(at, &mut bytes[..len])?;
        let record = (bytes[0] != 0).then(|| Record::parse(&bytes[..len]));
        record.transpose().map_err(|what| damaged_record(at, what))
    }

    pub fn record(&self, at: ByteOffset) -> Result<Record> {
        self.record_or_padding(at)?.ok_or_else(|| damaged_record(at, "it is missing"))
    }

    /// The Rock Ridge entries of the record at `at`. There are none in the other trees.
    pub fn entries(&self, at: ByteOffset, record: &Record) -> Result<Entries> {
        match self.naming {
            Naming::RockRidge(skip) => self.entries_after(skip, at, record),
            Naming::Plain | Naming::Joliet => Ok(Entries::default()),
        }
    }

    fn entries_after(&self, skip: usize, at: ByteOffset, record: &Record) -> Result<Entries> {
        let mut entries = Entries::default();
        let mut area = rock_ridge::entries_of(record.system_use(), skip).to_vec();
        for _ in 0..MAX_CONTINUATIONS {
            let next = entries.read(&area).map_err(|what| damaged_record(at, what))?;
            let Some(next) = next else { return Ok(entries) };
            let start = self.byte_of(next.block.get()) + u64::from(next.offset.get());
            let len = u64::from(next.len.get());
            if len > SECTOR || start + len > self.cache.device().size() {
                return Err(damaged_record(at, "its continuation area is out of bounds"));
            }
            area.resize(len as usize, 0);
            self.cache.read(start, &mut area)?;
        }
        Err(damaged_record(at, "its continuation areas form a loop"))
    }
}
