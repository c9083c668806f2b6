//! Names regions and their content in messages.

use std::fmt::Write;

use super::region::Role;
use super::{Content, ImageTree, Region, Remedy, Selector};
use crate::error::{Error, Result};
use crate::formats::FAMILIES;
use crate::fs::Family;
use crate::layers::partition::Scheme;
use crate::layers::{self, Class};
use crate::signatures::{Found, Kind};
use crate::text::{human_size, printable};

impl ImageTree {
    /// The region's name in a message, such as `partition 2` or `volume 3/vg/root`.
    pub fn title(&self, region: &Region) -> String {
        match (region.number(), region.offset) {
            (Some(number), _) => format!("partition {number}"),
            _ if !region.path.is_empty() => format!("volume {}", printable(region.path.as_bytes())),
            (_, Some(start)) if region.id != self.disk => format!("offset {start}"),
            _ => "the image".into(),
        }
    }

    /// The selector that leads to this region again.
    pub fn selector_of(&self, region: &Region) -> Selector {
        match (region.number(), region.offset) {
            (Some(number), _) => Selector::Partition(number),
            _ if self.lineage(region).skip(1).any(|outer| outer.role == Role::AtOffset) => {
                self.settings.selector.clone()
            }
            _ if !region.path.is_empty() => Selector::Name(region.path.clone()),
            (_, Some(start)) if region.id != self.disk => Selector::Offset(start),
            _ => Selector::Only,
        }
    }

    /// The way out for a format that we do not open. Other programs need it as a plain file.
    fn advice_on(&self, Found { signature, .. }: &Found) -> String {
        match signature.kind {
            Kind::FileSystem | Kind::Encrypted => {
                format!("{}; {}", signature.advice, self.settings.advice(Remedy::UseRawFile))
            }
            _ => signature.advice.into(),
        }
    }

    /// The region's content, in a few words.
    pub fn summary(&self, region: &Region) -> String {
        let main = match &region.content {
            Content::Volume(..) => match self.describe(region) {
                Ok(volume) if volume.label.is_empty() => volume.format.to_string(),
                Ok(volume) => format!("{} \"{}\"", volume.format, printable(&volume.label)),
                Err(error) => format!("a volume that cannot be opened ({error})"),
            },
            Content::Layer(layer, opened) => match &opened.table {
                Some(table) if table.scheme == Scheme::Gpt => "a GPT partition table".into(),
                Some(_) => "an MBR partition table".into(),
                None if opened.details.is_empty() => layer.what().into(),
                None => format!("{} ({})", layer.what(), opened.details.join(", ")),
            },
            Content::Closed(Some(layer)) => layer.what().into(),
            Content::Closed(None) => "a file that has not been read".into(),
            Content::Foreign(found) => {
                format!("{}; {}", found.signature.what, self.advice_on(found))
            }
            Content::Unreadable(error) => format!("unreadable ({error})"),
            Content::Unknown if region.is_extended_partition() => "extended".into(),
            Content::Unknown if region.device.size() == 0 && region.size > 0 => {
                "past the end of the image".into()
            }
            Content::Unknown => "no known file system".into(),
        };
        match &region.rivals[..] {
            [] => main,
            rivals => format!("{main}, or {}", list_of(rivals)),
        }
    }

    /// The word for scripts that says what a region holds.
    pub fn content_type(&self, region: &Region) -> Option<String> {
        match (&region.content, region.table()) {
            (_, Some(table)) => {
                Some(if table.scheme == Scheme::Gpt { "gpt" } else { "mbr" }.into())
            }
            (Content::Layer(layer, _) | Content::Closed(Some(layer)), _) => {
                Some(layer.name().into())
            }
            (Content::Volume(..), _) => self.describe(region).ok().map(|it| it.format.to_string()),
            (Content::Foreign(found), _) => Some(found.signature.name.into()),
            (Content::Unreadable(_), _) => region.layer.map(|layer| layer.name().into()),
            _ => region.is_extended_partition().then(|| "extended".into()),
        }
    }

