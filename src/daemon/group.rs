//! The volumes of one image, mounted side by side in one folder by one daemon.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::control::{Client, Reply};
use crate::host::mount_table::{self, Mounted};

const PATIENCE: Duration = Duration::from_secs(2);

pub struct Group {
    /// The folder that holds their folders.
    pub dir: PathBuf,
    pub members: Vec<Mounted>,
}

impl Group {
    /// The group in the folder `path`, or of the image `path`.
    pub fn find(path: &Path) -> Option<Self> {
        let wanted = mount_table::canonical(path).ok()?;
        let mut members = mount_table::all().ok()?;
        members.retain(|it| it.fs_type == mount_table::TYPE);
        if members.iter().any(|it| it.dir == wanted) {
            return None;
        }
        members.retain(|it| it.source == wanted || it.dir.parent() == Some(&wanted));
        let first = members.first()?.clone();
        // Without a word from the daemon, the table must leave no doubt.
        let look_alike = (members.len() > 1 || first.source != wanted)
            && members.iter().all(|it| it.source == first.source)
            && members.iter().all(|it| it.dir.parent() == first.dir.parent());
        members.retain(|it| match Client::call(it, PATIENCE) {
            Reply::Answered(daemon) => daemon.is_grouped,
            Reply::Silent | Reply::Absent => look_alike,
        });
        let dir = members.first()?.dir.parent()?.to_owned();
        members.iter().all(|it| it.dir.parent() == Some(&dir)).then_some(Self { dir, members })
    }
}
