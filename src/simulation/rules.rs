//! Which calls must fail, and with what. Where several errors apply, any of them is right.

use super::model::Model;
use super::op::{Op, Place, XattrMode};
use crate::error::Errno;
use crate::fs::{FileOffset, Kind, Removal, RenameMode, Stores};

#[derive(Default)]
struct Refusals(Vec<Errno>);

impl Refusals {
    fn when(&mut self, applies: bool, errno: Errno) {
        if applies {
            self.0.push(errno);
        }
    }

    fn missing(&mut self, model: &Model, at: &Place) {
        self.when(model.find(at).is_none(), Errno::NOENT);
        self.illegal(model, at);
    }

    fn illegal(&mut self, model: &Model, at: &Place) {
        // A format that restricts names stores them as UTF-16.
        let restricted = model.capabilities.names.must_be.is_some();
        let len = if restricted { at.name.encode_utf16().count() } else { at.name.len() };
        self.when(len > 255, Errno::NAMETOOLONG);
        self.when(restricted && at.name.contains([':', '*', '?']), Errno::INVAL);
        self.when(!model.is_named(at.dir), Errno::NOENT);
    }

    fn taken(&mut self, model: &Model, at: &Place) {
        self.when(model.find(at).is_some(), Errno::EXIST);
        self.illegal(model, at);
    }

    fn rename(&mut self, model: &Model, from: &Place, to: &Place, mode: RenameMode) {
        self.missing(model, from);
        match mode {
            RenameMode::Replace => self.illegal(model, to),
            RenameMode::NoReplace if model.is_respelling(from, to) => {}
            RenameMode::NoReplace => self.taken(model, to),
            RenameMode::Exchange => self.missing(model, to),
        }
        let Some(moved) = model.find(from) else { return };
        self.when(model.is_within(to.dir, moved), Errno::INVAL);
        let Some(other) = model.find(to).filter(|other| *other != moved) else { return };
        if mode == RenameMode::Exchange {
            self.when(model.is_within(from.dir, other), Errno::INVAL);
        } else {
            self.when(model.is_dir(moved) && !model.is_dir(other), Errno::NOTDIR);
            self.when(!model.is_dir(moved) && model.is_dir(other), Errno::ISDIR);
            self.when(!model.node(other).entries.is_empty(), Errno::NOTEMPTY);
        }
    }
}

/// Empty if the call must succeed, space permitting.
pub fn refusals(model: &Model, op: &Op) -> Vec<Errno> {
    let mut refusals = Refusals::default();
    let (lacks, limit) = (|what| !model.capabilities.has(what), model.capabilities.max_file_size);
    match op {
        Op::Create { at, kind, target, .. } => {
            refusals.taken(model, at);
            let needed = match kind {
                Kind::File | Kind::Directory => Stores::empty(),
                Kind::Symlink => Stores::SYMLINKS,
                _ => Stores::SPECIAL_FILES,
            };
            refusals.when(lacks(needed), Errno::PERM);
            refusals.when(target.len >= model.capabilities.cluster_size.into(), Errno::NAMETOOLONG);
        }
        Op::Link { node, at } => {
            refusals.taken(model, at);
            refusals.when(lacks(Stores::HARD_LINKS) || model.is_dir(*node), Errno::PERM);
        }
        Op::Remove { at, what } => {
            refusals.missing(model, at);
            if let Some(key) = model.find(at) {
                let rmdir = *what == Removal::Rmdir;
                refusals.when(rmdir && !model.is_dir(key), Errno::NOTDIR);
                refusals.when(!rmdir && model.is_dir(key), Errno::ISDIR);
                refusals.when(rmdir && !model.node(key).entries.is_empty(), Errno::NOTEMPTY);
            }
        }
        Op::Rename { from, to, mode } => refusals.rename(model, from, to, *mode),
        Op::Lookup(at) => refusals.missing(model, at),
        Op::Write { range, .. } => refusals.when(range.end > FileOffset(limit), Errno::FBIG),
        Op::Resize { size, .. } => refusals.when(*size > limit, Errno::FBIG),
        Op::Xattr { node, name, mode, .. } => {
            let exists = model.node(*node).xattrs.contains_key(name);
            let needed = matches!(mode, XattrMode::Replace | XattrMode::Remove);
            refusals.when(lacks(Stores::XATTRS), Errno::OPNOTSUPP);
            refusals.when(exists && *mode == XattrMode::Create, Errno::EXIST);
            refusals.when(!exists && needed, Errno::NODATA);
        }
        _ => {}
    }
    refusals.0
}
