//! Scrambled metadata causes no panic, hang or outsized allocation, and what is repaired is sound.

use std::process::Command;

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngAlgorithm, TestCaseError, TestError, TestRng, TestRunner};
use rustix::process::{Resource, Rlimit, setrlimit};

use super::fixture::{Corruption, Fixture, Outcome, VARIANTS};
use super::runner::{self, Context, Failure, Verdict, variable};
use super::setup::Case;
use super::suite::Suite;

const SEEDS: u64 = 400;

/// For the whole process. The fixtures take up to a third of it.
const MOST_MEMORY: u64 = 512 << 20;

/// How the repairs that kept their promise ended.
#[derive(Debug, Default)]
struct Tally {
    sound: u64,
    read: u64,
    refused: u64,
    unmended: u64,
    judged_outside: u64,
}

#[test]
fn scrambled() {
    let confined = variable("PROOF_CONFINED").is_some();
    runner::for_each(Suite::chosen(), if confined { run_seeds } else { run_confined });
}

fn run_seeds(suite: &'static Suite) {
    setrlimit(Resource::Data, Rlimit { current: Some(MOST_MEMORY), maximum: None }).unwrap();
    let mut tally = Tally::default();
    runner::run(suite, SEEDS, |case| {
        println!("trying {case}");
        scramble(suite, case, &mut tally).map(|()| 1)
    });
    println!("{}: {tally:?}", suite.name);
    if suite.is_writable() {
        assert!(tally.refused + tally.unmended <= tally.sound / 4 + 1, "too few were repaired");
    } else {
        assert!(tally.refused <= tally.read + 1, "too few were opened");
    }
}

/// Runs this test again in a process of its own, whose memory can be limited.
fn run_confined(suite: &'static Suite) {
    let mut test = Command::new(std::env::current_exe().unwrap());
    test.args([&runner::test_name(), "--exact", "--nocapture", "--test-threads=2"]);
    let output = test.env("PROOF_CONFINED", "1").env("PROOF_SUITE", suite.name).output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    let (tried, rest): (Vec<_>, _) = said.lines().partition(|line| line.starts_with("trying "));
    rest.iter().filter(|line| !line.starts_with("test ")).for_each(|line| println!("{line}"));
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !tried.is_empty(), "{errors}\nlast: {:?}", tried.last());
}

fn scramble(suite: &Suite, case: &Case, tally: &mut Tally) -> Verdict {
    let fixture = Fixture::get(case.setup, case.rng().u64(..VARIANTS))?;
    let corruption = any::<(u16, u16, u8, u8)>()
        .prop_map(|(sector, offset, style, value)| Corruption { sector, offset, style, value });
    let most = if case.seed.is_multiple_of(4) { 40 } else { 5 };
    let rng = TestRng::from_seed(RngAlgorithm::ChaCha, &case.seed.to_le_bytes().repeat(4));
    let config = Config { failure_persistence: None, max_shrink_iters: 100, ..Config::default() };
    let mut runner = TestRunner::new_with_rng(config, rng);
    let corruptions = prop::collection::vec(corruption, 1..most).new_tree(&mut runner).unwrap();

    // With `PROOF_STRICT`, every repair must succeed and is judged outside. Otherwise every
    // seventh round through the setups is judged.
    let strict = variable("PROOF_STRICT").is_some();
    let judged = strict || (case.seed / suite.setups.len() as u64).is_multiple_of(7);
    let attempt =
        |corruptions: &[Corruption], tally: &mut Tally| match fixture.exercise(corruptions)? {
            Outcome::Read => {
                tally.read += 1;
                Ok(())
            }
            Outcome::Refused => {
                tally.refused += 1;
                Ok(())
            }
            Outcome::Unmended(why) => {
                tally.unmended += 1;
                if variable("PROOF_UNMENDED").is_some() {
                    println!("{case}: {why}");
                }
                if strict {
                    Err(Failure(why)).keeping(&*fixture.corrupted(corruptions))
                } else {
                    Ok(())
                }
            }
            Outcome::Sound(disk) => {
                let opinion = if judged { case.setup.judge_soundness(&*disk) } else { Ok(()) };
                tally.sound += 1;
                tally.judged_outside += u64::from(judged);
                opinion.keeping(&*fixture.corrupted(corruptions))
            }
        };
    if attempt(&corruptions.current(), tally).is_ok() {
        return Ok(());
    }
    let shrunk = runner.run_one(corruptions, |corruptions| {
        attempt(&corruptions, &mut Tally::default())
            .map_err(|Failure(why)| TestCaseError::fail(why))
    });
    Err(Failure(match shrunk {
        Err(TestError::Fail(why, corruptions)) => format!("{why}\n  shrunk to {corruptions:?}"),
        other => format!("it failed only once: {other:?}"),
    }))
}
