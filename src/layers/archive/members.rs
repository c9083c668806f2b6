//! The files of an archive by name, and how one of them finds another.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::device::Device;
use crate::error::{Error, Result};
use crate::layers::RelatedFiles;
use crate::text::printable_path;

/// Reads up to so many bytes from the start of a member, without verifying a checksum.
pub type Peek = Box<dyn Fn(u64) -> io::Result<Vec<u8>> + Send + Sync>;

pub struct Member {
    /// A relative path without `.` or `..`.
    pub name: String,
    /// Its first read may unpack or verify the whole member.
    pub device: Arc<dyn Device>,
    pub peek: Peek,
}

impl Member {
    pub fn new(stored_name: &[u8], device: Arc<dyn Device>, peek: Peek) -> Self {
        let name = String::from_utf8_lossy(stored_name);
        let parts = name.split('/').filter(|part| !matches!(*part, "" | "."));
        let parts: Vec<&str> = parts.map(|part| if part == ".." { "__" } else { part }).collect();
        let name = if parts.is_empty() { "_".into() } else { parts.join("/") };
        Self { name, device, peek }
    }
}

/// The [`Peek`] of a member whose bytes are cheap to read.
pub fn peek_directly(device: Arc<dyn Device>) -> Peek {
    Box::new(move |len| {
        let mut head = vec![0; len.min(device.size()) as usize];
        device.read_at(0, &mut head).map(|()| head)
    })
}

pub struct Members(BTreeMap<String, Member>);

impl Members {
    /// Of two members with one name the later is kept, as when the archive is extracted.
    pub fn new(listed: Vec<Member>) -> Self {
        Self(listed.into_iter().map(|member| (member.name.clone(), member)).collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Member> {
        self.0.values()
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut Member> {
        self.0.get_mut(name)
    }
}

/// The member that the one at `from` calls `name`. `None` if the name leads out of the archive.
pub fn resolve(from: &str, name: &[u8]) -> Option<String> {
    let name = String::from_utf8_lossy(name);
    if name.starts_with('/') {
        return None;
    }
    let mut parts: Vec<&str> = from.split('/').collect();
    parts.pop();
    for part in name.split('/').filter(|part| !matches!(*part, "" | ".")) {
        if part == ".." {
            parts.pop()?;
        } else {
            parts.push(part);
        }
    }
    Some(parts.join("/"))
}

impl RelatedFiles for Members {
    fn open(&self, from: &Path, name: &Path) -> Result<(PathBuf, Arc<dyn Device>)> {
        let path = resolve(&from.to_string_lossy(), name.as_os_str().as_bytes());
        match path.and_then(|path| self.0.get(&path)) {
            Some(member) => Ok((member.name.clone().into(), member.device.clone())),
            None => Err(Error::Invalid(format!(
                "the image needs the file {}, which is not in the archive: extract the image, and \
                 put that file beside it",
                printable_path(name)
            ))),
        }
    }

    fn is_host(&self) -> bool {
        false
    }
}
