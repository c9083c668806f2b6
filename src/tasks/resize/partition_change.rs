//! The changes to the partition and the disk that go with resizing a volume.

use std::ops::Range;

use super::Size;
use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::fs::SizeLimits;
use crate::image::{Image, ImageTree, Region, ResizeRanges};
use crate::layers::partition::{Model, Obstacle, Table};
use crate::text::human_size;

/// Partitioning tools align to this.
pub const ALIGNMENT: u64 = 1 << 20;

pub struct PartitionChange {
    /// Where the volume starts on the disk.
    pub start: ByteOffset,
    /// The space that the volume will have.
    pub size: u64,
    /// The partition's number and present size.
    pub partition: Option<(u32, u64)>,
    pub old_disk_size: u64,
    pub new_disk_size: u64,
    /// The changed table, which is not yet written.
    table: Option<Model>,
    /// The bytes that the table takes before the change.
    table_sectors: Vec<Range<ByteOffset>>,
}

impl PartitionChange {
    /// Plans the change for the content of `region`. The caller has turned [`Size::LeastPlus`] into bytes.
    pub fn of_region(
        tree: &ImageTree,
        region: &Region,
        limits: SizeLimits,
        size: Size,
    ) -> Result<Self> {
        let disk = &*tree.disk().device;
        let is_on_disk = region.path.is_empty() || region.number().is_some();
        match (tree.table(), region.number(), region.offset.filter(|_| is_on_disk)) {
            (_, _, None) => Err(Error::Unsupported(format!(
                "{} lies in {}, which platterfs cannot resize: use that layer's own tools",
                tree.title(region),
                tree.layer_around(region)
            ))),
            (None, _, Some(start)) => Self::without_table(disk, start, limits, size),
            (Some(table), Some(number), _) => {
                tree.guess_in_table(region).map_or(Ok(()), |guess| Err(Error::Invalid(guess)))?;
                Self::in_table(disk, table, number, limits, size)
            }
            (Some(_), None, _) => {
                Err(tree.listing("the disk has a partition table, and this volume is not in it"))
            }
        }
    }

    /// Says so if the kernel may not know of the change.
    pub fn tell_of_kernel(&self, image: &Image, job: &Job<'_>) {
        if self.partition.is_some_and(|(_, old)| old != self.size) && image.is_device() {
            job.notice("the kernel may still have the old partition table: run `partprobe`");
        }
    }

    /// Plans the change for a volume at `start` of a disk without a partition table.
    fn without_table(
        disk: &dyn Device,
        start: ByteOffset,
        limits: SizeLimits,
        size: Size,
    ) -> Result<Self> {
        let old_disk_size = disk.size();
        let available = old_disk_size.saturating_sub(start);
        let wanted = match size {
            Size::Exactly(bytes) => bytes,
            Size::More(bytes) => limits.current.saturating_add(bytes),
            Size::Least | Size::LeastPlus(_) => limits.least,
            Size::Most => available,
        };
        if wanted > available && !disk.is_resizable() {
            return Err(Error::Invalid(format!(
                "{} does not fit: the disk has {} and cannot grow; `--size max` uses all of it",
                human_size(wanted),
                human_size(available)
            )));
        }
        // A volume at an offset is one part of a file whose layout is unknown.
        let ends_the_file = start == 0 || available <= limits.current.next_multiple_of(ALIGNMENT);
        let end = start.saturating_add(wanted);
        let new_disk_size =
            if ends_the_file && disk.is_resizable() { end } else { end.max(old_disk_size) };
        Ok(Self {
            start,
            size: wanted,
            partition: None,
            old_disk_size,
            new_disk_size,
            table: None,
            table_sectors: Vec::new(),
        })
    }

    /// Plans the change for the volume in partition `number`.
    fn in_table(
        disk: &dyn Device,
        table: &Table,
        number: u32,
        limits: SizeLimits,
        size: Size,
    ) -> Result<Self> {
        let mut model = Model::load(disk, table)?;
        let Range { start, end } = model.bytes(number)?;
        let old_size = end - start;
        let old_disk_size = disk.size();
        let full_size = untruncated_size(disk, table, &model)?;
        // The disk may have grown since the table was written.
        model.set_disk_size(full_size)?;
        let limit = model.limit(number)?;
        let wanted = match size {
            Size::Exactly(bytes) => bytes,
            Size::More(bytes) => old_size.saturating_add(bytes),
            Size::Least | Size::LeastPlus(_) => {
                limits.least.next_multiple_of(ALIGNMENT).min(old_size)
            }
            Size::Most => limit.size.min(limits.most.max(old_size)),
        };
        let wanted = wanted.min(i64::MAX as u64).next_multiple_of(table.sector_size);
        let extends =
            wanted > limit.size && limit.obstacle == Obstacle::EndOfDisk && disk.is_resizable();
        if extends {
            model.set_disk_size(full_size.saturating_add(wanted))?;
        }
        model.resize(number, wanted)?;
        let is_last = table.partitions.iter().all(|other| other.start <= start);
        let cuts = is_last && wanted <= old_size && size != Size::Most && disk.is_resizable();
        let fitted = model.least_disk_size().next_multiple_of(ALIGNMENT);
        let new_disk_size = match () {
            () if extends => fitted,
            () if cuts => fitted.min(full_size),
            () => full_size,
        };
        model.set_disk_size(new_disk_size)?;
        model.check_layout(new_disk_size)?;
        let partition = Some((number, old_size));
        Ok(Self {
            start,
            size: wanted,
            partition,
            old_disk_size,
            new_disk_size,
            table: Some(model),
            table_sectors: table.footprint(disk),
        })
    }

