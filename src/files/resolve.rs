//! The pathname resolver: the lookup that the kernel does for a mount, done without one.
//!
//! A path starts at the volume's root whether or not it begins with `/`. Neither `..` nor a
//! symlink leads out of the volume.

use std::ops::Deref;

use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::fs::{Attr, Capabilities, Cookie, FileOffset, Kind};

const MAX_SYMLINKS: u32 = 40;
const MAX_TEXT_FILE: u64 = 16 << 20;

/// A node with its attributes as they were found. Its id is valid until this is dropped.
pub struct Node<'a> {
    driver: &'a Driver,
    attr: Attr,
    references: u64,
}

/// An entry of a directory. A damaged one has a name, but no node.
pub type Child<'a> = (Vec<u8>, Result<Node<'a>>);

pub type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

impl<'a> Node<'a> {
    pub fn root(driver: &'a Driver) -> Result<Self> {
        Ok(Self { driver, attr: driver.getattr(driver.capabilities().root)?, references: 0 })
    }

    /// Takes over the reference that came with `attr`.
    pub fn adopt(driver: &'a Driver, attr: Attr) -> Self {
        Self { driver, attr, references: 1 }
    }

    pub fn driver(&self) -> &'a Driver {
        self.driver
    }

    /// The capabilities of the node's own volume, which may be one of several.
    pub fn capabilities(&self) -> Capabilities {
        self.driver.capabilities_at(self.id)
    }

    pub fn is_dir(&self) -> bool {
        self.kind == Kind::Directory
    }

    pub fn lookup(&self, name: &[u8]) -> Result<Self> {
        Ok(Self::adopt(self.driver, self.driver.lookup(self.id, name)?))
    }

    /// As `lookup`, where a missing name is no error.
    pub fn find(&self, name: &[u8]) -> Result<Option<Self>> {
        match self.lookup(name) {
            Err(error) if error.is(Errno::NOENT) => Ok(None),
            found => found.map(Some),
        }
    }

    /// The entries other than `.` and `..`, by name. If the directory is damaged, only the entries
    /// before the error are returned.
    pub fn children(&self) -> (Vec<Child<'a>>, Result<()>) {
        let mut found = Vec::new();
        let listed = self.driver.read_dir_plus(self.id, Cookie::default(), |entry, attr| {
            if !entry.is_dot() {
                found.push((entry.name.to_vec(), entry.id, attr.copied()));
            }
            true
        });
        found.sort_by(|a, b| a.0.cmp(&b.0));
        let child = |(name, id, attr): (Vec<u8>, _, Option<Attr>)| {
            let node = attr
                .map(|attr| Self::adopt(self.driver, attr))
                .ok_or_else(|| self.driver.getattr(id).err().unwrap_or_else(|| Errno::IO.into()));
            (name, node)
        };
        (found.into_iter().map(child).collect(), listed)
    }

    /// `None` if the node has no extended attribute of that name.
    pub fn xattr(&self, name: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.driver.view(|fs| fs.get_xattr(self.id, name)) {
            Err(error) if error.is(Errno::NODATA) || error.is(Errno::OPNOTSUPP) => Ok(None),
            value => value.map(Some),
        }
    }

    /// The names and values of all extended attributes, which include the ACLs.
    pub fn xattrs(&self) -> Result<Xattrs> {
        self.driver.view(|fs| {
            let with_value = |key: Vec<u8>| fs.get_xattr(self.id, &key).map(|value| (key, value));
            fs.list_xattrs(self.id)?.into_iter().map(with_value).collect()
        })
    }

    pub fn link_target(&self) -> Result<Vec<u8>> {
        self.driver.view(|fs| fs.read_link(self.id))
    }
}

impl Deref for Node<'_> {
    type Target = Attr;

    fn deref(&self) -> &Attr {
        &self.attr
    }
}

impl Drop for Node<'_> {
    fn drop(&mut self) {
        // A failure to free a node stops the driver, and so is reported when it closes.
        if self.references > 0 {
            let _ = self.driver.forget(self.attr.id, self.references);
        }
    }
}

/// Whether a symlink at the end of a path is followed. One before a `/` always is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Follow {
    Yes,
    No,
}

