//! An open exFAT volume: its state, its tables, and the flags that say whether it is in use.

use std::ops::ControlFlow;
use std::sync::Arc;

use parking_lot::RwLock;
use zerocopy::{IntoBytes, transmute};

use super::bitmap::Bitmap;
use super::dir::folder::Folder;
use super::dir::index::Index;
use super::dir::pending::Pending;
use super::dir::tree::Tree;
use super::disk::boot::{Boot, BootSector, Geometry, Source};
use super::disk::entry::{Allocation, Entry, Head, LabelEntry, Slot, Type, UpcaseEntry};
use super::disk::sum32;
use super::disk::upcase::{self, Upcase};
use super::pool::Pool;
use super::table::Table;
use crate::cache::Cache;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::fat_shared::chain::{Chain, Ending};
use crate::formats::fat_shared::ids::Ids;
use crate::formats::fat_shared::memo::Memo;
use crate::formats::fat_shared::time::Zone;
use crate::fs::{Description, FileOffset, Format, Health, Options, State, Timestamp};
use crate::text::human_size;

pub struct Volume {
    pub cache: Arc<Cache>,
    pub boot: Boot,
    pub geometry: Geometry,
    pub table: Table,
    pub pool: Pool,
    pub upcase: Upcase,
    /// Empty if the volume's table is damaged, and the recommended one stands in for it.
    pub upcase_chain: Chain,
    pub ids: Ids<Head>,
    pub tree: RwLock<Tree>,
    pub pending: Pending,
    /// Those of files that are in the FAT.
    pub chains: Memo<Chain>,
    pub folders: Memo<Folder>,
    pub indexes: Memo<Index>,
    pub health: Health,
    pub options: Options,
    /// Of the times that do not say their own.
    pub zone: Zone,
}

/// Turns damage into `None`.
pub fn unless_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    result.map(Some).or_else(|error| if error.is_damage() { Ok(None) } else { Err(error) })
}

impl Volume {
    /// A volume that has lost its bitmap or its up-case table opens for reading.
    pub fn open(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        let boot = Boot::read(&*device)?;
        let (geometry, version) = (boot.geometry, boot.sector.major_version);
        if version != 1 {
            return Err(Error::Unsupported(format!("this is version {version} of exFAT, not 1")));
        }
        let unit = geometry.unit_size() as usize;
        let cache = Arc::new(Cache::new(device, unit, geometry.heap_start, options.cache_bytes));
        let (table, fallbacks) = (Table::new(cache.clone(), geometry), &options.fallbacks);
        let no_bitmap = Bitmap::new(cache.clone(), geometry, Chain::default());
        let root = Head::new(Head::DIRECTORY, Timestamp::default().into());
        let mut volume = Self {
            pool: Pool::new(no_bitmap, cache.clone(), options.policy, geometry.clusters),
            upcase: Upcase::recommended(),
            upcase_chain: Chain::default(),
            ids: Ids::new(root, geometry.end()),
            tree: RwLock::default(),
            pending: Pending::default(),
            chains: Memo::new(12 << 20),
            folders: Memo::new(4 << 20),
            indexes: Memo::new(16 << 20),
            health: Health::default(),
            zone: Zone::new(fallbacks.time_offset.or((!fallbacks.system_zone).then_some(0))),
            options: options.clone(),
            cache,
            boot,
            geometry,
            table,
        };
        unless_damaged(volume.load_bitmap())?;
        unless_damaged(volume.load_upcase())?;
        volume.health = volume.examine()?;
        Ok(volume)
    }

