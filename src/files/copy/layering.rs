//! Sources that fill one new volume together: leaving files out, and laying one source over others.

use std::cell::Cell;

use glob::{MatchOptions, Pattern};
use rustc_hash::FxHashMap;

use super::host;
use super::source::{Item, Origin, Source};
use crate::files::walk::push_name;
use crate::fs::Kind;

/// A pattern of paths to leave out, as in a `.gitignore` file: with a slash before its end it
/// starts at the volume's root, and without one it matches a name in any directory.
pub struct Exclusion {
    text: String,
    pattern: Pattern,
    is_for_directories: bool,
    has_matched: Cell<bool>,
}

impl Exclusion {
    pub fn new(text: &str) -> Result<Self, String> {
        let names: Vec<&str> = text.split('/').filter(|name| !matches!(*name, "" | ".")).collect();
        if names.is_empty() || names.contains(&"..") {
            return Err("write a path inside the volume, such as \"/var/cache/*\"".into());
        }
        let start = if text.trim_end_matches('/').contains('/') { "/" } else { "/**/" };
        let pattern = Pattern::new(&format!("{start}{}", names.join("/"))).map_err(|error| {
            format!("`{}` is not a valid pattern: {}", text.escape_debug(), error.msg)
        })?;
        let is_for_directories = text.ends_with('/');
        Ok(Self { text: text.into(), pattern, is_for_directories, has_matched: Cell::new(false) })
    }

    /// `path` starts with a slash. A wildcard also matches the dot at the start of a name.
    pub fn matches(&self, path: &[u8], is_directory: bool) -> bool {
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        let matches = (is_directory || !self.is_for_directories)
            && self.pattern.matches_with(&String::from_utf8_lossy(path), options);
        self.has_matched.set(self.has_matched.get() || matches);
        matches
    }

    pub fn has_matched(&self) -> bool {
        self.has_matched.get()
    }

    pub fn text(&self) -> &str {
        &self.text
    }
}

impl Source {
    /// Removes each item beneath the top directory that `keeps` rejects, with all that is in it.
    /// `keeps` is given the path from the top, which starts with a slash.
    pub fn retain(&mut self, mut keeps: impl FnMut(&[u8], Kind) -> bool) {
        /// A directory that is being passed: its new index, its old end and its path's length.
        type Open = (usize, usize, usize);
        let mut kept: Vec<Item> = Vec::new();
        let mut open: Vec<Open> = Vec::new();
        let mut path = b"/".to_vec();
        let mut skipped_until = 0;
        for (index, item) in std::mem::take(&mut self.items).into_iter().enumerate() {
            if index < skipped_until {
                continue;
            }
            while let Some((directory, ..)) = open.pop_if(|(_, end, _)| *end <= index) {
                kept[directory].end = kept.len();
            }
            if let Some((.., path_len)) = open.last() {
                path.truncate(*path_len);
                push_name(&mut path, &item.name);
                if !keeps(&path, item.kind) {
                    skipped_until = item.end;
                    continue;
                }
            }
            open.extend((item.kind == Kind::Directory).then_some((
                kept.len(),
                item.end,
                path.len(),
            )));
            kept.push(Item { end: kept.len() + 1, ..item });
        }
        for (directory, ..) in open {
            kept[directory].end = kept.len();
        }
        self.items = kept;
    }

    /// Prepares to be copied after `lower`, from which the files that it replaces are removed.
    ///
    /// A directory of the host often has no meaningful owners and modes of its own. So it leaves
    /// those of existing directories alone, and over an archive the caller's files become root's.
    pub fn lay_over(&mut self, lower: &mut [Self]) {
        if lower.is_empty() {
            return;
        }
        let mut own: FxHashMap<Vec<u8>, Kind> = FxHashMap::default();
        self.retain(|path, kind| {
            own.insert(path.to_vec(), kind);
            true
        });
        for source in lower.iter_mut() {
            source.retain(|path, kind| match own.get(path) {
                Some(Kind::Directory) => matches!(kind, Kind::Directory | Kind::Symlink),
                other => other.is_none(),
            });
        }
        if !matches!(self.origin, Origin::Host) {
            return;
        }
        let is_over_archive = lower.iter().any(|it| matches!(it.origin, Origin::Archive(_)));
        let (uid, gid) = host::caller();
        for item in &mut self.items {
            item.is_implied = item.kind == Kind::Directory;
            if is_over_archive && !self.is_owner_chosen && item.uid == uid {
                item.uid = 0;
                item.gid = if item.gid == gid { 0 } else { item.gid };
            }
        }
        self.is_owner_chosen |= is_over_archive;
    }
}
