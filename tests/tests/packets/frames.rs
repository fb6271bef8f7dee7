//! Each kind of frame, with every counter that it moves.

use inplay::kernel::Verdict::{Drop, Pass};
use inplay::kernel::{Count, DeviceInfo, Hook};
use inplay_tests::{Packet, ethernet, tagged};

use crate::filter::{Filter, HOSTS, LOOPBACK, Moved, at};

fn ssh(remote: &str, local: &str) -> Packet {
    Packet::tcp(at(remote, 4000), at(local, 22))
}

#[track_caller]
fn expect_refused(filter: &mut Filter, frame: &[u8], reason: &str) {
    filter.expect(frame, Drop, &[reason, "dropped"], frame.len());
}

#[test]
fn what_is_not_ip_passes() {
    let mut filter = Filter::new("default drop");
    // ARP, LLDP, an 802.3 length as in STP, PPPoE and MPLS, each with what looks like IP inside.
    for ethertype in [0x0806, 0x88cc, 0x0026, 0x8863, 0x8864, 0x8847] {
        let frame = ethernet([2; 6], [4; 6], ethertype, &ssh("192.0.2.1", "192.0.2.9").ip());
        filter.expect(&frame, Pass, &["not_ip"], frame.len());
        filter.expect(&tagged(&frame, 0x8100, 7), Pass, &["not_ip"], frame.len() + 4);
    }
}

#[test]
fn two_tags_are_looked_through_and_a_third_drops() {
    let mut filter = Filter::new("default accept\ndrop vlan 7 dport 22\ndrop vlan 0 dport 22");
    for (remote, local) in HOSTS {
        let packet = ssh(remote, local);
        let behind = |tags: &[(u16, u16)]| {
            tags.iter().rev().fold(packet.frame(), |frame, (kind, id)| tagged(&frame, *kind, *id))
        };
        let bytes = packet.ip().len();
        filter.expect(&behind(&[]), Drop, &["rule 2", "dropped"], bytes);
        filter.expect(&behind(&[(0x8100, 0xe000)]), Drop, &["rule 2", "dropped"], bytes);
        filter.expect(&behind(&[(0x8100, 0xe007)]), Drop, &["rule 1", "dropped"], bytes);
        filter.expect(&behind(&[(0x88a8, 7), (0x8100, 8)]), Drop, &["rule 1", "dropped"], bytes);
        filter.expect(&behind(&[(0x88a8, 0), (0x8100, 7)]), Drop, &["rule 1", "dropped"], bytes);
        filter.expect(&behind(&[(0x88a8, 8), (0x8100, 7)]), Pass, &["default", "accepted"], bytes);
        expect_refused(&mut filter, &behind(&[(0x88a8, 8), (0x8100, 8), (0x8100, 8)]), "too_many_tags");
        expect_refused(&mut filter, &behind(&[(0x8100, 8)])[..17], "cut_frame");
    }
}

#[test]
fn options_and_up_to_eight_extension_headers_are_skipped() {
    let mut filter =
        Filter::new("default accept\ndrop proto tcp dport 22 fragment none\ndrop proto { ah, esp }");
    let with_options = ssh("192.0.2.1", "192.0.2.9").options(&[1; 40]);
    filter.expect(&with_options.frame(), Drop, &["rule 1", "dropped"], 80);

    let mut packet = ssh("2001:db8::1", "2001:db8::9");
    for kind in [0, 60, 43, 44, 60, 60, 43, 60] {
        packet = packet.extension(kind);
        filter.expect(&packet.frame(), Drop, &["rule 1", "dropped"], packet.ip().len());
    }
    expect_refused(&mut filter, &packet.extension(60).frame(), "too_many_headers");

    let tcp = &ssh("2001:db8::1", "2001:db8::9").ip()[40..];
    let after = |kind, header: &[u8]| {
        Packet::raw("2001:db8::1", "2001:db8::9", kind).payload(&[header, tcp].concat())
    };
    let longest = [&[6, 255][..], &[0; 2046]].concat();
    filter.expect(&after(60, &longest).frame(), Drop, &["rule 1", "dropped"], 40 + 2048 + 20);
    for protocol in [50, 51] {
        filter.expect(&after(protocol, &[6, 0, 0, 0, 0, 0, 0, 0]).frame(), Drop, &["rule 2", "dropped"], 68);
    }
    // An unknown protocol is not walked as if it were a header.
    filter.expect(&after(253, &[6, 0, 0, 0, 0, 0, 0, 0]).frame(), Pass, &["default", "accepted"], 68);
}

