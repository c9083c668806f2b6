//! Matches a shell's patterns against the paths of a volume.
//!
//! As in bash with `globstar`: a wildcard matches no dot at the start of a name, `**` stands for
//! any number of directories and follows no symlink, and a backslash makes a character literal.

use std::collections::BTreeSet;

use glob::{MatchOptions, Pattern};
use rustc_hash::FxHashSet;

use super::walk::push_name;
use super::{Follow, Job, Node, try_resolve};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::text::printable;

enum Component {
    Literal(Vec<u8>),
    Pattern(Pattern),
    AnyDirectories,
}

fn bad_pattern(why: &str) -> Error {
    Error::Invalid(format!("this is not a valid pattern: {why}"))
}

fn parse(text: &[u8]) -> Result<Component> {
    if text == b"**" {
        return Ok(Component::AnyDirectories);
    } else if !text.iter().any(|byte| b"*?[\\".contains(byte)) {
        return Ok(Component::Literal(text.into()));
    }
    let text = str::from_utf8(text).map_err(|_| bad_pattern("it must be UTF-8"))?;
    if text.contains("[[:") {
        return Err(bad_pattern("write a range such as [0-9] in place of a named class"));
    }
    let mut translated = String::new();
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            '\\' => translated += &Pattern::escape(&chars.next().unwrap_or('\\').to_string()),
            '[' if chars.next_if_eq(&'^').is_some() => translated += "[!",
            '*' if chars.peek() == Some(&'*') => {}
            _ => translated.push(c),
        }
    }
    let unclosed = |_| bad_pattern("a `[` has no `]`; write `\\[` for the character itself");
    Pattern::new(&translated).map(Component::Pattern).map_err(unclosed)
}

fn joined(dir: &[u8], name: &[u8]) -> Vec<u8> {
    let mut path = dir.to_vec();
    if path.is_empty() {
        path.extend_from_slice(name)
    } else {
        push_name(&mut path, name)
    }
    path
}

/// The directory at `path`, with symlinks followed. An empty path is the root.
fn directory<'a>(driver: &'a Driver, path: &[u8]) -> Result<Option<Node<'a>>> {
    Ok(try_resolve(driver, &joined(path, b"."), Follow::Yes)?.filter(Node::is_dir))
}

/// Adds to `found` the paths that continue `path` with a match of `component`.
fn step(
    driver: &Driver,
    path: Vec<u8>,
    component: &Component,
    is_last: bool,
    found: &mut BTreeSet<Vec<u8>>,
    job: &Job<'_>,
) -> Result<()> {
    let Some(dir) = directory(driver, &path)? else { return Ok(()) };
    match component {
        Component::Literal(name) => {
            let path = joined(&path, name);
            found.extend(try_resolve(driver, &path, Follow::No)?.map(|_| path));
        }
        Component::Pattern(pattern) => {
            let options = MatchOptions {
                case_sensitive: !dir.capabilities().names.ignores_case,
                require_literal_separator: true,
                require_literal_leading_dot: true,
            };
            let (children, listed) = dir.children();
            listed?;
            let matches =
                |name: &Vec<u8>| pattern.matches_with(&String::from_utf8_lossy(name), options);
            let names = children.into_iter().map(|(name, _)| name).filter(matches);
            found.extend(names.map(|name| joined(&path, &name)));
        }
        Component::AnyDirectories => {
            found.extend((!is_last).then(|| path.clone()));
            let mut entered = FxHashSet::default();
            let mut pending = vec![(path, dir)];
            while let Some((path, dir)) = pending.pop() {
                job.proceed()?;
                if !entered.insert(dir.id) {
                    return Err(Error::damage("the directory tree", "a directory has two names"));
                }
                let (children, listed) = dir.children();
                listed?;
                for (name, node) in children.into_iter().filter(|(name, _)| !name.starts_with(b"."))
                {
                    let path = joined(&path, &name);
                    let node = node?;
                    found.extend((is_last || node.is_dir()).then(|| path.clone()));
                    pending.extend(node.is_dir().then_some((path, node)));
                }
            }
        }
    }
    Ok(())
}

/// The matching paths, sorted. A slash at the end of the pattern keeps only directories.
fn expand(driver: &Driver, pattern: &[u8], job: &Job<'_>) -> Result<Vec<Vec<u8>>> {
    let names = pattern.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
    let components = names.map(parse).collect::<Result<Vec<_>>>()?;
    let start = if pattern.starts_with(b"/") { b"/".to_vec() } else { Vec::new() };
    let mut paths = BTreeSet::from([start]);
    for (index, component) in components.iter().enumerate() {
        for path in std::mem::take(&mut paths) {
            job.proceed()?;
            step(driver, path, component, index + 1 == components.len(), &mut paths, job)?;
        }
    }
    let mut matches = Vec::new();
    for path in paths.into_iter().filter(|path| !path.is_empty()) {
        if !pattern.ends_with(b"/") {
            matches.push(path);
        } else if directory(driver, &path)?.is_some() {
            matches.push(joined(&path, b""));
        }
    }
    Ok(matches)
}

/// The matches of each pattern in turn. A path that several patterns match is returned once.
pub fn expand_all<'a>(
    driver: &Driver,
    patterns: impl Iterator<Item = &'a [u8]>,
    may_match_nothing: bool,
    job: &Job<'_>,
) -> Result<Vec<Vec<u8>>> {
    let mut paths = Vec::new();
    let mut seen = FxHashSet::default();
    for pattern in patterns {
        let about = |error: Error| error.about(printable(pattern));
        let matches = expand(driver, pattern, job).map_err(about)?;
        if matches.is_empty() && !may_match_nothing {
            return Err(about(Error::Invalid("no file in the image matches this pattern".into())));
        }
        paths.extend(matches.into_iter().filter(|path| seen.insert(path.clone())));
    }
    Ok(paths)
}
