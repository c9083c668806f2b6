//! LVM2 volume groups. Linear and striped volumes are mapped, and the metadata is never written.
//!
//! The format: <https://github.com/libyal/libvslvm/blob/main/documentation/Logical%20Volume%20Manager%20(LVM)%20format.asciidoc>

mod logical;
mod physical;
mod text;

use std::fmt::Display;
use std::io;
use std::sync::Arc;

use super::fields::cannot_read;
use super::{Class, Context, Group, Layer, Opened, Probe};
use crate::device::Device;
use crate::error::{Error, Result};
use logical::VolumeGroup;
use physical::PhysicalVolume;

pub struct Lvm;

fn damaged(what: impl Display) -> Error {
    Error::Invalid(format!("the LVM metadata is damaged ({what}): restore it with `vgcfgrestore`"))
}

impl Layer for Lvm {
    fn name(&self) -> &'static str {
        "lvm"
    }

    fn what(&self) -> &'static str {
        "an LVM physical volume"
    }

    fn class(&self) -> Class {
        Class::Mapper
    }

    fn probe(&self, device: &dyn Device) -> io::Result<Option<Probe>> {
        // A physical volume need not hold a copy of the metadata.
        let group =
            |volume: PhysicalVolume| volume.metadata.map_or(Group::Any, |it| Group::Named(it.id));
        Ok(PhysicalVolume::read(device)?
            .map(|it| Probe { group: Some(group(it)), ..Probe::default() }))
    }

    fn open(&self, members: &[Arc<dyn Device>], _: &mut Context<'_>) -> Result<Option<Opened>> {
        let mut physical = Vec::new();
        for member in members {
            let Some(volume) = PhysicalVolume::read(&**member).map_err(cannot_read)? else {
                return Ok(None);
            };
            physical.push(volume);
        }
        let damage = physical.iter().find_map(|volume| volume.damage.as_ref());
        let copies = physical.iter().filter_map(|volume| volume.metadata.as_ref());
        let Some(metadata) = copies.max_by_key(|copy| copy.seqno) else {
            let unused = Opened { details: vec!["in no volume group".into()], ..Opened::default() };
            return damage.map_or(Ok(Some(unused)), |why| Err(damaged(why)));
        };
        let mut children =
            VolumeGroup::new(metadata, members, &physical).map_err(damaged)?.children();
        // The damaged copy may have been the newest, so the extents may have other owners now.
        let doubt = damage.map(|why| {
            format!("a copy of the LVM metadata is damaged ({why}): run `vgck --updatemetadata`")
        });
        for child in &mut children {
            child.read_only = child.read_only.take().or(doubt.clone());
        }
        let details = vec![format!("volume group {}", metadata.name)];
        Ok(Some(Opened { children, details, ..Opened::default() }))
    }
}
