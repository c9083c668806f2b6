//! Gives a copy on the host the owner, attributes, mode and times of its source in the volume.
//!
//! Whatever the host refuses gets a notice, and then leaves the copy open to fewer users than its
//! source, never to more.

use rustix::fs::{self as sys, AtFlags, Mode};

use super::host::Handle;
use super::overrides::describe_xattr;
use crate::error::{Errno, Error, Result};
use crate::files::{Job, Node};
use crate::fs::{Kind, Stores, Timestamp};

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
const SET_IDS: u32 = 0o6000;
const GROUP_AND_OTHERS: u32 = 0o077;

pub struct Restorer<'a> {
    job: &'a Job<'a>,
    /// Whether any source was in a format that stores no owners and modes.
    met_ownerless: bool,
    /// Some users cannot read the image. In a format without modes, nothing else protects a file.
    is_image_private: bool,
    /// How many copies did not get their source's owner or group.
    lost_owners: u64,
    /// How many of those got a stricter mode, because they have another group.
    restricted: u64,
}

fn has_owners(node: &Node<'_>) -> bool {
    node.capabilities().has(Stores::OWNERS)
}

impl<'a> Restorer<'a> {
    pub fn new(is_image_private: bool, job: &'a Job<'a>) -> Self {
        Self { job, met_ownerless: false, is_image_private, lost_owners: 0, restricted: 0 }
    }

    /// The mode to create a copy with. If the format has no modes, it is final, less the umask.
    pub fn first_mode(&self, node: &Node<'_>) -> Mode {
        let mode = match node.is_dir() {
            true => 0o777,
            false if !has_owners(node) && node.permissions & 0o200 == 0 => 0o444,
            false => 0o666,
        };
        let is_private = has_owners(node) || self.is_image_private;
        Mode::from_raw_mode(if is_private { mode & !GROUP_AND_OTHERS } else { mode })
    }

    /// `inherits_acl` says that the copy's directory has a default ACL. `path` is for notices.
    pub fn restore(
        &mut self,
        copy: Handle<'_>,
        node: &Node<'_>,
        inherits_acl: bool,
        path: impl Fn() -> String,
    ) -> Result<()> {
        let job = self.job;
        let is_kept = |what: &str, outcome: Result<(), Errno>| {
            let notice =
                |why| job.notice(&format!("{}: copied without its {what} ({why})", path()));
            outcome.map_err(Error::from).map_err(notice).is_ok()
        };
        self.met_ownerless |= !has_owners(node);
        if has_owners(node) {
            let mut mode = u32::from(node.permissions);
            // The owner comes first, because `chown` clears capabilities and the setuid bit.
            let keeps_both = copy.chown(Some(node.uid), node.gid).is_ok();
            let keeps_group = keeps_both || copy.chown(None, node.gid).is_ok();
            self.lost_owners += u64::from(!keeps_both);
            mode &= if keeps_both { !0 } else { !SET_IDS };
            if inherits_acl && node.kind != Kind::Symlink {
                for key in [ACCESS_ACL].into_iter().chain(node.is_dir().then_some(DEFAULT_ACL)) {
                    copy.remove_xattr(key).map_err(|errno| {
                        Error::from(errno).about("cannot remove the ACL that the copy inherited")
                    })?;
                }
            }
            let mut xattrs = node.xattrs()?;
            if !keeps_group && node.kind != Kind::Symlink {
                let acl = xattrs.iter_mut().find(|(key, _)| key == ACCESS_ACL);
                let is_stricter =
                    restrict_for_other_group(&mut mode, acl.map(|(_, acl)| &mut acl[..]));
                self.restricted += u64::from(is_stricter);
            }
            for (key, value) in xattrs {
                // The ACL may have denied what the mode alone allows.
                if !is_kept(&describe_xattr(&key), copy.set_xattr(&key, &value))
                    && key == ACCESS_ACL
                {
                    mode &= !GROUP_AND_OTHERS;
                }
            }
            if node.kind != Kind::Symlink {
                is_kept("mode", copy.chmod(mode));
            }
        }
        is_kept("times", set_times(copy, node));
        Ok(())
    }

    pub fn report(&self) {
        if self.lost_owners > 0 {
            self.job.notice(&format!(
                "{} of the copies belong to you and are not setuid or setgid: only root can keep \
                 other owners",
                self.lost_owners
            ));
        }
        if self.restricted > 0 {
            self.job.notice(&format!(
                "{} of the copies have a stricter mode or ACL than their source, because their \
                 group could not be kept",
                self.restricted
            ));
        }
        if self.is_image_private && self.met_ownerless {
            self.job.notice(
                "only you can read the copies, because not everyone can read the image: \
                 `chmod -R go+rX` opens them",
            );
        }
    }
}

/// Members of the copy's group may be "others" to the source, and the reverse. So both classes get
/// only the rights that both had. Returns whether that took a right away.
fn restrict_for_other_group(mode: &mut u32, acl: Option<&mut [u8]>) -> bool {
    // `posix_acl_xattr_entry`: a tag and the rights in 16 bits each, and an id.
    const OWNING_GROUP: u8 = 0x04;
    const NAMED_GROUP: u8 = 0x08;
    const OTHER: u8 = 0x20;
    let old_mode = *mode;
    let mut shared = (old_mode >> 3 & old_mode & 0o7) as u8;
    let Some(entries) = acl.and_then(|acl| acl.get_mut(4..)) else {
        *mode = (old_mode & !GROUP_AND_OTHERS) | (u32::from(shared) * 0o11);
        return *mode != old_mode;
    };
    // With an ACL the mode's group bits are the mask, which named users still need.
    let entries = entries.as_chunks_mut::<8>().0;
    for entry in entries.iter().filter(|entry| matches!(entry[0], OWNING_GROUP | NAMED_GROUP)) {
        shared &= entry[2];
    }
    let mut is_stricter = false;
    for entry in entries.iter_mut().filter(|entry| matches!(entry[0], OWNING_GROUP | OTHER)) {
        is_stricter |= std::mem::replace(&mut entry[2], shared) != shared;
    }
    *mode = old_mode & !0o7 | u32::from(shared);
    is_stricter
}

fn set_times(copy: Handle<'_>, node: &Node<'_>) -> Result<(), Errno> {
    let spec = |time: Timestamp| sys::Timespec { tv_sec: time.secs, tv_nsec: time.nanos.into() };
    let times =
        sys::Timestamps { last_access: spec(node.atime), last_modification: spec(node.mtime) };
    match copy {
        Handle::Open(file) => sys::futimens(file, &times),
        Handle::Named { dir, name, .. } => {
            sys::utimensat(dir, name, &times, AtFlags::SYMLINK_NOFOLLOW)
        }
    }
}
