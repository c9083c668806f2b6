//! A file system whose files are devices. Nothing can be added, removed or resized.
//!
//! Files can share bytes, so every read and write goes straight to its device. The cache holds
//! nothing, and serves only to put a barrier on the disk when the driver flushes.

use std::sync::Arc;

use crate::cache::Cache;
use crate::device::{Device, SECTOR};
use crate::error::{Errno, Error, Result};
use crate::fs::*;

static NAMES: NameRules = NameRules::posix("a raw mount");

const ROOT: NodeId = NodeId(1);

pub struct RawFile {
    /// A relative path, which collides with no other file's.
    pub path: String,
    pub device: Arc<dyn Device>,
    pub is_writable: bool,
}

struct Node {
    parent: NodeId,
    name: String,
    /// `None` for a directory.
    file: Option<RawFile>,
    mtime: Timestamp,
}

pub struct RawFiles {
    /// The node with id `n` is at index `n - 1`.
    nodes: Vec<Node>,
    cache: Arc<Cache>,
    options: Options,
}

impl RawFiles {
    /// A barrier on `disk` must cover the writes to every file.
    pub fn new(disk: Arc<dyn Device>, files: Vec<RawFile>, options: &Options) -> Self {
        let cache = Arc::new(Cache::new(disk, SECTOR, 0, options.cache_bytes));
        let mut this = Self { nodes: Vec::new(), cache, options: options.clone() };
        this.add(ROOT, "", None);
        for file in files {
            let path = file.path.clone();
            let mut names = path.split('/');
            let file_name = names.next_back().unwrap_or_default();
            let mut dir = ROOT;
            for name in names {
                dir = this.child(dir, name.as_bytes()).unwrap_or_else(|| this.add(dir, name, None));
            }
            this.add(dir, file_name, Some(file));
        }
        this
    }

    fn add(&mut self, parent: NodeId, name: &str, file: Option<RawFile>) -> NodeId {
        self.nodes.push(Node { parent, name: name.into(), file, mtime: self.options.clock.now() });
        NodeId(self.nodes.len() as u64)
    }

    fn node(&self, id: NodeId) -> Result<&Node> {
        self.nodes.get(id.0.wrapping_sub(1) as usize).ok_or(Errno::STALE.into())
    }

    fn children(&self, dir: NodeId) -> impl Iterator<Item = (NodeId, &Node)> {
        (1..).map(NodeId).zip(&self.nodes).filter(move |(id, it)| it.parent == dir && *id != ROOT)
    }

    fn child(&self, dir: NodeId, name: &[u8]) -> Option<NodeId> {
        self.children(dir).find(|(_, node)| node.name.as_bytes() == name).map(|(id, _)| id)
    }

    fn file(&self, id: NodeId) -> Result<&RawFile> {
        self.node(id)?.file.as_ref().ok_or(Errno::ISDIR.into())
    }

    fn directory(&self, id: NodeId) -> Result<&Node> {
        Some(self.node(id)?).filter(|node| node.file.is_none()).ok_or(Errno::NOTDIR.into())
    }

    /// The device of a file that is about to be written.
    fn start_write(&mut self, id: NodeId) -> Result<&dyn Device> {
        if !self.file(id)?.is_writable {
            return Err(Errno::ROFS.into());
        }
        self.nodes[id.0 as usize - 1].mtime = self.options.clock.now();
        self.cache.note_direct_write();
        Ok(&*self.file(id)?.device)
    }
}

impl Node {
    fn kind(&self) -> Kind {
        if self.file.is_some() { Kind::File } else { Kind::Directory }
    }
}

fn cannot_read(file: &RawFile, error: std::io::Error) -> Error {
    Error::io(format_args!("cannot read {}", crate::text::printable(file.path.as_bytes())), error)
}

