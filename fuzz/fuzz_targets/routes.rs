//! Routing tables, as a policy and as `--routes` of a netfilter import.
#![no_main]

use inplay_config::import::netfilter::{Input, Routes};
use inplay_config::import::routes;
use inplay_fuzz::{accepted, assert_means, decoded, path};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(text) = decoded(bytes) else { return };
    if let Some(imported) = accepted(routes::parse([(path(), text.as_str())])) {
        assert_means(&imported.policy.to_string(), &imported.policy);
    }
    let _ = Routes::default().read(&Input { path: path().into(), text });
});
