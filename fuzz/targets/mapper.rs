//! See `platterfs::fuzzing::mapper`.

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| platterfs::fuzzing::mapper(input));

#[cfg(not(fuzzing))]
fn main() {
    eprintln!("run this with scripts/fuzz.sh");
}
