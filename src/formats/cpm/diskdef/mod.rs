//! Finds the disk definition that a user names.

mod built_in;
mod parse;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::disk::geometry::{Geometry, Parameters};
use crate::error::{Error, Result};
use crate::text::printable;

/// The file in which cpmtools looks first.
const OWN_LIST: &str = "diskdefs";
const SYSTEM_LISTS: [&str; 3] =
    ["/etc/cpmtools/diskdefs", "/usr/share/diskdefs", "/usr/local/share/diskdefs"];
const MAX_FILE: u64 = 4 << 20;

/// Finds a disk definition. `wanted` is `NAME`, `FILE:NAME`, or a `FILE` that holds one definition.
pub fn find(wanted: &str) -> Result<Geometry> {
    let shown = printable(wanted.as_bytes());
    Geometry::new(parameters(wanted)?)
        .map_err(|rule| Error::Invalid(format!("the disk definition {shown} is wrong: {rule}")))
}

/// The files in which [`find`] may look.
pub fn files(wanted: &str) -> impl Iterator<Item = &str> {
    let list = wanted.rsplit_once(':').map(|(path, _)| path);
    [OWN_LIST, wanted].into_iter().chain(list).chain(SYSTEM_LISTS)
}

fn parameters(wanted: &str) -> Result<Parameters> {
    let in_list = |list: &str| match Path::new(list).is_file() {
        true => List::read(list)?.named(wanted),
        false => Ok(None),
    };
    if let Some(found) = in_list(OWN_LIST)?.or_else(|| built_in::named(wanted)) {
        return Ok(found);
    } else if Path::new(wanted).exists() {
        return List::read(wanted)?.only();
    } else if let Some((path, name)) = wanted.rsplit_once(':') {
        let list = List::read(path)?;
        return list.named(name)?.ok_or_else(|| list.problem("it lacks that name, and has"));
    } else if wanted.contains('/') {
        return List::read(wanted)?.only();
    }
    SYSTEM_LISTS.into_iter().find_map(|list| in_list(list).transpose()).unwrap_or_else(|| {
        Err(Error::Invalid(format!(
            "there is no disk definition {}: name a file that holds one, or one of {}",
            printable(wanted.as_bytes()),
            built_in::names().join(", ")
        )))
    })
}

/// A file of definitions.
struct List {
    path: String,
    definitions: Vec<parse::Definition>,
}

impl List {
    fn read(path: &str) -> Result<Self> {
        let mut bytes = Vec::new();
        let shown = printable(path.as_bytes());
        File::open(path).and_then(|file| file.take(MAX_FILE).read_to_end(&mut bytes)).map_err(
            |error| Error::io(format!("cannot read the disk definitions in {shown}"), error),
        )?;
        Ok(Self { path: shown, definitions: parse::split(&parse::decode(&bytes)) })
    }

    fn named(&self, name: &str) -> Result<Option<Parameters>> {
        let exact = self.definitions.iter().find(|it| it.name == name);
        let found = exact.or(self.definitions.iter().find(|it| it.name.eq_ignore_ascii_case(name)));
        found.map(|definition| self.interpret(definition)).transpose()
    }

    fn only(&self) -> Result<Parameters> {
        match &self.definitions[..] {
            [only] => self.interpret(only),
            _ => Err(self.problem("add `:NAME` to choose one of")),
        }
    }

    fn interpret(&self, definition: &parse::Definition) -> Result<Parameters> {
        definition.parameters().map_err(|problem| Error::Invalid(problem).about(&self.path))
    }

    /// An error whose message ends with the names that the file defines.
    fn problem(&self, text: &str) -> Error {
        let names: Vec<_> =
            self.definitions.iter().map(|it| printable(it.name.as_bytes())).collect();
        let text = match names.is_empty() {
            true => "it holds no definition: each starts with a line `diskdef NAME`".into(),
            false => format!("{text} {}", names.join(", ")),
        };
        Error::Invalid(text).about(&self.path)
    }
}
