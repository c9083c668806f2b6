//! `platterfs put`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use super::args::Target;
use super::work;
use crate::error::Result;
use crate::files::accounts::OwnerSpec;
use crate::files::copy;
use crate::image::Access;
use crate::parse;

/// Copy files, trees or standard input into an image
///
/// If PATH is a directory the copies go into it, and otherwise the copy is called PATH. Times are
/// kept, and so are modes, owners, links, holes and extended attributes where the format has them.
/// A file that is replaced keeps its old content until the new one is complete.
#[derive(clap::Args)]
pub struct Args {
    /// Unpack SOURCE, a tar archive that may be compressed, into the directory PATH
    #[arg(long)]
    tar: bool,
    /// The owner of the copies, in numbers or the image's names [default: the source's; with -i,
    /// root for new files that are not from an archive]
    #[arg(long, value_name = "USER:GROUP", value_parser = OwnerSpec::parse_complete)]
    owner: Option<OwnerSpec>,
    /// The mode of the copied regular files [default: the source's]
    #[arg(long, value_name = "OCTAL", value_parser = parse::octal_mode)]
    mode: Option<u16>,
    #[command(flatten)]
    target: Target,
    /// The files to copy; DIR/. copies the contents of DIR, and - is standard input
    #[arg(required = true)]
    source: Vec<PathBuf>,
    /// The destination, from the volume's root
    path: OsString,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let request = copy::PutRequest {
        sources: &args.source,
        is_archive: args.tar,
        image: &args.target.image,
        path: args.path.as_bytes(),
        owner: args.owner.as_ref(),
        mode: args.mode,
    };
    let peek = || args.target.open_files_quietly(Access::Peek);
    let stream = match request.stream() {
        None => None,
        Some(input) => match work::supervise(|job| request.read_stream(input, peek()?, job)) {
            Ok((stream, _)) => Some(stream),
            Err(error) => return work::interrupted(error),
        },
    };
    let files = args.target.open_files(Access::Write)?;
    work::on_files(&files.volume, |job| request.run(&files, stream, job))
}
