//! Checking the boot sector and its backup, FSInfo, and the copies and flags of the FAT.

use std::mem::offset_of;

use zerocopy::IntoBytes;

use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::device::{ByteOffset, SECTOR};
use crate::error::{Error, Result};
use crate::formats::fat::disk::entry::ShortName;
use crate::formats::fat::disk::geometry::FIRST_CLUSTER;
use crate::formats::fat::disk::name;
use crate::formats::fat::disk::parameters::{FsInfo, Identity, NO_LABEL};
use crate::formats::fat::table::read_info;
use crate::formats::fat::volume::Volume;
use crate::fs::Severity::{Bookkeeping, Unsafe};
use crate::fs::{Match, Progress, Report};
use crate::text::printable;

/// Bytes of the FAT compared at a time.
const STEP: u64 = 256 << 10;

#[derive(Default)]
pub struct Header {
    /// The copies of the FAT that differ from the chosen one.
    pub stale_copies: Vec<u8>,
    /// The label that the boot sector should have, if it has another.
    label: Option<ShortName>,
    free: u64,
}

/// The offsets and lengths of the steps through the FAT.
fn steps(volume: &Volume) -> impl Iterator<Item = (u64, usize)> {
    let geometry = volume.geometry;
    let len = geometry.width.packing().bytes(Run::between(Cluster(0), geometry.clusters.end())).end;
    (0..len).step_by(STEP as usize).map(move |at| (at, (len - at).min(STEP) as usize))
}

/// Whether `bytes` are at `at`, as far as can be read.
fn holds(volume: &Volume, at: ByteOffset, bytes: &[u8], scratch: &mut Vec<u8>) -> bool {
    scratch.resize(bytes.len(), 0);
    volume.cache.read_data(at, scratch).is_ok() && scratch == bytes
}

impl Header {
    pub fn check(
        volume: &Volume,
        free: u64,
        report: &mut Report,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let mut header = Self { free, ..Self::default() };
        header.check_boot(volume, report)?;
        header.check_table(volume, report, progress)?;
        if volume.format.boot.is_dirty() || volume.table.is_dirty()? {
            report.add(
                "dirty",
                Bookkeeping,
                None,
                "the dirty bit is set: the volume was not cleanly unmounted; repair clears it",
            );
        }
        match read_info(&volume.table, &volume.cache).map(|info| info.free.get()) {
            None if volume.geometry.info_at.is_some() => {
                report.add(
                    "fsinfo",
                    Bookkeeping,
                    None,
                    "the FSInfo sector is damaged; repair rewrites it",
                );
            }
            Some(stated) if stated != FsInfo::UNKNOWN && u64::from(stated) != free => {
                let message = format!(
                    "the free cluster summary in FSInfo is {stated}, should be {free}; \
                         repair corrects it"
                );
                report.add("free-count", Bookkeeping, None, message);
            }
            _ => {}
        }
        Ok(header)
    }

    fn check_boot(&mut self, volume: &Volume, report: &mut Report) -> Result<()> {
        let boot = &volume.format.boot;
        if boot.source == Match::Backup {
            let message = "the boot sector is damaged; repair restores it from its backup";
            report.add("boot-sector", Unsafe, None, message);
        } else if let Some(at) = volume.geometry.backup_at {
            let mut backup = [0; SECTOR];
            let readable = volume.cache.read_data(at, &mut backup).is_ok();
            backup[boot.state_at()] = boot.sector[boot.state_at()];
            if !readable || backup != boot.sector {
                let message = "the boot sector and its backup differ; repair copies the boot \
                         sector to the backup";
                report.add("boot-backup", Bookkeeping, None, message);
            }
        }
        if boot.corrected(&**volume.cache.device()).is_some() {
            let message =
                "the boot sector has fields that contradict the volume; repair corrects them";
            report.add("boot-fields", Bookkeeping, None, message);
        }
        let in_root = volume.label()?.map_or(NO_LABEL, |(_, label)| name::unescaped(label.name));
        let identity =
            boot.identity().filter(|identity| identity.signature == Identity::WITH_LABEL);
        if let Some(in_boot) =
            identity.map(|identity| identity.label).filter(|label| *label != in_root)
        {
            let [in_root_text, in_boot_text] = [in_root, in_boot].map(|label| match label {
                NO_LABEL => "no label".into(),
                _ => format!(
                    "the label \"{}\"",
                    printable(name::label_text(&label, volume.format.codepage).as_bytes())
                ),
            });
            let in_boot_text = match in_boot_text == in_root_text {
                true => format!("it spelt \"{}\"", in_boot.escape_ascii()),
                false => in_boot_text,
            };
            let message = format!(
                "the root directory has {in_root_text}, but the boot sector has {in_boot_text}; \
                 repair copies the root directory's label"
            );
            report.add("label", Bookkeeping, None, message);
            self.label = Some(in_root);
        }
        Ok(())
    }

