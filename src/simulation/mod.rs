//! Tests that hold every format to the same promises, in process and over the [`Driver`].
//!
//! A [`workload`] makes random calls, a [`session`] makes each on a volume and on a plain
//! [`model`], and [`compare`] says whether a volume shows what the model allows. A seed decides
//! everything, and [`trial`] prints the command that replays a failure.
//!
//! [`Driver`]: crate::driver::Driver

// The fuzz targets use only a part.
#![cfg_attr(fuzzing, allow(dead_code))]

/// Fails the trial with a message unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::simulation::trial::Failure(format!($($message)+)));
        }
    };
}

/// Makes a test for each family of formats from a function that takes the family.
#[cfg(test)]
macro_rules! for_each_family {
    ($test:ident) => {
        #[test]
        fn fat() {
            $test($crate::simulation::setup::Family::Fat);
        }

        #[test]
        fn ext2() {
            $test($crate::simulation::setup::Family::Ext2);
        }

        #[test]
        fn ext4() {
            $test($crate::simulation::setup::Family::Ext4);
        }
    };
}

mod abuse;
mod audit;
mod compare;
mod content;
pub mod fuzzing;
mod history;
mod model;
mod op;
mod outside;
mod rules;
mod session;
mod setup;
mod specimen;
mod starter;
mod tearing;
mod trial;
mod workload;

#[cfg(test)]
mod defrag;
#[cfg(test)]
mod io_errors;
#[cfg(test)]
mod panic;
#[cfg(test)]
mod power_cut;
#[cfg(test)]
mod random;
#[cfg(test)]
mod scramble;
#[cfg(test)]
mod shapes;
