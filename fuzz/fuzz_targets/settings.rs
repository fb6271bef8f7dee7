//! The settings file.
#![no_main]

use inplay_config::settings::Settings;
use inplay_fuzz::{accepted, decoded, path};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(text) = decoded(bytes) else { return };
    accepted(Settings::parse(&text, path()));
});
