//! `mv` from one volume of a system to another: a copy, and then the removal of the original.

use std::path::Path;

use rustc_hash::FxHashMap;

use super::CHUNK;
use super::content::read_volume;
use super::merge::Merge;
use super::overrides::{Overrides, OwnerChanges};
use super::preflight::check_tree;
use super::putter::copy_in;
use super::source::{Item, Origin, Piece, Source};
use super::spool::Spool;
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::files::edit::without_final_slashes;
use crate::files::resolve::{Follow, Node, locate, resolve};
use crate::files::walk::{Step, Walk};
use crate::files::{Job, remove};
use crate::fs::Kind;
use crate::text::printable;

/// The original stays unless the whole copy is on disk. A temporary file may go beside `image`.
pub fn move_across(
    driver: &Driver,
    from: &[u8],
    to: &[u8],
    image: &Path,
    job: &Job<'_>,
) -> Result<()> {
    let about = |error: Error| error.about(printable(to));
    let old = locate(driver, without_final_slashes(from), Follow::No)?;
    driver.require_writable(old.dir.id).map_err(|error| error.about(printable(from)))?;
    let top = resolve(driver, from, Follow::No)?;
    let new = locate(driver, without_final_slashes(to), Follow::No).map_err(about)?;
    if to.ends_with(b"/") && !top.is_dir() {
        return Err(about(Errno::NOTDIR.into()));
    } else if new.node.as_ref().is_some_and(|it| it.is_dir() && !it.children().0.is_empty()) {
        return Err(about(if top.is_dir() { Errno::NOTEMPTY } else { Errno::ISDIR }.into()));
    }
    let source = Source::of_tree(top, driver.volume_index(old.dir.id), from, image, job)?;
    check_tree(&new.dir, &new.name, &source, Merge::Copy, job)?;
    let mut changes = OwnerChanges::default();
    if job.failures() == 0 {
        copy_in(new.dir, &new.name, &source, Overrides::default(), Merge::Copy, &mut changes, job)?;
        changes.report(driver, job);
    }
    if job.failures() > 0 {
        let problem = "not moved, because the other volume could not take all of it";
        return Err(Error::Invalid(problem.into()).about(printable(from)));
    }
    driver.sync()?;
    drop(old);
    remove(driver, from, true, job)
}

impl Source {
    /// Lists a tree that lies wholly in the volume with this index, and spools its data.
    fn of_tree(
        top: Node<'_>,
        volume: usize,
        path: &[u8],
        image: &Path,
        job: &Job<'_>,
    ) -> Result<Self> {
        let mut spool = Spool::new(image)?;
        let mut buffer = vec![0; CHUNK];
        let mut items: Vec<Item> = Vec::new();
        let mut open_dirs = Vec::new();
        let mut link_groups = FxHashMap::default();
        let mut walk = Walk::new(top, path, path);
        while let Some(step) = walk.next() {
            job.proceed()?;
            let listed = step.and_then(|step| {
                let Step::Entry { name, node } = step else {
                    let end = items.len();
                    open_dirs.pop().inspect(|index: &usize| items[*index].end = end);
                    return Ok(());
                };
                if node.driver().volume_index(node.id) != volume {
                    return Err(Error::from(Errno::BUSY).about("this is a mount point"));
                }
                let is_linked = node.links > 1 && !node.is_dir();
                let link_group =
                    is_linked.then(|| *link_groups.entry(node.id).or_insert(items.len()));
                let item = match link_group.and_then(|first| items.get(first)) {
                    Some(first) => first.clone(),
                    None => item_of(&node, &mut spool, &mut buffer, job)?,
                };
                items.push(Item { name: name.clone(), link_group, end: items.len() + 1, ..item });
                if node.is_dir() {
                    walk.admit(&node)?;
                    open_dirs.push(items.len() - 1);
                    walk.enter(name, node);
                }
                Ok(())
            });
            listed.map_err(|error| error.about(walk.path()))?;
        }
        let origin = Origin::Archive(spool.finish()?);
        Ok(Self { items, origin, is_reproducible: false, is_owner_chosen: true })
    }
}

fn item_of(node: &Node<'_>, spool: &mut Spool, buffer: &mut [u8], job: &Job<'_>) -> Result<Item> {
    let mut pieces = Vec::new();
    if node.kind == Kind::File {
        read_volume(node, buffer, |at, bytes| {
            job.proceed()?;
            pieces.push(Piece { at, stored_at: spool.end(), len: bytes.len() as u64 });
            spool.append(bytes).map(drop)
        })?;
    }
    Ok(Item {
        uid: node.uid,
        gid: node.gid,
        size: if node.is_dir() { 0 } else { node.size },
        data: pieces.iter().map(|piece| piece.len).sum(),
        rdev: node.rdev,
        atime: node.atime,
        target: if node.kind == Kind::Symlink { node.link_target()? } else { Vec::new() },
        xattrs: node.xattrs()?.into(),
        pieces: pieces.into(),
        ..Item::new(node.kind, node.permissions, node.mtime)
    })
}
