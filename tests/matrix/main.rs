//! Whose bytes these are: every command against every image that holds another party's data.
//!
//! The rows are the subcommands of the binary, the library and a mount. The columns are each format
//! laid over each older one, and each of our formats beside each kind of neighbour. The other
//! party's bytes must never change, since no row passes `--force` or `--as`, and `clone` must never
//! leave them out.
//!
//! By default a fixed sample of the cells runs. `PROOF_MATRIX=all` runs every cell, and any other
//! value runs the columns whose names contain it.

#[path = "../common/mod.rs"]
mod common;

mod agreement;
mod cases;
mod formats;
mod judge;
mod rows;
mod scenes;
mod sparse;

use scenes::Plan;

/// The sample takes one scene in this many, and runs this many actions on each.
const SCENE_STRIDE: usize = 9;
const ACTIONS_PER_SCENE: usize = 5;

fn run(mut plans: Vec<Plan>) {
    let wanted = std::env::var("PROOF_MATRIX").ok();
    let actions = rows::actions();
    let mut random = fastrand::Rng::with_seed(1);
    let per_scene = match wanted.as_deref() {
        Some("all") => actions.len(),
        Some(text) => {
            plans.retain(|plan| plan.name.contains(text));
            actions.len()
        }
        None => {
            random.shuffle(&mut plans);
            plans.truncate(plans.len().div_ceil(SCENE_STRIDE));
            ACTIONS_PER_SCENE
        }
    };
    let mut turns = actions.iter().cycle();
    let mut faults = Vec::new();
    for plan in &plans {
        let chosen: Vec<_> = turns.by_ref().take(per_scene).collect();
        faults.extend(judge::faults(plan, &chosen));
    }
    println!("{} scenes, {per_scene} actions on each, {} faults", plans.len(), faults.len());
    assert!(
        faults.is_empty(),
        "repeat a scene with PROOF_MATRIX='its name'\n{}",
        faults.join("\n")
    );
}

#[test]
fn a_format_over_an_older_one() {
    run(scenes::overlays());
}

#[test]
fn a_partition_over_an_older_whole_disk() {
    run(scenes::repartitioned());
}

#[test]
fn a_volume_beside_a_boot_loader() {
    run(scenes::boot_loaders());
}

#[test]
fn a_volume_before_a_neighbour() {
    run(scenes::neighbours());
}
