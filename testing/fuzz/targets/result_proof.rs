#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| suprabft_fuzz::results::result_proof(data));
