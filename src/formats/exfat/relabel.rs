//! Changes the label in the root directory, and the serial number in both boot regions.

use zerocopy::IntoBytes;

use super::disk::entry::{Entry, Type};
use super::disk::name;
use super::volume::Volume;
use crate::cache::Phase;
use crate::error::Result;
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::ids::ROOT;
use crate::formats::fat_shared::serial;
use crate::fs::{Relabel, State};

pub fn relabel(mut volume: Volume, change: Relabel<'_>) -> Result<()> {
    let label = change.label.map(name::label_entry).transpose()?;
    let serial = change.uuid.map(serial::parse).transpose()?;
    volume.set_state(State::InUse)?;
    let stored = label.map_or(Ok(()), |label| store_in_root(&mut volume, label));
    volume.complete_batch()?;
    volume.cache.flush()?;
    volume.set_state(State::Clean).and(stored)?;
    let Some(serial) = serial else { return Ok(()) };
    volume.format.boot.sector.serial.set(serial);
    // While one region is torn, the other has a right checksum.
    let region = volume.format.boot.to_region();
    let places = [volume.geometry.region_size(), 0];
    places.into_iter().try_for_each(|at| volume.cache.write_through(at, &region))
}

fn store_in_root(volume: &mut Volume, label: Entry) -> Result<()> {
    if let Some((slot, _)) = volume.root_entry(|entry| entry.kind == Type::LABEL)? {
        let at = volume.root_directory()?.position(slot);
        return volume.cache.amend(at, label.as_bytes(), Phase::Link);
    }
    let slots = volume.free_slots(ROOT, 1)?;
    let root = volume.root_directory()?;
    volume.write_slots(&root, slots.start, &[label])
}
