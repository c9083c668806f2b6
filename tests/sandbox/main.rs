//! The sandbox, checked from inside by the probe that a test build has (`src/sandbox/probe.rs`),
//! and the mount's ioctls.
#![cfg(debug_assertions)]

#[path = "../common/mod.rs"]
mod common;

mod confinement;
