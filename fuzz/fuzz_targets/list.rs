//! List files, and the decoding that every reader starts with.
#![no_main]

use inplay_config::list;
use inplay_fuzz::{accepted, decoded, path};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(text) = decoded(bytes) else { return };
    for item in accepted(list::addresses(&text, path())).into_iter().flatten() {
        assert_eq!(item.to_string().parse().ok(), Some(item));
    }
});
