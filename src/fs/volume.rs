//! What a format says about a whole volume.

use super::Format;

#[derive(Clone, Debug, Default)]
pub struct Health {
    /// Not cleanly unmounted, or marked for checking. Check it before writing.
    pub unclean: bool,
    /// There is work for [`super::Writable::recover`].
    pub needs_recovery: bool,
    /// Why it can be read but not written: a feature, a truncated image, a lost boot sector.
    pub read_only: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    InUse,
    Clean,
    NeedsCheck,
}

/// Counts of clusters and nodes, as `statfs` reports them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub clusters: u64,
    pub free: u64,
    /// Free and not reserved.
    pub available: u64,
    pub nodes: u64,
    pub free_nodes: u64,
    /// The longest name, in bytes.
    pub name_max: u32,
}

#[derive(Clone, Debug)]
pub struct Description {
    pub format: Format,
    /// As text that is not yet escaped. Empty if there is none.
    pub label: Vec<u8>,
    /// The serial number or UUID, as `blkid` prints it. Empty if there is none.
    pub serial: String,
    /// In bytes.
    pub size: u64,
    /// Named by their JSON keys, such as `sector_size`.
    pub geometry: Vec<(&'static str, u64)>,
    pub features: Vec<String>,
}

/// What firmware may load from a volume.
#[derive(Clone, Debug)]
pub struct BootImage {
    /// Such as `bios` or `efi`.
    pub platform: &'static str,
    /// The kind of disk that firmware shows it as, or `none`.
    pub emulation: &'static str,
    pub is_bootable: bool,
    /// In bytes from the start of the volume.
    pub start: u64,
    /// How many bytes firmware loads. The image may be longer.
    pub load_size: u64,
}

/// A list that `info` prints about a volume, such as its subvolumes.
#[derive(Clone, Debug)]
pub struct InfoList {
    /// The JSON key of the list, such as `subvolumes`.
    pub key: &'static str,
    /// The heading of each item's line of text, such as `subvolume`.
    pub heading: &'static str,
    /// The fields of each item, named by their JSON keys.
    pub items: Vec<Vec<(&'static str, InfoValue)>>,
}

#[derive(Clone, Debug)]
pub enum InfoValue {
    Number(u64),
    /// Text from the volume, not yet escaped.
    Text(Vec<u8>),
    Flag(bool),
}
