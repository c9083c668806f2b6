//! Changes the label, which is in the root directory and the boot sector, and the serial number.

use std::ops::ControlFlow;

use zerocopy::IntoBytes;

use super::parse_label;
use crate::cache::Phase;
use crate::error::{Errno, Error, Result};
use crate::formats::fat::disk::entry::ShortName;
use crate::formats::fat::disk::entry::{DELETED, END, Entry};
use crate::formats::fat::disk::parameters::{Identity, NO_LABEL};
use crate::formats::fat::volume::Volume;
use crate::formats::fat_shared::serial;
use crate::fs::{Relabel, State};

/// A name that takes one slot, under which room for a new label is found.
const STAND_IN: &str = "$$LABEL$.$$$";

pub fn relabel(mut volume: Volume, change: Relabel<'_>) -> Result<()> {
    let label = change.label.map(parse_label).transpose()?;
    let (serial, identity) = (change.uuid.map(serial::parse).transpose()?, volume.boot.identity());
    if serial.is_some() && identity.is_none() {
        return Err(Error::Unsupported(
            "this boot sector is of an old kind, which has no serial number".into(),
        ));
    }
    volume.set_state(State::InUse)?;
    let stored = label.map_or(Ok(()), |label| store_in_root(&mut volume, label));
    volume.pool.prepare_commit()?;
    volume.cache.flush()?;
    if let Some(mut identity) = identity.filter(|_| stored.is_ok()) {
        serial.inspect(|serial| identity.serial.set(*serial));
        if let Some(label) = label.filter(|_| identity.signature == Identity::WITH_LABEL) {
            identity.label = label.unwrap_or(NO_LABEL);
        }
        let at = volume.boot.identity_at();
        volume.boot.sector[at..][..size_of::<Identity>()].copy_from_slice(identity.as_bytes());
        let mut places = volume.geometry.backup_at.into_iter().chain([0]);
        places.try_for_each(|at| volume.cache.write_through(at, &volume.boot.sector))?;
    }
    volume.set_state(State::Clean).and(stored)
}

fn store_in_root(volume: &mut Volume, label: Option<ShortName>) -> Result<()> {
    let (root, mut found) = (volume.geometry.root, Vec::new());
    volume.directory(root)?.scan(&volume.cache, 0, |_, at, entry| {
        found.extend((entry.is_label() && !entry.is_dir()).then_some(at));
        if entry.name[0] == END || !found.is_empty() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    })?;
    let at = match (found.pop(), label) {
        (Some(at), _) => at,
        (None, None) => return Ok(()),
        (None, Some(_)) => {
            let room =
                volume.make_room(root, STAND_IN).map_err(|error| match error.is(Errno::NOSPC) {
                    true => Error::Invalid(
                        "the root directory has no room for a label: remove a file there".into(),
                    ),
                    false => error,
                })?;
            volume.insert(room, Entry::new(Entry::LABEL, volume.now()))?.0
        }
    };
    volume.cache.amend(at, label.as_ref().map_or(&[DELETED][..], |label| label), Phase::Link)
}
