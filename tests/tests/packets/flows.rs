//! `state`: what opens a flow, what belongs to it, and how long it lasts.

use std::time::{Duration, Instant};

use inplay::kernel::{Counters, DeviceInfo, Error, FlowTable, Hook, Options, Phase, Zone};
use inplay_config::policy::State::{self, Established, New, Related};
use inplay_tests::tcp_flags::{ACK, FIN, RST, SYN};
use inplay_tests::{Netns, Packet, wait_for};

use crate::filter::{FILTERS, Filter, HOSTS, at};

const POLICY: &str = "default drop\naccept state established\naccept state related";

struct Gateway {
    filter: Filter,
    flows: FlowTable,
}

impl Gateway {
    fn new(capacity: u32) -> Self {
        Self::over(FlowTable::create(capacity).unwrap(), &Options::default())
    }

    fn over(flows: FlowTable, options: &Options) -> Self {
        Self { filter: Filter::with(POLICY, options, Some(&flows)), flows }
    }

    fn send(&mut self, packet: &Packet) {
        self.filter.send(&packet.frame());
    }

    /// The state in which `packet` arrives, in both filters.
    #[track_caller]
    fn state(&mut self, packet: &Packet) -> State {
        let [xdp, tc] = FILTERS.map(|hook| self.state_at(hook, &packet.frame()));
        assert_eq!(xdp, tc);
        xdp
    }

    fn state_at(&mut self, hook: Hook, frame: &[u8]) -> State {
        let counters = self.filter.generation.counters();
        let before = counters.ranks();
        self.filter.run(hook, frame);
        let rank = before.iter().zip(counters.ranks()).position(|(before, after)| *before != after);
        [Established, Related, New][rank.expect("no rule counted the packet")]
    }

    #[track_caller]
    fn phase(&self) -> Phase {
        let [flow] = &self.flows.list()[..] else { panic!("not one flow: {:?}", self.flows.list()) };
        flow.phase
    }

