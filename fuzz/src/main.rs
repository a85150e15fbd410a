//! Hands libFuzzer's input to the target that `FUZZ_TARGET` names.
#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let found = pushbell_fuzz::TARGETS
        .iter()
        .find(|(target, _)| *target == name);
    found.expect("FUZZ_TARGET names a folder in fuzz/seeds").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
