//! `platterfs put`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::args::Target;
use super::work;
use crate::driver::{Driver, Flusher};
use crate::error::Result;
use crate::files::Job;
use crate::files::copy::{self, Overrides, Scan, Source};
use crate::image::{self, Access};
use crate::parse;
use crate::text::printable;

/// Copy files, trees or standard input into an image
///
/// If PATH is a directory the copies go into it, and otherwise the copy is called PATH. Times are
/// kept, and so are modes, owners, links, holes and extended attributes where the format has them.
/// A file that is replaced keeps its old content until the new one is whole.
#[derive(clap::Args)]
pub struct Args {
    /// Give the copies this owner [default: that of the source]
    #[arg(long, value_name = "UID:GID", value_parser = parse::owner)]
    owner: Option<(u32, u32)>,
    /// Give the regular files among the copies this mode [default: that of the source]
    #[arg(long, value_name = "OCTAL", value_parser = parse::octal_mode)]
    mode: Option<u16>,
    #[command(flatten)]
    target: Target,
    /// What to copy; DIR/. copies what DIR holds, and - is standard input
    #[arg(required = true)]
    source: Vec<PathBuf>,
    /// Where to put it, from the volume's root
    path: OsString,
}

impl Args {
    fn overrides(&self) -> Overrides {
        Overrides { owner: self.owner, mode: self.mode }
    }

    fn check(&self, driver: &Driver) -> Result<()> {
        let capabilities = driver.capabilities();
        self.overrides().check(capabilities.stores, capabilities.names.format)?;
        copy::check_destination(driver, &self.source, self.path.as_bytes())
    }

    /// The image is not locked meanwhile, as the other end of a pipe may be reading it.
    fn read_stream(&self, path: &Path, job: &Job<'_>) -> Result<Source> {
        let Target { image, which } = &self.target;
        let room = {
            let volume = image::open(image, &which.settings(), Access::Peek, &copy::options())?;
            self.check(&volume.driver)?;
            volume.place.size
        };
        let name = if path == "-" { b"standard input" } else { path.as_os_str().as_bytes() };
        copy::open_input(path)
            .and_then(|input| Source::stream(name, &input, room, image, job))
            .map_err(|error| error.about(printable(name)))
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    let stream = match &args.source[..] {
        [only] if copy::is_stream(only) => match work::supervise(|job| args.read_stream(only, job))
        {
            Ok((stream, _)) => Some(stream),
            Err(error) => return work::interrupted(error),
        },
        _ => None,
    };
    let volume = args.target.open(Access::Write)?;
    let stores = volume.driver.capabilities().stores;
    let scan = Scan { stores, epoch: None, image: Some(volume.file.file()) };
    work::on_files(&volume, |job| {
        args.check(&volume.driver)?;
        let _flusher = Flusher::spawn(volume.driver.clone());
        let put =
            |source| copy::put(&volume.driver, source, args.path.as_bytes(), args.overrides(), job);
        if let Some(stream) = stream {
            return put(stream);
        }
        args.source.iter().try_for_each(|path| match Source::scan(path, scan, job) {
            Ok(source) => put(source),
            Err(error) => job.fail(error),
        })
    })
}
