//! Opening an exFAT volume, loading its tables, describing it, and its dirty flag.

use std::sync::Arc;

use parking_lot::RwLock;
use rustc_hash::FxHashSet;
use zerocopy::{IntoBytes, transmute};

use super::bitmap::Bitmap;
use super::dir::tree::Tree;
use super::disk::boot::{Boot, BootSector, Geometry, Source};
use super::disk::entry::{Allocation, Entry, Head, LabelEntry, Slot, Type, UpcaseEntry};
use super::disk::set::{Set, head_of};
use super::disk::sum32;
use super::disk::upcase::{self, Upcase};
use crate::allocator::Run;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::fat_shared::chain::{Chain, Ending, Link, Links};
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::directory::{SECTOR_SLOTS, stop_if};
use crate::formats::fat_shared::ids::ROOT;
use crate::formats::fat_shared::node::Attributes;
use crate::formats::fat_shared::serial;
use crate::formats::fat_shared::table::Table;
use crate::formats::fat_shared::time::Zone;
use crate::formats::fat_shared::volume::{self, new_cache, unless_damaged};
use crate::fs::{
    Capabilities, Description, Erase, FileOffset, Format, Health, NameRules, Options, State,
    Stores, Timestamp,
};

pub const STORES: Stores = Stores::FINE_TIMES;

