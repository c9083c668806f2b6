//! The durability promises, through real daemons.

#[path = "../common/mod.rs"]
mod common;

mod kills;