    /// The ranges after the volume that the change overwrites, cuts off, or moves into or out of
    /// the partition. The volume now ends at `volume_end`.
    fn affected(&self, volume_end: ByteOffset) -> Vec<Range<ByteOffset>> {
        let old_size = self.partition.map_or(0, |(_, size)| size);
        let partition = volume_end..self.start + self.size.max(old_size);
        let backup = self.table.as_ref().and_then(Model::backup).unwrap_or_default();
        let cut = self.new_disk_size..self.old_disk_size;
        let mut done = volume_end;
        let mut ranges = Vec::new();
        for range in [partition, backup, cut] {
            let range = range.start.max(done)..range.end.min(self.old_disk_size);
            if !range.is_empty() {
                done = range.end;
                ranges.push(range);
            }
        }
        ranges
    }

    /// The parts of the disk that change, if the volume's size is now `current`.
    pub fn ranges(&self, current: u64) -> ResizeRanges {
        let volume_end = self.start + current;
        let partition_end = self.start + self.partition.map_or(current, |(_, size)| size);
        let volume = std::iter::once(self.start..volume_end);
        ResizeRanges {
            own: volume.chain(self.table_sectors.iter().cloned()).collect(),
            affected: self.affected(volume_end),
            slack: volume_end..partition_end,
            is_at_offset: self.partition.is_none() && self.start > 0,
        }
    }

    /// The range in which an interruption may leave data, if the volume's size is now `current`.
    pub fn touched(&self, current: u64) -> Range<ByteOffset> {
        let old_size = self.partition.map_or(current, |(_, size)| size);
        // A half-written backup GPT may be left at either end of the disk.
        let disk_end = self.old_disk_size.max(self.new_disk_size);
        let end = self.start + self.size.max(old_size);
        self.start..if self.old_disk_size == self.new_disk_size { end } else { disk_end }
    }

    /// The range that stays on the disk, but that a volume gives up by going from size `old` to `new`.
    pub fn vacated(&self, old: u64, new: u64) -> Range<ByteOffset> {
        let shrunk_partition = self.partition.filter(|(_, size)| self.size < *size);
        let end = self.start + shrunk_partition.map_or(old, |(_, size)| size);
        self.start + new..end.min(self.new_disk_size)
    }

    /// Enlarges the disk and the partition before `resize_volume`, or shrinks them after it.
    pub fn around(
        &mut self,
        disk: &dyn Device,
        resize_volume: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let new = self.new_disk_size;
        let set_size = || {
            let resized = disk.set_size(new).and_then(|()| disk.barrier());
            resized.map_err(|error| {
                Error::io(format!("cannot resize the image to {}", human_size(new)), error)
            })
        };
        // After an interrupted run the size is right already, but a hybrid MBR may lag behind.
        let table_goes_first = self.partition.is_some_and(|(_, size)| self.size >= size);
        let mut write_table = || self.table.as_mut().map_or(Ok(()), |table| table.write(disk));
        if new > self.old_disk_size {
            set_size()?;
        }
        if table_goes_first {
            write_table()?;
        }
        resize_volume()?;
        if !table_goes_first {
            write_table()?;
        }
        if new < self.old_disk_size {
            set_size()
        } else {
            disk.barrier().map_err(Error::image_write)
        }
    }
}

/// The disk's size, plus space for a backup GPT if a copy ended with the last partition.
fn untruncated_size(disk: &dyn Device, table: &Table, model: &Model) -> Result<u64> {
    let least = model.least_disk_size();
    let holds_partitions = table.partitions.iter().all(|it| it.start + it.size <= disk.size());
    if least <= disk.size() || holds_partitions && disk.is_resizable() {
        return Ok(least.max(disk.size()));
    }
    Err(Error::Invalid(format!(
        "the disk has {} bytes, but its partition table needs {least}: copy the image again in \
         full, or enlarge it with `truncate` if only unused space is missing",
        disk.size()
    )))
}
