//! A read-only file system of one directory, for the files that `run` provides.

use std::sync::Arc;

use crate::device::Device;
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::fs::*;

const ROOT: NodeId = NodeId(1);
const FIRST_FILE: u64 = 2;
static NAMES: NameRules = NameRules::posix("run");

pub enum Data {
    Text(Vec<u8>),
    /// The bytes of a volume.
    Volume(Arc<dyn Device>),
}

struct Provided {
    /// Each file's name is its index.
    files: Vec<(String, Data)>,
    time: Timestamp,
}

pub fn id_of(index: usize) -> NodeId {
    NodeId(FIRST_FILE + index as u64)
}

pub fn driver(files: impl Iterator<Item = Data>) -> Result<Arc<Driver>> {
    let files = files.enumerate().map(|(index, data)| (index.to_string(), data)).collect();
    let fs = Provided { files, time: Clock::System.now() };
    Driver::new(Box::new(fs), &Options::default()).map(Arc::new)
}

impl Provided {
    fn data(&self, file: NodeId) -> Result<&Data> {
        let index = file.0.checked_sub(FIRST_FILE).ok_or(Errno::ISDIR)?;
        Ok(&self.files.get(index as usize).ok_or(Errno::STALE)?.1)
    }
}

impl FileSystem for Provided {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            root: ROOT,
            stores: Stores::OWNERS,
            names: &NAMES,
            cluster_size: 4096,
            max_file_size: i64::MAX as u64,
            atime_step: 0,
        }
    }

    fn health(&self) -> Health {
        Health::default()
    }

    fn describe(&self) -> Result<Description> {
        Err(Errno::OPNOTSUPP.into())
    }

    fn usage(&self) -> Result<Usage> {
        Ok(Usage { name_max: 255, ..Usage::default() })
    }

    fn lookup(&self, _dir: NodeId, name: &[u8]) -> Result<Attr> {
        match self.files.iter().position(|(known, _)| known.as_bytes() == name) {
            Some(index) => self.getattr(id_of(index)),
            None if matches!(name, b"." | b"..") => self.getattr(ROOT),
            None => Err(Errno::NOENT.into()),
        }
    }

    fn getattr(&self, id: NodeId) -> Result<Attr> {
        let (kind, permissions, size, sectors) =
            match (id != ROOT).then(|| self.data(id)).transpose()? {
                None => (Kind::Directory, 0o755, 0, 0),
                Some(Data::Text(text)) => {
                    (Kind::File, 0o644, text.len() as u64, text.len().div_ceil(512))
                }
                Some(Data::Volume(device)) => (Kind::File, 0o400, device.size(), 0),
            };
        Ok(Attr {
            id,
            generation: 0,
            kind,
            permissions,
            links: 1,
            uid: 0,
            gid: 0,
            size,
            sectors: sectors as u64,
            rdev: 0,
            atime: self.time,
            mtime: self.time,
            ctime: self.time,
            birth: None,
            flags: NodeFlags::empty(),
        })
    }

    fn read_dir(
        &self,
        _dir: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        let dots = [".", ".."].map(|name| (name, ROOT, Kind::Directory));
        let files = self.files.iter().enumerate();
        let files = files.map(|(index, (name, _))| (name.as_str(), id_of(index), Kind::File));
        for (next, (name, id, kind)) in (1..).zip(dots.into_iter().chain(files)) {
            if next > from.0
                && !visit(DirEntry { name: name.as_bytes(), id, kind, next: Cookie(next) })
            {
                break;
            }
        }
        Ok(())
    }

    fn read(&self, file: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        let len = self.getattr(file)?.size.saturating_sub(offset.0).min(buf.len() as u64) as usize;
        match self.data(file)? {
            _ if len == 0 => {}
            Data::Text(text) => buf[..len].copy_from_slice(&text[offset.0 as usize..][..len]),
            Data::Volume(device) => device
                .read_at(offset.0, &mut buf[..len])
                .map_err(|error| Error::io("cannot read the image", error))?,
        }
        Ok(len)
    }
}
