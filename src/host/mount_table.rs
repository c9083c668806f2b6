//! The kernel's mount table, in the format of proc_pid_mountinfo(5). Nothing here touches a mount,
//! whose daemon may be dead.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};

pub const TYPE: &str = "fuse.platterfs";
const TABLE: &str = "/proc/self/mountinfo";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Mounted {
    /// The mount id, which stays the same when the mount moves.
    pub id: String,
    /// The `id` of the mount that holds its mount point.
    pub parent: String,
    pub dir: PathBuf,
    pub source: PathBuf,
    pub fs_type: String,
    /// `major:minor`, which no other live mount of another volume has.
    pub device: String,
    pub is_read_only: bool,
    /// The user who mounted it, for a FUSE mount.
    pub owner: Option<u32>,
}

impl Mounted {
    /// The mounts of this volume that no other mount covers: this one, even if it has moved, and
    /// bind mounts. There are none if the table cannot be read.
    pub fn within_reach(&self) -> Vec<Self> {
        uncovered(&self.device)
    }

    /// The mount that covers this one's mount point or a directory above it. Unmounting by path
    /// would then remove the wrong mount.
    pub fn covered_by(&self) -> Result<Option<Self>> {
        Ok(holding(&all()?, &self.dir).filter(|top| top.id != self.id).cloned())
    }

    /// The mounts whose mount points are inside this one.
    pub fn children(&self) -> Vec<Self> {
        all().into_iter().flatten().filter(|it| it.parent == self.id).collect()
    }

    /// The other mounts whose images are files of this one.
    pub fn mounts_of_its_files(&self) -> Vec<Self> {
        let is_inside = |it: &Self| it.device != self.device && it.source.starts_with(&self.dir);
        all().into_iter().flatten().filter(is_inside).collect()
    }
}

/// As [`Mounted::within_reach`], for the volume with the device number `major:minor`.
pub fn uncovered(device: &str) -> Vec<Mounted> {
    let all = all().unwrap_or_default();
    let is_on_top = |it: &&Mounted| holding(&all, &it.dir) == Some(*it);
    all.iter().filter(|it| it.device == device).filter(is_on_top).cloned().collect()
}

/// The mount in which a walk along a canonical path ends.
fn holding<'a>(all: &'a [Mounted], path: &Path) -> Option<&'a Mounted> {
    let on_the_way: Vec<_> = all.iter().filter(|it| path.starts_with(&it.dir)).collect();
    let first = |is_next: &dyn Fn(&Mounted) -> bool| {
        let candidates = on_the_way.iter().rev().copied().filter(|it| is_next(it));
        candidates.min_by_key(|it| it.dir.as_os_str().len())
    };
    let top = first(&|it| it.parent == it.id || on_the_way.iter().all(|up| up.id != it.parent));
    // A walk starts below whatever was mounted on top of the root.
    let below = |outer: &&Mounted| first(&|it| it.parent == outer.id && it.dir.parent().is_some());
    std::iter::successors(top, below).take(on_the_way.len()).last()
}

/// Undoes the table's octal escapes, such as `\040`.
pub fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let escaped = digits.and_then(|d| u8::from_str_radix(str::from_utf8(d).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

fn parse(line: &[u8]) -> Option<Mounted> {
    let fields: Vec<_> = line.split(|byte| *byte == b' ').collect();
    let [id, parent, device, _, dir, .., b"-", fs_type, source, options] = fields[..] else {
        return None;
    };
    let text = |field| String::from_utf8_lossy(field).into_owned();
    let owner = text(options).split(',').find_map(|o| o.strip_prefix("user_id=")?.parse().ok());
    Some(Mounted {
        id: text(id),
        parent: text(parent),
        dir: unescape(dir),
        source: unescape(source),
        fs_type: text(fs_type),
        device: text(device),
        is_read_only: options.starts_with(b"ro,"),
        owner,
    })
}

/// All mounts, the newest last.
pub fn all() -> Result<Vec<Mounted>> {
    let table =
        super::kernel::read(TABLE).map_err(|e| Error::io(format!("cannot read {TABLE}"), e))?;
    Ok(parse_all(&table))
}

/// The mounts in the text of any process's `mountinfo`.
pub fn parse_all(table: &[u8]) -> Vec<Mounted> {
    table.split(|byte| *byte == b'\n').filter_map(parse).collect()
}

/// The uncovered mount at a canonical path.
pub fn at(dir: &Path) -> Result<Option<Mounted>> {
    Ok(holding(&all()?, dir).filter(|mounted| mounted.dir == dir).cloned())
}

/// `path` as the table would show it. This works for the mount point of a dead daemon too.
pub fn canonical(path: &Path) -> std::io::Result<PathBuf> {
    // Without a trailing slash, the last component is not entered.
    let path: PathBuf = std::path::absolute(path)?.components().collect();
    path.canonicalize().or_else(|error| match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if error.kind() != std::io::ErrorKind::NotFound => {
            Ok(parent.canonicalize()?.join(name))
        }
        _ => Err(error),
    })
}

/// The platterfs mount whose mount point or image is `path`.
pub fn find(path: &Path) -> Result<Mounted> {
    let shown = path.display();
    let wanted = canonical(path).map_err(|error| Error::io(&shown, error))?;
    let mut ours = all()?;
    ours.retain(|mounted| mounted.fs_type == TYPE && mounted.source == wanted);
    let problem = match (at(&wanted)?, &ours[..]) {
        (Some(mounted), _) if mounted.fs_type == TYPE => return Ok(mounted),
        (Some(other), _) => {
            format!("is a mount of type {}, not of platterfs; use `umount`", other.fs_type)
        }
        (None, [only]) => return Ok(only.clone()),
        (None, []) => format!("is not mounted; `findmnt -t {TYPE}` lists the mounts"),
        (None, several) => {
            format!("is mounted {} times: name one of its mount points", several.len())
        }
    };
    Err(Error::Invalid(format!("{shown} {problem}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_with_escapes_and_optional_fields_parse() {
        let line = br"9 2 0:51 / /m/a\040b rw shared:1 - fuse.platterfs /x\134y,z rw,user_id=7";
        let expected = Mounted {
            id: "9".into(),
            parent: "2".into(),
            dir: "/m/a b".into(),
            source: r"/x\y,z".into(),
            fs_type: TYPE.into(),
            device: "0:51".into(),
            is_read_only: false,
            owner: Some(7),
        };
        assert_eq!(parse(line), Some(expected));
    }

    #[test]
    fn a_path_leads_past_covered_mounts() {
        let mounts =
            ["1 0 /", "2 1 /a/m", "3 1 /a", "5 4 /b", "4 1 /b", "6 1 /c", "7 6 /c/d", "8 1 /"];
        let table = mounts.map(|mount| {
            let (ids, dir) = mount.rsplit_once(' ').unwrap();
            parse(format!("{ids} 0:1 / {dir} rw - tmpfs none rw").as_bytes()).unwrap()
        });
        for (path, id) in [("/a/m", "3"), ("/b", "5"), ("/c/d", "7"), ("/c/dd", "6"), ("/e", "1")] {
            assert_eq!(holding(&table, Path::new(path)).unwrap().id, id, "{path}");
        }
    }
}
