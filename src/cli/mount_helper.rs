//! The command lines with which mount(8) and umount(8) call their helpers.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Rewrites a helper's command line as one of ours, and leaves any other as it is. `None` means
/// that there is nothing to do, as for `mount --fake`.
pub fn translate(args: Vec<OsString>, is_command: impl Fn(&str) -> bool) -> Option<Vec<OsString>> {
    translate_for(rustix::process::getuid().is_root(), args, is_command)
}

fn translate_for(
    is_root: bool,
    args: Vec<OsString>,
    is_command: impl Fn(&str) -> bool,
) -> Option<Vec<OsString>> {
    let program = args.first().and_then(|path| Path::new(path).file_name()).unwrap_or_default();
    // Without a helper of our own, mount.fuse runs `platterfs IMAGE DIR -o OPTIONS`.
    let is_image = |arg: &OsString| {
        !arg.as_bytes().starts_with(b"-") && !arg.to_str().is_some_and(&is_command)
    };
    let is_from_fuse =
        matches!(&args[..], [_, image, _, flag, _] if flag == "-o" && is_image(image));
    let command = match program.as_bytes() {
        name if name.starts_with(b"umount.") => "unmount",
        name if name.starts_with(b"mount.") || is_from_fuse => "mount",
        _ => return Some(args),
    };
    let mut ours = vec!["platterfs".into(), command.into()];
    if command == "mount" && is_root {
        // mount(8) passes `nodev` and `nosuid`, but never their opposites, which are its default.
        ours.push("-odev,suid".into());
    }
    let mut rest = args.into_iter().skip(1);
    while let Some(arg) = rest.next() {
        match (command, arg.as_bytes()) {
            (_, b"-n" | b"-v") => {}
            (_, b"-t") => drop(rest.next()),
            ("mount", b"-f") => return None,
            ("mount", b"-s") => ours.push("--sloppy".into()),
            _ => ours.push(arg),
        }
    }
    Some(ours)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn helpers_become_commands() {
        for (theirs, ours) in [
            (
                "/sbin/mount.fuse.platterfs a b -s -n -o ro -t x",
                "platterfs mount a b --sloppy -o ro",
            ),
            ("/sbin/umount.fuse.platterfs b -l -t x", "platterfs unmount b -l"),
            ("umount.fuse.platterfs b -n -f -r", "platterfs unmount b -f -r"),
            ("platterfs a b -o rw,dev", "platterfs mount a b -o rw,dev"),
            ("platterfs mount a -o ro", "platterfs mount a -o ro"),
            ("mount.fuse.platterfs a b -f", ""),
        ] {
            let args =
                translate_for(false, theirs.split(' ').map(Into::into).collect(), |w| w == "mount");
            assert_eq!(args.unwrap_or_default().join(" ".as_ref()), *ours);
        }
    }
}