static NAMES: NameRules = NameRules {
    format: "exFAT",
    ignores_case: true,
    has_aliases: false,
    trims_dots: true,
    trims_spaces: false,
    must_be: Some(r#"UTF-8, with no control character and none of " * : < > ? \ |"#),
    directory_limit: Some("it has at most 256 MiB, which is 2,796,202 short names"),
};

pub type Volume = volume::Volume<Exfat>;

pub struct Exfat {
    pub boot: Boot,
    pub upcase: Upcase,
    /// Empty if the volume's up-case table is damaged, and the recommended one is used instead.
    pub upcase_chain: Chain,
    pub tree: RwLock<Tree>,
    /// The zone of times that were stored without a UTC offset.
    pub zone: Zone,
}

impl Variant for Exfat {
    type Geometry = Geometry;
    type Entry = Head;
    type FreeMap = Bitmap;
    type StoredName = Set;
    type Spelling = Set;

    const HAS_CONTIGUOUS_FILES: bool = true;
    const HAS_VALID_SIZE: bool = true;
    const HAS_DIRECTORY_SIZES: bool = true;

    fn nodes(entries: &[Entry]) -> impl Iterator<Item = Head> {
        entries.windows(2).filter_map(head_of).filter(Head::is_node)
    }

    /// The first two entries share a sector, so that they cannot tear. A set also spans no more
    /// sectors than it must, because other drivers cannot read one across three clusters.
    fn align_name(start: Slot, len: Slot) -> Slot {
        let latest = (2 * SECTOR_SLOTS).saturating_sub(len).min(SECTOR_SLOTS - len.min(2));
        if start % SECTOR_SLOTS > latest { start.next_multiple_of(SECTOR_SLOTS) } else { start }
    }
}

impl Volume {
    /// A volume that has lost its bitmap or its up-case table opens for reading.
    pub fn open(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        let boot = Boot::read(&*device)?;
        let geometry = boot.geometry;
        let version = boot.sector.major_version;
        if version != 1 {
            return Err(Error::Unsupported(format!(
                "the exFAT revision is {version}; only 1 is supported"
            )));
        }
        let fallbacks = &options.fallbacks;
        let format = Exfat {
            boot,
            upcase: Upcase::recommended(),
            upcase_chain: Chain::default(),
            tree: RwLock::default(),
            zone: Zone::new(fallbacks.time_offset.or((!fallbacks.system_zone).then_some(0))),
        };
        let cache = new_cache(device, &geometry, options);
        let table = Table::with_copies(cache.clone(), geometry, vec![geometry.active]);
        let no_bitmap = Bitmap::new(cache.clone(), geometry, Chain::default());
        let root = Head::new(Attributes::DIRECTORY, Timestamp::default().into());
        let mut volume = Self::new(format, cache, table, no_bitmap, root, options);
        unless_damaged(volume.load_bitmap())?;
        unless_damaged(volume.load_upcase())?;
        volume.health = volume.examine()?;
        Ok(volume)
    }

    /// The first entry of the root directory that passes `test`.
    pub fn root_entry(&self, test: impl Fn(&Entry) -> bool) -> Result<Option<(Slot, Entry)>> {
        let mut found = None;
        self.root_directory()?.scan(&self.cache, 0, |slot, _, entry| {
            found = test(entry).then_some((slot, *entry));
            stop_if(found.is_some() || entry.kind == Type::END)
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
            self.pool.map.chain = self.system_chain(entry.chained())?.unwrap_or_default();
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
            (self.format.upcase, self.format.upcase_chain) = (Upcase::parse(&table), chain);
        }
        Ok(())
    }

    /// Whether the FAT gives the bitmap other clusters than those we read it from.
    fn is_bitmap_disputed(&self) -> Result<bool> {
        let Some((_, entry)) = self.bitmap_entry()? else { return Ok(false) };
        let recorded = self.table.chain(entry.chained())?;
        Ok(!recorded.runs().eq(self.pool.map.chain.slice(0..recorded.len())))
    }

    fn examine(&self) -> Result<Health> {
        let damaged = |what| Some(format!("the {what} is damaged: run `platterfs fsck --repair`"));
        let read_only = if self.is_truncated() {
            self.truncation(self.geometry.size)
        } else if self.format.boot.sector.tables > 1 {
            Some("it is a TexFAT volume, with two FATs".into())
        } else if self.format.boot.source != Source::Main {
            damaged("boot region")
        } else if !self.pool.map.exists() {
            damaged("allocation bitmap")
        } else if self.format.upcase_chain.len() == 0 {
            damaged("up-case table")
        } else {
            None
        };
        let mut unclean = self.format.boot.sector.has(BootSector::DIRTY);
        if read_only.is_none() {
            // If the bitmap marks the volume's own tables as free, a write could overwrite them.
            let root = self.root_directory()?;
            for run in [&self.pool.map.chain, &self.format.upcase_chain, &root.chain]
                .map(Chain::runs)
                .into_iter()
                .flatten()
            {
                unclean |= !self.pool.map.is_used(run)?;
            }
            unclean |= self.is_bitmap_disputed()?;
        }
        Ok(Health { unclean, needs_recovery: false, read_only })
    }

    pub fn trim(&self, erase: Erase<'_>) -> Result<()> {
        let geometry = &self.geometry;
        self.erase_unused(geometry.size, erase)?;
        // A formatter leaves old data in the last cluster of each table, and after the FAT.
        self.erase_slack(&self.pool.map.chain, geometry.bitmap_size(), erase)?;
        if let Some((_, upcase)) = self.root_entry(|entry| entry.kind == Type::UPCASE)? {
            self.erase_slack(&self.format.upcase_chain, upcase.size.get(), erase)?;
        }
        erase(geometry.table_start + geometry.clusters.end().0 * 4..geometry.heap_start)
    }

    /// The clusters of vendors' entries and of other entries that we do not know.
    fn foreign_allocations(&self) -> Result<Vec<Allocation>> {
        let mut owned = Vec::new();
        let mut seen = FxHashSet::default();
        let mut dirs = vec![ROOT];
        while let Some(id) = dirs.pop() {
            // A damaged directory is skipped here, and reported when its files are listed.
            let Some(directory) = unless_damaged(self.open_directory(id))? else { continue };
            if seen.insert(directory.first()) {
                owned.extend(
                    unless_damaged(self.benign_allocations(&directory))?.unwrap_or_default(),
                );
                unless_damaged(directory.find(&self.cache, 0, |slot, set| {
                    owned.extend(set.extra_allocations());
                    dirs.extend(set.head().is_dir().then(|| self.ids.at(directory.position(slot))));
                    None::<()>
                }))?;
            }
        }
        Ok(owned)
    }
}

impl Header for Volume {
    fn format_capabilities(&self) -> Capabilities {
        Capabilities {
            root: ROOT,
            stores: STORES,
            names: &NAMES,
            cluster_size: self.geometry.cluster_size as u32,
            // No chain is longer, though the volume fills up first.
            max_file_size: u64::from(u32::MAX) * self.geometry.cluster_size,
            atime_step: 2,
        }
    }

    fn description(&self) -> Result<Description> {
        let geometry = &self.geometry;
        let serial = self.format.boot.sector.serial.get();
        let label = unless_damaged(self.root_entry(|entry| entry.kind == Type::LABEL))?.flatten();
        let label = label.map(|(_, entry)| LabelEntry::text(&transmute!(entry)));
        Ok(Description {
            format: Format::EXFAT,
            label: label.unwrap_or_default().into(),
            serial: serial::text(serial),
            size: geometry.size,
            geometry: vec![
                ("sector_size", geometry.sector_size),
                ("reserved_sectors", self.format.boot.sector.table_start.get().into()),
                ("fat_copies", self.format.boot.sector.tables.into()),
                ("fat_sectors", geometry.table_size / geometry.sector_size),
                ("data_offset", geometry.heap_start),
            ],
            features: (self.format.boot.sector.tables > 1)
                .then(|| "texfat".into())
                .into_iter()
                .collect(),
        })
    }

    /// Sets or clears the dirty flag, and records how full the volume is.
    fn set_state(&mut self, state: State) -> Result<()> {
        let mut sector = self.format.boot.sector;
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
        self.format.boot.sector = sector;
        Ok(())
    }

    fn can_count_free(&self) -> bool {
        self.pool.map.exists() && !self.is_truncated()
    }

    /// These are the tables, the root's first cluster, bad clusters, and the clusters of entries
    /// that we do not know.
    fn fixed_clusters(&self) -> Result<Vec<Run>> {
        let mut fixed = vec![Run::new(self.geometry.root, 1)];
        fixed.extend(self.pool.map.chain.runs().chain(self.format.upcase_chain.runs()));
        let mut sweeper = self.table.sweeper();
        for zone in self.pool.map.zones() {
            for cluster in self.pool.map.runs(zone, true)?.into_iter().flat_map(Run::clusters) {
                if sweeper.link(cluster)? == Link::Bad {
                    Run::new(cluster, 1).append_to(&mut fixed);
                }
            }
        }
        for allocation in self.foreign_allocations()? {
            fixed.extend(self.table.chain(allocation)?.runs());
        }
        fixed.sort_unstable();
        let mut joined: Vec<Run> = Vec::new();
        for run in fixed {
            let start = joined.last().map_or(run.start, |last| run.start.max(last.end()));
            Run::between(start, run.end()).append_to(&mut joined);
        }
        Ok(joined)
    }
}
