//! The parsers under damaged frames: they never panic, and the short way agrees with the long one.

use fastrand::Rng;
use inplay_common::field::Family;
use inplay_common::frame::{self, Captured, Link, Unjudged};
use inplay_common::packet::Packet;
use inplay_common::plain::{Plain, Window};

/// Random bytes, most of which are steered towards what gets a parser further.
fn garbage(rng: &mut Rng) -> Vec<u8> {
    let mut frame: Vec<u8> = (0..12).map(|_| rng.u8(..)).collect();
    for _ in 0..rng.usize(..12).saturating_sub(8) {
        frame.extend([0x81, 0, rng.u8(..), rng.u8(..)]);
    }
    let protocol = |rng: &mut Rng| [6, 6, 17, 132, 1, 58, 0, 43, 44, 60, rng.u8(..)][rng.usize(..11)];
    let mut ip: Vec<u8> = (0..rng.usize(40..160)).map(|_| rng.u8(..)).collect();
    let end = rng.usize(..ip.len() + 4) as u8;
    if rng.bool() {
        frame.extend([8, 0]);
        ip[..10].copy_from_slice(&[0x45, rng.u8(..), 0, end, 0, 0, 0x40, 0, rng.u8(..), protocol(rng)]);
    } else {
        frame.extend([0x86, 0xdd]);
        ip[0] = 0x60 | ip[0] & 0xf;
        ip[4..7].copy_from_slice(&[0, end.saturating_sub(40), protocol(rng)]);
        for header in ip[40..].as_chunks_mut::<8>().0 {
            header[..4].copy_from_slice(&[protocol(rng), rng.u8(..8) / 7, 0, rng.u8(..10)]);
        }
    }
    frame.extend(ip);
    for _ in 0..rng.usize(..4) {
        let at = rng.usize(12..frame.len().min(60));
        frame[at] ^= 1 << rng.u8(..8);
    }
    frame.truncate(rng.usize(..600));
    frame
}

#[test]
fn whatever_is_plain_is_parsed_alike_by_both_ways() {
    let (mut rng, mut plain_count, mut outcomes) = (Rng::with_seed(1), 0, Vec::new());
    for _ in 0..100_000 {
        let bytes = garbage(&mut rng);
        let parsed = frame::parse(&Captured::whole(&bytes), Link::Ethernet, None);
        if let Ok(packet) = &parsed {
            assert!(
                packet.end as usize <= bytes.len() && packet.payload_len() <= packet.length,
                "{bytes:02x?}"
            );
            let _ = frame::parse_quoted(&Captured::whole(&bytes), packet, &mut { Packet::EMPTY });
        }
        if !outcomes.contains(&parsed.err()) {
            outcomes.push(parsed.err());
        }
        let family = match bytes.get(12..14) {
            Some([8, 0]) => Family::V4,
            Some([0x86, 0xdd]) => Family::V6,
            _ => continue,
        };
        let window = Window::new(&bytes[..rng.usize(..400).min(bytes.len())]);
        if let Some(plain) = Plain::new(window, bytes.len() as u64, family, 14, 0) {
            let mut packet = Packet::EMPTY;
            plain.unpack(&mut packet);
            assert_eq!(Ok(packet), parsed, "{bytes:02x?}");
            plain_count += 1;
        }
    }
    assert!(plain_count > 5000 && outcomes.len() >= 7, "{plain_count} were plain; {outcomes:?}");
}

#[test]
fn a_cut_capture_gives_the_same_answer_or_none() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..50_000 {
        let bytes = garbage(&mut rng);
        let (link, bytes) = match bytes.get(14..) {
            Some(ip @ [first, ..]) if rng.bool() => (Link::raw(*first), ip),
            _ => (Link::Ethernet, &bytes[..]),
        };
        let tag = rng.bool().then(|| rng.u16(..));
        let whole = frame::parse(&Captured::whole(bytes), link, tag);
        let cut = frame::parse(
            &Captured { bytes: &bytes[..rng.usize(..=bytes.len())], len: bytes.len() as u32 },
            link,
            tag,
        );
        assert_ne!(whole, Err(Unjudged::Unreadable));
        assert!(cut == whole || cut == Err(Unjudged::Unreadable), "{bytes:02x?}");
    }
}
