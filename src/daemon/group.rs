//! The volumes of one image, mounted in one directory by one daemon (`mount --all`).

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::control::{Client, Reply};
use crate::host::mount_table::{self, Mounted};

const TIMEOUT: Duration = Duration::from_secs(2);

pub struct Group {
    /// The directory that holds their mount points.
    pub dir: PathBuf,
    pub members: Vec<Mounted>,
}

impl Group {
    /// The group whose directory or image is `path`. An error shows again when the caller looks for
    /// a single mount.
    pub fn find(path: &Path) -> Option<Self> {
        let wanted = mount_table::canonical(path).ok()?;
        let mut members = mount_table::all().ok()?;
        members.retain(|it| it.fs_type == mount_table::TYPE);
        if members.iter().any(|it| it.dir == wanted) {
            return None;
        }
        members.retain(|it| it.source == wanted || it.dir.parent() == Some(&wanted));
        let first = members.first()?.clone();
        // If the daemon does not answer, only mounts of one image in one directory count.
        let look_alike = (members.len() > 1 || first.source != wanted)
            && members.iter().all(|it| it.source == first.source)
            && members.iter().all(|it| it.dir.parent() == first.dir.parent());
        members.retain(|it| match Client::call(it, TIMEOUT) {
            Reply::Answered(daemon) => daemon.is_grouped,
            Reply::Silent | Reply::Absent => look_alike,
        });
        let dir = members.first()?.dir.parent()?.to_owned();
        members.iter().all(|it| it.dir.parent() == Some(&dir)).then_some(Self { dir, members })
    }
}
