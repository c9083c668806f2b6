//! exFAT as cards hold it, and as other tools make it, break it and judge it.

#[path = "../common/mod.rs"]
mod common;

mod cards;
mod crashes;
mod differential;
mod image;
mod using;