#[test]
fn later_fragments_have_no_ports() {
    let policy = "default drop\ndrop proto udp dport 7\ndrop ttl 1\naccept proto udp dport 53 ttl 64 limit 1/s log\naccept ttl 9";
    for (remote, local) in HOSTS {
        let mut filter = Filter::new(policy);
        // Every fragment starts with what would be port 7.
        let to = |port, ttl| {
            Packet::udp(at(remote, 7), at(local, port)).ttl(ttl).payload(&[0, 7].repeat(25)[..49])
        };
        let mut expect = |packet: Packet, index: usize, verdict, names: &[&str]| {
            let fragment = &packet.fragments(8)[index];
            filter.expect(&packet.frame_around(fragment), verdict, names, fragment.len());
        };
        expect(to(7, 64), 0, Drop, &["rule 1", "dropped"]);
        for index in [1, 2, 7] {
            expect(to(7, 64), index, Pass, &["later_fragment_accepted", "accepted"]);
            expect(to(53, 1), index, Drop, &["rule 2", "dropped"]);
            expect(to(53, 9), index, Pass, &["rule 4", "accepted"]);
            expect(to(53, 8), index, Drop, &["default", "dropped"]);
        }
        assert_eq!(filter.generation.take_log().unwrap().read(), None);
    }
}

#[test]
fn fragments_cannot_hide_or_rewrite_a_tcp_header() {
    let mut filter = Filter::new("default accept\ndrop fragment first");
    for (remote, local) in HOSTS {
        let packet = ssh(remote, local).payload(&[0; 40]);
        let tiny = packet.fragments(8);
        expect_refused(&mut filter, &packet.frame_around(&tiny[0]), "cut_transport_header");
        expect_refused(&mut filter, &packet.frame_around(&tiny[1]), "tcp_fragment_overlap");
        filter.expect(&packet.frame_around(&tiny[2]), Pass, &["default", "accepted"], tiny[2].len());
        let first = &packet.fragments(24)[0];
        filter.expect(&packet.frame_around(first), Drop, &["rule 1", "dropped"], first.len());
    }
    let first_then_later = [[44, 0, 0, 1, 0, 0, 0, 1], [17, 0, 0, 16, 0, 0, 0, 1], [0; 8]];
    let nested = Packet::raw("2001:db8::1", "2001:db8::9", 44).payload(first_then_later.as_flattened());
    expect_refused(&mut filter, &nested.frame(), "bad_ip_header");
}

#[test]
fn a_cut_or_inconsistent_ip_header_drops() {
    let mut filter = Filter::new("default accept");
    let [v4, v6] = HOSTS.map(|(remote, local)| ssh(remote, local).frame());
    let changed = |frame: &[u8], offset: usize, byte| {
        let mut frame = frame.to_vec();
        frame[14 + offset] = byte;
        frame
    };
    let extended = ssh("2001:db8::1", "2001:db8::9").extension(60).frame();
    let cases = [
        changed(&v4, 0, 0x65),
        changed(&v4, 0, 0x44),
        changed(&v4, 0, 0x4f),
        changed(&v4, 3, 19),
        changed(&v4, 3, 0),
        changed(&v4, 3, 41),
        changed(&v6, 0, 0x45),
        changed(&v6, 5, 21),
        changed(&extended, 5, 7),
        changed(&extended, 41, 3),
    ];
    cases.iter().for_each(|frame| expect_refused(&mut filter, frame, "bad_ip_header"));
    // The kernel refuses such a short frame for a trial at TC.
    for frame in [&v4[..14], &v4[..33], &v6[..53]] {
        filter.expect_at(Hook::Xdp, frame, Drop, &["bad_ip_header", "dropped"], frame.len());
    }
}

#[test]
fn a_packet_that_ends_inside_its_transport_header_drops_however_it_is_padded() {
    let mut filter = Filter::new("default accept");
    for ((remote, local), icmp) in HOSTS.into_iter().zip([1, 58]) {
        let mut tcp = [0; 24];
        tcp[12] = 6 << 4;
        for (protocol, header) in
            [(6, &[0; 20][..]), (6, &tcp), (17, &[0; 8]), (132, &[0; 12]), (icmp, &[0; 8])]
        {
            for padding in [0, 40] {
                let packet = |len| Packet::raw(remote, local, protocol).payload(&header[..len]);
                let frame = |len| [packet(len).frame(), vec![0; padding]].concat();
                filter.expect(
                    &frame(header.len()),
                    Pass,
                    &["default", "accepted"],
                    packet(header.len()).ip().len(),
                );
                for len in [0, header.len() - 1] {
                    expect_refused(&mut filter, &frame(len), "cut_transport_header");
                }
            }
        }
        // The other family's ICMP is a protocol like any other.
        let empty = Packet::raw(remote, local, 59 - icmp);
        filter.expect(&empty.frame(), Pass, &["default", "accepted"], empty.ip().len());
    }
}

#[test]
fn a_jumbo_frame_in_several_buffers_is_judged_whole() {
    let mut filter = Filter::new("default accept\ndrop dport 22 length 9000");
    let packet = ssh("192.0.2.1", "192.0.2.9").payload(&[7; 8960]);
    filter.expect_at(Hook::Xdp, &packet.frame(), Drop, &["rule 1", "dropped"], 9000);
    filter.expect_at(Hook::Xdp, &packet.frame()[..9013], Drop, &["bad_ip_header", "dropped"], 9013);
}