    /// Opens a connection from `port`, and returns a packet of it that arrives.
    fn connect(&mut self, port: u16) -> Packet {
        let (local, remote) = (at("192.0.2.9", port), at("192.0.2.1", 443));
        self.send(&Packet::tcp(local, remote).sequence(1000, 0));
        let answer = Packet::tcp(remote, local).sequence(5000, 1001);
        assert_eq!(self.state(&answer.clone().flags(SYN | ACK)), Established);
        answer.flags(ACK)
    }
}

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
fn resets_errors_and_replies_that_we_send_open_nothing() {
    let mut gateway = Gateway::new(64);
    for ((remote, local), (unreachable, reply)) in HOSTS.into_iter().zip([(3, 0), (1, 129)]) {
        let probe = Packet::udp(at(remote, 4000), at(local, 53)).payload(&[0; 16]);
        gateway.send(&Packet::tcp(at(local, 22), at(remote, 4000)).flags(RST | ACK));
        gateway.send(&Packet::sctp(at(local, 22), at(remote, 4000)).payload(&[6, 0, 0, 4]));
        gateway.send(&Packet::icmp(local, remote, unreachable, 3).payload(&probe.ip()));
        gateway.send(&Packet::icmp(local, remote, reply, 0).echo(7, 1));
        gateway.filter.send(&probe.frame_around(&probe.fragments(8)[2]));
    }
    assert_eq!(gateway.flows.list(), []);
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

#[test]
fn a_tcp_connection_goes_through_its_phases() {
    let mut gateway = Gateway::new(64);
    let out = |flags| Packet::tcp("192.0.2.9:22", "192.0.2.1:4000").flags(flags).sequence(1000, 0);
    let back = |flags, acknowledged| {
        Packet::tcp("192.0.2.1:4000", "192.0.2.9:22").flags(flags).sequence(1, acknowledged)
    };
    let mut step = |sent: Option<u8>, arrives: Option<(u8, u32, State)>, phase, seconds: u64| {
        sent.into_iter().for_each(|flags| gateway.send(&out(flags)));
        if let Some((flags, acknowledged, state)) = arrives {
            assert_eq!(gateway.state_at(Hook::Xdp, &back(flags, acknowledged).frame()), state);
        }
        assert_eq!(gateway.phase(), phase);
        let left = gateway.flows.list()[0].expires_in.as_secs();
        assert!(left <= seconds && left > seconds / 4, "{left} s are left in {phase:?}");
    };
    const DAYS: u64 = 5 * 24 * 3600;
    step(Some(SYN | ACK), None, Phase::HalfOpen, 120);
    // Somebody who cannot see our packets cannot make the connection open.
    step(None, Some((ACK, 1 << 30, Established)), Phase::HalfOpen, 120);
    step(None, Some((ACK, 1001, Established)), Phase::Open, DAYS);
    step(Some(FIN | ACK), Some((ACK, 1002, Established)), Phase::FinSent, 120);
    step(None, Some((FIN | ACK, 1002, Established)), Phase::Closed, 120);
    step(Some(ACK), Some((SYN, 0, New)), Phase::Closed, 120);
    step(Some(SYN), None, Phase::HalfOpen, 120);
    step(Some(ACK), None, Phase::Unconfirmed, DAYS);
    step(None, Some((ACK, 1001, Established)), Phase::Open, DAYS);
    step(None, Some((RST, 0, Established)), Phase::Reset, 10);
    step(Some(ACK), None, Phase::PickedUp, 120);
    step(None, Some((ACK, 1001, Established)), Phase::Open, DAYS);
    step(None, Some((FIN | ACK, 1001, Established)), Phase::FinReceived, 120);
    step(Some(RST), None, Phase::Reset, 10);
}

#[test]
fn a_flow_expires_after_its_timeout_without_a_daemon() {
    let mut options = Options::default();
    options.timeouts.udp_one_way = "1s".parse().unwrap();
    let mut gateway = Gateway::over(FlowTable::create(64).unwrap(), &options);
    let query = |port| Packet::udp(at("192.0.2.9", port), "192.0.2.1:53");
    let answer = |port| Packet::udp("192.0.2.1:53", at("192.0.2.9", port));
    // Have the programs verified before the clock matters.
    gateway.send(&Packet::icmp("192.0.2.9", "192.0.2.1", 0, 0));
    assert_eq!(gateway.state(&answer(1)), New);

    let started = Instant::now();
    gateway.send(&query(1));
    gateway.send(&query(2));
    assert_eq!(gateway.state(&answer(2)), Established);
    gateway.send(&query(2));
    wait_for("the one-way flow to expire", || gateway.flows.usage().used == 1);
    assert!(started.elapsed() >= Duration::from_secs(1));
    assert_eq!((gateway.state(&answer(1)), gateway.state(&answer(2))), (New, Established));
    assert_eq!(gateway.phase(), Phase::Stream);
}

#[test]
fn open_connections_survive_a_flood_of_ten_times_the_table() {
    const SLOTS: u16 = 1024;
    let mut gateway = Gateway::new(SLOTS.into());
    let open: Vec<_> = (1..=SLOTS / 2).map(|port| gateway.connect(port)).collect();
    for port in 0..10 * SLOTS {
        let (from, to) = (at("192.0.2.9", port), at("198.51.100.1", 80));
        gateway.send(&match port % 4 {
            0 => Packet::tcp(from, to),
            1 => Packet::tcp(from, to).flags(SYN | ACK),
            2 => Packet::tcp(from, to).flags(ACK),
            _ => Packet::udp(from, to),
        });
    }
    let usage = gateway.flows.usage();
    assert_eq!((usage.used, usage.open), (SLOTS.into(), u32::from(SLOTS / 2)));
    assert!(open.iter().all(|packet| gateway.state(packet) == Established));
    let counters = gateway.filter.counters();
    assert_eq!(counters["flow_evicted"].packets, u64::from(10 * SLOTS - SLOTS / 2));
    assert!(!counters.contains_key("flow_table_full"));
    gateway.connect(50_000);
}

#[test]
fn a_table_full_of_open_connections_keeps_them_and_counts_what_it_refuses() {
    let mut gateway = Gateway::new(8);
    let open: Vec<_> = (1..=8).map(|port| gateway.connect(port)).collect();
    gateway.send(&Packet::tcp("192.0.2.9:9", "192.0.2.1:443"));
    assert_eq!(gateway.filter.counters()["flow_table_full"].packets, 1);
    assert!(open.iter().all(|packet| gateway.state(packet) == Established));
    assert_eq!(gateway.flows.flush(|flow| flow.local.port() == 3), 1);
    assert_eq!((gateway.state(&open[2]), gateway.state(&open[3])), (New, Established));
    gateway.connect(9);
}

#[test]
fn flows_are_recorded_for_a_later_policy_and_outlast_a_change_of_size() {
    let flows = FlowTable::create(4096).unwrap();
    let mut stateless = Filter::with("default accept", &Options::default(), Some(&flows));
    for port in 1000..2000 {
        stateless.send(&Packet::udp(at("192.0.2.9", port), "192.0.2.1:53").frame());
    }
    let mut gateway = Gateway::over(flows, &Options::default());
    assert_eq!(gateway.state(&Packet::udp("192.0.2.1:53", "192.0.2.9:1500")), Established);
    let open: Vec<_> = (1..=40).map(|port| gateway.connect(port)).collect();

    for (capacity, kept) in [(8192, 1040), (128, 128)] {
        let resized = FlowTable::create(capacity).unwrap();
        resized.absorb(&gateway.flows, &Options::default());
        resized.absorb(&gateway.flows, &Options::default());
        gateway = Gateway::over(resized, &Options::default());
        assert_eq!((gateway.flows.usage().used, gateway.flows.usage().open), (kept, 41));
        assert!(open.iter().all(|packet| gateway.state(packet) == Established));
    }
}

#[test]
fn pinned_flows_and_counters_are_reopened_and_other_formats_refused() {
    Netns::new().run(|| {
        let directory = std::path::Path::new("/sys/fs/bpf");
        let mut gateway = Gateway::new(64);
        let packet = gateway.connect(4000);
        gateway.flows.pin(&directory.join("flows")).unwrap();
        gateway.filter.generation.pin(directory).unwrap();
        drop(gateway);

        let counters = Counters::open(directory).unwrap();
        assert_eq!(counters.ranks()[0].packets, 2);
        assert_eq!(counters.links()[0].0, "wan0");
        let mut next = Gateway::over(FlowTable::open(&directory.join("flows")).unwrap(), &Options::default());
        assert_eq!(next.state(&packet), Established);

        assert!(matches!(FlowTable::open(&directory.join("counters")), Err(Error::Format(_))));
        std::fs::rename(directory.join("flows"), directory.join("shared")).unwrap();
        assert!(matches!(Counters::open(directory), Err(Error::Format(_))));
    });
}
