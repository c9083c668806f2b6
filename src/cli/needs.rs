//! The host's files that each command needs in its sandbox.
//!
//! Every path on a command line may be read. [`roles`] names the arguments that need more.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use clap::ArgMatches;

use super::Command;
use super::args::VolumeArgs;
use super::mount_options::MountOptions;
use crate::image::Access;
use crate::sandbox::Role::{self, Destination, Image, Output, Source, WritableImage};
use crate::sandbox::{self, Needs};
use crate::{formats, tasks};

/// `--no-sandbox` was given.
static IS_OFF: AtomicBool = AtomicBool::new(false);

pub fn turn_sandbox_off() {
    IS_OFF.store(true, Relaxed);
}

/// Whether a daemon with these options should confine itself.
pub fn is_sandboxed(options: &MountOptions) -> bool {
    options.sandbox && !IS_OFF.load(Relaxed)
}

/// The roles of a command's arguments, by the names of their fields. `None` for a command that is
/// not confined here. The match has no default, so that a new command must decide.
fn roles(command: &Command, given: &ArgMatches) -> Option<&'static [(&'static str, Role)]> {
    Some(match command {
        // These two fork first, and then call `for_daemon`.
        Command::Mount(_) | Command::Run(_) => return None,
        // These parse no image.
        Command::Unmount(_) | Command::Stats(_) | Command::Generate(_) => return None,
        Command::Info(_) | Command::Ls(_) | Command::Cat(_) | Command::Scan(_) => {
            &[("image", Image)]
        }
        Command::Fsck(_) if !given.get_flag("repair") => &[("image", Image)],
        Command::Get(_) | Command::Undelete(_) => &[("image", Image), ("dest", Destination)],
        Command::Clone(_) => &[("source", Image), ("dest", Output), ("bmap", Output)],
        Command::Mkfs(_) | Command::Build(_) | Command::Resize(_) => &[("image", Output)],
        Command::Fsck(_)
        | Command::Defrag(_)
        | Command::Trim(_)
        | Command::Put(_)
        | Command::Rm(_)
        | Command::Mkdir(_)
        | Command::Mv(_)
        | Command::Ln(_)
        | Command::Chmod(_)
        | Command::Chown(_)
        | Command::Label(_) => &[("image", WritableImage)],
    })
}

/// The values of an argument, if it holds paths. `-` stands for a standard stream.
fn paths<'a>(given: &'a ArgMatches, id: &str) -> impl Iterator<Item = &'a PathBuf> + use<'a> {
    let values = given.try_get_many::<PathBuf>(id).ok().flatten();
    values.into_iter().flatten().filter(|path| *path != Path::new("-"))
}

/// Confines the process for a command, unless the command does that itself.
pub fn confine(command: &Command, given: &ArgMatches) {
    let Some(roles) = roles(command, given).filter(|_| !IS_OFF.load(Relaxed)) else { return };
    let mut needs = Needs::default();
    for id in given.ids().map(clap::Id::as_str) {
        let role = roles.iter().find(|(name, _)| *name == id).map_or(Source, |(_, role)| *role);
        paths(given, id).for_each(|path| needs.add(path, role));
    }
    if let Command::Build(_) = command {
        let inputs = paths(given, "layout").flat_map(|layout| tasks::build::inputs(layout));
        inputs.for_each(|input| needs.add(input, Source));
    }
    if let Command::Clone(_) = command {
        if paths(given, "source").next().is_none() {
            // Standard input is opened again by its path, if it is a file or a device.
            needs.add("/proc/self/fd/0", Image);
        }
        let rescued = paths(given, "dest").filter(|_| given.get_flag("rescue"));
        rescued.for_each(|dest| needs.add(tasks::clone::rescue::map_path(dest), Output));
    }
    // Only the commands that take `VolumeArgs` have this flag.
    if given.try_contains_id("allow_backing").is_ok_and(|is_known| is_known)
        && let Ok(which) = <VolumeArgs as clap::FromArgMatches>::from_arg_matches(given)
    {
        add_volume_arguments(&mut needs, &which);
    }
    sandbox::confine(needs);
}

fn add_volume_arguments(needs: &mut Needs, which: &VolumeArgs) {
    needs.allows_backing = which.allow_backing;
    let named = formats::FAMILIES.iter().flat_map(|it| it.host_files(&which.format_flags.0));
    named.filter(|path| !path.is_dir()).for_each(|path| needs.add(path, Source));
}

/// The needs of a daemon that serves `image`.
pub fn for_daemon(image: &Path, options: &MountOptions) -> Needs {
    let mut needs = Needs::default();
    let role = if options.access() == Access::WriteIfPossible { WritableImage } else { Image };
    needs.add(image, role);
    options.which.mirror.iter().for_each(|mirror| needs.add(mirror, role));
    let key_file = options.which.key_file.iter().filter(|path| *path != Path::new("-"));
    key_file.for_each(|path| needs.add(path, Source));
    add_volume_arguments(&mut needs, &options.which);
    needs
}
