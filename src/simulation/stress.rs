//! Uses a volume that may hold anything. Calls may fail, but must not panic, loop or use
//! unbounded memory.

use std::collections::BTreeSet;

use super::compare::entries;
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::fs::{
    Attr, Fallocate, FileOffset, Kind, Name, NewNode, NodeId, Removal, RenameMode, Seek, SetAttr,
    Times, XattrChange,
};

/// A name that a walk met, and its node.
pub struct Found {
    dir: NodeId,
    name: Vec<u8>,
    attr: Attr,
}

#[derive(Default)]
pub struct Walk {
    /// Parents come before their children. Each holds a reference.
    pub found: Vec<Found>,
    pub errors: Vec<Error>,
}

impl Walk {
    /// Reads all metadata, and both ends of each file.
    pub fn of(driver: &Driver) -> Self {
        Self::with(driver, read_node)
    }

    /// Reads the directories alone.
    pub fn of_names(driver: &Driver) -> Self {
        Self::with(driver, |_, _| Ok(()))
    }

    fn with(driver: &Driver, visit: fn(&Driver, &Attr) -> Result<()>) -> Self {
        /// Where ids are not those of directories' clusters, nothing else ends a cycle.
        const MOST_NAMES: usize = 30_000;
        let mut walk = Self::default();
        walk.note(driver.view(|fs| fs.describe().and(fs.usage())));
        walk.note(driver.view(|fs| fs.relocatable().map(|fs| fs.data_area()).transpose()));
        let root = driver.capabilities().root;
        let (mut dirs, mut seen) = (vec![root], BTreeSet::from([root]));
        while let Some(dir) = dirs.pop().filter(|_| walk.found.len() < MOST_NAMES) {
            for (name, ..) in walk.note(entries(driver, dir)).into_iter().flatten().skip(2) {
                let Some(attr) = walk.note(driver.lookup(dir, &name)) else { continue };
                if seen.insert(attr.id) {
                    walk.note(visit(driver, &attr));
                    dirs.extend((attr.kind == Kind::Directory).then_some(attr.id));
                }
                walk.found.push(Found { dir, name, attr });
            }
        }
        walk
    }

    fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.errors.push(error)).ok()
    }
}

fn read_node(driver: &Driver, attr: &Attr) -> Result<()> {
    let (id, mut buf) = (attr.id, [0; 20_000]);
    driver.view(|fs| {
        fs.relocatable().map(|fs| fs.layout(id)).transpose()?;
        for name in fs.list_xattrs(id)? {
            // No checker looks inside a value, such as an ACL.
            let _ = fs.get_xattr(id, &name);
        }
        match attr.kind {
            Kind::Symlink => _ = fs.read_link(id)?,
            Kind::File => {
                for at in [0, attr.size / 2, attr.size.saturating_sub(1000)].map(FileOffset) {
                    fs.read(id, at, &mut buf)?;
                    for target in [Seek::Data, Seek::Hole] {
                        match fs.seek(id, at, target) {
                            Err(error) if !error.is(Errno::NXIO) => return Err(error),
                            _ => {}
                        }
                    }
                }
            }
            _ => {}
        }
        Ok(())
    })
}

/// Changes, moves or removes everything that a walk of an undamaged copy would find. It looks up
/// each name only when its turn comes, since damage that is met stops all writing.
pub fn modify(driver: &Driver, mut rng: fastrand::Rng) {
    let (root, mut budget) = (driver.capabilities().root, 300);
    let mut dirs = vec![root];
    let _ = populate(driver, root, &mut rng);
    while let Some(dir) = dirs.pop() {
        let mut names = entries(driver, dir).unwrap_or_default();
        rng.shuffle(&mut names);
        for (name, ..) in names.into_iter().filter(|(name, ..)| name != b"." && name != b"..") {
            let Ok(attr) = driver.lookup(dir, &name) else { continue };
            dirs.extend((attr.kind == Kind::Directory).then_some(attr.id));
            let _ = change(driver, &Found { dir, name, attr }, &mut rng);
            budget -= 1;
            if budget == 0 || !driver.is_writable() {
                return;
            }
        }
    }
}

fn populate(driver: &Driver, dir: NodeId, rng: &mut fastrand::Rng) -> Result<()> {
    for kind in [Kind::File, Kind::Directory, Kind::File] {
        let name = format!("{:n<len$}", rng.u32(..), len = rng.usize(..=255));
        let id = driver.create(dir, Some(name.as_bytes()), &NewNode::new(kind, 0o755))?.id;
        if kind == Kind::File {
            driver.write(id, FileOffset::START, &[7; 5000], Times::Touch)?;
        }
    }
    Ok(())
}

fn change(driver: &Driver, found: &Found, rng: &mut fastrand::Rng) -> Result<()> {
    let Attr { id, kind, size, .. } = found.attr;
    let (from, at) = (Name { dir: found.dir, name: &found.name }, FileOffset(rng.u64(..=size)));
    match (kind, rng.u8(..9)) {
        (Kind::Directory, 0..5) => populate(driver, id, rng),
        (Kind::File, 0) => driver.write(id, found.attr.end(), &[8; 3000], Times::Touch),
        (Kind::File, 1) => driver.write(id, at, &[9; 3000], Times::Touch),
        (Kind::File, 2) => {
            driver.setattr(id, &SetAttr { size: Some(at.0), ..SetAttr::default() }).map(drop)
        }
        (Kind::File, 3) => driver.change(|fs| fs.fallocate(id, at, 9000, Fallocate::PunchHole)),
        (Kind::File, 4) => {
            driver.change(|fs| fs.fallocate(id, at, 9000, Fallocate::Allocate { keep_size: false }))
        }
        (_, 5) => driver.change(|fs| fs.change_xattr(id, b"user.new", XattrChange::Set(&[1; 150]))),
        (_, 6) => {
            let name = format!("moved {}", rng.u8(..4));
            let to = Name { dir: driver.capabilities().root, name: name.as_bytes() };
            driver.rename(from, to, RenameMode::Replace).map(drop)
        }
        (Kind::Directory, _) => driver.remove(from.dir, from.name, Removal::Rmdir).map(drop),
        _ => driver.remove(from.dir, from.name, Removal::Unlink).and_then(|_| driver.forget(id, 1)),
    }
}
