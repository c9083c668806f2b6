//! The format that a file's name promises. No command writes another format without saying so.

use std::path::Path;

use crate::layers::container;

/// The name of a disk that is in no container.
const RAW: &str = "raw";

/// Extensions of compressed files. The extension before one of these names what is inside.
const COMPRESSED: &[&str] =
    &["gz", "gzip", "bz2", "xz", "zst", "zstd", "lz", "lz4", "lzma", "lzo", "br", "z"];

/// Extensions of containers and archives, besides those that [`container::outputs`] lists.
const PACKAGED: &[&str] = &[
    "vhdx", "avhd", "avhdx", "vdi", "qed", "hds", "ova", "ovf", "box", "xva", "vma", "e01", "ewf",
    "aff", "wim", "esd", "ffu", "zip", "7z", "rar", "cab", "cpio", "tar", "tgz", "txz", "tzst",
    "tbz", "tbz2",
];

/// Extensions of volumes that `mkfs` and `build` never make. A raw copy may well hold one.
const UNMADE_VOLUMES: &[&str] =
    &["iso", "udf", "squashfs", "sqfs", "erofs", "xfs", "btrfs", "ntfs"];

/// The last extension of `path`, in lower case.
pub fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// One name for a format that has several extensions.
pub fn canonical(format: &str) -> &str {
    match container::output(format) {
        Some(output) => output.name,
        None if format == "bzip2" => "bz2",
        None if format == "android-sparse" => "simg",
        None => format,
    }
}

/// The extension that is untrue of a file which holds a disk in `containers`, outermost first.
pub fn misleading_extension(path: &Path, containers: &[&str]) -> Option<String> {
    let extension = extension(path);
    let outermost = containers.first().copied().unwrap_or(RAW);
    let is_compressed = COMPRESSED.contains(&&*extension);
    let is_promise =
        is_compressed || PACKAGED.contains(&&*extension) || container::output(&extension).is_some();
    if is_promise && canonical(&extension) != canonical(outermost) {
        Some(extension)
    } else if is_compressed {
        misleading_extension(&path.with_extension(""), containers.get(1..).unwrap_or_default())
    } else {
        None
    }
}

/// A notice for a file that holds a disk in `containers`, if its name promises something else.
pub fn notice(path: &Path, containers: &[&str]) -> Option<String> {
    let extension = misleading_extension(path, containers)?;
    let actual = containers.first().copied().unwrap_or(RAW);
    Some(format!(
        "the name says .{extension}, but the file's format is {actual}: rename it, or convert it \
         with `platterfs clone`"
    ))
}

/// As [`notice`], for a file in which `mkfs` or `build` has made the volumes.
pub fn notice_for_new_volumes(path: &Path, containers: &[&str]) -> Option<String> {
    let extension = extension(path);
    if UNMADE_VOLUMES.contains(&&*extension) {
        return Some(format!(
            "the name says .{extension}, but that format was not made: rename it"
        ));
    }
    notice(path, containers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_extension_is_compared_with_its_layer() {
        let cases: [(&str, &[&str], Option<&str>); 9] = [
            ("a.img", &[], None),
            ("a.img", &["qcow2"], None),
            ("a.qcow2.img", &[], None),
            ("a.QCOW", &["qcow2"], None),
            ("a.raw.zstd", &["zst"], None),
            ("a.raw", &["qcow2"], Some("raw")),
            ("a.ova", &[], Some("ova")),
            ("a.qcow2.xz", &["xz"], Some("qcow2")),
            ("a.tar.zst", &["zst"], Some("tar")),
        ];
        for (name, containers, expected) in cases {
            let found = misleading_extension(Path::new(name), containers);
            assert_eq!(found.as_deref(), expected, "{name}");
        }
    }
}
