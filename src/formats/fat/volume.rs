//! Opening a FAT volume, describing it, and its dirty flags and FSInfo sector.

use std::sync::Arc;

use zerocopy::IntoBytes;

use super::dir::slots::DirLocation;
use super::disk::boot::{Boot, Dialect};
use super::disk::codepage::Codepage;
use super::disk::entry::{END, Entry};
use super::disk::geometry::Geometry;
use super::disk::name::{self, Spelling};
use super::disk::parameters::{FsInfo, Identity};
use super::table::{FreeEntries, Table, read_info};
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::device::{ByteOffset, Device};
use crate::error::Result;
use crate::formats::fat_shared::chain::{Link, Links};
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::directory::stop_if;
use crate::formats::fat_shared::ids::ROOT;
use crate::formats::fat_shared::memo::Memo;
use crate::formats::fat_shared::serial;
use crate::formats::fat_shared::time::{DAY, Zone};
use crate::formats::fat_shared::volume::{self, new_cache, unless_damaged};
use crate::fs::{
    Capabilities, Description, Health, Match, NameRules, Options, State, Stores, Timestamp,
};

pub const MAX_FILE_SIZE: u64 = u32::MAX as u64;
/// A FAT of up to this many clusters is quick to read, so FSInfo's hints are not relied on.
const SMALL: u64 = 1 << 20;

