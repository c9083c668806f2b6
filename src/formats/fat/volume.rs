//! An open FAT volume: its state, its nodes and their attributes.

use std::ops::ControlFlow;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use zerocopy::IntoBytes;

use super::dir::index::Index;
use super::dir::pending::Pending;
use super::dir::slots::{DirLocation, Directory, read_entry};
use super::disk::boot::{Boot, Dialect};
use super::disk::codepage::Codepage;
use super::disk::entry::{END, Entry, SLOT};
use super::disk::geometry::Geometry;
use super::disk::name;
use super::disk::parameters::Identity;
use super::pool::Pool;
use super::table::Table;
use crate::allocator::{Cluster, Run};
use crate::cache::{Cache, Phase};
use crate::device::Device;
use crate::error::{Errno, Result};
use crate::formats::fat_shared::chain::Chain;
use crate::formats::fat_shared::ids::{Ids, Place, ROOT};
use crate::formats::fat_shared::memo::Memo;
use crate::formats::fat_shared::time::{Stamp, Zone};
use crate::fs::{
    Attr, Description, Health, Kind, Match, NodeFlags, NodeId, Options, SetAttr, State, Timestamp,
};
use crate::text::shortfall;

pub struct Volume {
    pub cache: Arc<Cache>,
    pub boot: Boot,
    pub geometry: Geometry,
    pub table: Arc<Table>,
    pub pool: Pool,
    pub ids: Ids<Entry>,
    pub pending: Pending,
    /// Clusters set aside past the end of a file. Only memory knows of them.
    pub reserved: FxHashMap<NodeId, Vec<Run>>,
    pub chains: Memo<Chain>,
    pub directories: Memo<Directory>,
    pub indexes: Memo<Index>,
    pub locations: Memo<DirLocation>,
    pub codepage: Codepage,
    pub health: Health,
    pub options: Options,
    zone: Zone,
}

/// A copy of a node's entry. [`Volume::store`] writes it back.
#[derive(Clone, Copy)]
pub struct NodeEntry {
    pub id: NodeId,
    pub place: Place<Entry>,
    pub entry: Entry,
}

impl NodeEntry {
    pub fn kind(&self) -> Kind {
        if self.entry.is_dir() { Kind::Directory } else { Kind::File }
    }

    pub fn is_orphan(&self) -> bool {
        matches!(self.place, Place::Orphan(_))
    }
}

impl Volume {
    pub fn open(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        Self::open_as(Boot::read(&*device)?, None, device, options)
    }

