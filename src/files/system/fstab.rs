//! The lines of an image's `/etc/fstab` that name a volume or a bind mount: see fstab(5).

use std::path::{Component, PathBuf};

use crate::fs::FormatOptions;
use crate::host::mount_table::unescape;

/// The options that choose a Btrfs subvolume. No other option of a line reaches a format.
pub const SUBVOLUME_OPTIONS: [&str; 2] = ["subvol", "subvolid"];

#[derive(Debug, PartialEq, Eq)]
pub enum Source {
    Uuid(String),
    Label(String),
    PartitionUuid(String),
    PartitionLabel(String),
    /// A partition of what a booted system calls its first disk.
    Number(u32),
    /// A device of the device mapper. It is a logical volume unless `/etc/crypttab` has its name.
    Mapped {
        name: String,
        /// As `vg/lv`.
        logical_volume: Option<String>,
    },
    OtherDevice,
    /// A directory, for a bind mount.
    Bind,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Line {
    pub source: Source,
    pub dir: PathBuf,
    pub is_read_only: bool,
    pub subvolume: FormatOptions,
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
    let name = device.strip_prefix("/dev/").filter(|name| !name.contains('/'))?;
    let disk = name.trim_end_matches(|c: char| c.is_ascii_digit());
    Some((disk, name[disk.len()..].parse().ok()?))
}

/// Reads `/dev/vg/lv` and `/dev/mapper/vg-lv`. In the second, a hyphen within a name is doubled.
fn mapped(device: &str) -> Option<Source> {
    let (dir, name) = device.strip_prefix("/dev/")?.split_once('/')?;
    if dir != "mapper" {
        let is_plain = !name.contains('/');
        let logical_volume = Some(format!("{dir}/{name}"));
        return is_plain.then_some(Source::Mapped { name: String::new(), logical_volume });
    }
    let parts: Vec<String> = name.split("--").map(|part| part.replace('-', "/")).collect();
    let logical_volume = Some(parts.join("-")).filter(|path| path.contains('/'));
    Some(Source::Mapped { name: name.into(), logical_volume })
}

/// The device that crypttab(5) opens under `name`, in the form that `--volume` takes.
pub fn encrypted_device(crypttab: &[u8], name: &str) -> Option<String> {
    let text = String::from_utf8_lossy(crypttab);
    let device = rows(&text).into_iter().find(|row| row[0] == name)?.get(1).copied()?;
    Some(match source(device, None)? {
        Source::Uuid(uuid) => format!("UUID={uuid}"),
        Source::Label(label) => format!("LABEL={label}"),
        Source::PartitionUuid(uuid) => format!("PARTUUID={uuid}"),
        Source::PartitionLabel(label) => format!("PARTLABEL={label}"),
        Source::Number(number) => number.to_string(),
        Source::Mapped { logical_volume, .. } => logical_volume?,
        Source::OtherDevice | Source::Bind => return None,
    })
}

/// The fields of each line that is neither empty nor a comment.
fn rows(text: &str) -> Vec<Vec<&str>> {
    let rows = text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    rows.filter(|row| row.first().is_some_and(|first| !first.starts_with('#'))).collect()
}

fn root_row<'a>(rows: &'a [Vec<&'a str>]) -> Option<&'a [&'a str]> {
    rows.iter().map(Vec::as_slice).find(|row| row.get(1) == Some(&"/"))
}

fn option_value(row: &[&str], name: &str) -> Option<String> {
    let value = row.get(3)?.rsplit(',').find_map(|it| it.strip_prefix(name)?.strip_prefix('='))?;
    Some(unescape(value.trim_matches('"').as_bytes()).to_string_lossy().into_owned())
}

/// The subvolume in the line for `/`, without slashes at its ends.
pub fn root_subvolume(text: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(text);
    Some(option_value(root_row(&rows(&text))?, "subvol")?.trim_matches('/').to_owned())
}

/// The disk in the line for `/`, if that names a partition such as `/dev/sda2`.
pub fn disk_name(text: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(text);
    Some(partition_of(root_row(&rows(&text))?[0])?.0.to_owned())
}

/// `None` for a source that is not a device, such as `proc`.
fn source(text: &str, root_disk: Option<&str>) -> Option<Source> {
    for (tag, by_id_dir, wrap) in TAGS {
        if let Some(value) = text.strip_prefix(tag).or(text.strip_prefix(by_id_dir)) {
            return Some(wrap(value.trim_matches(['"', '\'']).into()));
        }
    }
    if let Some(mapped) = mapped(text) {
        return Some(mapped);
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
    let rows = rows(&text);
    let root_disk = root_row(&rows).and_then(|row| partition_of(row[0])).map(|(disk, _)| disk);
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
        let mut subvolume = FormatOptions::default();
        for name in SUBVOLUME_OPTIONS {
            option_value(row, name).inspect(|value| subvolume.set(name, value));
        }
        Some(Line { source, dir, is_read_only: has("ro"), subvolume })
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
    let line = |source, dir: &str, is_read_only| Line {
        source,
        dir: dir.into(),
        is_read_only,
        subvolume: FormatOptions::default(),
    };
    let expected = [
        line(Source::Number(1), "/boot", false),
        line(Source::OtherDevice, "/usb", false),
        line(Source::Bind, "/home", false),
        line(Source::Label("MY ESP".into()), "/boot/efi", true),
    ];
    assert_eq!(parse(text), expected);
}

#[test]
fn logical_volumes_have_two_spellings() {
    for device in ["/dev/mapper/my--vg-var--log", "/dev/my-vg/var-log"] {
        let Some(Source::Mapped { logical_volume, .. }) = source(device, None) else { panic!() };
        assert_eq!(logical_volume.as_deref(), Some("my-vg/var-log"));
    }
}
