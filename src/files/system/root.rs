//! Finds the volume that is an operating system's root, and the name of that system.

use super::fstab::{self, SUBVOLUME_OPTIONS};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::files::{Follow, Node, read_text_file, try_resolve};
use crate::fs::{FormatOptions, Options};
use crate::image::{ImageTree, Region};

/// Paths that a root file system has, with the strongest evidence first.
const SIGNS_OF_ROOT: [&[u8]; 5] = [b"/etc/fstab", b"/bin/sh", b"/etc/os-release", b"/etc", b"/bin"];
/// How many of those are enough for a guess that the user did not ask for.
const STRONG_SIGNS: usize = 3;
const UNCLEAR: &str = "it is not clear which volume is the root";
const MAX_SUBVOLUMES_TRIED: usize = 32;

/// A volume, or a subvolume of it, that may be the root.
pub struct Candidate {
    pub region: Region,
    pub format_options: FormatOptions,
    signs: [bool; SIGNS_OF_ROOT.len()],
}

impl Candidate {
    pub fn is_clearly_root(&self) -> bool {
        self.signs[..STRONG_SIGNS].contains(&true)
    }
}

/// The tree, with these format options in place of the user's.
pub fn with_options(tree: &ImageTree, format_options: &FormatOptions) -> ImageTree {
    let mut tree = tree.clone();
    tree.settings.format_options = format_options.clone();
    tree
}

fn peek(tree: &ImageTree, region: &Region, format_options: &FormatOptions) -> Result<Driver> {
    let options = Options::default();
    Driver::new(with_options(tree, format_options).file_system(region, &options)?, &options)
}

/// A lookup that fails for damage counts as a sign, so that a damaged root is not skipped.
fn has(driver: &Driver, path: &[u8]) -> bool {
    !matches!(try_resolve(driver, path, Follow::Yes), Ok(None))
}

pub fn has_subvolumes(region: &Region) -> bool {
    region.family().is_some_and(|it| it.options().iter().any(|spec| spec.name == "subvol"))
}

/// The top-level directory that is the root, such as Ubuntu's `@`. A snapshot of the root has the
/// same fstab, so the directory that this fstab names is preferred.
fn root_subvolume(driver: &Driver) -> Option<String> {
    let names = Node::root(driver).ok()?.children().0.into_iter().map(|(name, _)| name);
    let with_fstab = names.filter_map(|name| {
        let name = String::from_utf8(name).ok()?;
        let text = read_text_file(driver, format!("/{name}/etc/fstab").as_bytes()).ok()??;
        Some((fstab::root_subvolume(&text).is_some_and(|own| own == name), name))
    });
    let found: Vec<_> = with_fstab.take(MAX_SUBVOLUMES_TRIED).collect();
    let only = found.first().filter(|_| found.len() == 1);
    found.iter().find(|(is_named, _)| *is_named).or(only).map(|(_, name)| format!("/{name}"))
}

/// Looks into a volume without writing to it.
pub fn examine(tree: &ImageTree, region: &Region) -> Result<(Candidate, Driver)> {
    let mut format_options = tree.settings.format_options.clone();
    let mut driver = peek(tree, region, &format_options)?;
    let is_chosen = format_options.names().any(|name| SUBVOLUME_OPTIONS.contains(&name));
    if has_subvolumes(region)
        && !is_chosen
        && !has(&driver, b"/etc/fstab")
        && let Some(path) = root_subvolume(&driver)
    {
        let mut inside = format_options.clone();
        inside.set("subvol", &path);
        // The attempt fails for a plain directory, which is then no root.
        if let Ok(subvolume) = peek(tree, region, &inside) {
            driver = subvolume;
            format_options = inside;
        }
    }
    let signs = SIGNS_OF_ROOT.map(|path| has(&driver, path));
    Ok((Candidate { region: region.clone(), format_options, signs }, driver))
}

/// Chooses among `regions`. With `must_be_only_root`, no other volume may look like a root.
pub fn choose(tree: &ImageTree, regions: &[Region], must_be_only_root: bool) -> Result<Candidate> {
    let mut candidates = Vec::new();
    let mut first_failure = None;
    for region in regions {
        match examine(tree, region) {
            Ok((candidate, _)) => candidates.push(candidate),
            Err(error) => _ = first_failure.get_or_insert(error),
        }
    }
    let is_alone = regions.len() == 1 && tree.skipped(&[&regions[0]]).is_empty();
    let clear_roots = candidates.iter().filter(|it| it.is_clearly_root()).count();
    let best = candidates.iter().map(|it| it.signs).max();
    candidates.retain(|it| Some(it.signs) == best);
    let is_acceptable = |only: &Candidate| match must_be_only_root {
        true => clear_roots == 1,
        false => is_alone || only.signs.contains(&true),
    };
    match (candidates.pop(), first_failure) {
        (Some(only), _) if candidates.is_empty() && is_acceptable(&only) => Ok(only),
        (None, Some(error)) if !must_be_only_root => Err(error),
        _ => Err(unclear(tree)),
    }
}

fn unclear(tree: &ImageTree) -> Error {
    let advice = tree.settings.advice(crate::image::Remedy::ChooseVolume);
    tree.listing(&format!("{UNCLEAR}: {advice}"))
}

/// Whether `error` says that no one volume is the root.
pub fn is_unclear(error: &Error) -> bool {
    matches!(error.cause(), Error::Invalid(text) if text.starts_with(UNCLEAR))
}

/// The name of the operating system in a volume, from os-release(5). It is not yet escaped.
pub fn system_name(tree: &ImageTree, region: &Region) -> Result<Option<String>> {
    let (_, driver) = examine(tree, region)?;
    let text = match read_text_file(&driver, b"/etc/os-release")? {
        None => read_text_file(&driver, b"/usr/lib/os-release")?,
        found => found,
    };
    let text = String::from_utf8_lossy(text.as_deref().unwrap_or_default());
    let value = |key: &str| {
        let assigned = text.lines().rev().find_map(|line| line.trim().strip_prefix(key));
        assigned.map(unquote).filter(|value| !value.is_empty())
    };
    let composed = || {
        let version = value("VERSION=").or_else(|| value("VERSION_ID="));
        let name = value("NAME=").or_else(|| value("ID="))?;
        Some(version.map_or(name.clone(), |version| format!("{name} {version}")))
    };
    Ok(value("PRETTY_NAME=").or_else(composed))
}

/// Removes the quotes and backslashes of a shell's assignment.
fn unquote(text: &str) -> String {
    const MAX_CHARS: usize = 256;
    let mut value = String::new();
    let mut quote = None;
    let mut chars = text.chars().take(MAX_CHARS);
    while let Some(c) = chars.next() {
        match c {
            '\\' if quote != Some('\'') => value.extend(chars.next()),
            '"' | '\'' if quote.is_none() => quote = Some(c),
            _ if quote == Some(c) => quote = None,
            _ => value.push(c),
        }
    }
    value
}
