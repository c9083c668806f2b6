//! Runs actions on a scene, and says what each did wrong.

use crate::common::Scratch;
use crate::rows::{Action, COPY, Choice, Effect, IMAGE, workplace};
use crate::scenes::{Plan, Scene};
use crate::sparse::Sparse;

/// One line for each action that broke a rule. Every action starts from the same image.
pub fn faults(plan: &Plan, actions: &[&Action]) -> Vec<String> {
    let scratch = workplace();
    let image = scratch.path(IMAGE);
    let scene = (plan.build)(&scratch);
    let before = Sparse::load(&image);
    let mut faults = Vec::new();
    for action in actions {
        let result = action.run(&scratch, scene.choice);
        let after = Sparse::load(&image);
        let is_changed = !before.is_same_as(&after);
        let may_change = match action.effect {
            Effect::Reads | Effect::Copies => false,
            Effect::Edits | Effect::EditsAll => true,
            Effect::Formats => scene.is_blank,
            Effect::Rebuilds => scene.may_be_rebuilt,
        };
        let fault = if is_changed && !may_change {
            Some("it changed the image".into())
        } else if action.effect == Effect::Rebuilds
            || action.effect == Effect::EditsAll && scene.lists_writable_neighbour
        {
            None
        } else if let Some(at) = before.difference(&after, &scene.theirs) {
            Some(format!("it changed or cut off the other party's byte {at}"))
        } else {
            shortfall(&scratch, &scene, &before, action, result.is_ok())
        };
        let said = result.err().unwrap_or_else(|| "success".into());
        faults.extend(fault.map(|it| format!("{}: `{}`: {it} ({said})", plan.name, action.name())));
        if is_changed {
            before.save(&image);
        }
    }
    faults
}

/// What an action that did no harm has left undone.
fn shortfall(
    scratch: &Scratch,
    scene: &Scene,
    image: &Sparse,
    action: &Action,
    has_succeeded: bool,
) -> Option<String> {
    if action.effect == Effect::Copies && has_succeeded && !scene.has_known_free_space {
        let missing = image.difference(&Sparse::load(&scratch.path(COPY)), &scene.theirs);
        return missing.map(|at| format!("the copy lacks the other party's byte {at}"));
    }
    let must_succeed = match action.effect {
        Effect::Copies => !scene.has_container,
        // These actions take no offset, so they cannot find a volume that no table lists.
        Effect::EditsAll if matches!(scene.choice, Choice::Offset(_)) => false,
        _ => scene.is_writable && ["put", "mkdir", "ls"].contains(&action.subcommand),
    };
    (must_succeed && !has_succeeded).then(|| "it refused, with nothing at stake".into())
}