    fn check_table(
        &mut self,
        volume: &Volume,
        report: &mut Report,
        progress: &dyn Progress,
    ) -> Result<()> {
        let table = &volume.table;
        let geometry = volume.geometry;
        progress.begin("comparing the FATs", steps(volume).count() as u64);
        let mut chosen = Vec::new();
        let mut scratch = Vec::new();
        for (at, len) in steps(volume) {
            chosen.resize(len, 0);
            let readable = volume
                .cache
                .read_data(geometry.copy_start(table.copies[0]) + at, &mut chosen)
                .is_ok();
            if !readable {
                table.read(at, &mut chosen, false)?;
            }
            for copy in &table.copies[usize::from(readable)..] {
                let same = holds(volume, geometry.copy_start(*copy) + at, &chosen, &mut scratch);
                if !same && !self.stale_copies.contains(copy) {
                    self.stale_copies.push(*copy);
                }
            }
            progress.advance(1);
        }
        for copy in &self.stale_copies {
            let message = format!(
                "the FATs differ: copy {} is out of date, damaged or unreadable; repair \
                     overwrites it",
                u32::from(*copy) + 1
            );
            report.add(
                "fats-differ",
                if table.uses_mirror() { Unsafe } else { Bookkeeping },
                None,
                message,
            );
        }
        if !has_head(volume)? {
            report.add(
                "fat-header",
                Bookkeeping,
                None,
                "the first entry of the FAT does not hold a media byte; repair sets it",
            );
        }
        Ok(())
    }

    /// Writes the chosen boot sector and FAT over those that differ. Returns whether there were
    /// any.
    pub fn restore(&self, volume: &Volume) -> Result<bool> {
        let device = volume.cache.device();
        let failed = |error| Error::io("cannot write to the image", error);
        let mut chosen = Vec::new();
        let mut scratch = Vec::new();
        for copy in &self.stale_copies {
            for (at, len) in steps(volume) {
                chosen.resize(len, 0);
                volume.table.read(at, &mut chosen, false)?;
                let at = volume.geometry.copy_start(*copy) + at;
                if !holds(volume, at, &chosen, &mut scratch) {
                    device.write_at(at, &chosen).map_err(failed)?;
                }
            }
        }
        let from_backup = volume.format.boot.source == Match::Backup;
        if from_backup {
            device.write_at(0, &volume.format.boot.sector).map_err(failed)?;
        }
        device.barrier().map_err(failed)?;
        Ok(from_backup || !self.stale_copies.is_empty())
    }

    pub fn write_free_count(&self, volume: &Volume) -> Result<()> {
        let Some(at) = volume.geometry.info_at else { return Ok(()) };
        let mut info = read_info(&volume.table, &volume.cache)
            .unwrap_or(FsInfo::new(0, FIRST_CLUSTER.0 as u32));
        info.free.set(self.free as u32);
        volume.cache.write_through(at, info.as_bytes())
    }

    /// The last step of a repair: the counts, the label, the backup and the flags.
    pub fn finish(&self, volume: &Volume) -> Result<()> {
        let table = &volume.table;
        let boot = &volume.format.boot;
        let width = volume.geometry.width;
        self.write_free_count(volume)?;
        if !has_head(volume)? {
            table.set_value(Cluster(0), width.head(volume.geometry.media), Phase::Prepare)?;
        }
        if table.is_dirty()? {
            table.set_value(Cluster(1), width.mask(), Phase::Prepare)?;
        }
        let mut sector = boot.corrected(&**volume.cache.device()).unwrap_or(boot.sector);
        if let Some(label) = self.label {
            sector[boot.identity_at() + offset_of!(Identity, label)..][..label.len()]
                .copy_from_slice(&label);
        }
        if let Some(state) = boot.state() {
            sector[boot.state_at()] = state & !Identity::DIRTY;
        }
        let mut places = volume.geometry.backup_at.into_iter().chain([0]);
        places.try_for_each(|at| volume.cache.write_through(at, &sector))
    }
}

/// Whether entry 0 holds a media byte, and ones above it.
fn has_head(volume: &Volume) -> Result<bool> {
    Ok(volume.table.reader().value(Cluster(0))? | 0x0f == volume.geometry.width.mask())
}
