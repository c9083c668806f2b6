//! Random calls give the model's answers, and leave a volume that every checker passes.

use std::sync::Arc;

use super::audit;
use super::compare::{self, Comparison};
use super::op::Op;
use super::runner::{self, Context, Verdict, variable};
use super::session::Session;
use super::setup::{Case, Setup};
use super::suite::Properties;
use super::suite::Suite;
use super::workload::Workload;
use crate::device::Device;

const SEEDS: u64 = 24;
const CALLS: usize = 2000;

#[test]
fn random_calls() {
    runner::for_each_writable(run_seeds);
}

fn run_seeds(suite: &'static Suite) {
    let mut refused_space = 0;
    runner::run(suite, SEEDS, |case| {
        let device = case.setup.volume()?;
        refused_space += run(case, device.clone()).keeping(&*device)?;
        Ok(1)
    });
    println!("{}: {refused_space} calls found the volume full", suite.name);
}

/// Runs a seed that once failed.
pub fn replay(setup: &str, seed: u64) {
    let case = Case::on(Setup::named(setup), seed);
    run(&case, case.setup.volume().unwrap()).unwrap();
}

/// Returns how many calls found the volume full.
fn run(case: &Case, device: Arc<dyn Device>) -> Verdict<u64> {
    // Looking after every call finds the one that did the harm.
    let interval = variable("PROOF_LOOK").map_or(250, |text| text.parse().unwrap());
    let mut session = Session::new(case, device.clone())?;
    let mut workload = Workload::heavy(case.rng());
    for call in 1..=CALLS {
        let op = session.next_op(&mut workload);
        session.step(&op).during(format_args!("call {call}"))?;
        if call % interval == 0 {
            look(&session).during(format_args!("after call {call}"))?;
        }
        if call % 500 == 0 {
            session.step(&Op::Reopen)?;
            audit::is_clean(case, device.clone()).during(format_args!("after call {call}"))?;
        }
    }
    compare::equal(&case.open_read_only(device)?, &session.model).during("at the end")?;
    Ok(session.refused_space)
}

fn look(session: &Session<'_>) -> Verdict {
    let Session { driver, model, .. } = session;
    compare::equal(driver, model)?;
    for (key, id) in session.held().filter(|(key, _)| model.open.contains(key)) {
        let mut comparison = Comparison::new(driver, std::slice::from_ref(model));
        comparison.node(key, &driver.getattr(id)?).during("an open node")?;
    }
    if session.case.setup.has(Properties::CLUSTERS) {
        // Layouts leave out the unused parts of clusters. The checkers count those.
        return Ok(());
    }
    audit::census(driver, session.held().map(|(_, id)| id))
}
