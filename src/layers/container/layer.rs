//! Presents a container as a layer, and detects a container signature that is only a leftover.

use std::io;
use std::sync::Arc;

use super::support::explain;
use super::{Container, InnerDisk};
use crate::device::{Device, SECTOR, Watched, Window};
use crate::error::Result;
use crate::layers::{Child, Class, Context, Layer, Mapping, Occupancy, Opened, Probe, partition};

/// A row of the registry.
pub struct ContainerLayer {
    pub(super) container: &'static dyn Container,
    pub(super) class: Class,
}

pub(super) const fn virtual_disk(container: &'static dyn Container) -> ContainerLayer {
    ContainerLayer { container, class: Class::VirtualDisk }
}

pub(super) const fn compression(container: &'static dyn Container) -> ContainerLayer {
    ContainerLayer { container, class: Class::Compression }
}

impl Layer for ContainerLayer {
    fn name(&self) -> &'static str {
        self.container.name()
    }

    fn what(&self) -> &'static str {
        self.container.what()
    }

    fn class(&self) -> Class {
        self.class
    }

    fn probe(&self, device: &dyn Device) -> io::Result<Option<Probe>> {
        Watched::run(device, |device| self.container.probe(device).then(Probe::default))
    }

    fn open(
        &self,
        members: &[Arc<dyn Device>],
        context: &mut Context<'_>,
    ) -> Result<Option<Opened>> {
        let file = &members[0];
        let is_named = context.host.stated_format() == Some(self.name());
        if !is_named && self.is_leftover(file, context) {
            return Ok(None);
        }
        let disk = match self.open_disk(file.clone(), context) {
            // Not every formatter clears the first sector, and the volume may be too damaged to open.
            Err(_)
                if !is_named
                    && self.is_in_first_sector(file)
                    && context.host.occupancy(file) == Occupancy::Volume =>
            {
                return Ok(None);
            }
            disk => disk?,
        };
        let InnerDisk { device, read_only, details, sector_size, mut notices, remnants } = disk;
        let child = Child { read_only, sector_size, ..Child::new("", device, Mapping::Opaque) };
        notices.append(&mut context.backing.notices);
        let (backing, mut related) = std::mem::take(&mut context.backing).finish();
        related.retain(|_| context.origin.is_some_and(|(files, _)| files.is_host()));
        Ok(Some(Opened {
            children: vec![child],
            details,
            notices,
            remnants,
            backing,
            related,
            ..Opened::default()
        }))
    }
}

impl ContainerLayer {
    pub(super) fn open_disk(
        &self,
        file: Arc<dyn Device>,
        context: &mut Context<'_>,
    ) -> Result<InnerDisk> {
        let opened = self.container.open(file, context).and_then(|disk| {
            // Damage at the very start is reported as the container's, with its examiner.
            let head = &mut [0; SECTOR][..disk.device.size().min(SECTOR as u64) as usize];
            disk.device.read_at(0, head).map(|()| disk)
        });
        opened.map_err(|error| explain(error, self.container.what(), self.container.examiner()))
    }

    fn is_in_first_sector(&self, file: &Arc<dyn Device>) -> bool {
        self.container.probe(&Window::new(file.clone(), 0, SECTOR as u64))
    }

    /// Whether the file is a raw disk that was partitioned or formatted over this container.
    pub(super) fn is_leftover(&self, file: &Arc<dyn Device>, context: &Context<'_>) -> bool {
        if self.is_in_first_sector(file) {
            return is_raw_disk(file, context);
        }
        // The signature may be a footer. If a volume covers it, it is that volume's data.
        context.host.volume_size(file) == Some(file.size())
    }
}

/// Whether a file has a partition table or a volume at its usual place.
///
/// Partitioning tools keep a disk's first bytes, so a card to which a download was once copied
/// still starts with its magic number. A backup GPT or a disc's descriptor proves nothing, because
/// a container may store one at its usual place.
pub fn is_raw_disk(file: &Arc<dyn Device>, context: &Context<'_>) -> bool {
    let is_in_use = |table: &partition::Table| {
        let is_occupied = |entry: &partition::Partition| {
            let device: Arc<dyn Device> =
                Arc::new(Window::new(file.clone(), entry.start, entry.size));
            entry.start > 0 && context.host.occupancy(&device) == Occupancy::Volume
        };
        !table.from_backup && (table.is_convincing || table.partitions.iter().any(is_occupied))
    };
    partition::readings(&**file).iter().any(is_in_use)
        || context.host.occupancy(file) == Occupancy::Volume
            && context.host.volume_size(file).is_some()
}
