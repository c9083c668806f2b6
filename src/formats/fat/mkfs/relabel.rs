//! Changes the label, which is in the root directory and the boot sector, and the serial number.

use zerocopy::IntoBytes;

use super::parse_label;
use crate::cache::Phase;
use crate::error::{Errno, Error, Result};
use crate::formats::fat::disk::entry::{DELETED, Entry, ShortName};
use crate::formats::fat::disk::parameters::{Identity, NO_LABEL};
use crate::formats::fat::volume::Volume;
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::ids::ROOT;
use crate::formats::fat_shared::node::Attributes;
use crate::formats::fat_shared::serial;
use crate::fs::{Relabel, State};

/// A name of one slot, which reserves the place for a new label.
const STAND_IN: &str = "$$LABEL$.$$$";

pub fn relabel(mut volume: Volume, change: Relabel<'_>) -> Result<()> {
    let label = change.label.map(parse_label).transpose()?;
    let serial = change.uuid.map(serial::parse).transpose()?;
    let identity = volume.format.boot.identity();
    if serial.is_some() && identity.is_none() {
        return Err(Error::Unsupported(
            "this boot sector is of an old kind, which has no serial number".into(),
        ));
    }
    volume.set_state(State::InUse)?;
    let stored = label.map_or(Ok(()), |label| store_in_root(&mut volume, label));
    volume.complete_batch()?;
    volume.cache.flush()?;
    if let Some(mut identity) = identity.filter(|_| stored.is_ok()) {
        serial.inspect(|serial| identity.serial.set(*serial));
        if let Some(label) = label.filter(|_| identity.signature == Identity::WITH_LABEL) {
            identity.label = label.unwrap_or(NO_LABEL);
        }
        let at = volume.format.boot.identity_at();
        volume.format.boot.sector[at..][..size_of::<Identity>()]
            .copy_from_slice(identity.as_bytes());
        let mut places = volume.geometry.backup_at.into_iter().chain([0]);
        places.try_for_each(|at| volume.cache.write_through(at, &volume.format.boot.sector))?;
    }
    volume.set_state(State::Clean).and(stored)
}

fn store_in_root(volume: &mut Volume, label: Option<ShortName>) -> Result<()> {
    let at = match (volume.label()?, label) {
        (Some((at, _)), _) => at,
        (None, None) => return Ok(()),
        (None, Some(_)) => {
            let room =
                volume.reserve_name(ROOT, STAND_IN.as_bytes(), None).map_err(
                    |error| match error.is(Errno::NOSPC) {
                        true => Error::Invalid(
                            "the root directory has no free entry for a label: remove a file there"
                                .into(),
                        ),
                        false => error,
                    },
                )?;
            volume.insert(room, volume.new_entry(Attributes::from_bits_retain(Entry::LABEL)))?.at
        }
    };
    volume.cache.amend(at, label.as_ref().map_or(&[DELETED][..], |label| label), Phase::Link)
}
