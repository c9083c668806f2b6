//! Parses the keys of a layout that say what a partition holds.

use std::path::{Path, PathBuf};

use uuid::Uuid;

use super::swap;
use super::text::{Given, Keys, Line, value};
use crate::error::Result;
use crate::files::copy::Exclusion;
use crate::fs::MkfsType;
use crate::tasks::mkfs::Spec;
use crate::{formats, parse};

/// The partition keys that need `format`.
const VOLUME_KEYS: &[&str] =
    &["from", "exclude", "label", "uuid", "owner", "cluster-size", "inodes", "features"];
const SWAP: &str = "swap";

pub enum Content {
    Empty,
    Raw(Given<PathBuf>),
    Swap(Swap),
    Volume(Box<Volume>),
}

pub struct Swap {
    pub label: String,
    pub uuid: Option<Uuid>,
}

pub struct Volume {
    pub spec: Spec,
    /// Each lies over those before it.
    pub from: Vec<Given<PathBuf>>,
    pub exclude: Vec<Given<Exclusion>>,
    /// The lines of the keys that went into `spec`.
    pub lines: Vec<(&'static str, Line)>,
}

/// `None` for swap space.
fn format(text: &str) -> Result<Option<&'static MkfsType>, String> {
    if text.trim().eq_ignore_ascii_case(SWAP) {
        return Ok(None);
    }
    formats::mkfs_type(text.trim()).map(Some).ok_or_else(|| {
        let known: Vec<_> = formats::mkfs_types().map(|kind| kind.name).chain([SWAP]).collect();
        format!("`{}` cannot be made: write one of {}", text.escape_debug(), known.join(", "))
    })
}

fn path_in(folder: &Path, text: &str) -> Result<PathBuf, String> {
    match text {
        "" => Err("name a path, or leave the key out".into()),
        _ => Ok(folder.join(text)),
    }
}

pub fn path(keys: &Keys<'_>, key: &str, folder: &Path) -> Result<Option<Given<PathBuf>>> {
    keys.get(key, |text| path_in(folder, text))
}

impl Content {
    /// Relative paths start from `folder`.
    pub fn parse(keys: &Keys<'_>, folder: &Path) -> Result<Self> {
        let lines: Vec<_> =
            VOLUME_KEYS.iter().filter_map(|key| Some((*key, keys.line_of(key)?))).collect();
        let kind = match (keys.get("format", format)?, path(keys, "raw", folder)?, lines.first()) {
            (Some(kind), None, _) => kind.value,
            (Some(_), Some(raw), _) => {
                let advice = "a partition has a `format` or a `raw` file: leave one out";
                return Err(raw.line.error(advice));
            }
            (None, _, Some((key, line))) => {
                let advice = format!("`{key}` is for a volume: add a `format`, or leave it out");
                return Err(line.error(advice));
            }
            (None, raw, None) => return Ok(raw.map_or(Self::Empty, Self::Raw)),
        };
        let Some(kind) = kind else { return parse_swap(keys, &lines).map(Self::Swap) };
        let spec = Spec {
            formats: kind.formats,
            label: value(keys.text("label")?).unwrap_or_default(),
            cluster_size: value(keys.size("cluster-size")?),
            owner: value(keys.get("owner", parse::owner)?),
            uuid: value(keys.text("uuid")?),
            inodes: value(keys.get("inodes", parse::count)?),
            features: value(keys.text("features")?),
        };
        let from = keys.list("from", |text| path_in(folder, text))?;
        let exclude = keys.list("exclude", Exclusion::new)?;
        if let Some(first) = exclude.first().filter(|_| from.is_empty()) {
            return Err(first.line.error("`exclude` is for the files of `from`: add that key"));
        }
        Ok(Self::Volume(Box::new(Volume { spec, from, exclude, lines })))
    }

    /// The files and directories that it is made from.
    pub fn paths(&self) -> &[Given<PathBuf>] {
        match self {
            Self::Empty | Self::Swap(_) => &[],
            Self::Raw(path) => std::slice::from_ref(path),
            Self::Volume(volume) => &volume.from,
        }
    }
}

fn parse_swap(keys: &Keys<'_>, lines: &[(&str, Line)]) -> Result<Swap> {
    if let Some((key, line)) = lines.iter().find(|(key, _)| !matches!(*key, "label" | "uuid")) {
        return Err(
            line.error(format!("swap space has only a label and a uuid: leave out `{key}`"))
        );
    }
    let label = |text: &str| match text.len() <= swap::MAX_LABEL && !text.contains('\0') {
        true => Ok(text.to_owned()),
        false => Err(format!("swap space holds at most {} bytes: shorten it", swap::MAX_LABEL)),
    };
    Ok(Swap {
        label: value(keys.get("label", label)?).unwrap_or_default(),
        uuid: value(keys.get("uuid", parse::uuid)?),
    })
}