    /// Opens the volume that `boot` describes, believing the given copy of the FAT.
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
        let disputed = boot.conflicting_backup(&*device).is_some();
        let (geometry, present) = (boot.geometry, device.size());
        let unit = geometry.unit_size() as usize;
        let cache = Arc::new(Cache::new(device, unit, geometry.data_start, options.cache_bytes));
        let table = Arc::new(Table::new(cache.clone(), geometry, copy));
        let read_only = if present < geometry.end() {
            Some(format!(
                "the image is truncated: {}",
                shortfall(present, geometry.size, "a volume")
            ))
        } else if let Some(obstacle) = boot.write_obstacle() {
            Some(format!("{obstacle}: copy the files to a new volume to change them"))
        } else {
            let lost = "the boot sector is damaged, and its backup is in use: run `platterfs fsck --repair`";
            (boot.source == Match::Backup).then(|| lost.into())
        };
        let unclean = boot.is_dirty() || disputed || table.uses_mirror() || table.is_dirty()?;
        let zone = Zone::new(options.fallbacks.time_offset);
        let mut root = Entry::new(Entry::DIRECTORY, zone.encode(Timestamp::default()));
        root.set_first(geometry.width, geometry.root);
        Ok(Self {
            pool: Pool::new(table.clone(), cache.clone(), options, !unclean),
            ids: Ids::new(root, geometry.end()),
            pending: Pending::default(),
            reserved: FxHashMap::default(),
            chains: Memo::new(12 << 20),
            directories: Memo::new(4 << 20),
            indexes: Memo::new(16 << 20),
            locations: Memo::new(4 << 20),
            health: Health { unclean, needs_recovery: false, read_only },
            options: options.clone(),
            cache,
            boot,
            geometry,
            table,
            codepage,
            zone,
        })
    }

    pub fn now(&self) -> (Stamp, u8) {
        self.zone.encode(self.options.clock.now())
    }

    pub fn first(&self, entry: &Entry) -> Cluster {
        entry.first(self.geometry.width)
    }

    pub fn node(&self, id: NodeId) -> Result<NodeEntry> {
        let place = self.ids.place(id).ok_or(Errno::STALE)?;
        let entry = match place {
            Place::Root(entry) | Place::Orphan(entry) => entry,
            Place::At(at) => {
                Some(read_entry(&self.cache, at)?).filter(Entry::is_node).ok_or(Errno::STALE)?
            }
        };
        Ok(NodeEntry { id, place, entry })
    }

    /// Writes a node's entry back, if `entry` differs from it.
    pub fn store(&mut self, node: &mut NodeEntry, entry: Entry) -> Result<()> {
        if std::mem::replace(&mut node.entry, entry) == entry {
            return Ok(());
        }
        match node.place {
            Place::At(at) => self.cache.amend(at, entry.as_bytes(), Phase::Inode)?,
            Place::Root(_) => self.ids.set(ROOT, Place::Root(entry)),
            Place::Orphan(_) => self.ids.set(node.id, Place::Orphan(entry)),
        }
        Ok(())
    }

    /// Notes that a directory's names have changed.
    pub fn touch(&mut self, dir: NodeId) -> Result<()> {
        let mut node = self.node(dir)?;
        let mut entry = node.entry;
        entry.modified = self.now().0;
        self.store(&mut node, entry)
    }

    pub fn attr(&self, node: &NodeEntry) -> Result<Attr> {
        let (entry, options) = (&node.entry, &self.options.fallbacks);
        let (size, links, mask) = if entry.is_dir() {
            let directory = self.directory(self.dir_of(node)?)?;
            (u64::from(directory.slots()) * SLOT, 2 + directory.subdirectories, options.dir_mask)
        } else {
            let read_only = entry.attributes & Entry::READ_ONLY != 0;
            let no_exec = if options.show_exec && !entry.is_program() { 0o111 } else { 0 };
            (entry.len(), 1, options.file_mask | no_exec | if read_only { 0o222 } else { 0 })
        };
        let clusters = self.geometry.clusters_for(size) + self.reserved_for(node.id);
        let mtime = self.zone.decode(entry.modified, 0);
        let recorded =
            |stamp: Stamp, centis| (stamp.date != 0).then(|| self.zone.decode(stamp, centis));
        Ok(Attr {
            id: node.id,
            generation: 0,
            kind: node.kind(),
            permissions: 0o777 & !mask,
            links: if node.is_orphan() { 0 } else { links },
            uid: options.uid,
            gid: options.gid,
            size,
            sectors: clusters * self.geometry.cluster_size / 512,
            rdev: 0,
            atime: recorded(Stamp { time: 0.into(), date: entry.access_date }, 0).unwrap_or(mtime),
            mtime,
            ctime: mtime,
            birth: recorded(entry.birth, entry.birth_centis),
            flags: NodeFlags::empty(),
        })
    }

    /// Owners, change times and all permissions but one are accepted and dropped.
    pub fn change_attr(&mut self, id: NodeId, change: &SetAttr) -> Result<Attr> {
        if change.flags.is_some_and(|flags| !flags.is_empty()) {
            return Err(Errno::OPNOTSUPP.into());
        }
        if let Some(size) = change.size {
            self.resize(id, size)?;
        }
        let mut node = self.node(id)?;
        let mut entry = node.entry;
        if let Some(permissions) = change.permissions.filter(|_| !entry.is_dir()) {
            entry.attributes &= !Entry::READ_ONLY;
            entry.attributes |= if permissions & 0o200 == 0 { Entry::READ_ONLY } else { 0 };
        }
        if let Some(atime) = change.atime {
            entry.access_date = self.zone.encode(atime).0.date;
        }
        if let Some(mtime) = change.mtime {
            entry.modified = self.zone.encode(mtime).0;
        }
        self.store(&mut node, entry)?;
        self.attr(&node)
    }

    /// The label entry of the root directory. Windows leaves the one in the boot sector stale.
    pub fn label(&self) -> Result<Option<Entry>> {
        let mut label = None;
        Directory::load(&mut self.table.reader(), self.geometry.root)?.scan(
            &self.cache,
            0,
            |_, _, entry| {
                label = Some(*entry).filter(|entry| entry.is_label() && !entry.is_dir());
                match label.is_some() || entry.name[0] == END {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                }
            },
        )?;
        Ok(label)
    }

    pub fn description(&self) -> Result<Description> {
        let geometry = &self.geometry;
        let label =
            self.label().or_else(|error| if error.is_damage() { Ok(None) } else { Err(error) })?;
        let serial = self.boot.identity().map(|identity| identity.serial.get());
        let features = [
            ("fsinfo", geometry.info_at.is_some()),
            ("backup_boot_sector", geometry.backup_at.is_some()),
            ("single_active_fat", geometry.active.is_some()),
        ];
        Ok(Description {
            format: geometry.width.format(),
            label: label
                .map(|l| name::label_text(&l.name, self.codepage))
                .unwrap_or_default()
                .into(),
            serial: serial
                .map(|n| format!("{:04X}-{:04X}", n >> 16, n & 0xffff))
                .unwrap_or_default(),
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

    /// Sets or clears both dirty flags. The boot sector's is set first and cleared last.
    pub fn set_state(&mut self, state: State) -> Result<()> {
        if self.health.unclean {
            return Ok(());
        }
        let in_use = state != State::Clean;
        let mark_boot = || {
            let Some(flags) = self.boot.state() else { return Ok(()) };
            let mut sector = self.boot.sector;
            sector[self.boot.state_at()] = flags | if in_use { Identity::DIRTY } else { 0 };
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

    /// Keeps the cache within its bound during long work.
    pub fn flush_if_full(&self) -> Result<()> {
        if self.cache.is_batch_full() { self.cache.flush() } else { Ok(()) }
    }

    /// What is pending now. The slots that an earlier batch vacated become free here.
    pub fn pending(&mut self) -> &mut Pending {
        let epoch = self.cache.epoch();
        if self.pending.epoch != epoch {
            let past =
                std::mem::replace(&mut self.pending, Pending { epoch, ..Pending::default() });
            for (dir, vacated) in past.vacated {
                self.indexes
                    .edit(dir, |index| vacated.slots.into_iter().for_each(|s| index.vacate(s)));
            }
        }
        &mut self.pending
    }

    /// Puts everything so far before everything that follows.
    pub fn seal(&mut self) {
        self.cache.seal();
        self.pending();
    }

    pub fn seal_if(&mut self, test: impl FnOnce(&Pending) -> bool) -> bool {
        let needed = test(self.pending());
        if needed {
            self.seal();
        }
        needed
    }
}
