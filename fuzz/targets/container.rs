//! See `platterfs::fuzzing::container`.

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| platterfs::fuzzing::container(input));

#[cfg(not(fuzzing))]
fn main() {
    eprintln!("run this with scripts/fuzz.sh");
}
