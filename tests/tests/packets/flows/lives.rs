//! The phases of a flow, and how long each lasts.

use super::*;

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
    gateway.flows.flush(|_| true);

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
fn a_reset_gives_no_way_back_in_wherever_the_state_rule_stands() {
    let out = |flags| Packet::tcp("192.0.2.9:22", "192.0.2.1:4000").flags(flags).sequence(1000, 5001);
    let back = |flags| Packet::tcp("192.0.2.1:4000", "192.0.2.9:22").flags(flags).sequence(5001, 1001);
    // What ends the connection, and what our end still sends afterwards.
    let endings =
        [(None, &[][..]), (None, &[ACK]), (None, &[SYN | ACK]), (Some(RST), &[]), (Some(RST), &[ACK])];
    for before in ["", "accept proto tcp flags rst/rst\n", "drop proto tcp flags rst/rst\n"] {
        let flows = FlowTable::create(64).unwrap();
        let policy = format!("default drop\n{before}accept state established");
        let mut filter = Filter::with(&policy, &Options::default(), Some(&flows));
        for (hook, (ours, late)) in FILTERS.into_iter().flat_map(|hook| endings.map(|it| (hook, it))) {
            flows.flush(|_| true);
            filter.send(&out(SYN | ACK).frame());
            assert_eq!(filter.run(hook, &back(ACK).frame()).verdict, Verdict::Pass);
            match ours {
                Some(reset) => filter.send(&out(reset).frame()),
                None => drop(filter.run(hook, &back(RST).frame())),
            }
            late.iter().for_each(|flags| filter.send(&out(*flags).frame()));
            filter.run(hook, &back(ACK).frame());
            let context = format!("{before:?} at {hook}, {ours:?} and then {late:?}");
            assert_eq!(filter.run(hook, &back(SYN).frame()).verdict, Verdict::Drop, "{context}");
            assert_eq!(flows.list()[0].phase, Phase::Reset, "{context}");
        }
    }
}

#[test]
fn a_syn_is_established_only_during_the_handshake() {
    let mut gateway = Gateway::new(64);
    let (out, syn) =
        (Packet::tcp("192.0.2.9:22", "192.0.2.1:4000"), Packet::tcp("192.0.2.1:4000", "192.0.2.9:22"));
    gateway.send(&out.clone().flags(ACK));
    assert_eq!((gateway.state(&syn), gateway.phase()), (New, Phase::PickedUp));
    gateway.send(&out.flags(SYN | ACK).sequence(1000, 0));
    assert_eq!(gateway.state(&syn), Established);
    assert_eq!(gateway.state(&syn.clone().flags(ACK).sequence(1, 1001)), Established);
    assert_eq!((gateway.state(&syn), gateway.phase()), (New, Phase::Open));
}

#[test]
fn a_connection_has_five_minutes_while_data_awaits_its_reply() {
    let mut gateway = Gateway::new(64);
    let back = gateway.connect(4000);
    let out = Packet::tcp("192.0.2.9:4000", "192.0.2.1:443").flags(ACK);
    let is_short = |gateway: &Gateway| gateway.seconds_left() <= 300;
    assert!(!is_short(&gateway));
    gateway.send(&out.clone().payload(b"are you there?"));
    gateway.send(&out);
    assert!(is_short(&gateway) && gateway.phase() == Phase::Open);
    gateway.state(&back);
    assert!(!is_short(&gateway));
    gateway.state(&back.clone().payload(b"and you?"));
    assert!(is_short(&gateway));
    gateway.send(&out);
    assert!(!is_short(&gateway));

    // However busy it was, a retransmission is noticed.
    for _ in 0..50 {
        gateway.send(&out.clone().payload(b"more"));
        gateway.state(&back);
        assert!(!is_short(&gateway));
    }
    wait_for("a retransmission to count", || {
        gateway.send(&out.clone().payload(b"the last"));
        is_short(&gateway)
    });
}

#[test]
fn an_exchange_is_protected_once_it_has_lasted_two_seconds() {
    let mut gateway = Gateway::new(64);
    let (query, answer) =
        (Packet::udp("192.0.2.9:4000", "192.0.2.1:53"), Packet::udp("192.0.2.1:53", "192.0.2.9:4000"));
    let started = Instant::now();
    gateway.send(&query);
    wait_for("the flow to be protected", || {
        assert_eq!(gateway.state(&answer), Established);
        gateway.flows.usage().protected == 1
    });
    assert!(started.elapsed() >= Duration::from_millis(1800));
    assert!(gateway.phase() == Phase::Answered && gateway.seconds_left() > 30);
}
