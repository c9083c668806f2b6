//! `platterfs ls`.

use std::ffi::OsString;
use std::process::ExitCode;
use std::sync::atomic::AtomicBool;

use jiff::tz::TimeZone;
use rustc_hash::FxHashSet;

use super::args::{Glob, Target};
use super::ls_format::{COLUMNS, align, as_json, details};
use super::output;
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::files::copy::own_name;
use crate::files::walk::push_name;
use crate::files::{Follow, Job, Node, resolve, try_resolve};
use crate::fs::Silent;
use crate::image::Access;
use crate::text::printable;

/// List files and directories of an image
#[derive(clap::Args)]
pub struct Args {
    /// Show mode, links, owner, group, size and modification time
    #[arg(short)]
    long: bool,
    /// Also list the directories below, without following symlinks
    #[arg(short = 'R', long)]
    recursive: bool,
    /// List a directory itself, not its contents
    #[arg(short, long)]
    directory: bool,
    /// With -l, show sizes such as 1.5K and 12M
    #[arg(long)]
    human_readable: bool,
    /// Print a JSON list, with one object for each file
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    glob: Glob,
    #[command(flatten)]
    target: Target,
    /// Directories or files, from the volume's root
    #[arg(default_value = "/")]
    path: Vec<OsString>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let volume = args.target.open_files(Access::Peek)?.volume;
    let never = AtomicBool::new(false);
    let job = Job::new(&Silent, &never, &|text| output::notice(text));
    let paths = args.glob.paths(&volume.driver, &args.path, &job)?;
    let mut lister = Lister {
        has_headings: args.recursive || paths.len() > 1,
        args: &args,
        zone: TimeZone::system(),
        has_printed: false,
        has_reader: true,
        code: ExitCode::SUCCESS,
    };
    lister.list(&volume.driver, paths)?;
    if args.json {
        output::line(if lister.has_printed { "\n]" } else { "[]" })?;
    }
    Ok(lister.code)
}

struct Entry<'a> {
    path: Vec<u8>,
    /// The name in its directory, or the whole path of an argument.
    shown: Vec<u8>,
    node: Result<Node<'a>>,
}

struct Lister<'a> {
    args: &'a Args,
    zone: TimeZone,
    has_headings: bool,
    has_printed: bool,
    has_reader: bool,
    code: ExitCode,
}

impl Lister<'_> {
    fn fail(&mut self, error: Error, path: &[u8]) {
        output::notice(error.about(printable(path)));
        self.code = ExitCode::FAILURE;
    }

    /// As in GNU ls, the files come first, and then each directory.
    fn list(&mut self, driver: &Driver, paths: Vec<Vec<u8>>) -> Result<()> {
        // `-l` and `-d` show a symlink itself, and a dangling one is always shown.
        let follow = if self.args.long || self.args.directory { Follow::No } else { Follow::Yes };
        let mut files = Vec::new();
        let mut dirs = Vec::new();
        for path in paths {
            let found = try_resolve(driver, &path, follow)
                .and_then(|found| found.map_or_else(|| resolve(driver, &path, Follow::No), Ok));
            match found {
                Ok(node) if node.is_dir() && !self.args.directory => dirs.push((path, node)),
                Ok(node) => files.push(Entry { shown: path.clone(), path, node: Ok(node) }),
                Err(error) => self.fail(error, &path),
            }
        }
        self.print(None, &files)?;
        dirs.into_iter().try_for_each(|(path, dir)| self.list_tree(path, dir))
    }

    fn list_tree(&mut self, path: Vec<u8>, top: Node<'_>) -> Result<()> {
        let mut entered = FxHashSet::default();
        let mut pending = vec![(path, top)];
        while let Some((path, dir)) = pending.pop().filter(|_| self.has_reader) {
            if !entered.insert(dir.id) {
                let what = "this directory has more than one entry pointing to it";
                self.fail(Error::damage("the directory tree", what), &path);
                continue;
            }
            let (children, listed) = dir.children();
            let entry = |(name, node): (Vec<u8>, _)| {
                let mut path = path.clone();
                push_name(&mut path, &name);
                Entry { path, shown: name, node }
            };
            let entries: Vec<Entry<'_>> = children.into_iter().map(entry).collect();
            self.print(Some(&path), &entries)?;
            listed.unwrap_or_else(|error| self.fail(error, &path));
            if self.args.recursive {
                let readable = entries.into_iter().filter_map(|it| Some((it.path, it.node.ok()?)));
                pending.extend(readable.filter(|(_, node)| node.is_dir()).rev());
            }
        }
        Ok(())
    }

    fn print(&mut self, dir: Option<&[u8]>, entries: &[Entry<'_>]) -> Result<()> {
        let text = if self.args.json { self.objects(entries) } else { self.table(dir, entries) };
        self.has_printed |= !text.is_empty();
        self.has_reader &= output::bytes(text.as_bytes())?;
        Ok(())
    }

    fn objects(&mut self, entries: &[Entry<'_>]) -> String {
        let mut text = String::new();
        for Entry { path, node, .. } in entries {
            let name = own_name(path).unwrap_or(path);
            let node = node.as_ref().map_err(Error::duplicate);
            let object = node.and_then(|node| as_json(path, name, node)).unwrap_or_else(|error| {
                let why = error.to_string();
                self.fail(error, path);
                serde_json::json!({ "path": String::from_utf8_lossy(path), "error": why })
            });
            text += if self.has_printed || !text.is_empty() { ",\n  " } else { "[\n  " };
            text += &object.to_string();
        }
        text
    }

    fn table(&mut self, dir: Option<&[u8]>, entries: &[Entry<'_>]) -> String {
        let Args { long, human_readable, .. } = *self.args;
        let mut rows = Vec::new();
        for Entry { shown, node, .. } in entries {
            let describe =
                |node| long.then(|| details(node, &self.zone, human_readable)).transpose();
            match node.as_ref().map_err(Error::duplicate).and_then(describe) {
                Ok(details) => {
                    let (columns, target) = details.unwrap_or_default();
                    rows.push((columns, printable(shown) + &target));
                }
                Err(error) => {
                    self.fail(error, shown);
                    rows.push((vec!["?".into(); if long { COLUMNS } else { 0 }], printable(shown)));
                }
            }
        }
        let gap = if self.has_printed { "\n" } else { "" };
        let heading =
            dir.filter(|_| self.has_headings).map(|it| format!("{gap}{}:\n", printable(it)));
        heading.unwrap_or_default() + &align(&rows)
    }
}
