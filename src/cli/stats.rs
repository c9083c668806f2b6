//! `platterfs stats`.

use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::Value;

use super::output;
use crate::daemon::Client;
use crate::error::{Error, Result};
use crate::host::mount_table;
use crate::text::human_size;

/// Show the statistics of a mount: requests, cache use and disk writes
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// The mounted folder, or its image
    dir: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mounted = mount_table::find(&args.dir)?;
    let Some(Client { stats, .. }) = Client::connect(&mounted) else {
        return Err(Error::Invalid(format!(
            "{}: the daemon does not answer: it is stuck, belongs to another user or has died; \
             `platterfs unmount` clears a dead mount",
            mounted.dir.display()
        )));
    };
    output::line(if args.json { format!("{stats:#}") } else { rows(&stats, "").join("\n") })?;
    Ok(ExitCode::SUCCESS)
}

/// Plain values first, then a section for each object. Requests with a count of 0 are left out.
fn rows(object: &Value, section: &str) -> Vec<String> {
    let indent = if section.is_empty() { "" } else { "  " };
    let mut plain = Vec::new();
    let mut sections = Vec::new();
    for (key, value) in object.as_object().into_iter().flatten() {
        let (name, shown) = match (key.strip_suffix("_bytes"), value.as_u64()) {
            _ if value.is_object() => {
                sections.push(key.clone());
                sections.extend(rows(value, key));
                continue;
            }
            (_, Some(0)) if section == "requests" => continue,
            (Some(name), Some(bytes)) => (name, human_size(bytes)),
            _ => (key.as_str(), value.to_string()),
        };
        plain.push(format!("{:<24}{shown:>12}", format!("{indent}{}", name.replace('_', " "))));
    }
    plain.extend(sections);
    plain
}
