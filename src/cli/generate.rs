//! `platterfs generate`, a hidden command that writes man pages and completions for a package.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::CommandFactory;
use clap_complete::Shell;

use super::Cli;
use crate::error::{Error, Result};

/// Write the man pages and shell completions
#[derive(clap::Args)]
pub struct Args {
    /// A folder laid out like /usr/share or ~/.local/share
    share: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let doing = format!("cannot write to {}", args.share.display());
    write(&args.share).map(|()| ExitCode::SUCCESS).map_err(|error| Error::io(doing, error))
}

fn write(share: &Path) -> io::Result<()> {
    let manual = share.join("man/man1");
    fs::create_dir_all(&manual)?;
    // The synopsis that clap_mangen makes by itself leaves out the values of options.
    let pages = Cli::command().mut_subcommands(|command| {
        let usage = command.clone().render_usage().to_string();
        let usage = usage.replacen("Usage:", "platterfs", 1);
        command.override_usage(usage)
    });
    clap_mangen::generate_to(pages, manual)?;
    for (shell, dir, name) in [
        (Shell::Bash, "bash-completion/completions", "platterfs"),
        (Shell::Zsh, "zsh/vendor-completions", "_platterfs"),
        (Shell::Fish, "fish/vendor_completions.d", "platterfs.fish"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Cli::command(), "platterfs", &mut script);
        fs::create_dir_all(share.join(dir))?;
        fs::write(share.join(dir).join(name), script)?;
    }
    Ok(())
}
