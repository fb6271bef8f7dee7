//! pcap and pcapng files. Each packet must print as text that `resolve` reads back.
#![no_main]

use inplay_fuzz::explain::Capture;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(capture) = Capture::new(bytes) else { return };
    for packet in capture.flatten().flatten() {
        assert_eq!(packet.to_string().parse().ok(), Some(packet));
    }
});
