//! Packets as `resolve` takes them.
#![no_main]

use inplay_fuzz::accepted;
use inplay_fuzz::explain::{Circumstances, Packet};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    let _ = text.parse::<Circumstances>();
    if let Some(packet) = accepted(text.parse::<Packet>()) {
        assert_eq!(packet.to_string().parse().ok(), Some(packet));
    }
});
