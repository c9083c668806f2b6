//! See `platterfs::fuzzing::ext`.

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| platterfs::fuzzing::ext(input));

#[cfg(not(fuzzing))]
fn main() {
    eprintln!("run this with scripts/fuzz.sh");
}
