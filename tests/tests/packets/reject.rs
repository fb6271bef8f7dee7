//! The answers that `reject` sends, compared with ones that are built independently.

use inplay::kernel::{AnswersFor, DeviceInfo, Hook, Network, Options, Run, Station, Verdict};
use inplay_common::host::Locality;
use inplay_tests::tcp_flags::{ACK, FIN, RST, SYN};
use inplay_tests::{Packet, tagged};
use pnet_packet::util;

use crate::filter::{FILTERS, Filter, HOSTS, LOOPBACK, at};

const SENDER: [u8; 6] = [2, 0, 0, 0, 0, 1];
const RECEIVER: [u8; 6] = [2, 0, 0, 0, 0, 2];

/// `answer` as an IP packet, with the values that we choose for what the sender is free to choose.
pub fn as_sent(answer: &Packet) -> Vec<u8> {
    let mut ip = answer.clone().id(0).ip();
    let (protocol, transport) = if ip[0] >> 4 == 4 { (ip[9], 20) } else { (ip[6], 40) };
    if protocol == 6 {
        // In one's complement, a window of 65535 sums like one of zero.
        ip[transport + 14..transport + 16].fill(0);
    }
    if transport == 20 {
        ip[6] = 0x40;
        let sum = util::checksum(&ip[..20], 5);
        ip[10..12].copy_from_slice(&sum.to_be_bytes());
    }
    ip
}

#[track_caller]
fn expect_answer(filter: &mut Filter, packet: &Packet, answer: Packet) {
    let answer = answer.macs(RECEIVER, SENDER);
    let (mut frame, mut expected) = (packet.frame(), answer.frame_around(&as_sent(&answer)));
    for tag in [None, Some((0x8100, 0xa007)), Some((0x88a8, 9))] {
        if let Some((kind, id)) = tag {
            (frame, expected) = (tagged(&frame, kind, id), tagged(&expected, kind, id));
        }
        for hook in FILTERS {
            assert_eq!(
                filter.run(hook, &frame),
                Run { verdict: Verdict::Reply, frame: expected.clone() },
                "at {hook}"
            );
        }
    }
    filter.expect(&frame, Verdict::Reply, &["default", "rejected", "reject_sent"], packet.ip().len());
}

#[test]
fn tcp_gets_the_reset_that_a_closed_port_would_send() {
    let mut filter = Filter::new("default reject");
    for (remote, local) in HOSTS {
        let packet = Packet::tcp(at(remote, 4000), at(local, 113)).sequence(u32::MAX - 1, 77);
        let reset = |flags, own, acknowledged| {
            Packet::tcp(at(local, 113), at(remote, 4000)).flags(flags).sequence(own, acknowledged)
        };
        expect_answer(&mut filter, &packet, reset(RST | ACK, 0, u32::MAX));
        expect_answer(
            &mut filter,
            &packet.clone().flags(SYN | FIN).payload(&[1; 1001]),
            reset(RST | ACK, 0, 1001),
        );
        expect_answer(&mut filter, &packet.flags(ACK).options(&[1; 12]).extension(60), reset(RST, 77, 0));
    }
}

#[test]
fn the_rest_gets_a_port_unreachable_that_quotes_it() {
    let mut filter = Filter::new("default reject");
    for ((remote, local), (kind, code, request)) in HOSTS.into_iter().zip([(3, 3, 8), (1, 4, 128)]) {
        let udp = Packet::udp(at(remote, 4000), at(local, 53));
        let mut packets = vec![
            udp.clone().options(&[1; 40]).extension(0),
            Packet::icmp(remote, local, request, 0),
            Packet::raw(remote, local, 47),
        ];
        packets.extend([1400, 0, 1, 207, 227, 228, 229].map(|len| udp.clone().payload(&vec![0xa5; len])));
        for packet in packets {
            let ip = packet.ip();
            expect_answer(
                &mut filter,
                &packet,
                Packet::icmp(local, remote, kind, code).payload(&ip[..ip.len().min(256)]),
            );
        }
    }
    let jumbo = Packet::udp("192.0.2.1:4000", "192.0.2.9:53").payload(&[1; 8000]);
    let answer = Packet::icmp("192.0.2.9", "192.0.2.1", 3, 3).payload(&jumbo.ip()[..256]);
    assert_eq!(filter.run(Hook::Xdp, &jumbo.frame()).frame[14..], as_sent(&answer));
}

