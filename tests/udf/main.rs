//! UDF volumes that mkudffs and genisoimage made, judged by the udf driver of user-mode Linux.

#[path = "../common/mod.rs"]
mod common;

mod discs;
mod judged;
mod remaster;