/// The directory and the name that a path ends in, and the node there if one exists.
pub struct ResolvedPath<'a> {
    pub dir: Node<'a>,
    /// `.` if the path names a directory without naming an entry, as `/` and `a/..` do.
    pub name: Vec<u8>,
    pub node: Option<Node<'a>>,
    /// The path ends in a slash.
    pub wants_dir: bool,
}

pub fn locate<'a>(driver: &'a Driver, path: &[u8], follow: Follow) -> Result<ResolvedPath<'a>> {
    locate_from(Node::root(driver)?, path, follow)
}

/// As [`locate`], for a path that starts at `dir`.
pub fn locate_from<'a>(mut dir: Node<'a>, path: &[u8], follow: Follow) -> Result<ResolvedPath<'a>> {
    if path.is_empty() {
        return Err(Errno::NOENT.into());
    } else if path.contains(&0) {
        return Err(Errno::INVAL.into());
    }
    let reversed = |path: &[u8]| -> Vec<Vec<u8>> {
        path.rsplit(|byte| *byte == b'/').filter(|name| !name.is_empty()).map(Vec::from).collect()
    };
    let driver = dir.driver;
    let root = driver.capabilities().root;
    let mut ahead = reversed(path);
    let mut wants_dir = path.ends_with(b"/");
    let mut links = 0;
    while let Some(name) = ahead.pop() {
        if name == b"." || name == b".." {
            if name == b".." && dir.id != root {
                dir = dir.lookup(&name)?;
            }
            continue;
        }
        let is_last = ahead.is_empty();
        match dir.find(&name)? {
            Some(link)
                if link.kind == Kind::Symlink
                    && (!is_last || wants_dir || follow == Follow::Yes) =>
            {
                links += 1;
                let target = link.link_target()?;
                if links > MAX_SYMLINKS {
                    return Err(Errno::LOOP.into());
                } else if target.is_empty() {
                    return Err(Errno::NOENT.into());
                } else if target.starts_with(b"/") {
                    dir = Node::root(driver)?;
                }
                wants_dir |= is_last && target.ends_with(b"/");
                ahead.extend(reversed(&target));
            }
            Some(node) if !node.is_dir() && (!is_last || wants_dir) => {
                return Err(Errno::NOTDIR.into());
            }
            node if is_last => return Ok(ResolvedPath { dir, name, node, wants_dir }),
            node => dir = node.ok_or(Errno::NOENT)?,
        }
    }
    let parent = Node { driver, attr: dir.attr, references: 0 };
    Ok(ResolvedPath { dir: parent, name: b".".to_vec(), node: Some(dir), wants_dir: true })
}

pub fn resolve<'a>(driver: &'a Driver, path: &[u8], follow: Follow) -> Result<Node<'a>> {
    locate(driver, path, follow)?.node.ok_or(Error::Posix(Errno::NOENT))
}

/// As [`resolve`], but a path that leads to nothing gives `None`. Damage and failed reads stay errors.
pub fn try_resolve<'a>(
    driver: &'a Driver,
    path: &[u8],
    follow: Follow,
) -> Result<Option<Node<'a>>> {
    const ABSENT: [Errno; 6] =
        [Errno::NOENT, Errno::NOTDIR, Errno::LOOP, Errno::NAMETOOLONG, Errno::INVAL, Errno::ILSEQ];
    match resolve(driver, path, follow) {
        Err(error) if ABSENT.into_iter().any(|errno| error.is(errno)) => Ok(None),
        found => found.map(Some),
    }
}

/// Whether `path` leads to a directory, with symlinks followed.
pub fn is_directory(driver: &Driver, path: &[u8]) -> Result<bool> {
    Ok(try_resolve(driver, path, Follow::Yes)?.is_some_and(|node| node.is_dir()))
}

/// Reads a configuration file of the image. `None` if no regular file is at `path`.
pub fn read_text_file(driver: &Driver, path: &[u8]) -> Result<Option<Vec<u8>>> {
    let read = || match try_resolve(driver, path, Follow::Yes)?.filter(|it| it.kind == Kind::File) {
        None => Ok(None),
        Some(file) if file.size > MAX_TEXT_FILE => {
            Err(Error::Unsupported("the file is too large: the limit is 16 MiB".into()))
        }
        Some(file) => {
            let mut text = vec![0; file.size as usize];
            let len = driver.read(file.id, FileOffset::START, &mut text)?;
            text.truncate(len);
            Ok(Some(text))
        }
    };
    read().map_err(|error| error.about(crate::text::printable(path)))
}
