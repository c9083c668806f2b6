//! Runs one seed, and says how to run it again if it fails.
//!
//! | variable | meaning |
//! |---|---|
//! | `PROOF_SEEDS` | `7` or `0..100`: run just these |
//! | `PROOF_SUITE` | the name of a suite: run just that |
//! | `PROOF_SETUP` | a name from a format's `setups.rs`: use it for every seed |
//! | `PROOF_COUNT` | how many seeds, or power-cut states, a test tries |
//! | `PROOF_TRACE` | print each call |
//! | `PROOF_LOOK` | after how many random calls the whole tree is compared |
//! | `PROOF_KEEP` | a folder in which to leave the image that failed |

use std::fmt::Display;
use std::io::Write;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use super::outside;
use super::setup::Case;
use super::suite::Suite;
use crate::device::Device;
use crate::error::Error;

#[derive(Debug)]
pub struct Failure(pub String);

pub type Verdict<T = ()> = Result<T, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error.to_string())
    }
}

pub trait Context<T> {
    fn during(self, what: impl Display) -> Verdict<T>;

    /// On failure, leaves a copy of `device` in the folder that `PROOF_KEEP` names.
    fn keeping(self, device: &dyn Device) -> Verdict<T>;
}

impl<T, E: Into<Failure>> Context<T> for Result<T, E> {
    fn during(self, what: impl Display) -> Verdict<T> {
        self.map_err(|error| Failure(format!("{what}: {}", error.into().0)))
    }

    fn keeping(self, device: &dyn Device) -> Verdict<T> {
        if let (Err(_), Some(folder)) = (&self, variable("PROOF_KEEP")) {
            outside::save(device, &Path::new(&folder).join("failed.img"));
        }
        self.map_err(Into::into)
    }
}

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub fn is_tracing() -> bool {
    variable("PROOF_TRACE").is_some()
}

fn number(text: &str) -> u64 {
    text.parse().unwrap_or_else(|_| panic!("a PROOF_ variable holds {text:?}, which is no number"))
}

fn chosen_seeds() -> Option<Range<u64>> {
    let text = variable("PROOF_SEEDS")?;
    Some(match text.split_once("..") {
        Some((start, end)) => number(start)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

pub fn test_name() -> String {
    std::thread::current().name().unwrap_or_default().to_owned()
}

/// Ends the process with the last message, if no further one comes for too long.
fn watchdog() -> Sender<String> {
    const TIMEOUT: Duration = Duration::from_secs(300);
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let mut last = String::new();
        loop {
            match receiver.recv_timeout(TIMEOUT) {
                Ok(message) => last = message,
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {
                    // `eprintln!` would go to the test runner's buffer, which nobody prints.
                    let _ = writeln!(std::io::stderr(), "{last}");
                    std::process::exit(1);
                }
            }
        }
    });
    sender
}

/// Runs `test` on the suites side by side, each in a thread that has the name of this one.
pub fn for_each(suites: Vec<&'static Suite>, test: impl Fn(&'static Suite) + Sync) {
    assert!(!suites.is_empty(), "none of the chosen suites takes this test");
    let failed: Vec<_> = std::thread::scope(|scope| {
        let start = |&suite| {
            let (thread, test) = (std::thread::Builder::new().name(test_name()), &test);
            (suite, thread.spawn_scoped(scope, move || test(suite)).unwrap())
        };
        let threads: Vec<_> = suites.iter().map(start).collect();
        threads.into_iter().filter_map(|(suite, it)| it.join().err().map(|_| suite.name)).collect()
    });
    assert!(failed.is_empty(), "it failed on {}", failed.join(", "));
}

pub fn for_each_writable(test: impl Fn(&'static Suite) + Sync) {
    for_each(Suite::chosen().into_iter().filter(|suite| suite.is_writable()).collect(), test);
}

/// Runs `trial` on one seed after another, until what it returns adds up to `count`.
pub fn run(suite: &'static Suite, count: u64, mut trial: impl FnMut(&Case) -> Verdict<u64>) {
    const MOST_FAILURES: usize = 5;
    let (test, watchdog) = (test_name(), watchdog());
    let count = variable("PROOF_COUNT").map_or(count, |text| number(&text));
    let (seeds, count) = chosen_seeds().map_or((0..u64::MAX, count), |seeds| (seeds, u64::MAX));
    let (mut done, mut failures) = (0, 0);
    for seed in seeds {
        let case = Case::new(suite, seed);
        watchdog.send(format!("{test} hangs at {case}")).unwrap();
        let outcome = catch_unwind(AssertUnwindSafe(|| trial(&case)));
        match outcome.unwrap_or_else(|_| Err(Failure("a panic, shown above".into()))) {
            Ok(tried) => done += tried,
            Err(Failure(why)) => {
                let setup = case.setup.name;
                println!("FAILED {case}: {why}");
                println!(
                    "  replay: PROOF_SETUP={setup} PROOF_SEEDS={seed} cargo test --lib {test}"
                );
                failures += 1;
            }
        }
        if done >= count || failures == MOST_FAILURES {
            break;
        }
    }
    println!("{test}, {}: {done} tried and passed", suite.name);
    assert!(failures == 0, "{failures} seeds failed");
    assert!(done > 0, "nothing was tried");
}
