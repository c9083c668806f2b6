//! The regions of an image, as a value that holds no lock.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use crate::image::{self, ImageTree};

/// A part of an image: a container, a partition, a logical volume or the image itself.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Region {
    /// The name that [`OpenOptions::volume`](super::OpenOptions::volume) takes, such as `2` or
    /// `3/vg/root`. It is empty for the disk and the containers around it.
    pub path: String,
    /// Where it starts on the disk, if it is a plain range of the disk's bytes.
    pub offset: Option<u64>,
    /// The size in bytes.
    pub size: u64,
    /// The format of its content, such as `gpt`, `qcow2`, `ext4` or `swap`, if that is known.
    pub format: Option<String>,
    /// Whether it holds a volume of a format that can be opened.
    pub is_volume: bool,
    /// The label of its content, or empty.
    pub label: OsString,
    /// The UUID of its content as `blkid` prints it, or empty.
    pub uuid: String,
    /// The regions inside it.
    pub children: Vec<Region>,
}

impl Region {
    pub(super) fn of(tree: &ImageTree, region: &image::Region) -> Self {
        let (label, uuid) = tree.label_and_uuid(region);
        Self {
            path: region.path.clone(),
            offset: region.offset,
            size: region.size,
            format: tree.content_type(region),
            is_volume: region.is_volume(),
            label: OsString::from_vec(label),
            uuid,
            children: tree.children(region).into_iter().map(|it| Self::of(tree, it)).collect(),
        }
    }

    /// The volumes among this region and all that lie inside it.
    pub fn volumes(&self) -> Vec<&Self> {
        let inner = self.children.iter().flat_map(Self::volumes);
        self.is_volume.then_some(self).into_iter().chain(inner).collect()
    }
}
