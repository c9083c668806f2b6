//! The lines of an image's `/etc/fstab` that name a partition or a bind mount.

use std::path::{Component, PathBuf};

use crate::host::mount_table::unescape;

#[derive(Debug, PartialEq, Eq)]
pub enum Source {
    Uuid(String),
    Label(String),
    PartitionUuid(String),
    PartitionLabel(String),
    /// A partition of what a booted system calls its first disk.
    Number(u32),
    OtherDevice,
    /// A directory, for a bind mount.
    Bind,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Line {
    pub source: Source,
    pub dir: PathBuf,
    pub is_read_only: bool,
}

type Wrap = fn(String) -> Source;

const TAGS: [(&str, &str, Wrap); 4] = [
    ("UUID=", "/dev/disk/by-uuid/", Source::Uuid),
    ("LABEL=", "/dev/disk/by-label/", Source::Label),
    ("PARTUUID=", "/dev/disk/by-partuuid/", Source::PartitionUuid),
    ("PARTLABEL=", "/dev/disk/by-partlabel/", Source::PartitionLabel),
];
const FIRST_DISKS: [&str; 7] = ["sda", "vda", "hda", "xvda", "ubda", "mmcblk0p", "nvme0n1p"];

/// Splits `/dev/sda2` into `sda` and 2.
fn partition_of(device: &str) -> Option<(&str, u32)> {
    let name = device.strip_prefix("/dev/")?;
    let disk = name.trim_end_matches(|c: char| c.is_ascii_digit());
    Some((disk, name[disk.len()..].parse().ok()?))
}

/// `None` for a source that is not a device, such as `proc`.
fn source(text: &str, root_disk: Option<&str>) -> Option<Source> {
    for (tag, by_id_dir, wrap) in TAGS {
        if let Some(value) = text.strip_prefix(tag).or(text.strip_prefix(by_id_dir)) {
            return Some(wrap(value.trim_matches(['"', '\'']).into()));
        }
    }
    let is_ours = |disk| root_disk.map_or(FIRST_DISKS.contains(&disk), |root| root == disk);
    match partition_of(text) {
        Some((disk, number)) if is_ours(disk) => Some(Source::Number(number)),
        _ => text.starts_with("/dev/").then_some(Source::OtherDevice),
    }
}

/// The lines that a booted system mounts below its root, with outer mount points first.
pub fn parse(text: &[u8]) -> Vec<Line> {
    let text = String::from_utf8_lossy(text);
    let rows: Vec<Vec<&str>> = text.lines().map(|line| line.split_whitespace().collect()).collect();
    let root_disk = rows.iter().find_map(|row| match row[..] {
        [device, "/", ..] => Some(partition_of(device)?.0),
        _ => None,
    });
    let line = |row: &Vec<&str>| {
        let [device, dir, ..] = row[..] else { return None };
        let has = |wanted| row.get(3).is_some_and(|list| list.split(',').any(|it| it == wanted));
        let dir: PathBuf = unescape(dir.as_bytes()).components().collect();
        let is_plain = dir.components().all(|part| part != Component::ParentDir);
        let is_wanted = !has("noauto") || has("x-systemd.automount");
        if !(dir.is_absolute() && dir.parent().is_some() && is_plain && is_wanted) {
            return None;
        }
        let source = match has("bind") || has("rbind") {
            true => Source::Bind,
            false => source(&unescape(device.as_bytes()).to_string_lossy(), root_disk)?,
        };
        Some(Line { source, dir, is_read_only: has("ro") })
    };
    let mut lines: Vec<_> = rows.iter().filter_map(line).collect();
    lines.sort_by_key(|line| line.dir.components().count());
    lines
}

#[test]
fn only_partitions_are_taken_and_outer_directories_come_first() {
    let text = b"# UUID=1 /a\nproc /proc proc defaults\r\n/dev/mmcblk1p2 / ext4 defaults 0 1\n\
        LABEL=\"MY\\040ESP\"\t/boot/efi/ vfat ro\n/dev/mmcblk1p1 /boot ext2\n/dev/sda1 /usb vfat\n\
        UUID=2 none swap sw\nUUID=3 /cd auto noauto\n/srv /home none bind\nUUID=4 /../x ext4\n";
    let line = |source, dir: &str, is_read_only| Line { source, dir: dir.into(), is_read_only };
    let expected = [
        line(Source::Number(1), "/boot", false),
        line(Source::OtherDevice, "/usb", false),
        line(Source::Bind, "/home", false),
        line(Source::Label("MY ESP".into()), "/boot/efi", true),
    ];
    assert_eq!(parse(text), expected);
}
