//! Scrambled metadata causes no panic, hang or outsized allocation, and what is repaired is sound.

use std::process::Command;

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngAlgorithm, TestCaseError, TestError, TestRng, TestRunner};
use rustix::process::{Resource, Rlimit, setrlimit};

use super::outside;
use super::setup::{Case, Family};
use super::specimen::{Fate, Harm, Specimen, VARIANTS};
use super::trial::{self, Context, Failure, Verdict, variable};

const SEEDS: u64 = 400;

/// For the whole process. The specimens take up to a third of it.
const MOST_MEMORY: u64 = 512 << 20;

for_each_family!(scrambled);

/// How the repairs that kept their promise ended.
#[derive(Debug, Default)]
struct Tally {
    sound: u64,
    refused: u64,
    unmended: u64,
    judged_outside: u64,
    disputed_outside: u64,
}

fn scrambled(family: Family) {
    if variable("PROOF_CONFINED").is_none() {
        return run_confined();
    }
    setrlimit(Resource::Data, Rlimit { current: Some(MOST_MEMORY), maximum: None }).unwrap();
    let mut tally = Tally::default();
    trial::run(family, SEEDS, |case| {
        println!("trying {case}");
        scramble(case, &mut tally).map(|()| 1)
    });
    println!("{tally:?}");
    assert!(tally.refused + tally.unmended <= tally.sound / 4 + 1, "too few volumes were repaired");
}

/// Runs this test again in a process of its own, whose memory can be limited.
fn run_confined() {
    let mut test = Command::new(std::env::current_exe().unwrap());
    test.args([&trial::test_name(), "--exact", "--nocapture", "--test-threads=2"]);
    let output = test.env("PROOF_CONFINED", "1").output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    let (tried, rest): (Vec<_>, _) = said.lines().partition(|line| line.starts_with("trying "));
    rest.iter().filter(|line| !line.starts_with("test ")).for_each(|line| println!("{line}"));
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !tried.is_empty(), "{errors}\nlast: {:?}", tried.last());
}

fn scramble(case: &Case, tally: &mut Tally) -> Verdict {
    let specimen = Specimen::get(case.setup, case.rng().u64(..VARIANTS))?;
    let harm = any::<(u16, u16, u8, u8)>().prop_map(|(sector, offset, style, value)| Harm {
        sector,
        offset,
        style,
        value,
    });
    let most = if case.seed.is_multiple_of(4) { 40 } else { 5 };
    let rng = TestRng::from_seed(RngAlgorithm::ChaCha, &case.seed.to_le_bytes().repeat(4));
    let config = Config { failure_persistence: None, max_shrink_iters: 100, ..Config::default() };
    let mut runner = TestRunner::new_with_rng(config, rng);
    let harms = prop::collection::vec(harm, 1..most).new_tree(&mut runner).unwrap();

    // With `PROOF_STRICT`, what is otherwise only counted is a failure.
    let strict = variable("PROOF_STRICT").is_some();
    let judged = strict || case.seed.is_multiple_of(9);
    let attempt = |harms: &[Harm], tally: &mut Tally| match specimen.torment(harms)? {
        Fate::Refused => {
            tally.refused += 1;
            Ok(())
        }
        Fate::Unmended(why) => {
            tally.unmended += 1;
            if strict { Err(Failure(why)).keeping(&*specimen.harmed(harms)) } else { Ok(()) }
        }
        Fate::Sound(disk) => {
            let opinion =
                if judged { outside::judge_soundness(case.setup.format, &*disk) } else { Ok(()) };
            tally.sound += 1;
            tally.judged_outside += u64::from(judged);
            tally.disputed_outside += u64::from(opinion.is_err());
            if strict { opinion.keeping(&*specimen.harmed(harms)) } else { Ok(()) }
        }
    };
    if attempt(&harms.current(), tally).is_ok() {
        return Ok(());
    }
    let shrunk = runner.run_one(harms, |harms| {
        attempt(&harms, &mut Tally::default()).map_err(|Failure(why)| TestCaseError::fail(why))
    });
    Err(Failure(match shrunk {
        Err(TestError::Fail(why, harms)) => format!("{why}\n  shrunk to {harms:?}"),
        other => format!("it failed only once: {other:?}"),
    }))
}
