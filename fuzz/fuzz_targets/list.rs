//! List files, and the decoding that every reader starts with.
#![no_main]

use inplay_config::list;
use inplay_fuzz::{accepted, path};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = list::decode(bytes.to_vec()) else { return };
    let all = accepted(list::addresses(&text, path()));
    let selected = accepted(list::selected(&text, path(), &["zz".into()]));
    for item in [all, selected, list::embedded_entries(&text)].into_iter().flatten().flatten() {
        assert_eq!(item.to_string().parse().ok(), Some(item));
    }
});
