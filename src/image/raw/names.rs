//! Names the files of a raw mount, as `--volume` names their regions where a path allows that.

use crate::image::{ImageTree, Region};

const NAME_MAX: usize = 255;
/// The most components of a path. An archive's members can have any number.
const MOST_COMPONENTS: usize = 8;

/// A valid and distinct path for each region. A region comes after the one that holds it.
pub fn paths(tree: &ImageTree, regions: &[Region]) -> Vec<String> {
    let mut paths: Vec<String> = Vec::new();
    for region in regions {
        let parent = regions.iter().position(|other| Some(other.id) == region.parent);
        let is_unique = || regions.iter().filter(|other| other.name == region.name).count() == 1;
        let preferred = match parent.and_then(|index| paths.get(index)) {
            _ if region.id == tree.disk().id => "disk".into(),
            // The only child of a layer, such as the plain text of LUKS, has no name.
            Some(parent) if region.name.is_empty() => format!("{parent}.inner"),
            None if region.name.is_empty() && region.path.is_empty() => "volume".into(),
            None if region.name.is_empty() => region.path.clone(),
            _ if is_unique() => region.name.clone(),
            _ => region.path.clone(),
        };
        let flattened = region.path.replace('/', "-");
        let numbered = (1..).map(|number| format!("region-{number}"));
        let mut candidates = [preferred, flattened].into_iter().chain(numbered);
        let is_free = |path: &String| paths.iter().all(|other| !collide(path, other));
        let path = candidates.find(|path| is_valid(path) && is_free(path));
        paths.extend(path);
    }
    paths
}

fn is_valid(path: &str) -> bool {
    let is_name = |name: &str| !matches!(name, "" | "." | "..") && name.len() <= NAME_MAX;
    !path.contains('\0')
        && path.split('/').all(is_name)
        && path.split('/').count() <= MOST_COMPONENTS
}

/// Whether the paths are equal, or one would need the other to be a directory.
fn collide(one: &str, other: &str) -> bool {
    one.split('/').zip(other.split('/')).all(|(a, b)| a == b)
}
