//! Decides what a region holds, from the signature table and the formats' own probes.
//!
//! The newest signature owns the bytes. A backup superblock never outranks something that is whole
//! at its own place. Two whole signatures do not show which is newer, so the region is contested.

use std::sync::Arc;

use super::{Content, Settings};
use crate::device::{Device, Watched};
use crate::error::{Error, Result};
use crate::formats::{self, FAMILIES};
use crate::fs::{Family, Match, Options};
use crate::layers::{self, Occupancy};
use crate::signatures::{self, Found, Kind};
use crate::text::printable;

#[derive(Clone)]
pub(super) struct Identity {
    /// A volume, something foreign, unreadable or unknown. Layers are the survey's business.
    pub content: Content,
    /// Every signature that was found, the content's own too.
    pub signatures: Vec<Found>,
    /// Every format that is whole at its own place.
    pub families: Vec<&'static dyn Family>,
    /// A read that failed, and may have hidden a signature.
    pub unread: Option<Arc<Error>>,
}

/// Whether a signature of this kind lays claim to its whole region. The others, such as a boot
/// loader or the magic number of an old download, are often found beside a live volume.
pub(super) fn claims_region(found: &Found) -> bool {
    matches!(found.signature.kind, Kind::FileSystem | Kind::Member | Kind::Encrypted | Kind::Swap)
}

/// Whether `name`, as given to `--as`, means this family.
pub(super) fn names_family(name: &str, family: &dyn Family) -> bool {
    let types = family.maker().map_or(&[][..], |maker| maker.types());
    let mut names = types.iter().flat_map(|kind| kind.aliases.iter().chain([&kind.name]));
    let is_named = |known: &str| known.eq_ignore_ascii_case(name);
    is_named(family.signature()) || is_named(family.name()) || names.any(|known| is_named(known))
}

/// Checks the argument of `--as`, and returns it in lower case.
pub fn check_format_name(name: &str) -> Result<String> {
    let name = name.to_ascii_lowercase();
    let mut known = vec![layers::container::RAW.name];
    known.extend(FAMILIES.iter().map(|family| family.signature()));
    known.extend(layers::all().map(|layer| layer.name()));
    if known.contains(&&*name) || FAMILIES.iter().any(|family| names_family(&name, *family)) {
        return Ok(name);
    }
    Err(Error::Invalid(format!(
        "platterfs opens no format named {}: use one of {}",
        printable(name.as_bytes()),
        known.join(", ")
    )))
}

/// `head_only` skips the signatures at the region's end, unless nothing else is found.
pub(super) fn identify(device: &dyn Device, settings: &Settings, head_only: bool) -> Identity {
    let options = settings.apply(&Options::default());
    let (identity, error) = Watched::observe(device, |device| {
        let named = FAMILIES.iter().find(|family| family.is_named_by(&options));
        let is_whole = |family: &&dyn Family| family.probe(device) == Some(Match::Primary);
        let families: Vec<_> = match named {
            Some(family) => vec![*family],
            None => FAMILIES.iter().copied().filter(is_whole).collect(),
        };
        // `Watched` keeps the error of a failed read, which the caller is given.
        let head = || signatures::identify_head(device).unwrap_or_default();
        let signatures = match head_only && !families.is_empty() {
            true => head(),
            false => signatures::identify(device).unwrap_or_else(|_| head()),
        };
        let content = choose(device, &families, &signatures, settings.format.as_deref());
        Identity { content, signatures, families, unread: None }
    });
    let unread = error.map(|error| Arc::new(Error::io("cannot read the image", error)));
    match (&identity.content, &unread) {
        (Content::Unknown, Some(error)) => {
            Identity { content: Content::Unreadable(error.clone()), ..identity }
        }
        _ => Identity { unread, ..identity },
    }
}

fn choose(
    device: &dyn Device,
    whole: &[&'static dyn Family],
    signatures: &[Found],
    stated: Option<&str>,
) -> Content {
    let is_stated = |family: &dyn Family| stated.is_some_and(|name| names_family(name, family));
    for family in FAMILIES.iter().copied().filter(|family| is_stated(*family)) {
        let distant = || family.has_distant_backup(device).then_some(Match::Backup);
        let is_whole = whole.iter().any(|it| it.signature() == family.signature());
        if let Some(found) =
            is_whole.then_some(Match::Primary).or(family.probe(device)).or_else(distant)
        {
            return Content::Volume(family, found);
        }
    }
    if let Some(family) = whole.iter().max_by_key(|family| family.rank()) {
        return Content::Volume(*family, Match::Primary);
    }
    let backup = formats::probe(device).map(|(family, _)| family);
    let is_other = |found: &&Found| backup.is_none_or(|it| it.signature() != found.signature.name);
    let others = signatures.iter().filter(is_other);
    match (others.min_by_key(|found| !claims_region(found)), backup) {
        (Some(found), _) => Content::Foreign(found.clone()),
        (None, Some(family)) => Content::Volume(family, Match::Backup),
        (None, None) => Content::Unknown,
    }
}

impl Identity {
    /// The signatures that contest the claim of the format or layer called `owner`.
    pub fn rivals_of(&self, owner: &str) -> Vec<Found> {
        // Two trees on one disc, such as ISO 9660 and UDF, are views of it and not rivals.
        let is_disc = |name: &str| {
            self.families.iter().any(|it| it.signature() == name && it.allows_partition_table())
        };
        let mut rivals: Vec<Found> = Vec::new();
        for found in self.signatures.iter().filter(|found| claims_region(found)) {
            let name = found.signature.name;
            let is_rival = name != owner && !(is_disc(name) && is_disc(owner));
            if is_rival && rivals.iter().all(|rival| rival.signature.name != name) {
                rivals.push(found.clone());
            }
        }
        rivals
    }

    pub fn occupancy(&self) -> Occupancy {
        match &self.content {
            Content::Volume(_, Match::Backup) => Occupancy::BackupOnly,
            Content::Volume(family, _) if family.allows_partition_table() => Occupancy::Disc,
            Content::Volume(..) => Occupancy::Volume,
            Content::Foreign(found)
                if !matches!(found.signature.kind, Kind::Firmware | Kind::Document) =>
            {
                Occupancy::Foreign
            }
            _ => Occupancy::Unknown,
        }
    }
}
