//! The choices and advice that depend on the volume that is being mounted.

use rustix::process::{Gid, getgid, getgroups, getuid};

use crate::driver::Driver;
use crate::error::Result;
use crate::fs::Stores;

/// The kernel accepts writes into its cache without asking whether they fit. With fewer free bytes
/// than this, an exact ENOSPC is worth more than the speed.
const SPACE_FOR_WRITEBACK: u64 = 64 << 20;

/// With fewer free bytes than this, a volume may well fill while a file is open.
const SPACE_FOR_UNCHECKED_CLOSE: u64 = 256 << 20;

fn available_bytes(driver: &Driver) -> Result<u64> {
    let available = driver.view(|fs| fs.usage())?.available;
    Ok(available.saturating_mul(driver.capabilities().cluster_size.into()))
}

/// Whether the writeback cache should be on, if the user has not chosen.
pub fn suits_writeback(driver: &Driver) -> Result<bool> {
    for member in driver.members().filter(|member| member.is_writable()) {
        if !suits_writeback(member)? {
            return Ok(false);
        }
    }
    Ok(available_bytes(driver)? >= SPACE_FOR_WRITEBACK)
}

/// Whether each `close` should reach the daemon. The kernel has one switch for the whole mount,
/// which cannot be turned on again. A joined driver shows the space of only one of its volumes.
pub fn must_check_close(driver: &Driver) -> bool {
    let has_space = || available_bytes(driver).is_ok_and(|it| it >= SPACE_FOR_UNCHECKED_CLOSE);
    !driver.is_writable() || driver.members().nth(1).is_some() || !has_space()
}

/// A notice for a user who cannot write to a writable volume.
pub fn fakeroot_advice(driver: &Driver, fakeroot: bool) -> Option<String> {
    let capabilities = driver.capabilities();
    // A root directory that cannot be read gives its error at the first use.
    let root = driver.getattr(capabilities.root).ok()?;
    let group = Gid::from_raw_unchecked(root.gid);
    let write_bit = match () {
        () if root.uid == getuid().as_raw() => 0o200,
        () if group == getgid() || getgroups().is_ok_and(|all| all.contains(&group)) => 0o020,
        () => 0o002,
    };
    let is_denied = root.permissions & write_bit == 0 && !getuid().is_root() && !fakeroot;
    (is_denied && capabilities.has(Stores::OWNERS) && driver.is_writable()).then(|| {
        format!(
            "you cannot write to this volume's root directory, which belongs to uid {}; \
             mount with `-o fakeroot` to have root's rights inside the volume",
            root.uid
        )
    })
}
