//! Archives that hold disk images: zip and tar, and so also OVA files and Vagrant boxes.
//!
//! An archive's children are those of its members that are disks. A member is unpacked and its
//! checksums are verified when it is first read.

mod disks;
mod lazy;
mod manifest;
mod members;
mod tar;
mod tar_sparse;
mod zip;

use std::io;
use std::sync::Arc;

use members::{Member, Members};

use super::container::{self, support};
use super::{Child, Class, Context, Layer, Mapping, Opened, Probe};
use crate::device::{Device, Watched};
use crate::error::{Error, Result};
use crate::text::printable;

/// The most members that are listed in memory.
const MAX_MEMBERS: usize = 1 << 18;
/// The most bytes that the names of all members may take.
const MAX_NAMES: usize = 32 << 20;

pub struct Archive {
    name: &'static str,
    what: &'static str,
    /// The command of another program that examines such a file.
    examiner: &'static str,
    probe: fn(&dyn Device) -> bool,
    /// Lists the regular files, in the order of the archive.
    list: fn(&Arc<dyn Device>, &Context<'_>) -> io::Result<Vec<Member>>,
}

pub static ZIP: Archive = Archive {
    name: "zip",
    what: "a zip archive",
    examiner: "unzip -t",
    probe: zip::probe,
    list: zip::list,
};

pub static TAR: Archive = Archive {
    name: "tar",
    what: "a tar archive",
    examiner: "tar -tf",
    probe: tar::probe,
    list: tar::list,
};

/// Counts the members of an archive and their names against the limits.
#[derive(Default)]
struct ListingSize {
    members: usize,
    name_bytes: usize,
}

impl ListingSize {
    fn add(&mut self, name: &[u8]) -> io::Result<()> {
        self.members += 1;
        self.name_bytes += name.len();
        if self.members > MAX_MEMBERS || self.name_bytes > MAX_NAMES {
            return Err(support::unsupported(format_args!(
                "the archive passes the limit of {MAX_MEMBERS} members or 32 MiB of names: \
                 extract the image first"
            )));
        }
        Ok(())
    }
}

impl Layer for Archive {
    fn name(&self) -> &'static str {
        self.name
    }

    fn what(&self) -> &'static str {
        self.what
    }

    fn class(&self) -> Class {
        Class::Archive
    }

    fn probe(&self, device: &dyn Device) -> io::Result<Option<Probe>> {
        Watched::run(device, |device| (self.probe)(device).then(Probe::default))
    }

    fn open(
        &self,
        devices: &[Arc<dyn Device>],
        context: &mut Context<'_>,
    ) -> Result<Option<Opened>> {
        let file = &devices[0];
        let is_named = context.host.stated_format() == Some(self.name);
        if !is_named && container::is_raw_disk(file, context) {
            return Ok(None);
        }
        let explain = |error| support::explain(error, self.what, self.examiner);
        let mut members = Members::new((self.list)(file, context).map_err(explain)?);
        manifest::attach(&mut members, &context.meter()).map_err(explain)?;
        let disks = disks::find(&members, context.host).map_err(explain)?;
        let details = match disks[..] {
            [] => return Err(self.no_disk(&members)),
            [only] => {
                // The tree descends into the only disk at once, so its damage is the archive's.
                only.device.read_at(0, &mut [0]).map_err(explain)?;
                format!("member {}", printable(only.name.as_bytes()))
            }
            _ => format!("disks: {}", disks.len()),
        };
        let child = |member: &&Member| Child {
            read_only: Some(format!("{} is read, but not written", self.what)),
            is_lazy: disks.len() > 1,
            ..Child::new(&*member.name, member.device.clone(), Mapping::Opaque)
        };
        Ok(Some(Opened {
            children: disks.iter().map(child).collect(),
            details: vec![details],
            members: Some(Arc::new(members)),
            ..Opened::default()
        }))
    }
}

impl Archive {
    fn no_disk(&self, members: &Members) -> Error {
        const SHOWN: usize = 3;
        let mut names: Vec<String> =
            members.iter().take(SHOWN).map(|it| printable(it.name.as_bytes())).collect();
        let others = members.iter().count() - names.len();
        names.extend((others > 0).then(|| format!("and {others} more")));
        let files = if names.is_empty() { "none".into() } else { names.join(", ") };
        Error::Unsupported(format!(
            "this is {}, and none of its files ({files}) is a disk image: `platterfs mkfs --from` \
             makes a volume from a directory or a tar archive",
            self.what
        ))
    }
}
