//! Options that belong to one format. The format declares them, the command line and the mount
//! options are built from the declarations, and the format parses the values when it is opened.

use std::str::FromStr;

use crate::error::{Error, Result};

/// The declaration of one option.
#[derive(Clone, Copy, Debug)]
pub struct OptionSpec {
    /// The name as a mount option, without `=`. In the flag, each `_` is a `-`.
    pub name: &'static str,
    /// The placeholder for the value in the help, such as `PATH`. `None` if it takes no value.
    pub value_name: Option<&'static str>,
    /// One line that starts with a capital letter and has no full stop.
    pub help: &'static str,
    /// The option is also a `--flag` of every command that takes an image.
    pub is_flag: bool,
    /// The option says that the volume has this format, which has no signature to detect.
    pub selects_format: bool,
}

impl OptionSpec {
    /// A mount option that takes no value.
    pub const fn switch(name: &'static str, help: &'static str) -> Self {
        Self { name, value_name: None, help, is_flag: false, selects_format: false }
    }

    /// A mount option of the form `name=VALUE`.
    pub const fn value(name: &'static str, value_name: &'static str, help: &'static str) -> Self {
        Self { value_name: Some(value_name), ..Self::switch(name, help) }
    }

    pub const fn also_flag(self) -> Self {
        Self { is_flag: true, ..self }
    }

    pub const fn selecting_format(self) -> Self {
        Self { selects_format: true, ..self }
    }
}

/// The format options that the user gave, as names and values. A switch has an empty value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FormatOptions(Vec<(String, String)>);

impl FormatOptions {
    /// Sets an option, and replaces any earlier value.
    pub fn set(&mut self, name: &str, value: &str) {
        self.remove(name);
        self.0.push((name.to_owned(), value.to_owned()));
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(known, _)| known != name);
    }

    /// Sets every option of `later`.
    pub fn merge(&mut self, later: &Self) {
        for (name, value) in &later.0 {
            self.set(name, value);
        }
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }

    pub fn get(&self, spec: &OptionSpec) -> Option<&str> {
        self.0.iter().find(|(name, _)| name == spec.name).map(|(_, value)| value.as_str())
    }

    pub fn has(&self, spec: &OptionSpec) -> bool {
        self.get(spec).is_some()
    }

    /// Parses the value, if the option was given. `expected` describes it, such as "a number".
    pub fn parse<T: FromStr>(&self, spec: &OptionSpec, expected: &str) -> Result<Option<T>> {
        let Some(value) = self.get(spec) else { return Ok(None) };
        value.parse().map(Some).map_err(|_| {
            let value = value.escape_debug();
            Error::Invalid(format!("option `{}={value}`: expected {expected}", spec.name))
        })
    }
}
