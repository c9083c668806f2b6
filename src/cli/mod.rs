//! The command line. Each subcommand has a file with its `Args` and a `run`: parse, call, print.

mod args;
mod output;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::error::Result;

#[derive(Parser)]
#[command(name = "platterfs", version, about, propagate_version = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {}

impl Command {
    fn run(self) -> Result<ExitCode> {
        match self {}
    }
}

/// Runs the command that the process was started with.
pub fn run() -> ExitCode {
    env_logger::init_from_env(env_logger::Env::new().default_filter_or("warn"));
    Cli::parse().command.run().unwrap_or_else(|error| {
        output::notice(error);
        ExitCode::FAILURE
    })
}
