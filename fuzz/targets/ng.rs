#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rwgate_fuzz::ng::check(input));
