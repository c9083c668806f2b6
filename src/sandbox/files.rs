//! The Landlock rules: <https://docs.kernel.org/userspace-api/landlock.html>.
//!
//! Landlock limits opening, creating, removing and renaming. It does not limit `stat`, and the
//! descriptors that the process has or is given keep their rights.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use landlock::{
    ABI, Access, AccessFs, BitFlags, CompatLevel, Compatible, PathBeneath, Ruleset, RulesetAttr,
    RulesetCreated, RulesetCreatedAttr, RulesetError, RulesetStatus, Scope, make_bitflags,
};
use rustix::fs::{FileType, Mode, OFlags, fstat, fstatfs, open};

use super::{Needs, Role};
use crate::host::grants;
use crate::host::scratch::folder_of;

/// The version that has every right over files that we limit. seccomp limits the ioctls.
const VERSION: ABI = ABI::V3;
const READ: BitFlags<AccessFs> = make_bitflags!(AccessFs::{ReadFile | ReadDir});
const READ_WRITE: BitFlags<AccessFs> = make_bitflags!(AccessFs::{ReadFile | WriteFile | Truncate});

/// The host's files that any command may read.
const COMMON: [&str; 9] = [
    "/proc/self",
    // The symbols for a panic's backtrace.
    "/proc/self/exe",
    // The number of CPUs.
    "/sys/fs/cgroup",
    "/sys/devices/system/cpu",
    // The time zone, in which FAT stores times.
    "/etc/localtime",
    "/etc/zoneinfo",
    "/usr/share/zoneinfo",
    "/usr/share/lib/zoneinfo",
    "/usr/lib/zoneinfo",
];

/// The `statfs` types that give a file a new inode whenever its name leaves the cache, which would
/// end its rule: proc, 9p, hostfs, vboxsf, CIFS, SMB2 and FUSE.
const UNSTABLE_INODES: [u32; 7] =
    [0x9fa0, 0x0102_1997, 0x00c0_ffee, 0x786f_4256, 0xff53_4d42, 0xfe53_4d42, 0x6573_5546];
/// The most descriptors that stay open to keep such names in the cache.
const MAX_PINNED: usize = 64;

fn paths(needs: &Needs) -> Vec<(PathBuf, BitFlags<AccessFs>)> {
    let mut paths: Vec<_> = COMMON.iter().map(|path| (path.into(), READ)).collect();
    for name in ["TZ", "TZDIR"] {
        let value = std::env::var(name).unwrap_or_default();
        paths.push((value.trim_start_matches(':').into(), READ));
    }
    if needs.has(Role::Destination) {
        // `undelete` looks there for a loop device that puts its destination inside the image.
        paths.push(("/sys".into(), READ));
    }
    let write_tree = AccessFs::from_write(VERSION) | AccessFs::ReadDir;
    for (path, role) in &needs.paths {
        match role {
            Role::Source => paths.push((path.clone(), READ)),
            // An image is refused if it is a directory, and must not open one.
            Role::Image | Role::WritableImage | Role::Output if path.is_dir() => {}
            Role::Image => paths.push((path.clone(), READ)),
            Role::WritableImage | Role::Output => paths.push((path.clone(), READ_WRITE)),
            Role::Destination if path.metadata().is_ok_and(|found| !found.is_file()) => {
                paths.push((path.clone(), write_tree));
            }
            Role::Destination => {
                let names = grants::spellings(path);
                paths.extend(names.iter().map(|name| (folder_of(name).to_owned(), write_tree)));
            }
        }
    }
    paths
}

/// Returns `None` if Landlock would break the command.
pub fn rules(needs: &Needs) -> Result<Option<RulesetCreated>, RulesetError> {
    // Before Linux 5.19, Landlock forbids every hard link between two directories.
    let strict = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
    if needs.has(Role::Destination) && strict.handle_access(AccessFs::Refer).is_err() {
        return Ok(None);
    }
    let mut rules = Ruleset::default()
        .handle_access(AccessFs::from_all(VERSION))?
        .scope(Scope::from_all(ABI::V6))?
        .create()?;
    let mut pinned = 0;
    for (path, access) in paths(needs) {
        pinned += usize::from(allow(&mut rules, &path, access, pinned < MAX_PINNED));
    }
    Ok(Some(rules))
}

/// Returns whether a descriptor stays open. A path that cannot have a rule needs none: it is
/// missing, which the command reports, or it is a pipe, which Landlock does not limit.
fn allow(
    rules: &mut RulesetCreated,
    path: &Path,
    mut access: BitFlags<AccessFs>,
    may_pin: bool,
) -> bool {
    let Ok(file) = open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()) else { return false };
    if !fstat(&file).is_ok_and(|found| FileType::from_raw_mode(found.st_mode).is_dir()) {
        access &= AccessFs::from_file(VERSION);
    }
    let is_pinned = rules.add_rule(PathBeneath::new(file.as_fd(), access)).is_ok()
        && may_pin
        && fstatfs(&file).is_ok_and(|found| UNSTABLE_INODES.contains(&(found.f_type as u32)));
    if is_pinned {
        std::mem::forget(file);
    }
    is_pinned
}

/// Applies the Landlock rules to the calling thread. Returns whether the kernel enforces them.
pub fn enforce(rules: Option<RulesetCreated>) -> Result<bool, RulesetError> {
    let Some(rules) = rules else { return Ok(false) };
    Ok(rules.restrict_self()?.ruleset != RulesetStatus::NotEnforced)
}
