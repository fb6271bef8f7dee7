//! Routing tables.
#![no_main]

use inplay_config::import::routes;
use inplay_fuzz::{accepted, assert_means, decoded, path};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(text) = decoded(bytes) else { return };
    if let Some(imported) = accepted(routes::parse([(path(), text.as_str())])) {
        assert_means(&imported.policy.to_string(), &imported.policy);
    }
});
