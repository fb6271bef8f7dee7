//! Packets as text.

use fastrand::Rng;
use inplay::explain::Packet;
use inplay::lower::Interfaces;
use inplay_common::field::{Class, Field, NO_MAC, State};
use inplay_config::language::Policy;

fn interfaces() -> Interfaces {
    let text = "default drop\naccept in { eth*, eth0, eth1*, \"log\", \"a,b\" }";
    Interfaces::of([&Policy::parse(text, "p").unwrap()])
}

#[test]
fn text_gives_the_fields() {
    let text = "TCP [2001:db8::1]:4000 > [::2]:ssh in eth0 vlan 7 mac none flags syn,ack ttl 3 dscp ef \
                length 65575 fragment first state related";
    let interfaces = interfaces();
    let packet: Packet = text.parse().unwrap();
    let (eth0, source) = (interfaces.id("eth0").0.into(), 0x2001_0db8 << 96 | 1);
    let related = State::Related as u128;
    let expected = [eth0, 7, NO_MAC.into(), 6, source, 2, 4000, 22, 0, 0, 0x12, 3, 46, 65575, 1, related];
    assert_eq!((packet.class(), packet.fields(&interfaces)), (Class::ALL[1], expected));
}

#[test]
fn every_packet_prints_as_text_that_gives_it_back() {
    let interfaces = interfaces();
    let mut rng = Rng::with_seed(2);
    for _ in 0..5000 {
        let class = rng.choice(Class::ALL).unwrap();
        let values = Field::ALL.map(|field| match (field, rng.u8(..4)) {
            (Field::Interface, _) => rng.u128(..=interfaces.mentioned().len() as u128),
            (Field::State, _) => {
                rng.choice([State::New, State::Established, State::Related]).unwrap() as u128
            }
            (Field::Protocol, 1..) => rng.choice([1, 6, 17, 58, 132]).unwrap(),
            (_, 0) => rng.u128(..=field.max(class.family)),
            (_, 1) => field.max(class.family),
            (_, 2) => 0,
            _ => Packet::usual(field, class.family),
        });
        let text = Packet::from_fields(class, &values, &interfaces).to_string();
        let again: Packet = text.parse().unwrap_or_else(|error| panic!("{text}: {error}"));
        let expected = Field::ALL.map(|field| if again.has(field) { values[field as usize] } else { 0 });
        assert_eq!((again.class(), again.fields(&interfaces)), (class, expected), "{text}");

        // Damage may make it another packet or none, but must not panic.
        let mut damaged: Vec<char> = text.chars().collect();
        let at = rng.usize(..damaged.len());
        damaged[at] = rng.choice([' ', '[', ']', ':', '"', 'é', '-', '9', '\n']).unwrap();
        if let Ok(packet) = String::from_iter(damaged).parse::<Packet>() {
            assert_eq!(packet.to_string().parse().ok(), Some(packet));
        }
    }
}

#[test]
fn what_is_no_packet_is_refused() {
    for (text, expected) in [
        ("", "expected PROTOCOL SOURCE > DESTINATION"),
        ("tcp 10.0.0.1:1 > 10.0.0.2", "needs a port"),
        ("tcp 10.0.0.1:1 > [::1]:2", "IPv4 and the other IPv6"),
        ("tcp 10.0.0.0/8 > 10.0.0.2:1", "not an IP address"),
        ("tcp 10.0.0.1:1 > 10.0.0.2:1-2", "is a range"),
        ("icmp 10.0.0.1:1 > 10.0.0.2", "has no ports"),
        ("icmp ::1 > ::2 icmp-type 8", "icmp in IPv6 has no icmp-type"),
        ("icmp 10.0.0.1 > 10.0.0.2 icmp-type packet-too-big", "other family"),
        ("udp 10.0.0.1:1 > 10.0.0.2:1 flags syn", "has no flags"),
        ("udp 10.0.0.1 > 10.0.0.2 fragment later state new", "later fragment has no state"),
        ("udp 10.0.0.1:1 > 10.0.0.2:1 in eth*", "is a pattern"),
        ("udp 10.0.0.1:1 > 10.0.0.2:1 ttl not 1", "one value"),
        ("udp 10.0.0.1:1 > 10.0.0.2:1 ttl 1 ttl 2", "twice"),
        ("udp 10.0.0.1:1 > 10.0.0.2:1 length 65536", "too large"),
    ] {
        let error = text.parse::<Packet>().unwrap_err().to_string();
        assert!(error.contains(expected), "{text}: {error}");
    }
}
