//! The `--flags` that the formats declare, as a group of arguments for clap.

use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::formats;
use crate::fs::{FormatOptions, OptionSpec};

#[derive(Clone, Debug, Default)]
pub struct FormatFlags(pub FormatOptions);

fn specs() -> impl Iterator<Item = &'static OptionSpec> {
    formats::option_specs().into_iter().filter(|spec| spec.is_flag)
}

fn argument(spec: &OptionSpec) -> Arg {
    // clap takes only names that live for ever.
    let long: &'static str = spec.name.replace('_', "-").leak();
    let argument = Arg::new(spec.name).long(long).help(spec.help);
    match spec.value_name {
        Some(value_name) => argument.value_name(value_name),
        None => argument.action(ArgAction::SetTrue),
    }
}

impl clap::Args for FormatFlags {
    fn augment_args(command: Command) -> Command {
        command.args(specs().map(argument))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for FormatFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Self::default();
        flags.update_from_arg_matches(matches)?;
        Ok(flags)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        for spec in specs() {
            let value = match spec.value_name {
                Some(_) => matches.get_one::<String>(spec.name).map(String::as_str),
                None => matches.get_flag(spec.name).then_some(""),
            };
            if let Some(value) = value {
                self.0.set(spec.name, value);
            }
        }
        Ok(())
    }
}
