//! The owner and mode of a copy: those that the user asks for, and a word when a replaced file's
//! change unasked.

use super::source::{Item, Source};
use crate::error::{Error, Result};
use crate::files::{Job, Node};
use crate::fs::{Kind, Stores};
use crate::text::printable;

/// What copies get in place of their source's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Overrides {
    pub owner: Option<(u32, u32)>,
    /// For regular files.
    pub mode: Option<u16>,
}

impl Overrides {
    /// Linux shows the files of a format without owners as root's, so that owner is always taken.
    pub fn check(self, stores: Stores, format: &str) -> Result<()> {
        match self.owner {
            Some(owner) if owner != (0, 0) && !stores.contains(Stores::OWNERS) => {
                Err(Error::Unsupported(format!("{format} cannot hold an owner: leave it out")))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn apply(self, source: &mut Source) {
        self.owner.inspect(|owner| source.set_owner(*owner));
        let Some(mode) = self.mode else { return };
        for item in source.items.iter_mut().filter(|item| item.kind == Kind::File) {
            item.permissions = mode;
        }
    }
}

/// Counts the replacements that changed what a file is or who may use it.
#[derive(Default)]
pub struct Takeovers(u64);

impl Takeovers {
    const NAMED: u64 = 10;

    pub fn note(
        &mut self,
        old: &Node<'_>,
        new: &Item,
        asked: Overrides,
        path: &[u8],
        job: &Job<'_>,
    ) {
        let has_owners = old.driver().capabilities().has(Stores::OWNERS);
        let mut changes = Vec::new();
        if old.kind != new.kind {
            changes.push(format!("{} with {}", noun(old.kind), noun(new.kind)));
        } else if has_owners && asked.mode.is_none() && old.permissions != new.permissions {
            changes.push(format!("mode {:o} with {:o}", old.permissions, new.permissions));
        }
        if has_owners && asked.owner.is_none() && (old.uid, old.gid) != (new.uid, new.gid) {
            changes.push(format!("owner {}:{} with {}:{}", old.uid, old.gid, new.uid, new.gid));
        }
        self.0 += u64::from(!changes.is_empty());
        if !changes.is_empty() && self.0 <= Self::NAMED {
            job.notice(&format!(
                "{}: the copy replaces {}",
                printable(path),
                changes.join(", and ")
            ));
        }
    }

    pub fn sum_up(&self, job: &Job<'_>) {
        if self.0 > Self::NAMED {
            let more = self.0 - Self::NAMED;
            job.notice(&format!(
                "{more} more of the replaced files changed their owner, mode or kind"
            ));
        }
    }
}

pub fn noun(kind: Kind) -> &'static str {
    match kind {
        Kind::File => "a file",
        Kind::Directory => "a directory",
        Kind::Symlink => "a symlink",
        Kind::CharDevice | Kind::BlockDevice => "a device node",
        Kind::Fifo => "a FIFO",
        Kind::Socket => "a socket",
    }
}
