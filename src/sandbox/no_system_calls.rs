//! Stands in for `system_calls` on an architecture for which we have no list of system calls.

use super::Needs;

pub fn restrict(_: &Needs) -> bool {
    false
}

pub fn deny_open() -> bool {
    false
}
