//! The columns of `ls -l`, and the objects of `ls --json`.

use std::fmt::Write;

use jiff::tz::TimeZone;
use serde_json::{Value, json};

use crate::error::Result;
use crate::files::Node;
use crate::fs::{Attr, Kind};
use crate::text::printable;

pub const COLUMNS: usize = 6;

/// The columns before the name, and a symlink's target after it.
pub fn details(node: &Node<'_>, zone: &TimeZone, is_human: bool) -> Result<(Vec<String>, String)> {
    let size = match node.kind {
        Kind::CharDevice | Kind::BlockDevice => {
            format!("{},{}", libc::major(node.rdev.into()), libc::minor(node.rdev.into()))
        }
        _ if is_human => short_size(node.size),
        _ => node.size.to_string(),
    };
    let time = jiff::Timestamp::from_second(node.mtime.secs).map_or_else(
        |_| node.mtime.secs.to_string(),
        |time| zone.to_datetime(time).strftime("%Y-%m-%d %H:%M").to_string(),
    );
    let [links, uid, gid] = [node.links, node.uid, node.gid].map(|number| number.to_string());
    let target = match node.kind {
        Kind::Symlink => format!(" -> {}", printable(&node.link_target()?)),
        _ => String::new(),
    };
    Ok((vec![mode(node), links, uid, gid, size, time], target))
}

fn mode(attr: &Attr) -> String {
    let mut text = String::from(match attr.kind {
        Kind::File => '-',
        Kind::Directory => 'd',
        Kind::Symlink => 'l',
        Kind::CharDevice => 'c',
        Kind::BlockDevice => 'b',
        Kind::Fifo => 'p',
        Kind::Socket => 's',
    });
    for (shift, special, letter) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        let bits = attr.permissions >> shift;
        text.push(if bits & 4 != 0 { 'r' } else { '-' });
        text.push(if bits & 2 != 0 { 'w' } else { '-' });
        text.push(match (attr.permissions & special != 0, bits & 1 != 0) {
            (true, true) => letter,
            (true, false) => letter.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        });
    }
    text
}

pub fn align(rows: &[(Vec<String>, String)]) -> String {
    let widths: [usize; COLUMNS] = std::array::from_fn(|at| {
        rows.iter().filter_map(|(columns, _)| columns.get(at)).map(String::len).max().unwrap_or(0)
    });
    let mut text = String::new();
    for (columns, name) in rows {
        for (column, width) in columns.iter().zip(widths) {
            let _ = write!(text, "{column:>width$} ");
        }
        let _ = writeln!(text, "{name}");
    }
    text
}

/// A size as GNU ls prints it, rounded up: `999`, `1.5K` or `12M`.
fn short_size(bytes: u64) -> String {
    if bytes < 1024 {
        return bytes.to_string();
    }
    let mut text = String::new();
    for (power, letter) in (1u32..).zip("KMGTPE".chars()) {
        let unit = 1u128 << (10 * power);
        let tenths = (u128::from(bytes) * 10).div_ceil(unit);
        let whole = u128::from(bytes).div_ceil(unit);
        text = match tenths < 100 {
            true => format!("{}.{}{letter}", tenths / 10, tenths % 10),
            false => format!("{whole}{letter}"),
        };
        if whole < 1024 {
            break;
        }
    }
    text
}

pub fn as_json(path: &[u8], name: &[u8], node: &Node<'_>) -> Result<Value> {
    let kind = match node.kind {
        Kind::File => "file",
        Kind::Directory => "directory",
        Kind::Symlink => "symlink",
        Kind::CharDevice => "char_device",
        Kind::BlockDevice => "block_device",
        Kind::Fifo => "fifo",
        Kind::Socket => "socket",
    };
    let mut value = json!({
        "path": String::from_utf8_lossy(path),
        "name": String::from_utf8_lossy(name),
        "type": kind,
        "mode": format!("{:04o}", node.permissions),
        "links": node.links,
        "uid": node.uid,
        "gid": node.gid,
        "size": node.size,
        "mtime": node.mtime.secs,
        "mtime_nanoseconds": node.mtime.nanos,
    });
    if str::from_utf8(path).is_err() {
        value["path_bytes"] = json!(path);
    }
    match node.kind {
        Kind::Symlink => value["target"] = json!(String::from_utf8_lossy(&node.link_target()?)),
        Kind::CharDevice | Kind::BlockDevice => {
            value["major"] = json!(libc::major(node.rdev.into()));
            value["minor"] = json!(libc::minor(node.rdev.into()));
        }
        _ => {}
    }
    Ok(value)
}
