//! A few nodes for an outside program to put on a new volume, in forms that we never make.

use super::content::Tag;
use super::op::{Key, Op, Place, Value};
use crate::fs::{FileOffset, Kind, Times};

/// No node here has a higher key.
pub const LAST_KEY: u32 = NODES.len() as u32;

/// Path, kind and length, on both sides of what the block map and the attribute area can hold.
const NODES: [(&str, Kind, u64); 12] = [
    ("d", Kind::Directory, 0),
    ("d/tiny", Kind::File, 20),
    ("d/small", Kind::File, 100),
    ("d/e", Kind::Directory, 0),
    ("d/e/full", Kind::File, 60),
    ("d/e/empty", Kind::Directory, 0),
    ("other", Kind::Directory, 0),
    ("other/a", Kind::File, 61),
    ("other/b", Kind::File, 1),
    ("other/c", Kind::File, 125),
    ("other/large", Kind::File, 3000),
    ("spare", Kind::Directory, 0),
];

/// The calls that would have made the same tree.
pub fn ops() -> Vec<Op> {
    let key_of =
        |path| Key(NODES.iter().position(|node| node.0 == path).map_or(0, |i| i as u32 + 1));
    let mut ops = Vec::new();
    for (path, kind, len) in NODES {
        let ((dir, name), key) = (path.rsplit_once('/').unwrap_or(("", path)), key_of(path));
        let (at, tag) = (Place { dir: key_of(dir), name: name.into() }, Tag(key.0));
        ops.push(Op::Create { at, key, kind, target: Value { tag, len: 0 } });
        ops.push(Op::Write {
            file: key,
            range: FileOffset::START.span(len),
            tag,
            times: Times::Keep,
        });
    }
    ops
}

/// The path, kind and content of each node. Parents come first.
pub fn nodes() -> impl Iterator<Item = (&'static str, Kind, Vec<u8>)> {
    (1..)
        .zip(NODES)
        .map(|(key, (path, kind, len))| (path, kind, Tag(key).bytes(FileOffset::START.span(len))))
}
