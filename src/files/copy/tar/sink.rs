//! The destination of an archive: a stream, or a file that gets its name once it is complete.

use std::fs::{self, File};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use crate::error::{Error, Result};
use crate::files::Job;
use crate::files::copy::cursor::Identity;
use crate::files::copy::get::is_private;
use crate::files::copy::{CHUNK, host, is_stream};
use crate::host::{permissions, scratch};
use crate::text::printable_path;

const COMPRESSED_ENDINGS: [&str; 7] = ["gz", "tgz", "xz", "txz", "zst", "bz2", "zip"];

pub struct Sink {
    writer: BufWriter<File>,
    /// The temporary name of a file, and its final name.
    names: Option<(TempPath, PathBuf)>,
    position: u64,
    has_reader: bool,
}

fn cannot_write(error: io::Error) -> Error {
    Error::io("cannot write the archive", error)
}

impl Sink {
    /// `dest` may be `-` for standard output. The image is never replaced.
    pub fn open(dest: &Path, image: (&File, &Path), job: &Job<'_>) -> Result<Self> {
        let (file, names) =
            Self::create(dest, image, job).map_err(|error| error.about(printable_path(dest)))?;
        if dest.extension().is_some_and(|ending| COMPRESSED_ENDINGS.iter().any(|it| ending == *it))
        {
            job.notice(&format!(
                "{}: the archive is not compressed; write it to - and pipe it to a compressor",
                printable_path(dest)
            ));
        }
        let writer = BufWriter::with_capacity(CHUNK / 4, file);
        Ok(Self { writer, names, position: 0, has_reader: true })
    }

    fn create(
        dest: &Path,
        (image, image_path): (&File, &Path),
        job: &Job<'_>,
    ) -> Result<(File, Option<(TempPath, PathBuf)>)> {
        let is_stdout = dest == "-" || dest == "/dev/stdout";
        let old = match is_stdout {
            true => io::stdout().as_fd().try_clone_to_owned().map(File::from),
            false => File::options().write(true).open(dest),
        };
        let old = match old {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            old => Some(old.map_err(cannot_write)?),
        };
        match old {
            Some(old) if Identity::of_open(&old)? == Identity::of_open(image)? => {
                Err(Error::Invalid("this is the image itself".into()))
            }
            Some(old) if old.is_terminal() => Err(Error::Invalid(
                "an archive is not written to a terminal: name a file, or use a pipe".into(),
            )),
            Some(old) if is_stdout || is_stream(dest) || !dest.is_file() => Ok((old, None)),
            old => {
                let dest = fs::canonicalize(dest).unwrap_or_else(|_| dest.to_owned());
                let mode = if is_private(image_path, &dest)? { 0o600 } else { 0o666 };
                let mut builder = tempfile::Builder::new();
                // The sandbox lets us write in this directory, but not read.
                let create = |path: &Path| {
                    File::options().write(true).create_new(true).mode(mode).open(path)
                };
                let made = builder.prefix(".platterfs-").make_in(scratch::folder_of(&dest), create);
                let made = made.map_err(cannot_write)?;
                let (file, temporary) = made.into_parts();
                if let Some(old) = old {
                    let notices = permissions::inherit(&old, &file).map_err(cannot_write)?;
                    notices.iter().for_each(|notice| job.notice(notice));
                }
                Ok((file, Some((temporary, dest))))
            }
        }
    }

    pub(super) fn position(&self) -> u64 {
        self.position
    }

    /// False once the other end of a pipe has closed it, which is no error.
    pub(super) fn has_reader(&self) -> bool {
        self.has_reader
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.position += bytes.len() as u64;
        let written = self.writer.write_all(bytes);
        self.check(written)
    }

    fn check(&mut self, outcome: io::Result<()>) -> Result<()> {
        match outcome {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => self.has_reader = false,
            outcome => outcome.map_err(cannot_write)?,
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<()> {
        let flushed = self.writer.flush();
        self.check(flushed)?;
        let (file, _) = self.writer.into_parts();
        let Some((temporary, dest)) = self.names else {
            return host::close(file).map_err(cannot_write);
        };
        if dest.exists() {
            file.sync_data().map_err(cannot_write)?;
        }
        host::close(file).map_err(cannot_write)?;
        temporary.persist(dest).map_err(|failure| cannot_write(failure.error))
    }
}