#[test]
fn merged_segments_are_measured_and_counted_one_by_one() {
    let mut filter = Filter::new("default drop\naccept length { 1040, 1060 }");
    for ((remote, local), headers) in HOSTS.into_iter().zip([40, 60]) {
        let frame = ssh(remote, local).payload(&[0; 2500]).frame();
        let count = Count { packets: 3, bytes: 2500 + 3 * headers };
        let expected = (Pass, Moved::from([("rule 1".into(), count), ("accepted".into(), count)]));
        assert_eq!(filter.moved(|filter| filter.run_merged(&frame, 1000, 3)), expected);
        // A virtual machine does not say how many there are.
        assert_eq!(filter.moved(|filter| filter.run_merged(&frame, 1000, 0)), expected);
        // Above 64 KiB, the IP header has no length.
        let mut unmeasured = frame.clone();
        unmeasured[if headers == 40 { 16..18 } else { 18..20 }].fill(0);
        assert_eq!(filter.moved(|filter| filter.run_merged(&unmeasured, 1000, 3)), expected);
    }
}

#[test]
fn a_device_is_found_wherever_its_slot_is_and_an_unknown_one_matches_no_name() {
    let frame = ssh("192.0.2.1", "192.0.2.9").frame();
    let mut filter = Filter::new("default accept\ndrop in wan0");
    filter.expect(&frame, Drop, &["rule 1", "dropped"], 40);
    assert_eq!(filter.generation.release(LOOPBACK).dropped, Count { packets: 2, bytes: 80 });
    filter.expect(&frame, Drop, &["unknown_interface"], frame.len());

    filter.generation.assign(LOOPBACK + 1024, &DeviceInfo::ethernet("wan0")).unwrap();
    filter.arrive_on(&DeviceInfo::ethernet("lan0"));
    filter.expect(&frame, Pass, &["default", "accepted"], 40);
    let links = filter.generation.counters().links();
    let packets: Vec<_> =
        links.iter().map(|(name, link)| (&**name, link.accepted.packets, link.dropped.packets)).collect();
    assert_eq!(packets, [("lan0", 2, 0), ("wan0", 0, 0)]);

    let mut nameless = Filter::new("default drop\naccept dport 22");
    nameless.generation.release(LOOPBACK);
    nameless.expect(&frame, Pass, &["rule 1"], 40);
}

#[test]
fn a_thousand_devices_are_told_apart_whatever_their_indices() {
    let frame = ssh("192.0.2.1", "192.0.2.9").frame();
    let mut filter = Filter::new("default accept\ndrop in wan0");
    filter.generation.release(LOOPBACK);
    // All have the same home slot as the device that the frame arrives on.
    for other in 1..1024 {
        filter.generation.assign(LOOPBACK + other * 1024, &DeviceInfo::ethernet("lan0")).unwrap();
    }
    filter.arrive_on(&DeviceInfo::ethernet("wan0"));
    filter.expect(&frame, Drop, &["rule 1", "dropped"], 40);
    assert!(filter.generation.assign(2, &DeviceInfo::ethernet("lan1")).is_err());
    filter.generation.release(LOOPBACK);
    filter.expect(&frame, Drop, &["unknown_interface"], frame.len());
}

/// A trial run at TC has its network header after 14 bytes, as a packet from an IPsec tunnel does.
#[test]
fn on_a_link_without_ethernet_the_packet_is_read_from_its_network_header() {
    let mut filter = Filter::new("default accept\ndrop mac 02:00:00:00:00:01\ndrop dport 22");
    filter.arrive_on(&DeviceInfo { ethernet: false, ..DeviceInfo::ethernet("xfrm0") });
    for (remote, local) in HOSTS {
        let packet = ssh(remote, local).macs([2, 0, 0, 0, 0, 1], [0x45, 0, 0, 40, 0, 0]);
        filter.expect_at(Hook::Ingress, &packet.frame(), Drop, &["rule 2", "dropped"], packet.ip().len());
    }
}

#[test]
fn on_a_port_only_ip_for_link_local_addresses_is_judged_and_as_the_masters() {
    const MASTER: u32 = 7;
    let mut filter = Filter::new("default accept\ndrop in br0");
    filter.generation.release(LOOPBACK);
    filter.generation.assign(MASTER, &DeviceInfo::ethernet("br0")).unwrap();
    filter.generation.set_ports(&[(LOOPBACK, MASTER)].into()).unwrap();
    for (remote, local) in HOSTS {
        let to = |last| ssh(remote, local).macs([2; 6], [0x01, 0x80, 0xc2, 0, 0, last]);
        for packet in [to(0), to(0x0e), to(0x0f).vlan(0)] {
            filter.expect_at(Hook::Port, &packet.frame(), Drop, &["rule 1", "dropped"], packet.ip().len());
        }
        filter.expect_at(Hook::Port, &to(0x10).frame(), Pass, &[], 0);
        filter.expect_at(Hook::Port, &ssh(remote, local).frame(), Pass, &[], 0);
    }
}