    /// The innermost layer around the region, such as `an LVM physical volume`.
    pub fn layer_around(&self, region: &Region) -> &'static str {
        let layer = self.lineage(region).skip(1).find_map(|outer| match outer.content {
            Content::Layer(layer, _) => Some(layer.what()),
            _ => None,
        });
        layer.unwrap_or("the image")
    }

    /// An error that goes on to list the regions of the disk.
    pub fn listing(&self, problem: &str) -> Error {
        let mut regions = self.descendants(self.disk());
        if regions.len() > 1 {
            regions.retain(|it| !it.name.is_empty() || it.may_hold_files());
        }
        self.listing_of(problem, &regions)
    }

    pub(super) fn listing_of(&self, problem: &str, regions: &[&Region]) -> Error {
        let mut text = problem.to_owned();
        for region in regions {
            let size = human_size(region.size);
            let _ = write!(text, "\n  {}: {size}, {}", self.title(region), self.summary(region));
        }
        Error::Invalid(text)
    }

    /// The regions that may hold files, and are neither one of `used` nor a part of one.
    pub fn skipped(&self, used: &[&Region]) -> Vec<&Region> {
        let volumes = self.volumes();
        let is_listed = |it: &Region| !it.is_volume() || volumes.iter().any(|v| v.id == it.id);
        let mut skipped = self.descendants(self.disk());
        skipped.retain(|region| region.may_hold_files() && is_listed(region));
        // A disc under a newer table is no longer in use, but its files may still be wanted.
        let old_disc = self.under_table(self.disk()).filter(|whole| whole.is_disc());
        let starts_disk = skipped.iter().any(|it| it.is_volume() && it.offset == Some(0));
        skipped.extend(old_disc.filter(|_| !starts_disk));
        skipped.retain(|region| used.iter().all(|it| it.id != region.id));
        skipped
    }

    /// A notice that names the volumes that were skipped when `chosen` was opened by default.
    pub(super) fn skipped_notice(&self, chosen: &Region) -> Option<String> {
        let name = |region: &Region| match region.role {
            Role::Listed if region.id == self.disk => self.summary(region),
            _ => format!("{} ({})", self.title(region), self.summary(region)),
        };
        let others: Vec<String> = self.skipped(&[chosen]).into_iter().map(name).collect();
        (!others.is_empty())
            .then(|| format!("using {}; there is also {}", name(chosen), others.join(", ")))
    }

    pub fn require_family(&self, region: &Region) -> Result<&'static dyn Family> {
        region.family().ok_or_else(|| self.no_volume(region, &self.selector_of(region)))
    }

    /// The error for a region that holds no volume. `selector` led to it.
    pub(super) fn no_volume(&self, region: &Region, selector: &Selector) -> Error {
        let inside = self.descendants(region);
        let unreadable = inside.iter().find_map(|region| match &region.content {
            Content::Unreadable(error) => Some(error.duplicate()),
            _ => None,
        });
        // A chain of layers with one region each, such as an encrypted volume, stands for its end.
        let is_chain = inside.iter().skip(1).all(|region| region.name.is_empty());
        let last =
            inside.last().filter(|_| is_chain && region.table().is_none()).unwrap_or(&region);
        match &last.content {
            Content::Unreadable(error) => error.duplicate(),
            Content::Layer(..) | Content::Closed(_) => match unreadable {
                Some(error) if inside.iter().filter(|it| it.may_hold_files()).count() == 1 => error,
                _ if last.table().is_some() => self.listing(&format!(
                    "no partition holds a file system that platterfs opens; {}",
                    self.scan_advice()
                )),
                _ => self.listing(&format!("{selector} holds no file system that platterfs opens")),
            },
            // A boot loader survives the loss of the table before it.
            Content::Foreign(Found { signature, .. }) if signature.kind == Kind::Firmware => {
                Error::Unsupported(format!(
                    "{selector} is {}, which platterfs does not open: {}; {}",
                    signature.what,
                    signature.advice,
                    self.scan_advice()
                ))
            }
            Content::Foreign(found @ Found { signature, .. }) => {
                let is_ours = FAMILIES.iter().any(|family| family.signature() == signature.name)
                    || layers::all()
                        .any(|it| it.class() == Class::Mapper && it.name() == signature.name);
                let why =
                    if is_ours { "is too damaged to open" } else { "platterfs does not open" };
                Error::Unsupported(format!(
                    "{selector} is {}, which {why}: {}",
                    signature.what,
                    self.advice_on(found)
                ))
            }
            _ if self.disk().size == 0 => Error::Unsupported(format!(
                "the file is empty: {}",
                self.settings.advice(Remedy::MakeVolume)
            )),
            _ if self.is_blank() => Error::Unsupported(format!(
                "{selector} holds no known file system: {}",
                self.settings.advice(Remedy::MakeVolume)
            )),
            _ => Error::Unsupported(format!(
                "{selector} holds no known file system: {}; {}",
                self.scan_advice(),
                self.settings.advice(Remedy::Identify)
            )),
        }
    }
}

/// Such as `an XFS volume, or swap space`.
pub(super) fn list_of(signatures: &[Found]) -> String {
    signatures.iter().map(|found| found.signature.what).collect::<Vec<_>>().join(", or ")
}
