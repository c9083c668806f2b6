//! A few seeds of `scripts/kernel_states`, which runs every writing command on volumes that Linux
//! wrote, grew while mounted, and left by a power cut. `scripts/soak.sh kernel-states` runs many.

use super::*;

fn run_seeds(family: &str, seeds: &str) -> String {
    let main = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/kernel_states/main.py");
    let arguments = ["-m", "python3", "-B", main, common::BINARY, family, seeds];
    Scratch::new().tool("unshare", &arguments).ok()
}

#[test]
fn ext() {
    let counts = run_seeds("ext", "75..79");
    assert!(counts.contains("volumes: 4, crashed: 4, grown online"), "{counts}");
}

#[test]
fn fat() {
    let counts = run_seeds("fat", "0..3");
    assert!(counts.contains("volumes: 3, crashed"), "{counts}");
}