    /// The first entry of the root directory that passes `test`.
    pub fn root_entry(&self, test: impl Fn(&Entry) -> bool) -> Result<Option<(Slot, Entry)>> {
        let mut found = None;
        self.root_folder()?.scan(&self.cache, 0, |slot, entry| {
            found = test(entry).then_some((slot, *entry));
            if found.is_some() || entry.kind == Type::END {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        })?;
        Ok(found)
    }

    pub fn bitmap_entry(&self) -> Result<Option<(Slot, Entry)>> {
        self.root_entry(|it| {
            it.kind == Type::BITMAP && it.count_or_flags & 1 == self.geometry.active
        })
    }

    /// The clusters of the bitmap or the up-case table. Unless the FAT has a whole chain with its
    /// end mark, they are taken to be contiguous, as Linux always takes them. Some formatters
    /// leave them out of the FAT.
    pub fn system_chain(&self, allocation: Allocation) -> Result<Option<Chain>> {
        let len = self.geometry.clusters_for(allocation.size);
        for is_contiguous in [false, true] {
            let chain = self.table.chain(Allocation { is_contiguous, ..allocation })?;
            if chain.len() == len && len > 0 && chain.ending == Ending::Proper {
                return Ok(Some(chain));
            }
        }
        Ok(None)
    }

    fn load_bitmap(&mut self) -> Result<()> {
        let sizes = self.geometry.bitmap_size()..=self.geometry.end();
        if let Some((_, entry)) = self.bitmap_entry()?
            && sizes.contains(&entry.size.get())
        {
            self.pool.bitmap.chain = self.system_chain(entry.chained())?.unwrap_or_default();
        }
        Ok(())
    }

    fn load_upcase(&mut self) -> Result<()> {
        let found = self.root_entry(|entry| entry.kind == Type::UPCASE)?;
        let Some((_, entry)) = found.filter(|(_, it)| it.size.get() <= upcase::MAX_SIZE) else {
            return Ok(());
        };
        let Some(chain) = self.system_chain(entry.chained())? else { return Ok(()) };
        let mut table = vec![0; entry.size.get() as usize];
        for (at, part) in chain.extents(&self.geometry, FileOffset::START.span(entry.size.get())) {
            self.cache.read_data(at, &mut table[FileOffset::START.indices_of(&part)])?;
        }
        let entry: UpcaseEntry = transmute!(entry);
        if entry.checksum == sum32(0, &table) {
            (self.upcase, self.upcase_chain) = (Upcase::parse(&table), chain);
        }
        Ok(())
    }

    pub fn is_truncated(&self) -> bool {
        self.cache.device().size() < self.geometry.end()
    }

    /// Whether the FAT leads away from the clusters that were taken for the bitmap.
    fn is_bitmap_disputed(&self) -> Result<bool> {
        let Some((_, entry)) = self.bitmap_entry()? else { return Ok(false) };
        let recorded = self.table.chain(entry.chained())?;
        Ok(!recorded.runs().eq(self.pool.bitmap.chain.slice(0..recorded.len())))
    }

    fn examine(&self) -> Result<Health> {
        let damaged = |what| Some(format!("the {what} is damaged: run `platterfs fsck --repair`"));
        let read_only = if self.is_truncated() {
            let [present, size] = [self.cache.device().size(), self.geometry.size].map(human_size);
            Some(format!("the image is truncated: it holds {present} of a volume of {size}"))
        } else if self.boot.sector.tables > 1 {
            Some("it is a TexFAT volume, with two FATs".into())
        } else if self.boot.source != Source::Main {
            damaged("boot region")
        } else if !self.pool.bitmap.exists() {
            damaged("allocation bitmap")
        } else if self.upcase_chain.len() == 0 {
            damaged("up-case table")
        } else {
            None
        };
        let mut unclean = self.boot.sector.has(BootSector::DIRTY);
        if read_only.is_none() {
            // A bitmap that calls the volume's own tables free would have them overwritten.
            let root = self.root_folder()?;
            for run in [&self.pool.bitmap.chain, &self.upcase_chain, &root.chain]
                .map(Chain::runs)
                .into_iter()
                .flatten()
            {
                unclean |= !self.pool.bitmap.runs(run, false)?.is_empty();
            }
            unclean |= self.is_bitmap_disputed()?;
        }
        Ok(Health { unclean, needs_recovery: false, read_only })
    }

    pub fn description(&self) -> Result<Description> {
        let (geometry, serial) = (&self.geometry, self.boot.sector.serial.get());
        let label = unless_damaged(self.root_entry(|entry| entry.kind == Type::LABEL))?.flatten();
        let label = label.map(|(_, entry)| LabelEntry::text(&transmute!(entry)));
        Ok(Description {
            format: Format::EXFAT,
            label: label.unwrap_or_default().into(),
            serial: format!("{:04X}-{:04X}", serial >> 16, serial & 0xffff),
            size: geometry.size,
            geometry: vec![
                ("sector_size", geometry.sector_size),
                ("reserved_sectors", self.boot.sector.table_start.get().into()),
                ("fat_copies", self.boot.sector.tables.into()),
                ("fat_sectors", geometry.table_size / geometry.sector_size),
                ("data_offset", geometry.heap_start),
            ],
            features: (self.boot.sector.tables > 1).then(|| "texfat".into()).into_iter().collect(),
        })
    }

    /// Sets or clears the dirty flag, and records how full the volume is.
    pub fn set_state(&mut self, state: State) -> Result<()> {
        let mut sector = self.boot.sector;
        let mut flags = sector.flags.get() & !(BootSector::DIRTY | BootSector::CLEAR_TO_ZERO);
        if state != State::Clean || self.health.unclean {
            flags |= BootSector::DIRTY;
        }
        sector.flags.set(flags);
        if state == State::Clean {
            let all = self.geometry.clusters.len;
            sector.percent_in_use = (all.saturating_sub(self.pool.free_count()?) * 100 / all) as u8;
        }
        self.cache.write_through(0, sector.as_bytes())?;
        self.boot.sector = sector;
        Ok(())
    }
}
