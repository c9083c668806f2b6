//! The sandbox, checked from inside by the probe that a test build has (`src/sandbox/probe.rs`),
//! and a mount's requests.
#![cfg(debug_assertions)]

#[path = "../common/mod.rs"]
mod common;

mod confinement;
mod requests;