impl FileSystem for RawFiles {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            root: ROOT,
            stores: Stores::HOLES | Stores::FINE_TIMES,
            names: &NAMES,
            cluster_size: SECTOR as u32,
            max_file_size: i64::MAX as u64,
            // Access times are not kept.
            atime_step: i64::MAX,
        }
    }

    fn has_device_files(&self) -> bool {
        true
    }

    fn health(&self) -> Health {
        Health::default()
    }

    fn describe(&self) -> Result<Description> {
        Ok(Description {
            format: Format("raw"),
            label: Vec::new(),
            serial: String::new(),
            size: self.cache.device().size(),
            geometry: Vec::new(),
            features: Vec::new(),
        })
    }

    fn usage(&self) -> Result<Usage> {
        let clusters = self.cache.device().size() / SECTOR as u64;
        Ok(Usage { clusters, nodes: self.nodes.len() as u64, name_max: 255, ..Usage::default() })
    }

    fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr> {
        let parent = self.directory(dir)?.parent;
        self.getattr(match name {
            b"." => dir,
            b".." => parent,
            _ => self.child(dir, name).ok_or(Errno::NOENT)?,
        })
    }

    fn getattr(&self, id: NodeId) -> Result<Attr> {
        let node = self.node(id)?;
        let fallbacks = &self.options.fallbacks;
        let size = node.file.as_ref().map_or(0, |file| file.device.size());
        let is_protected = node.file.as_ref().is_some_and(|file| !file.is_writable);
        let mut flags = NodeFlags::empty();
        // The flag makes `open` fail for root too, which a read-only mount does by itself.
        flags.set(NodeFlags::IMMUTABLE, is_protected && self.options.writable);
        Ok(Attr {
            id,
            generation: 0,
            kind: node.kind(),
            permissions: match node.file {
                None => 0o555 & !fallbacks.dir_mask,
                Some(_) if is_protected => 0o444 & !fallbacks.file_mask,
                Some(_) => 0o666 & !fallbacks.file_mask,
            },
            links: 1,
            uid: fallbacks.uid,
            gid: fallbacks.gid,
            size,
            // Counting the data is expensive. With one sector less than all, `cp` looks for holes.
            sectors: (size / SECTOR as u64).saturating_sub(1).max(1),
            rdev: 0,
            atime: node.mtime,
            mtime: node.mtime,
            ctime: node.mtime,
            birth: None,
            flags,
        })
    }

    fn read_dir(
        &self,
        dir: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        let dots = [(".", dir), ("..", self.directory(dir)?.parent)];
        let dots = dots.into_iter().map(|(name, id)| (name, id, Kind::Directory));
        let children = self.children(dir).map(|(id, node)| (&*node.name, id, node.kind()));
        for ((name, id, kind), next) in dots.chain(children).zip(1..).skip(from.0 as usize) {
            if !visit(DirEntry { name: name.as_bytes(), id, kind, next: Cookie(next) }) {
                break;
            }
        }
        Ok(())
    }

    fn read(&self, id: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        let file = self.file(id)?;
        let len = file.device.size().saturating_sub(offset.0).min(buf.len() as u64) as usize;
        if len > 0 {
            let read = file.device.read_at(offset.0, &mut buf[..len]);
            read.map_err(|error| cannot_read(file, error))?;
        }
        Ok(len)
    }

    fn seek(&self, id: NodeId, offset: FileOffset, target: Seek) -> Result<FileOffset> {
        let file = self.file(id)?;
        let size = file.device.size();
        let next_data = |at| file.device.next_data(at).map_err(|error| cannot_read(file, error));
        match target {
            _ if offset.0 >= size => Err(Errno::NXIO.into()),
            Seek::Data => Ok(FileOffset(next_data(offset.0)?.ok_or(Errno::NXIO)?.start)),
            Seek::Hole => {
                let mut at = offset.0;
                // A container may report one run of data in several pieces.
                while at < size
                    && let Some(data) = next_data(at)?.filter(|data| data.start == at)
                {
                    at = data.end;
                }
                Ok(FileOffset(at.min(size)))
            }
        }
    }

    fn writable(&mut self) -> Option<&mut dyn Writable> {
        Some(self)
    }
}

impl Writable for RawFiles {
    fn cache(&self) -> &Arc<Cache> {
        &self.cache
    }

    fn create(&mut self, _dir: NodeId, _name: Option<&[u8]>, _node: &NewNode<'_>) -> Result<Attr> {
        Err(Errno::PERM.into())
    }

    fn remove(&mut self, _dir: NodeId, _name: &[u8], _what: Removal) -> Result<NodeId> {
        Err(Errno::PERM.into())
    }

    fn rename(&mut self, _from: Name<'_>, _to: Name<'_>, _mode: RenameMode) -> Result<Renamed> {
        Err(Errno::PERM.into())
    }

    /// A smaller size is accepted and changes nothing, as when a block device is opened with
    /// `O_TRUNC`. Of the rest, only the modification time is kept.
    fn setattr(&mut self, id: NodeId, change: &SetAttr) -> Result<Attr> {
        let attr = self.getattr(id)?;
        if change.size.is_some_and(|size| size > attr.size) {
            return Err(Errno::FBIG.into());
        } else if change.flags.is_some_and(|flags| flags != attr.flags) {
            return Err(Errno::OPNOTSUPP.into());
        }
        self.nodes[id.0 as usize - 1].mtime = change.mtime.unwrap_or(attr.mtime);
        self.getattr(id)
    }

    fn write(&mut self, id: NodeId, offset: FileOffset, bytes: &[u8], _times: Times) -> Result<()> {
        let device = self.start_write(id)?;
        if offset.saturating_add(bytes.len() as u64).0 > device.size() {
            return Err(Errno::NOSPC.into());
        }
        device.write_at(offset.0, bytes).map_err(Error::image_write)
    }

    fn fallocate(&mut self, id: NodeId, at: FileOffset, len: u64, mode: Fallocate) -> Result<()> {
        let device = self.start_write(id)?;
        let within = len.min(device.size().saturating_sub(at.0));
        match mode {
            // No layer can reserve space on the host.
            Fallocate::Allocate { .. } => Err(Errno::OPNOTSUPP.into()),
            Fallocate::ZeroRange { keep_size: false } if within < len => Err(Errno::NOSPC.into()),
            _ if within == 0 => Ok(()),
            _ => device.zero(at.0, within).map_err(Error::image_write),
        }
    }

    fn release(&mut self, _node: NodeId) -> Result<()> {
        Ok(())
    }

    fn has_orphans(&self) -> bool {
        false
    }

    fn has_pending_frees(&self) -> bool {
        false
    }

    fn needs_commit(&self) -> bool {
        false
    }

    fn prepare_commit(&mut self) -> Result<()> {
        Ok(())
    }

    fn mark(&mut self, _state: State) -> Result<()> {
        Ok(())
    }
}