static NAMES: NameRules = NameRules {
    format: "FAT",
    ignores_case: true,
    has_aliases: true,
    trims_dots: true,
    trims_spaces: true,
    must_be: Some(r#"UTF-8, with no control character and none of " * : < > ? \ |"#),
    directory_limit: Some(
        "it has at most 65,536 slots, far fewer if it is the root of FAT12 or FAT16, and a long \
         name takes several",
    ),
};

pub type Volume = volume::Volume<Fat>;

pub struct Fat {
    pub boot: Boot,
    pub codepage: Codepage,
    pub zone: Zone,
    pub locations: Memo<DirLocation>,
    info: Option<FsInfo>,
}

impl Variant for Fat {
    type Geometry = Geometry;
    type Entry = Entry;
    type FreeMap = FreeEntries;
    type StoredName = ();
    type Spelling = Spelling;

    const HAS_CONTIGUOUS_FILES: bool = false;
    const HAS_VALID_SIZE: bool = false;
    const HAS_DIRECTORY_SIZES: bool = false;

    fn nodes(entries: &[Entry]) -> impl Iterator<Item = Entry> {
        entries.iter().copied().filter(Entry::is_node)
    }
}

impl Volume {
    pub fn open(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        Self::open_as(Boot::read(&*device)?, None, device, options)
    }

    /// Opens the volume that `boot` describes, and reads from the given copy of the FAT.
    pub fn open_as(
        boot: Boot,
        copy: Option<u8>,
        device: Arc<dyn Device>,
        options: &Options,
    ) -> Result<Self> {
        let codepage = match options.fallbacks.codepage {
            _ if boot.dialect == Dialect::X68000 => Codepage::Human68k,
            437 if boot.is_japanese() => Codepage::new(932)?,
            number => Codepage::new(number)?,
        };
        let backup_conflicts = boot.conflicting_backup(&*device).is_some();
        let geometry = boot.geometry;
        let cache = new_cache(device, &geometry, options);
        let table = Table::new(cache.clone(), geometry, copy);
        let unclean =
            boot.is_dirty() || backup_conflicts || table.uses_mirror() || table.is_dirty()?;
        let zone = Zone::new(options.fallbacks.time_offset);
        let mut root = Entry::new(Entry::DIRECTORY, zone.encode(Timestamp::default()));
        root.set_first(geometry.width, geometry.root);
        let info = read_info(&table, &cache);
        let format = Fat { boot, codepage, zone, locations: Memo::new(4 << 20), info };
        let free_map = FreeEntries { table: table.clone(), last_taken: None, changed: false };
        let mut volume = Self::new(format, cache, table, free_map, root, options);
        if let Some(info) = info.filter(|_| geometry.clusters.len > SMALL) {
            let free = (!unclean).then_some(info.free.get().into());
            volume.pool.use_hints(free, Cluster(info.next_free.get().into()));
        }
        volume.health = Health { unclean, read_only: volume.read_only_reason(), ..volume.health };
        Ok(volume)
    }

    fn read_only_reason(&self) -> Option<String> {
        let boot = &self.format.boot;
        let advise =
            |obstacle| format!("{obstacle}: copy the files to a new volume to change them");
        let uses_backup =
            "the boot sector is damaged, and its backup is in use: run `platterfs fsck --repair`";
        self.truncation(self.geometry.size)
            .or(boot.write_obstacle().map(advise))
            .or((boot.source == Match::Backup).then(|| uses_backup.into()))
    }

    /// The label entry of the root directory. Windows does not update the boot sector's label.
    pub fn label(&self) -> Result<Option<(ByteOffset, Entry)>> {
        let mut label = None;
        self.directory(self.geometry.root)?.scan(&self.cache, 0, |_, at, entry| {
            label = (entry.is_label() && !entry.is_dir()).then_some((at, *entry));
            stop_if(label.is_some() || entry.name[0] == END)
        })?;
        Ok(label)
    }
}

impl Header for Volume {
    fn format_capabilities(&self) -> Capabilities {
        Capabilities {
            root: ROOT,
            stores: Stores::empty(),
            names: &NAMES,
            cluster_size: self.geometry.cluster_size as u32,
            max_file_size: MAX_FILE_SIZE,
            atime_step: DAY,
        }
    }

    fn description(&self) -> Result<Description> {
        let geometry = &self.geometry;
        let label = unless_damaged(self.label())?.flatten();
        let serial = self.format.boot.identity().map(|identity| identity.serial.get());
        let features = [
            ("fsinfo", geometry.info_at.is_some()),
            ("backup_boot_sector", geometry.backup_at.is_some()),
            ("single_active_fat", geometry.active.is_some()),
        ];
        Ok(Description {
            format: geometry.width.format(),
            label: label
                .map(|(_, entry)| name::label_text(&entry.name, self.format.codepage))
                .unwrap_or_default()
                .into(),
            serial: serial.map(serial::text).unwrap_or_default(),
            size: geometry.size,
            geometry: vec![
                ("sector_size", geometry.sector_size),
                ("reserved_sectors", geometry.table_start / geometry.sector_size),
                ("fat_copies", geometry.copies.into()),
                ("fat_sectors", geometry.table_size / geometry.sector_size),
                ("root_entries", geometry.root_slots.into()),
                ("data_offset", geometry.data_start),
            ],
            features: features
                .iter()
                .filter(|(_, on)| *on)
                .map(|(name, _)| (*name).into())
                .collect(),
        })
    }

    /// There are two dirty flags. The boot sector's is set first and cleared last.
    fn set_state(&mut self, state: State) -> Result<()> {
        if self.health.unclean {
            return Ok(());
        }
        let in_use = state != State::Clean;
        let mark_boot = || {
            let Some(flags) = self.format.boot.state() else { return Ok(()) };
            let mut sector = self.format.boot.sector;
            sector[self.format.boot.state_at()] = flags | if in_use { Identity::DIRTY } else { 0 };
            self.cache.write_through(0, &sector)
        };
        if in_use {
            mark_boot()?;
        }
        let (clean, _) = self.geometry.width.health_bits();
        if clean != 0 {
            let flags = self.table.reader().value(Cluster(1))?;
            let flags = if in_use { flags & !clean } else { flags | clean };
            self.table.set_value(Cluster(1), flags, Phase::Prepare)?;
        }
        self.cache.flush()?;
        if in_use { Ok(()) } else { mark_boot() }
    }

    fn write_free_count(&mut self) -> Result<()> {
        let info = self.format.info.zip(self.geometry.info_at);
        let Some((mut info, at)) = info.filter(|_| self.pool.map.changed) else { return Ok(()) };
        if self.geometry.clusters.len <= SMALL {
            self.pool.free_count()?;
        }
        info.free.set(self.pool.known_free_count().map_or(FsInfo::UNKNOWN, |free| free as u32));
        if let Some(last) = self.pool.map.last_taken {
            info.next_free.set(last.0 as u32);
        }
        // No driver relies on FSInfo while the volume is dirty, so it needs no barrier.
        self.cache.write(at, info.as_bytes(), Phase::Prepare)?;
        self.pool.map.changed = false;
        Ok(())
    }

    /// Bad clusters cannot be used, and BPB_RootClus ties the root to its first cluster.
    fn fixed_clusters(&self) -> Result<Vec<Run>> {
        let mut sweeper = self.table.sweeper();
        let mut fixed = Vec::new();
        for cluster in self.geometry.clusters.clusters() {
            if cluster == self.geometry.root || sweeper.link(cluster)? == Link::Bad {
                Run::new(cluster, 1).append_to(&mut fixed);
            }
        }
        Ok(fixed)
    }
}
