//! `platterfs ls`.

use std::ffi::OsString;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use jiff::tz::TimeZone;

use super::args::Target;
use super::output;
use crate::error::Result;
use crate::files::{Follow, Node, resolve, try_resolve};
use crate::fs::{Attr, Kind};
use crate::image::Access;
use crate::text::printable;

/// List a directory of an image
#[derive(clap::Args)]
pub struct Args {
    /// Show mode, links, owner, group, size and modification time
    #[arg(short)]
    long: bool,
    #[command(flatten)]
    target: Target,
    /// A directory or file, from the volume's root
    #[arg(default_value = "/")]
    path: OsString,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let volume = args.target.open(Access::Peek)?;
    let path = args.path.as_bytes();
    // Like GNU ls, `-l` shows a symlink itself, and so does a dangling one.
    let follow = if args.long { Follow::No } else { Follow::Yes };
    let node = try_resolve(&volume.driver, path, follow)
        .and_then(|found| found.map_or_else(|| resolve(&volume.driver, path, Follow::No), Ok));
    let node = node.map_err(|error| error.about(printable(path)))?;
    let (entries, listed) =
        if node.is_dir() { node.children() } else { (vec![(path.to_vec(), Ok(node))], Ok(())) };
    let zone = TimeZone::system();
    let mut rows = Vec::new();
    let mut code = ExitCode::SUCCESS;
    for (name, node) in entries {
        let name = printable(&name);
        match node.and_then(|node| args.long.then(|| details(&node, &zone)).transpose()) {
            Ok(details) => {
                let (columns, target) = details.unwrap_or_default();
                rows.push((columns, name + &target));
            }
            Err(error) => {
                output::notice(error.about(&name));
                rows.push((vec!["?".into(); if args.long { COLUMNS } else { 0 }], name));
                code = ExitCode::FAILURE;
            }
        }
    }
    output::bytes(align(&rows).as_bytes())?;
    listed.map(|()| code).map_err(|error| error.about(printable(path)))
}

const COLUMNS: usize = 6;

/// The columns before the name, and a symlink's target after it.
fn details(node: &Node<'_>, zone: &TimeZone) -> Result<(Vec<String>, String)> {
    let size = match node.kind {
        Kind::CharDevice | Kind::BlockDevice => {
            format!("{},{}", libc::major(node.rdev.into()), libc::minor(node.rdev.into()))
        }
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

fn align(rows: &[(Vec<String>, String)]) -> String {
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
