//! Opens every volume of an image, for `mount --all`.

use std::path::Path;

use super::{Access, Content, ImageTree, OpenVolume, Region, Settings, lock_all};
use crate::error::Result;
use crate::fs::Options;

/// The volumes of an image that could be opened.
pub struct OpenVolumes {
    pub tree: ImageTree,
    pub volumes: Vec<OpenVolume>,
    pub notices: Vec<String>,
    /// A notice for each of the other regions.
    pub skipped: Vec<String>,
}

/// Fails only if no volume can be opened.
pub fn open_all(
    path: &Path,
    settings: &Settings,
    access: Access,
    options: &Options,
) -> Result<OpenVolumes> {
    let locked = lock_all(path, settings, access)?;
    let tree = locked[0].image.tree.clone();
    let regions: Vec<&Region> = locked.iter().map(|volume| &volume.region).collect();
    let skipped_notice =
        |region: &Region, why| format!("{} is left out: {why}", tree.title(region));
    let others = without_volume(&tree, &regions).into_iter();
    let mut skipped: Vec<_> = others.map(|it| skipped_notice(it, tree.summary(it))).collect();
    let mut volumes = Vec::new();
    let mut notices = Vec::new();
    let mut first_failure = None;
    for volume in locked {
        let region = volume.region.clone();
        match volume.open(options) {
            Ok(mut volume) => {
                let title = if region.id == tree.disk { None } else { Some(tree.title(&region)) };
                notices.extend(volume.notices.drain(..).map(|notice| match &title {
                    Some(title) => format!("{title} of {notice}"),
                    None => notice,
                }));
                volumes.push(volume);
            }
            Err(error) => {
                skipped.push(skipped_notice(&region, error.to_string()));
                first_failure.get_or_insert(error);
            }
        }
    }
    match first_failure {
        Some(error) if volumes.is_empty() => Err(error),
        _ => Ok(OpenVolumes { tree, volumes, notices, skipped }),
    }
}

/// The leaves of the tree that hold no volume, and are not a mere part of one of `volumes`.
fn without_volume<'a>(tree: &'a ImageTree, volumes: &[&Region]) -> Vec<&'a Region> {
    let is_inside_volume = |region: &Region| {
        let Some(inner) = region.range() else { return false };
        let mut outers = volumes.iter().filter_map(|volume| volume.range());
        outers.any(|outer| outer.start <= inner.start && inner.end <= outer.end)
    };
    let mut regions = tree.descendants(tree.disk());
    regions.retain(|region| {
        !matches!(region.content, Content::Volume(..) | Content::Layer(..))
            && region.id != tree.disk
            && !region.is_extended_partition()
            && !is_inside_volume(region)
    });
    regions
}