#[test]
fn complaints_later_fragments_and_groups_get_no_answer() {
    let mut filter = Filter::new("default reject");
    let udp = |from, to| Packet::udp(at(from, 4000), at(to, 53));
    let mut packets = Vec::new();
    for ((remote, local), errors) in HOSTS.into_iter().zip([[3, 4, 5, 11, 12], [1, 2, 3, 4, 137]]) {
        packets.push(Packet::tcp(at(remote, 4000), at(local, 22)).flags(RST | ACK));
        packets.extend(
            errors.map(|kind| Packet::icmp(remote, local, kind, 0).payload(&udp(local, remote).ip())),
        );
        packets.push(udp(remote, local).macs(SENDER, [0xff; 6]));
        packets.push(udp(remote, local).macs(SENDER, [1, 0, 0x5e, 0, 0, 1]));
        packets.push(udp(remote, local).macs([3; 6], RECEIVER));
        let later = &udp(remote, local).payload(&[0; 32]).fragments(16)[1];
        let frame = udp(remote, local).frame_around(later);
        filter.expect(&frame, Verdict::Drop, &["default", "rejected", "reject_suppressed"], later.len());
    }
    for (host, others) in [
        ("192.0.2.1", &["224.0.0.1", "255.255.255.255", "0.0.0.0", "127.0.0.1"][..]),
        ("2001:db8::1", &["ff02::1", "::", "::1"]),
    ] {
        packets.extend(others.iter().flat_map(|other| [udp(host, other), udp(other, host)]));
    }
    for packet in packets {
        filter.expect(
            &packet.frame(),
            Verdict::Drop,
            &["default", "rejected", "reject_suppressed"],
            packet.ip().len(),
        );
    }
}

#[test]
fn answers_are_rate_limited() {
    let mut filter = Filter::with("default reject", &Options { reject_rate: 5, ..Options::default() }, None);
    let frame = Packet::tcp("192.0.2.1:4000", "192.0.2.9:113").frame();
    let started = std::time::Instant::now();
    let answered =
        (0..500).filter(|_| filter.run(Hook::Xdp, &frame).verdict == Verdict::Reply).count() as u64;
    assert!((5..=10 + 5 * started.elapsed().as_secs()).contains(&answered), "{answered} were answered");
    let counters = filter.counters();
    assert_eq!(
        (counters["reject_sent"].packets, counters["reject_suppressed"].packets),
        (answered, 500 - answered)
    );
}

#[test]
fn only_frames_for_the_devices_own_stations_are_answered() {
    let mut filter = Filter::new("default reject");
    let frame = Packet::udp("192.0.2.1:4000", "192.0.2.9:53").macs(SENDER, RECEIVER).frame();
    let mut verdicts = |answers_for, ifindex, address| {
        filter.arrive_on(&DeviceInfo { answers_for, ..DeviceInfo::ethernet("wan0") });
        filter.generation.set_stations(&[Station { ifindex, address, reserved: 0 }].into()).unwrap();
        FILTERS.map(|hook| filter.run(hook, &frame).verdict)
    };
    assert_eq!(verdicts(AnswersFor::Stations, LOOPBACK, RECEIVER), [Verdict::Reply; 2]);
    assert_eq!(verdicts(AnswersFor::Stations, LOOPBACK, [2; 6]), [Verdict::Drop; 2]);
    assert_eq!(verdicts(AnswersFor::Stations, LOOPBACK + 1, RECEIVER), [Verdict::Drop; 2]);
    assert_eq!(verdicts(AnswersFor::Nobody, LOOPBACK, RECEIVER), [Verdict::Drop; 2]);
    assert_eq!(verdicts(AnswersFor::Anyone, LOOPBACK, [2; 6]), [Verdict::Reply; 2]);
}

#[test]
fn a_broken_header_and_a_subnets_broadcast_address_get_no_answer() {
    let mut filter = Filter::new("default reject");
    let group = |address: &str| (Network::of(address.parse().unwrap()), Locality::Group);
    filter
        .generation
        .host_tables()
        .set_addresses(&[group("192.0.2.255"), group("2001:db8::")].into())
        .unwrap();
    let sound = Packet::udp("192.0.2.1:9", "192.0.2.9:9");
    let mut silent = vec![
        Packet::udp("192.0.2.255:9", "192.0.2.9:9").frame(),
        Packet::tcp("192.0.2.1:9", "192.0.2.255:9").frame(),
        Packet::udp("[2001:db8::]:9", "[2001:db8::9]:9").frame(),
    ];
    for (packet, last) in [(sound.clone(), 24), (sound.options(&[1; 40]), 14 + 59)] {
        let mut frame = packet.frame();
        FILTERS.iter().for_each(|hook| assert_eq!(filter.run(*hook, &frame).verdict, Verdict::Reply));
        frame[last] ^= 1;
        silent.push(frame);
    }
    for frame in silent {
        filter.expect(&frame, Verdict::Drop, &["default", "rejected", "reject_suppressed"], frame.len() - 14);
    }
}
