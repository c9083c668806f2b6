//! The commands and flags that lead out of trouble with an image.

use crate::image::{Remedy, Selector};
use crate::text::printable;

pub fn words(remedy: Remedy<'_>) -> String {
    match remedy {
        Remedy::Repair { image, volume } => {
            return format!("run `platterfs fsck --repair{} {}`", flag(volume), quoted(image));
        }
        Remedy::WritableCopy { image } => {
            return format!(
                "`platterfs clone {} copy.img` makes a writable copy, and `mount -o snapshot` takes \
                 changes that are not kept",
                quoted(image)
            );
        }
        Remedy::AllowBacking => "give --allow-backing (in fstab, allow_backing)",
        Remedy::Copy { from, to } => {
            return format!("run `cp --sparse=always {} {}`", quoted(from), quoted(to));
        }
        Remedy::ChooseVolume => "choose one with --partition N or --volume NAME (in fstab, volume=)",
        Remedy::OmitPartition => "leave out --partition",
        Remedy::ChooseVolumeOrPartition => {
            "say which is meant, with --offset 0 for the volume or --partition N"
        }
        Remedy::StateSectorSize => {
            "say which with --sector-size 512 or --sector-size 4096 (in fstab, sector_size=N)"
        }
        Remedy::StateFormat { format } => {
            return format!(
                "if the {format} volume is the one in use, give --as {format} (in fstab, as={format})"
            );
        }
        Remedy::GiveKey => "give --key-file FILE (in fstab, key_file=FILE)",
        Remedy::UseRawFile => {
            "`platterfs mount --raw` shows it as a plain file, which other programs can use"
        }
        Remedy::MakeVolume => "make a volume in it with `platterfs mkfs --type TYPE --size SIZE`",
        Remedy::Scan { image } => {
            return format!("`platterfs scan {}` finds lost volumes", quoted(image));
        }
        Remedy::Identify => "`file -s` may tell what it is",
    }
    .into()
}

/// The command that gives a full volume more space. `image` is a printable name.
pub fn resize(image: &str, volume: &Selector) -> String {
    format!("`platterfs resize --size +1G{} {}`", flag(volume), quoted(image))
}

/// The flag that chooses a volume, with a space before it.
fn flag(volume: &Selector) -> String {
    match volume {
        Selector::Partition(number) => format!(" --partition {number}"),
        Selector::Offset(start) => format!(" --offset {start}"),
        Selector::Name(name) => format!(" --volume {}", quoted(&printable(name.as_bytes()))),
        Selector::Only => String::new(),
    }
}

/// A name, ready to paste into a shell.
fn quoted(name: &str) -> String {
    let is_plain = name.chars().all(|c| c.is_alphanumeric() || "/._-+,:@".contains(c));
    if is_plain { name.into() } else { format!("'{}'", name.replace('\'', r"'\''")) }
}
