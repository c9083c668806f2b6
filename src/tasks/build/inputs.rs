//! The paths that a layout names, which the sandbox must know before the build starts.

use std::io::Read;
use std::path::{Path, PathBuf};

use toml::Value;

use super::text;
use crate::host::scratch::folder_of;

/// The keys whose values are paths, or lists of paths.
const PATH_KEYS: [&str; 3] = ["from", "raw", "boot-code"];
const LONGEST_FILE: u64 = 1 << 20;

/// The files and trees that a build reads. The build itself reports a mistake in the layout.
pub fn inputs(layout_file: &Path) -> Vec<PathBuf> {
    let parse = || {
        // A pipe can be read only once.
        let file = std::fs::File::open(Some(layout_file).filter(|it| it.is_file())?).ok()?;
        let mut bytes = Vec::new();
        file.take(LONGEST_FILE).read_to_end(&mut bytes).ok()?;
        text::decode(&bytes).parse::<toml::Table>().ok()
    };
    let Some(layout) = parse().map(Value::Table) else { return vec!["/".into()] };
    paths(&layout, false).into_iter().map(|path| folder_of(layout_file).join(path)).collect()
}

fn paths(value: &Value, is_path: bool) -> Vec<&str> {
    match value {
        Value::String(path) if is_path => vec![path],
        Value::Array(items) => items.iter().flat_map(|item| paths(item, is_path)).collect(),
        Value::Table(table) => table
            .iter()
            .flat_map(|(key, value)| paths(value, PATH_KEYS.contains(&&**key)))
            .collect(),
        _ => Vec::new(),
    }
}
