//! The features of a new volume: the defaults of its format, changed by a list in the syntax of
//! `mke2fs -O`.

use crate::error::{Error, Result};
use crate::formats::ext::disk::features::Features;
use crate::fs::{Format, Recipe};

const EXT2: Features = Features::EXT_ATTR
    .union(Features::DIR_INDEX)
    .union(Features::FILETYPE)
    .union(Features::SPARSE_SUPER)
    .union(Features::LARGE_FILE);
const EXT3: Features = EXT2.union(Features::HAS_JOURNAL);
const EXT4: Features = EXT3
    .union(Features::EXTENT)
    .union(Features::_64BIT)
    .union(Features::FLEX_BG)
    .union(Features::HUGE_FILE)
    .union(Features::DIR_NLINK)
    .union(Features::EXTRA_ISIZE)
    .union(Features::METADATA_CSUM);
/// The features that `mkfs` can turn on.
const POSSIBLE: Features = EXT4
    .union(Features::UNINIT_BG)
    .union(Features::METADATA_CSUM_SEED)
    .union(Features::LARGE_DIR)
    .union(Features::INLINE_DATA);

/// Pairs of a feature and the feature that it requires.
const NEEDS: [(Features, Features); 3] = [
    (Features::_64BIT, Features::EXTENT),
    (Features::METADATA_CSUM_SEED, Features::METADATA_CSUM),
    (Features::INLINE_DATA, Features::EXT_ATTR),
];

fn name_of(features: Features) -> String {
    features.names().join(", ")
}

fn named(name: &str) -> Result<Features> {
    let name = match name {
        "extents" => "extent",
        "gdt_csum" | "uninit_groups" => "uninit_bg",
        other => other,
    };
    Features::all().iter().find(|feature| name_of(*feature) == name).ok_or_else(|| {
        Error::Invalid(format!(
            "`{}` is no feature of ext: choose from {}",
            name.escape_debug(),
            name_of(POSSIBLE)
        ))
    })
}

pub fn of(recipe: &Recipe) -> Result<Features> {
    let mut features = match recipe.format {
        Format::EXT4 => EXT4,
        Format::EXT3 => EXT3,
        _ => EXT2,
    };
    let list = recipe.features.as_deref().unwrap_or_default().to_ascii_lowercase();
    for word in list.split(|c: char| c == ',' || c.is_whitespace()).filter(|word| !word.is_empty())
    {
        match word.strip_prefix(['^', '-']) {
            Some(name) => features -= named(name)?,
            None if word == "none" => features = Features::empty(),
            None => features |= named(word.trim_start_matches('+'))?,
        }
    }
    if features.contains(Features::METADATA_CSUM) {
        features -= Features::UNINIT_BG;
    }
    check(features, recipe).map(|()| features).map_err(Error::Invalid)
}

fn check(features: Features, Recipe { content, .. }: &Recipe) -> Result<(), String> {
    let is_unmet = |(one, needed): &(Features, Features)| {
        features.contains(*one) && !features.contains(*needed)
    };
    if !POSSIBLE.contains(features) {
        let refused = name_of(features - POSSIBLE);
        let possible = name_of(POSSIBLE);
        Err(format!("a new volume cannot have {refused}: it can have {possible}"))
    } else if let Some((one, needed)) = NEEDS.into_iter().find(is_unmet) {
        let one = name_of(one);
        let needed = name_of(needed);
        Err(format!("the feature {one} needs {needed}: add {needed}, or ^{one}"))
    } else if content.with_xattrs > 0 && !features.contains(Features::EXT_ATTR) {
        Err("some of the files have attributes or ACLs, which need the feature ext_attr".into())
    } else if content.files.iter().any(|(size, _)| *size >= 1 << 31)
        && !features.contains(Features::LARGE_FILE)
    {
        Err("a file has 2 GiB or more, which needs the feature large_file".into())
    } else {
        Ok(())
    }
}
