//! What surrounds a volume that is resized: its partition, and the disk.

use super::Size;
use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};
use crate::formats;
use crate::fs::{Kind, Options, SizeLimits};
use crate::image::{Contents, Disk, Image, Place, Selector};
use crate::layers::partition::{Model, Obstacle};
use crate::tasks::mkfs;
use crate::text::human_size;

/// Partitioning tools align to this.
const ALIGNMENT: u64 = 1 << 20;

pub struct Frame {
    /// The room that the volume will have.
    pub size: u64,
    /// The partition's number and present size.
    pub partition: Option<(u32, u64)>,
    /// Before and after.
    pub disk_sizes: (u64, u64),
    /// With the changes made, but not written.
    table: Option<Model>,
}

impl Frame {
    pub fn plan(image: &Image, place: &Place, limits: SizeLimits, size: Size) -> Result<Self> {
        let disk = image.survey();
        if let Some(why) = disk.why_not_alone(place) {
            return Err(Error::Invalid(format!("the volume cannot be resized, as {why}")));
        }
        let frame = match (&disk.table, place.number()) {
            (None, _) => Self::of_disk(&*image.device, place.start, limits, size)?,
            (Some(table), Some(number)) => {
                disk.guess_in_table().map_or(Ok(()), |guess| Err(Error::Invalid(guess)))?;
                let is_last = disk.places.iter().all(|other| other.start <= place.start);
                let model = Model::load(&*image.device, table)?;
                let own = Own { number, place, is_last, sector_size: table.sector_size };
                Self::of_partition(&*image.device, model, &own, limits, size)?
            }
            (Some(_), None) => {
                return Err(
                    disk.listing("the disk has a partition table, and this volume is not in it")
                );
            }
        };
        let old_end = place.start + frame.partition.map_or(limits.current, |(_, size)| size);
        if place.start + frame.size > old_end || frame.disk_sizes.1 < frame.disk_sizes.0 {
            require_nothing_at(&disk, old_end, image.device.size())?;
        }
        Ok(frame)
    }

    fn of_disk(
        device: &dyn Device,
        start: ByteOffset,
        limits: SizeLimits,
        size: Size,
    ) -> Result<Self> {
        let (old, room) = (device.size(), device.size().saturating_sub(start));
        let wanted = match size {
            Size::Exactly(bytes) => bytes,
            Size::More(bytes) => limits.current.saturating_add(bytes),
            Size::Least => limits.least,
            Size::Most => room,
        };
        if wanted > room && !device.is_resizable() {
            let (wanted, room) = (human_size(wanted), human_size(room));
            return Err(Error::Invalid(format!(
                "{wanted} does not fit: the disk has {room}, and cannot grow"
            )));
        }
        // A volume at an offset is one part of a file whose layout we do not know.
        let ends_the_file = start == 0 || room <= limits.current.next_multiple_of(ALIGNMENT);
        if !ends_the_file
            && wanted > limits.current
            && !is_blank(device, start + limits.current, start + wanted)
        {
            return Err(Error::Invalid("other data follows the volume, and is in the way".into()));
        }
        let end = start.saturating_add(wanted);
        let new = if ends_the_file && device.is_resizable() { end } else { end.max(old) };
        Ok(Self { size: wanted, partition: None, disk_sizes: (old, new), table: None })
    }

    fn of_partition(
        device: &dyn Device,
        mut model: Model,
        own: &Own<'_>,
        limits: SizeLimits,
        size: Size,
    ) -> Result<Self> {
        let (old_disk, old_size) = (device.size(), own.place.size);
        // The disk may have grown since the table was written.
        model.set_disk_size(old_disk)?;
        let limit = model.limit(own.number)?;
        let wanted = match size {
            Size::Exactly(bytes) => bytes,
            Size::More(bytes) => old_size.saturating_add(bytes),
            Size::Least => limits.least.next_multiple_of(ALIGNMENT).min(old_size),
            Size::Most => limit.size.min(limits.most.max(old_size)),
        };
        let wanted = wanted.min(i64::MAX as u64).next_multiple_of(own.sector_size);
        let extends =
            wanted > limit.size && limit.obstacle == Obstacle::EndOfDisk && device.is_resizable();
        if extends {
            model.set_disk_size(old_disk.saturating_add(wanted))?;
        }
        model.resize(own.number, wanted)?;
        let cuts = own.is_last && wanted <= old_size && size != Size::Most && device.is_resizable();
        let fitted = model.least_disk_size();
        let new_disk = match () {
            () if extends => fitted.next_multiple_of(ALIGNMENT),
            () if cuts => fitted.next_multiple_of(ALIGNMENT).min(old_disk),
            () => old_disk,
        };
        model.set_disk_size(new_disk)?;
        let partition = Some((own.number, old_size));
        Ok(Self { size: wanted, partition, disk_sizes: (old_disk, new_disk), table: Some(model) })
    }

    /// Makes the changes before `resize_volume` if they give room, and after it if they take some.
    pub fn around(
        &mut self,
        disk: &dyn Device,
        resize_volume: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let (old, new) = self.disk_sizes;
        let set_size = || {
            let resized = disk.set_size(new).and_then(|()| disk.barrier());
            resized.map_err(|error| {
                Error::io(format!("cannot make the image {}", human_size(new)), error)
            })
        };
        let table_goes_first = self.partition.is_some_and(|(_, size)| self.size > size);
        let mut write_table = || self.table.as_mut().map_or(Ok(()), |table| table.write(disk));
        if new > old {
            set_size()?;
        }
        if table_goes_first {
            write_table()?;
        }
        resize_volume()?;
        if !table_goes_first {
            write_table()?;
        }
        if new < old { set_size() } else { disk.barrier().map_err(Error::image_write) }
    }
}

/// The partition that is resized.
struct Own<'a> {
    number: u32,
    place: &'a Place,
    is_last: bool,
    sector_size: u64,
}

fn is_blank(device: &dyn Device, start: ByteOffset, end: ByteOffset) -> bool {
    mkfs::is_blank(device, start..end.min(device.size()), u64::MAX)
}

/// Space that no table lists is taken to be unused, unless something that we know starts there.
fn require_nothing_at(disk: &Disk, end: ByteOffset, disk_size: u64) -> Result<()> {
    for at in [end, end.next_multiple_of(ALIGNMENT)].into_iter().filter(|at| *at < disk_size) {
        let place = disk.place(Selector::Offset(at))?;
        let is_known = match place.contents {
            // A backup superblock of an earlier, larger size can pass for the start of a volume.
            Contents::Volume(_) => formats::open(disk.device(&place), &Options::default())
                .and_then(|fs| fs.getattr(fs.capabilities().root))
                .is_ok_and(|root| root.kind == Kind::Directory),
            Contents::Foreign(_) => true,
            Contents::Unknown => false,
        };
        if is_known && place.partition.is_none() {
            let what = disk.summary(&place);
            return Err(Error::Invalid(format!(
                "{what} follows the volume at offset {at}, and would be lost"
            )));
        }
    }
    Ok(())
}
