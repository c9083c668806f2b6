//! The command line. Each subcommand has a file with its `Args` and a `run`: parse, call, print.

mod advice;
mod args;
mod build;
mod cat;
mod clone;
mod defrag;
mod edit;
mod format_flags;
mod fsck;
mod generate;
mod get;
mod info;
mod info_lists;
mod info_map;
mod info_tree;
mod label;
mod ls;
mod ls_format;
mod mkfs;
mod mount;
mod mount_all;
mod mount_helper;
mod mount_options;
mod mount_point;
mod mount_volume;
mod needs;
mod output;
mod passphrase;
mod put;
mod resize;
mod rm;
mod run;
mod scan;
mod stats;
mod trim;
mod undelete;
mod unmount;
mod work;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::error::{Error, Result};
use crate::sandbox;

#[derive(Parser)]
#[command(name = "platterfs", version, about, propagate_version = true)]
struct Cli {
    /// Parse the image with all of your rights, and not in a sandbox
    #[arg(long, global = true, display_order = 900)]
    no_sandbox: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Mount(mount::Args),
    #[command(alias = "umount")]
    Unmount(unmount::Args),
    Run(run::Args),
    Mkfs(mkfs::Args),
    Build(build::Args),
    Fsck(fsck::Args),
    Info(info::Args),
    Defrag(defrag::Args),
    Clone(clone::Args),
    Resize(resize::Args),
    Trim(trim::Args),
    Undelete(undelete::Args),
    Scan(scan::Args),
    Stats(stats::Args),
    Ls(ls::Args),
    Cat(cat::Args),
    Get(get::Args),
    Put(put::Args),
    Rm(rm::Args),
    Mkdir(edit::Mkdir),
    Mv(edit::Mv),
    Ln(edit::Ln),
    Chmod(edit::Chmod),
    Chown(edit::Chown),
    Label(label::Args),
    #[command(hide = true)]
    Generate(generate::Args),
}

impl Command {
    /// Applies `--inspect` to the commands that work on one volume, not on files.
    fn select_root(&mut self) -> Result<()> {
        let refuse = |command: &str| {
            let problem = format!("{command} does not take --inspect: use --volume NAME");
            Err(Error::Invalid(problem))
        };
        match self {
            Self::Info(args) => args.target.select_root(),
            Self::Defrag(args) => args.target.select_root(),
            Self::Resize(args) => args.target.select_root(),
            Self::Trim(args) => args.target.select_root(),
            Self::Label(args) => args.target.select_root(),
            Self::Mkfs(args) if args.target.which.inspect => refuse("mkfs"),
            Self::Clone(args) if args.which.inspect => refuse("clone"),
            _ => Ok(()),
        }
    }

    fn run(mut self) -> Result<ExitCode> {
        self.select_root()?;
        match self {
            Self::Mount(args) => mount::run(args),
            Self::Unmount(args) => unmount::run(args),
            Self::Run(args) => run::run(args),
            Self::Mkfs(args) => mkfs::run(args),
            Self::Build(args) => build::run(args),
            Self::Fsck(args) => fsck::run(args),
            Self::Info(args) => info::run(args),
            Self::Defrag(args) => defrag::run(args),
            Self::Clone(args) => clone::run(args),
            Self::Resize(args) => resize::run(args),
            Self::Trim(args) => trim::run(args),
            Self::Undelete(args) => undelete::run(args),
            Self::Scan(args) => scan::run(args),
            Self::Stats(args) => stats::run(args),
            Self::Ls(args) => ls::run(args),
            Self::Cat(args) => cat::run(args),
            Self::Get(args) => get::run(args),
            Self::Put(args) => put::run(args),
            Self::Rm(args) => rm::run(args),
            Self::Mkdir(args) => args.run(),
            Self::Mv(args) => args.run(),
            Self::Ln(args) => args.run(),
            Self::Chmod(args) => args.run(),
            Self::Chown(args) => args.run(),
            Self::Label(args) => label::run(args),
            Self::Generate(args) => generate::run(args),
        }
    }
}

/// Runs the command that the process was started with.
pub fn run() -> ExitCode {
    let args = std::env::args_os().collect();
    let Some(args) = mount_helper::translate(args, Command::has_subcommand) else {
        return ExitCode::SUCCESS;
    };
    let is_fsck = args.get(1).is_some_and(|command| command == "fsck");
    let parsed = Cli::command().try_get_matches_from(args);
    let (cli, matches) = match parsed.and_then(|it| Ok((Cli::from_arg_matches(&it)?, it))) {
        Ok(parsed) => parsed,
        Err(error) if is_fsck && error.use_stderr() => {
            let _ = error.print();
            return fsck::USAGE.into();
        }
        Err(error) => error.exit(),
    };
    // Only a daemon needs to log damage. The other commands report it with the file's name.
    let filter = match cli.command {
        Command::Mount(_) | Command::Run(_) => crate::daemon::LOG_FILTER,
        _ => "warn,platterfs::volume=off",
    };
    env_logger::init_from_env(env_logger::Env::new().default_filter_or(filter));
    if cli.no_sandbox {
        needs::turn_sandbox_off();
    }
    if let Some((_, given)) = matches.subcommand() {
        needs::confine(&cli.command, given);
    }
    let is_daemon = matches!(cli.command, Command::Mount(_) | Command::Run(_));
    let code = cli.command.run().unwrap_or_else(|error| {
        output::notice(error);
        ExitCode::FAILURE
    });
    if !is_daemon {
        sandbox::run_probe();
    }
    sandbox::end_supervisor();
    code
}
