//! Finds the items that a volume cannot take, before anything is written.

use super::limits::{check_fit, check_kinds};
use super::merge::Merge;
use super::source::{Item, Source};
use crate::error::Result;
use crate::files::walk::push_name;
use crate::files::{Job, Node};
use crate::fs::{Kind, NodeId};
use crate::text::printable;

/// A directory of the source.
struct Level<'a> {
    /// `None` if the copy will create it.
    existing: Option<Node<'a>>,
    /// A node of the volume that will hold its entries.
    volume: NodeId,
    end: usize,
    path_len: usize,
}

/// Reports to the job each item of `source` that cannot be copied to `top_name` in `dir`.
pub fn check_tree(
    dir: &Node<'_>,
    top_name: &[u8],
    source: &Source,
    merge: Merge,
    job: &Job<'_>,
) -> Result<()> {
    let mut levels: Vec<Level<'_>> = Vec::new();
    let mut path = source.items[0].name.clone();
    let mut index = 0;
    while let Some(item) = source.items.get(index) {
        job.proceed()?;
        while levels.last().is_some_and(|level| level.end <= index) {
            levels.pop();
        }
        let checked = match levels.last() {
            None => check_item(dir, Some(dir), dir.id, top_name, item, merge),
            Some(level) => {
                path.truncate(level.path_len);
                push_name(&mut path, &item.name);
                check_item(dir, level.existing.as_ref(), level.volume, &item.name, item, merge)
            }
        };
        match checked {
            Ok(existing) => {
                let outer = levels.last().map_or(dir.id, |level| level.volume);
                let volume = existing.as_ref().map_or(outer, |node| node.id);
                levels.push(Level { existing, volume, end: item.end, path_len: path.len() });
                index += 1;
            }
            Err(error) => {
                job.fail(error.about(printable(&path)))?;
                index = item.end;
            }
        }
    }
    Ok(())
}

/// Returns the node that has the item's name now.
fn check_item<'a>(
    top: &Node<'a>,
    parent: Option<&Node<'a>>,
    volume: NodeId,
    name: &[u8],
    item: &Item,
    merge: Merge,
) -> Result<Option<Node<'a>>> {
    let driver = top.driver();
    check_fit(driver.capabilities_at(volume), item, name)?;
    let old = parent.map(|dir| merge.find(dir, name, item)).transpose()?.flatten();
    check_kinds(item, old.as_ref())?;
    if item.kind != Kind::Directory || old.is_none() {
        driver.require_writable(volume)?;
    }
    Ok(old)
}
