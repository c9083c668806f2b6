//! The command line. Each subcommand has a file with its `Args` and a `run`: parse, call, print.

mod args;
mod mount;
mod mount_helper;
mod mount_options;
mod mount_point;
mod output;
mod stats;
mod unmount;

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
enum Command {
    Mount(mount::Args),
    #[command(alias = "umount")]
    Unmount(unmount::Args),
    Stats(stats::Args),
}

impl Command {
    fn run(self) -> Result<ExitCode> {
        match self {
            Self::Mount(args) => mount::run(args),
            Self::Unmount(args) => unmount::run(args),
            Self::Stats(args) => stats::run(args),
        }
    }
}

/// Runs the command that the process was started with.
pub fn run() -> ExitCode {
    env_logger::init_from_env(env_logger::Env::new().default_filter_or("warn,fuser=error"));
    let args = std::env::args_os().collect();
    let Some(args) = mount_helper::translate(args, Command::has_subcommand) else {
        return ExitCode::SUCCESS;
    };
    Cli::parse_from(args).command.run().unwrap_or_else(|error| {
        output::notice(error);
        ExitCode::FAILURE
    })
}
