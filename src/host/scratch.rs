//! Temporary files for data that is too large for memory.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::supervisor::{self, Answer, Request};
use crate::error::{Error, Result};
use crate::text::printable;

/// The directory that holds `file`.
pub fn folder_of(file: &Path) -> &Path {
    file.parent().filter(|dir| *dir != Path::new("")).unwrap_or(Path::new("."))
}

/// The directories to try, in order. The image's own comes before /tmp, which is often in memory.
pub fn folders(image: &Path) -> Vec<PathBuf> {
    let chosen = std::env::var_os("TMPDIR").filter(|dir| !dir.is_empty()).map(PathBuf::from);
    let is_device = fs::metadata(image).is_ok_and(|found| !found.is_file());
    let beside = (!is_device).then(|| folder_of(image).to_owned());
    chosen.into_iter().chain(beside).chain(["/tmp".into()]).collect()
}

/// A Landlock rule that allowed temporary files would open all other files of the directory too.
#[derive(Serialize, Deserialize)]
pub(super) struct MakeFile(OsString);

impl Request for MakeFile {
    type Reply = ();

    fn is_granted(&self) -> bool {
        true
    }

    fn perform(self) -> Answer<()> {
        Ok(((), Some(tempfile::tempfile_in(self.0)?.into())))
    }
}

/// A file without a name in `directory`. Every temporary file must come from here.
pub fn unnamed_file(directory: &Path) -> io::Result<File> {
    // The supervisor has none of our descriptors, through which the path may lead.
    let directory = directory.canonicalize().unwrap_or_else(|_| directory.to_owned());
    supervisor::open(MakeFile(directory.into()))
}

/// As [`unnamed_file`], with an error that names the directory.
pub fn file_in(folder: &Path) -> Result<File> {
    let name = printable(folder.as_os_str().as_bytes());
    unnamed_file(folder)
        .map_err(|error| Error::io(format!("cannot make a temporary file in {name}"), error))
}

/// A file without a name, in the first of the [`folders`] that takes one.
pub fn file_for(image: &Path) -> Result<File> {
    let folders = folders(image);
    let mut attempts = folders.iter().map(|folder| file_in(folder));
    attempts.find_map(Result::ok).map_or_else(|| file_in(&folders[0]), Ok)
}
