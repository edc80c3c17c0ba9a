#![no_main]
libfuzzer_sys::fuzz_target!(|input: &[u8]| nd_fuzz::extended_packet(input));
