//! The table: what it keeps when it is full, and what outlasts it.

use std::net::Ipv4Addr;

use super::*;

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
    assert_eq!((usage.used, usage.protected), (SLOTS.into(), u32::from(SLOTS / 2)));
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
fn finished_lookups_make_room_for_a_connection() {
    let mut gateway = Gateway::new(64);
    gateway.connect(1);
    for port in 1000..1300 {
        let (local, remote) = (at("192.0.2.9", port), "192.0.2.1:53");
        gateway.send(&Packet::udp(local, remote));
        assert_eq!(gateway.state_at(Hook::Xdp, &Packet::udp(remote, local).frame()), Established);
    }
    gateway.connect(2);
    assert_eq!(gateway.flows.usage(), Usage { slots: 64, used: 64, protected: 2 });
    assert!(!gateway.filter.counters().contains_key("flow_table_full"));
}

#[test]
fn the_places_of_expired_flows_are_taken_again_with_or_without_a_sweep() {
    let mut options = Options::default();
    options.timeouts.udp_one_way = "1s".parse().unwrap();
    for sweeps in [false, true] {
        let mut gateway = Gateway::over(FlowTable::create(8).unwrap(), &options);
        let kept = gateway.connect(100);
        (1..8).for_each(|port| gateway.send(&Packet::udp(at("192.0.2.9", port), "192.0.2.1:53")));
        wait_for("the lookups to expire", || gateway.flows.usage().used == 1);
        if sweeps {
            gateway.flows.sweep();
        }
        let open: Vec<_> = (1..8).map(|port| gateway.connect(port)).chain([kept]).collect();
        assert!(open.iter().all(|packet| gateway.state(packet) == Established));
        assert!(!gateway.filter.counters().contains_key("flow_evicted"));
    }
}

#[test]
fn a_million_connections_are_held_and_found() {
    const FLOWS: u32 = 1_000_000;
    let mut gateway = Gateway::new(2 * FLOWS);
    gateway.connect(4000);
    let model = gateway.flows.take(|_| true)[0];
    let client = |number: u32| Ipv4Addr::from_bits((10 << 24) + number);
    let flow = |number| {
        let mut flow = model;
        flow.key.0[1] = client(number).to_bits().into();
        flow
    };
    assert_eq!(gateway.flows.absorb(&(0..FLOWS).map(flow).collect::<Vec<_>>(), &Options::default()), 0);
    assert_eq!(gateway.flows.usage().protected, FLOWS);
    for number in (0..2 * FLOWS).step_by(1999) {
        let reply = Packet::tcp("192.0.2.1:443", format!("{}:4000", client(number))).flags(ACK);
        assert_eq!(gateway.state(&reply), if number < FLOWS { Established } else { New });
    }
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
        resized.absorb(&gateway.flows.copy(), &Options::default());
        resized.absorb(&gateway.flows.copy(), &Options::default());
        gateway = Gateway::over(resized, &Options::default());
        assert_eq!(gateway.flows.usage().used, kept);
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
        let Ok(KeptFlows::Current(flows)) = KeptFlows::open(&directory.join("flows")) else {
            panic!("not opened")
        };
        let mut next = Gateway::over(Arc::into_inner(flows).unwrap(), &Options::default());
        assert_eq!(next.state(&packet), Established);

        assert!(matches!(KeptFlows::open(&directory.join("counters")), Err(Error::Format(_))));
        std::fs::rename(directory.join("flows"), directory.join("shared")).unwrap();
        assert!(matches!(Counters::open(directory), Err(Error::Format(_))));
    });
}
