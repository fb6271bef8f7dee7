//! The frame parser that runs in the kernel, with the packets that ICMP errors quote.
#![no_main]

use inplay_common::field::Field;
use inplay_common::frame::{self, Captured, Link, Unjudged};
use inplay_common::packet::Packet;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let frame = Captured::whole(bytes);
    let raw = Link::raw(bytes.first().copied().unwrap_or(0));
    for (link, tag) in [(Link::Ethernet, None), (Link::Ethernet, Some(7)), (raw, None)] {
        let parsed = frame::parse(&frame, link, tag);
        assert_ne!(parsed, Err(Unjudged::Unreadable), "it read beyond the frame");
        let Ok(packet) = parsed else { continue };
        assert!(Field::ALL.into_iter().all(|field| packet.field(field) <= field.max(packet.family)));

        let unpadded = Captured::whole(&bytes[..packet.end as usize]);
        assert_eq!(frame::parse(&unpadded, link, tag), parsed, "padding was taken for packet");
        if packet.is_icmp_error() {
            let mut quoted = Packet::EMPTY;
            let _ = frame::parse_quoted(&frame, &packet, &mut quoted);
        }
    }
});
