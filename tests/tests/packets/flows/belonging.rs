//! What opens a flow, and which arrivals belong to it.

use super::*;

#[test]
fn only_the_answer_to_what_was_sent_is_established() {
    let mut gateway = Gateway::new(64);
    type Build = fn(std::net::SocketAddr, std::net::SocketAddr) -> Packet;
    let kinds: [Build; 3] = [Packet::tcp, Packet::udp, Packet::sctp];
    for (remote, local) in HOSTS {
        for build in kinds {
            let answer = build(at(remote, 53), at(local, 4000));
            assert_eq!(gateway.state(&answer), New);
            assert_eq!(gateway.state(&answer), New, "arriving opens nothing");
            gateway.send(&build(at(local, 4000), at(remote, 53)));
            assert_eq!(gateway.state(&answer), Established);
            assert_eq!(gateway.state(&build(at(remote, 54), at(local, 4000))), New);
            assert_eq!(gateway.state(&build(at(remote, 53), at(local, 4001))), New);
            assert_eq!(gateway.state(&build(at(local, 4000), at(remote, 53))), New);
            assert_eq!(gateway.state(&build(at(&format!("{remote}0"), 53), at(local, 4000))), New);
        }
        gateway.send(&Packet::raw(local, remote, 47).payload(&[1; 8]));
        assert_eq!(gateway.state(&Packet::raw(remote, local, 47).payload(&[2; 8])), Established);
        assert_eq!(gateway.state(&Packet::raw(remote, local, 50).payload(&[2; 8])), New);
    }
    // An IPv6 address with the same bits as an IPv4 one is another host.
    assert_eq!(gateway.state(&Packet::udp("[::192.0.2.1]:53", "[::192.0.2.9]:4000")), New);
}

#[test]
fn an_echo_request_opens_the_way_for_its_replies_only() {
    let mut gateway = Gateway::new(64);
    for ((remote, local), (request, reply)) in HOSTS.into_iter().zip([(8, 0), (128, 129)]) {
        gateway.send(&Packet::icmp(local, remote, request, 0).echo(7, 1));
        assert_eq!(gateway.state(&Packet::icmp(remote, local, reply, 0).echo(7, 2)), Established);
        assert_eq!(gateway.state(&Packet::icmp(remote, local, reply, 0).echo(8, 1)), New);
        assert_eq!(gateway.state(&Packet::icmp(remote, local, request, 0).echo(7, 1)), New);
    }
}

#[test]
fn resets_and_errors_that_we_send_open_nothing() {
    let mut gateway = Gateway::new(64);
    for ((remote, local), unreachable) in HOSTS.into_iter().zip([3, 1]) {
        let probe = Packet::udp(at(remote, 4000), at(local, 53)).payload(&[0; 16]);
        gateway.send(&Packet::tcp(at(local, 22), at(remote, 4000)).flags(RST | ACK));
        gateway.send(&Packet::sctp(at(local, 22), at(remote, 4000)).payload(&[6, 0, 0, 4]));
        gateway.send(&Packet::icmp(local, remote, unreachable, 3).payload(&probe.ip()));
        gateway.filter.send(&probe.frame_around(&probe.fragments(8)[2]));
    }
    assert_eq!(gateway.flows.list(), []);
}

#[test]
fn our_echo_reply_opens_the_way_for_errors_about_it_only() {
    let mut gateway = Gateway::new(64);
    for ((remote, local), (request, reply, too_big)) in HOSTS.into_iter().zip([(8, 0, 3), (128, 129, 2)]) {
        for identifier in [0, 7] {
            let echo = |from, to, kind| Packet::icmp(from, to, kind, 0).echo(identifier, 1);
            let error =
                |kind| Packet::icmp(remote, local, too_big, 4).payload(&echo(local, remote, kind).ip());
            assert_eq!(gateway.state(&error(reply)), New);
            gateway.send(&echo(local, remote, reply));
            assert_eq!((gateway.state(&error(reply)), gateway.state(&error(request))), (Related, New));
            assert_eq!([request, reply].map(|kind| gateway.state(&echo(remote, local, kind))), [New, New]);
        }
    }
}

#[test]
fn an_error_is_related_if_it_quotes_a_flow_and_goes_to_its_source() {
    let mut gateway = Gateway::new(64);
    let families = [("192.0.2.77", &[3, 11, 12][..], 5, 8), ("2001:db8::77", &[1, 2, 3, 4], 137, 128)];
    for ((remote, local), (router, errors, redirect, request)) in HOSTS.into_iter().zip(families) {
        let (from, to) = (at(local, 4000), at(remote, 443));
        let dressed = Packet::udp(from, to).options(&[1; 8]).extension(60).extension(0);
        for sent in [Packet::tcp(from, to), dressed, Packet::icmp(local, remote, request, 0).echo(7, 1)] {
            let whole = sent.clone().payload(&[0; 1000]).ip();
            // The least that a router quotes.
            let quote = &whole[..sent.ip().len() - if sent.ip().len() % 20 == 0 { 12 } else { 0 }];
            let error = |kind, to, quote: &[u8]| Packet::icmp(router, to, kind, 0).payload(quote);
            assert_eq!(gateway.state(&error(errors[0], local, quote)), New);
            gateway.send(&sent);
            for kind in errors {
                assert_eq!(gateway.state(&error(*kind, local, quote)), Related, "type {kind}, {sent:?}");
            }
            assert_eq!(gateway.state(&error(redirect, local, quote)), New);
            assert_eq!(gateway.state(&error(errors[0], remote, quote)), New);
            let mut cut = error(errors[0], local, &quote[..quote.len() - 5]).frame();
            cut.extend(&quote[quote.len() - 5..]);
            assert_eq!(gateway.state_at(Hook::Xdp, &cut), New, "padding is no quote");
        }
    }
}

#[test]
fn a_flow_belongs_to_its_interface_and_vlan_unless_uplinks_share() {
    let mut gateway = Gateway::new(64);
    let (query, answer) =
        (Packet::udp("192.0.2.9:4000", "192.0.2.1:53"), Packet::udp("192.0.2.1:53", "192.0.2.9:4000"));
    gateway.send(&query.clone().vlan(7));
    assert_eq!(gateway.state(&answer.clone().vlan(7)), Established);
    assert_eq!(gateway.state(&answer.clone().vlan(8)), New);
    assert_eq!(gateway.state(&answer), New);
    let flow = gateway.flows.list().remove(0);
    assert_eq!((flow.zone, flow.vlan, flow.protocol), (Zone::of("wan0"), 7, 17));
    assert_eq!((flow.local, flow.remote), (at("192.0.2.9", 4000), at("192.0.2.1", 53)));
    gateway.filter.arrive_on(&DeviceInfo::ethernet("wan1"));
    assert_eq!(gateway.state(&answer.clone().vlan(7)), New);

    let uplink = |name| DeviceInfo { flow_group: Some("uplinks"), ..DeviceInfo::ethernet(name) };
    gateway.filter.arrive_on(&uplink("wan1"));
    gateway.send(&query.clone().vlan(7));
    gateway.filter.arrive_on(&uplink("wan2"));
    assert_eq!(gateway.state(&answer), Established);

    // The tag is seen on the way out, and taken off by the device on the way in.
    gateway.filter.arrive_on(&DeviceInfo { hides_tags: true, ..DeviceInfo::ethernet("wan3") });
    gateway.send(&query.vlan(7));
    assert_eq!(gateway.state(&answer), Established);
}
