//! The parsers and tokens, through the crate's public items.

mod frames;
mod headers;
mod links;
mod vapid;

use proptest::test_runner::{Config, RngSeed};

fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(8030),
        failure_persistence: None,
        ..Config::default()
    }
}
