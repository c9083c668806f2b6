//! Tests that hold every format to the same promises, in process and over the [`Driver`].
//!
//! A [`workload`] makes random calls, a [`session`] makes each on a volume and on a plain
//! [`model`], and [`compare`] says whether a volume shows what the model allows. A seed decides
//! everything, and [`runner`] prints the command that replays a failure.
//!
//! Nothing here names a format. Each family of the registry gives its [`Suite`]s, and each test
//! runs on all of them, in a thread for each.
//!
//! [`Driver`]: crate::driver::Driver

// The fuzz targets use only a part.
#![cfg_attr(fuzzing, allow(dead_code))]

/// Fails the seed with a message unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::simulation::runner::Failure(format!($($message)+)));
        }
    };
}

mod audit;
mod compare;
mod containers;
mod content;
pub mod fixture;
pub mod fuzzing;
mod history;
mod mappers;
mod model;
mod op;
pub mod outside;
pub mod preset;
mod rules;
pub mod runner;
mod session;
mod setup;
mod stress;
mod suite;
mod tearing;
mod workload;

#[cfg(test)]
mod defrag;
#[cfg(test)]
mod io_errors;
#[cfg(test)]
mod panic;
#[cfg(test)]
pub mod power_cut;
#[cfg(test)]
pub mod random;
#[cfg(test)]
mod resize;
#[cfg(test)]
mod scramble;
#[cfg(test)]
mod shapes;
#[cfg(test)]
mod trim;

pub use model::PERMISSIONS;
pub use runner::{Failure, Verdict};
pub use setup::{NOW, Setup, Source};
pub use suite::{Access, DeepTree, Leftovers, Properties, Suite, Tools};
