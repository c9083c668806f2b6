//! The sources of a passphrase: a key file, the library's caller, or a prompt.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use zeroize::Zeroizing;

use crate::error::{Error, Result};
use crate::text::{human_size, printable_path};

/// A passphrase or a key, which is wiped when it is dropped.
pub type Secret = Zeroizing<Vec<u8>>;

/// Shows a question and reads a passphrase. An empty answer declines.
pub type Prompt = fn(&str) -> Result<Secret>;

/// The limit of cryptsetup.
const MAX_KEY_FILE: usize = 8 << 20;
const PROMPT_ATTEMPTS: usize = 3;

#[derive(Clone, Default)]
pub enum KeySource {
    #[default]
    None,
    /// Every byte of the file counts, even a final newline. `-` is standard input.
    File(PathBuf),
    Passphrase(Arc<Secret>),
    Prompt(Prompt),
}

/// Clones share the passphrases that have been read, so a pipe is read once, and a passphrase that
/// fits several volumes is typed once.
#[derive(Clone, Default)]
pub struct Keyring {
    source: KeySource,
    remembered: Arc<Mutex<Vec<Secret>>>,
}

impl Keyring {
    pub fn new(source: KeySource) -> Self {
        Self { source, remembered: Arc::default() }
    }

    /// Whether the user has supplied a key without being asked, and so means an encrypted volume.
    pub fn is_given(&self) -> bool {
        matches!(self.source, KeySource::File(_) | KeySource::Passphrase(_))
    }

    pub fn without_prompt(self) -> Self {
        if self.is_given() { self } else { Self::default() }
    }

    /// Wipes the passphrases that have been read.
    pub fn forget(&self) {
        self.remembered.lock().clear();
    }

    /// Offers passphrases to `attempt` until one fits. `volume` is a name for the prompt, and
    /// `advice` says how to supply a key.
    pub(super) fn unlock<T>(
        &self,
        volume: &str,
        advice: &str,
        attempt: impl Fn(&[u8]) -> Result<Option<T>>,
    ) -> Result<T> {
        let locked = || Error::Invalid(format!("the LUKS volume needs its passphrase: {advice}"));
        let wrong = |advice: &str| {
            Error::Invalid(format!("the passphrase fits no key slot of the LUKS volume: {advice}"))
        };
        let mut remembered = self.remembered.lock();
        match &self.source {
            KeySource::None => Err(locked()),
            KeySource::Passphrase(given) => attempt(given)?.ok_or_else(|| wrong("try another")),
            KeySource::File(path) => {
                if remembered.is_empty() {
                    remembered.push(read_key_file(path)?);
                }
                attempt(&remembered[0])?.ok_or_else(|| match remembered[0].last() {
                    Some(b'\n') => wrong("the key file's final newline counts, so try without it"),
                    _ => wrong("try another key file"),
                })
            }
            KeySource::Prompt(ask) => {
                for passphrase in remembered.iter() {
                    if let Some(unlocked) = attempt(passphrase)? {
                        return Ok(unlocked);
                    }
                }
                let mut question = format!("Passphrase for {volume}: ");
                for _ in 0..PROMPT_ATTEMPTS {
                    let passphrase = ask(&question)?;
                    if passphrase.is_empty() {
                        return Err(locked());
                    } else if let Some(unlocked) = attempt(&passphrase)? {
                        remembered.push(passphrase);
                        return Ok(unlocked);
                    }
                    question = "That passphrase fits no key slot. Try again: ".into();
                }
                Err(wrong("check the keyboard layout"))
            }
        }
    }
}

fn read_key_file(path: &Path) -> Result<Secret> {
    let name = printable_path(path);
    let failed = |error| Error::io(format_args!("cannot read the key file {name}"), error);
    // Standard input is read past its buffer, which could not be wiped.
    let file = match path == Path::new("-") {
        true => io::stdin().as_fd().try_clone_to_owned().map(File::from),
        false => File::open(path),
    };
    let mut file = file.map_err(failed)?;
    let mut key = Secret::default();
    let mut chunk = Zeroizing::new([0; 64 << 10]);
    while key.len() <= MAX_KEY_FILE {
        match file.read(&mut chunk[..]) {
            Ok(0) => return Ok(key),
            // A vector that grew in place would leave copies behind.
            Ok(len) => key = Zeroizing::new([&key[..], &chunk[..len]].concat()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(failed(error)),
        }
    }
    Err(Error::Invalid(format!(
        "the key file {name} is larger than {}: check that it is the right file",
        human_size(MAX_KEY_FILE as u64)
    )))
}
