//! What GRUB and initramfs-tools need in order to describe the image, and not the host.
//!
//! `grub-probe` takes a mount's source from the mount table, and reads the file system in it. So
//! each volume is a read-only file in `/dev`, and its mount has that file as its source. Only real
//! root can make a block device, so the tools cannot find a volume's partition or driver. Two
//! configuration files, which exist only during the run, give them those facts.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::channel::DeviceFile;
use crate::error::Result;
use crate::files::system::{Mount, System};
use crate::files::{Follow, try_resolve};
use crate::layers::partition::Scheme;

const GRUB_DEFAULTS: &str = "/etc/default/grub";
const GRUB_SETTINGS: &str = "/etc/default/grub.d/zzzz-platterfs.cfg";
/// mkinitramfs reads these files last, and does not copy them into the initramfs.
const INITRAMFS_HOOKS: &str = "/usr/share/initramfs-tools/conf-hooks.d";

/// Whether text from the image can be a file's name, and a word in a shell script.
fn is_plain(text: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "+-_.".contains(c);
    (1..200).contains(&text.len()) && !text.starts_with('.') && text.chars().all(is_allowed)
}

/// `vg-lv`, for a volume that is a logical volume.
fn mapper_name(system: &System, mount: &Mount) -> Option<String> {
    let is_logical = system.tree.layer_around(&mount.region).to_lowercase().contains("lvm");
    let mut names = mount.region.path.rsplit('/').map(|name| name.replace('-', "--"));
    let (volume, group) = names.next().zip(names.next()).filter(|_| is_logical)?;
    Some(format!("{group}-{volume}")).filter(|name| is_plain(name))
}

/// The device of the mount with this index, under the name that the booted system would use.
pub fn device_file(system: &System, index: usize) -> Result<DeviceFile> {
    let mount = &system.mounts[index];
    let disk = system.disk_name.as_deref().filter(|name| is_plain(name)).unwrap_or("sda");
    let name = match (mapper_name(system, mount), mount.region.number()) {
        (Some(name), _) => format!("mapper/{name}"),
        (None, Some(number)) => format!("{disk}{number}"),
        (None, None) if mount.region.path.is_empty() => "sda".into(),
        (None, None) => format!("volume{index}"),
    };
    let description = mount.driver.view(|fs| fs.describe())?;
    let partition = mount.region.partition.as_ref();
    let links = [
        ("by-uuid", description.serial),
        ("by-label", String::from_utf8_lossy(&description.label).into_owned()),
        ("by-partuuid", partition.map(|it| it.uuid.to_lowercase()).unwrap_or_default()),
        ("by-partlabel", partition.map(|it| it.name.clone()).unwrap_or_default()),
    ];
    let links = links.into_iter().filter(|(_, name)| is_plain(name));
    Ok(DeviceFile { name, links: links.map(|(dir, name)| format!("disk/{dir}/{name}")).collect() })
}

fn exists(system: &System, path: &str) -> bool {
    system.holder_of(Path::new(path)).is_some_and(|(mount, path)| {
        matches!(try_resolve(&mount.driver, path.as_os_str().as_bytes(), Follow::Yes), Ok(Some(_)))
    })
}

fn grub_settings(system: &System) -> String {
    let root = &system.mounts[0];
    let mut text = String::new();
    let mut preload = |module: &str| {
        text += &format!("GRUB_PRELOAD_MODULES=\"${{GRUB_PRELOAD_MODULES:-}} {module}\"\n");
    };
    if let Some(table) = system.tree.table() {
        preload(if table.scheme == Scheme::Gpt { "part_gpt" } else { "part_msdos" });
    }
    if mapper_name(system, root).is_some() {
        preload("lvm");
        // GRUB names a logical volume by its device, which the initramfs activates.
        text += "GRUB_DISABLE_LINUX_UUID=true\nGRUB_DISABLE_LINUX_PARTUUID=true\n";
    }
    if let Some(partition) = root.region.partition.as_ref().filter(|it| is_plain(&it.uuid)) {
        text += &format!("GRUB_DEVICE_PARTUUID={}\n", partition.uuid.to_lowercase());
    }
    text
}

/// `MODULES=dep` would choose the drivers for the host's disks. The type tells the fsck hook which
/// program to include, which it would otherwise learn from the host's block devices.
fn initramfs_settings(system: &System) -> Result<String> {
    let mut types = Vec::new();
    for mount in
        system.mounts.iter().filter(|it| it.dir == Path::new("/") || it.dir == Path::new("/usr"))
    {
        types.push(mount.driver.view(|fs| fs.describe())?.format.to_string());
    }
    let types = types.join(",");
    Ok(format!(
        "if [ \"${{MODULES:-}}\" = dep ]; then
    echo 'platterfs: using MODULES=most, because the hardware that will boot the image is unknown' >&2
    MODULES=most
fi
[ \"${{FSTYPE:-auto}}\" != auto ] || FSTYPE={types}
"
    ))
}

/// The paths and texts of the configuration files, for those tools that the image has.
pub fn settings_files(system: &System) -> Result<Vec<(String, Vec<u8>)>> {
    const HEADING: &str = "# This file exists only during `platterfs run`.\n";
    let mut files = Vec::new();
    if exists(system, GRUB_DEFAULTS) {
        files.push((GRUB_SETTINGS.into(), grub_settings(system)));
    }
    if exists(system, INITRAMFS_HOOKS) {
        files.push((format!("{INITRAMFS_HOOKS}/zzzz-platterfs"), initramfs_settings(system)?));
    }
    Ok(files.into_iter().map(|(path, text)| (path, format!("{HEADING}{text}").into())).collect())
}
