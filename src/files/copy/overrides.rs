//! The owner and mode that the user asks for, and notices on the owners, modes, ACLs and labels that
//! a copy into a volume does not keep.

use std::sync::Arc;

use super::host;
use super::source::{Item, Origin, Source};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::files::accounts::warn_if_caller_is_unknown;
use crate::files::{Job, Node, selinux};
use crate::fs::{Capabilities, Kind, Stores};
use crate::text::printable;

/// Values that copies get in place of their source's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Overrides {
    pub owner: Option<(u32, u32)>,
    /// The mode for regular files.
    pub mode: Option<u16>,
}

impl Overrides {
    /// Linux shows the files of a format without owners as root's, so 0:0 is always accepted.
    pub fn check(self, stores: Stores, format: &str) -> Result<()> {
        match self.owner {
            Some(owner) if owner != (0, 0) && !stores.contains(Stores::OWNERS) => {
                Err(Error::Unsupported(format!("{format} cannot hold an owner: omit that option")))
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

/// Collects what one command did not keep, so that each kind of notice comes once.
#[derive(Default)]
pub struct OwnerChanges {
    /// Replaced files whose kind, owner, mode or attributes changed.
    replaced: u64,
    /// Files of neither root nor the caller, in a format without owners.
    dropped_owners: u64,
    /// The name of that format.
    ownerless_format: &'static str,
    /// Files with attributes, in a volume of a system that stores none.
    dropped_xattrs: u64,
    /// Files whose own SELinux label gave way to the image's.
    dropped_labels: u64,
    caller: Option<(u32, u32)>,
    has_callers_ids: bool,
    has_directory_labels: bool,
}

impl OwnerChanges {
    /// How many replaced files get a notice of their own.
    const LISTED: u64 = 10;

    /// Notes that `item` of `source` goes into a volume with these capabilities.
    pub(super) fn note_item(&mut self, source: &Source, item: &Item, volume: Capabilities) {
        let (uid, gid) = *self.caller.get_or_insert_with(host::caller);
        self.dropped_xattrs += u64::from(!volume.has(Stores::XATTRS) && !item.xattrs.is_empty());
        if !volume.has(Stores::OWNERS) {
            let is_other = ![0, uid].contains(&item.uid) || ![0, gid].contains(&item.gid);
            self.dropped_owners += u64::from(is_other);
            self.ownerless_format = volume.names.format;
        } else if !source.is_owner_chosen && !matches!(source.origin, Origin::Archive(_)) {
            self.has_callers_ids |= item.uid == uid;
        }
    }

    /// Notes that the copy of `item` got `label`, which is its directory's if `is_inherited`.
    pub(super) fn note_label(&mut self, item: &Item, label: &[u8], is_inherited: bool) {
        let differs = |(key, own): &(Vec<u8>, Vec<u8>)| key == selinux::XATTR && own != label;
        self.dropped_labels += u64::from(item.xattrs.iter().any(differs));
        self.has_directory_labels |= is_inherited;
    }

    pub(super) fn note_replacement(
        &mut self,
        old: &Node<'_>,
        new: &Node<'_>,
        asked: Overrides,
        path: &[u8],
        job: &Job<'_>,
    ) -> Result<()> {
        let has_owners = old.capabilities().has(Stores::OWNERS);
        let mut changes = Vec::new();
        if old.kind != new.kind {
            changes.push(format!("replaces {} with {}", noun(old.kind), noun(new.kind)));
        } else if has_owners && asked.mode.is_none() && old.permissions != new.permissions {
            changes.push(format!("replaces mode {:o} with {:o}", old.permissions, new.permissions));
        }
        if has_owners && asked.owner.is_none() && (old.uid, old.gid) != (new.uid, new.gid) {
            let verb = if changes.is_empty() { "replaces " } else { "" };
            changes
                .push(format!("{verb}owner {}:{} with {}:{}", old.uid, old.gid, new.uid, new.gid));
        }
        for (key, value) in old.xattrs()? {
            let is_acl = key.starts_with(b"system.posix_acl_");
            match new.xattr(&key)? {
                None => changes.push(format!("lacks the old file's {}", describe_xattr(&key))),
                Some(now) if now != value && !(is_acl && asked.mode.is_some()) => {
                    changes.push(format!("has a different {}", describe_xattr(&key)));
                }
                Some(_) => {}
            }
        }
        self.replaced += u64::from(!changes.is_empty());
        if !changes.is_empty() && self.replaced <= Self::LISTED {
            job.notice(&format!("{}: the copy {}", printable(path), changes.join(", and ")));
        }
        Ok(())
    }

    /// Gives a notice if an archive's entry changes the owner or mode of the directory `old`.
    pub(super) fn note_directory(
        &mut self,
        old: &Node<'_>,
        new: &Item,
        path: &[u8],
        job: &Job<'_>,
    ) {
        let is_same = (old.uid, old.gid, old.permissions) == (new.uid, new.gid, new.permissions);
        if is_same || !old.capabilities().has(Stores::OWNERS) {
            return;
        }
        self.replaced += 1;
        if self.replaced <= Self::LISTED {
            job.notice(&format!(
                "{}: the directory had owner {}:{} and mode {:o}, and gets {}:{} and {:o}",
                printable(path),
                old.uid,
                old.gid,
                old.permissions,
                new.uid,
                new.gid,
                new.permissions
            ));
        }
    }

    pub(super) fn report(&self, driver: &Driver, job: &Job<'_>) {
        if self.replaced > Self::LISTED {
            let more = self.replaced - Self::LISTED;
            job.notice(&format!(
                "{more} more of the replaced files changed their owner, mode, attributes or type"
            ));
        }
        if self.dropped_owners > 0 {
            job.notice(&format!(
                "{} stores no owners, so {} of the files lost their owner or group",
                self.ownerless_format, self.dropped_owners
            ));
        }
        if self.dropped_xattrs > 0 {
            job.notice(&format!(
                "{} of the files lose their ACL, label or extended attributes, because their \
                 volume stores none",
                self.dropped_xattrs
            ));
        }
        if self.dropped_labels > 0 {
            job.notice(&format!(
                "{} of the copies have the image's SELinux label, not the label of their source",
                self.dropped_labels
            ));
        }
        if self.has_directory_labels {
            selinux::advise_relabelling(job);
        }
        if self.has_callers_ids {
            warn_if_caller_is_unknown(driver, "to give them to root, set the owner 0:0", job);
        }
    }
}

/// A stream brings only data, so it takes the rest from `file`, as it does after `>` in a shell.
pub fn inherit(item: &mut Item, file: &Node<'_>) -> Result<()> {
    item.uid = file.uid;
    item.gid = file.gid;
    item.permissions = file.permissions;
    let mut xattrs = file.xattrs()?;
    // Linux removes a file's capabilities when it is written. The putter sets the label.
    xattrs.retain(|(key, _)| key != b"security.capability" && key != selinux::XATTR);
    item.xattrs = Arc::new(xattrs);
    Ok(())
}

pub fn describe_xattr(key: &[u8]) -> String {
    match key {
        b"system.posix_acl_access" => "ACL".into(),
        b"system.posix_acl_default" => "default ACL".into(),
        selinux::XATTR => "SELinux label".into(),
        _ => format!("attribute {}", printable(key)),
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
