//! `limit` and `log`.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use inplay::kernel::{Hook, Options, Verdict};
use inplay_common::decision::{Action, Rank};
use inplay_tests::Packet;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::filter::{FILTERS, Filter, LOOPBACK, at};

fn query(from: &str, port: u16) -> Vec<u8> {
    Packet::udp(at(from, 4000), at(if from.contains(':') { "2001:db8::9" } else { "192.0.2.9" }, port))
        .frame()
}

/// Checks that of many such frames `burst` pass, and no more than a limit of one a second adds.
#[track_caller]
fn expect_burst(filter: &mut Filter, since: Instant, frame: &[u8], burst: u64) {
    let passed =
        (0..40).filter(|round| filter.run(FILTERS[round % 2], frame).verdict == Verdict::Pass).count() as u64;
    assert!((burst..=burst + since.elapsed().as_secs()).contains(&passed), "{passed} passed");
}

fn verified(policy: &str) -> Filter {
    let mut filter = Filter::new(policy);
    for hook in FILTERS {
        filter.generation.program(hook).unwrap();
    }
    filter
}

#[test]
fn what_exceeds_a_limit_is_dropped_and_does_not_fall_through() {
    let mut filter =
        verified("default accept\naccept dport 1 limit 1/s burst 7\ndrop dport 2\naccept dport 3 limit 1/s");
    let since = Instant::now();
    expect_burst(&mut filter, since, &query("192.0.2.1", 1), 7);
    expect_burst(&mut filter, since, &query("2001:db8::1", 1), 0);
    let counters = filter.counters();
    let names: Vec<_> = counters.keys().map(String::as_str).collect();
    assert_eq!(names, ["accepted", "dropped", "over_limit", "rule 1", "rule 1 over limit"]);
    assert_eq!(counters["rule 1"], counters["accepted"] + counters["dropped"]);
    assert_eq!([counters["over_limit"], counters["rule 1 over limit"]], [counters["dropped"]; 2]);
    expect_burst(&mut filter, since, &query("192.0.2.1", 3), 1);
}

#[test]
fn a_limit_per_source_is_by_address_or_ipv6_subnet() {
    let mut filter = verified(
        "default drop\naccept dport 1 limit 1/s burst 3 per source\naccept dport 2 limit 1/s burst 4 per source",
    );
    let since = Instant::now();
    let sources = [
        ("192.0.2.1", 3),
        ("192.0.2.2", 3),
        ("192.0.2.1", 0),
        ("2001:db8::1", 3),
        ("2001:db8::ffff:0:0:2", 0),
        ("2001:db8:0:1::1", 3),
        ("0:0:c000:201::1", 3),
    ];
    for (source, burst) in sources {
        expect_burst(&mut filter, since, &query(source, 1), burst);
    }
    expect_burst(&mut filter, since, &query("192.0.2.1", 2), 4);
}

#[test]
fn the_items_of_a_best_match_rule_share_its_limit() {
    let mut filter = verified(
        "default drop\norder best-match from\naccept from { 192.0.2.1, 198.51.100.0/24 } limit 1/s burst 5",
    );
    let since = Instant::now();
    expect_burst(&mut filter, since, &query("192.0.2.1", 1), 5);
    expect_burst(&mut filter, since, &query("198.51.100.1", 1), 0);
}

#[test]
fn merged_segments_each_pay() {
    let mut filter = verified("default drop\naccept limit 1/s burst 30");
    let since = Instant::now();
    let frame = Packet::tcp("192.0.2.1:4000", "192.0.2.9:22").payload(&[0; 2500]).frame();
    assert_eq!(filter.run_merged(&frame, 100, 25), Verdict::Pass);
    expect_burst(&mut filter, since, &query("192.0.2.1", 1), 5);
}

/// The burst is as long as the run, so no credit is lost while a thread waits for its CPU.
#[test]
fn a_limit_is_within_five_percent_from_two_cpus() {
    const RATE: f64 = 2000.0;
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cpus: Vec<_> = (0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu).unwrap()).take(2).collect();
    assert_eq!(cpus.len(), 2, "this test needs two CPUs");
    for modifier in ["", "per source"] {
        let mut filter = Filter::new(&format!("default drop\naccept limit {RATE}/s {modifier}"));
        let (counters, frame) = (filter.generation.counters(), query("192.0.2.1", 53));
        let program = filter.generation.program(Hook::Xdp).unwrap();
        // Uses up the credit, and gives what had passed by a moment at which there was none.
        let sample = || loop {
            let (before, passed) =
                (Instant::now(), counters.rank(Rank(0)).packets - counters.over_limit()[0].1.packets);
            if !passes(program, &frame) && before.elapsed() < Duration::from_millis(10) {
                return (before, passed);
            }
        };
        let (started, first) = sample();
        std::thread::scope(|scope| {
            for cpu in &cpus {
                scope.spawn(|| {
                    let mut only = CpuSet::new();
                    only.set(*cpu).unwrap();
                    sched_setaffinity(Pid::from_raw(0), &only).unwrap();
                    while started.elapsed() < Duration::from_secs(1) {
                        passes(program, &frame);
                    }
                });
            }
        });
        let (ended, last) = sample();
        let rate = (last - first) as f64 / (ended - started).as_secs_f64();
        assert!((rate / RATE - 1.0).abs() < 0.05, "{rate} passed a second with `limit {modifier}`");
    }
}

/// Runs the XDP program on a frame, which threads can do at once.
fn passes(program: BorrowedFd, frame: &[u8]) -> bool {
    const TEST_RUN: i32 = 10;
    let address = frame.as_ptr() as u64;
    let mut attributes = [0; 20];
    attributes[..9].copy_from_slice(&[
        program.as_raw_fd() as u32,
        0,
        frame.len() as u32,
        0,
        address as u32,
        (address >> 32) as u32,
        0,
        0,
        1,
    ]);
    // SAFETY: the attributes are as long as the kernel's, and point only to `frame`, which it reads.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, TEST_RUN, attributes.as_mut_ptr(), size_of_val(&attributes)) };
    assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
    attributes[1] == 2
}

#[test]
fn a_logged_packet_is_reported_with_its_fields() {
    let mut filter =
        Filter::new("default drop\naccept dport 1\ndrop dport 22 log\naccept dport 3 limit 1/s log");
    let mut log = filter.generation.take_log().unwrap();
    for hook in FILTERS {
        filter.run(hook, &query("192.0.2.1", 1));
        assert_eq!(log.read(), None);
        let frame = Packet::tcp("[2001:db8::1]:4000", "[2001:db8::9]:22").ttl(9).vlan(7).frame();
        filter.expect_at(hook, &frame, Verdict::Drop, &["rule 2", "dropped"], 60);
        let event = log.read().unwrap();
        assert_eq!(
            (event.rank, event.action, event.over_limit, event.ifindex),
            (Rank(1), Action::Drop, false, LOOPBACK)
        );
        let packet = event.packet;
        assert_eq!((packet.source_address(), packet.source_port), (at("2001:db8::1", 0).ip(), 4000));
        assert_eq!((packet.destination_address(), packet.destination_port), (at("2001:db8::9", 0).ip(), 22));
        assert_eq!(
            (packet.protocol, packet.tcp_flags, packet.ttl, packet.vlan, packet.length),
            (6, 2, 9, 7, 60)
        );
    }
    let dropped: Vec<_> =
        (0..5).map(|_| filter.run(Hook::Xdp, &query("192.0.2.1", 3)).verdict == Verdict::Drop).collect();
    assert_eq!(std::iter::from_fn(|| log.read()).map(|event| event.over_limit).collect::<Vec<_>>(), dropped);
    assert!(dropped.contains(&true));
}

#[test]
fn a_flood_is_counted_instead_of_logged_and_silences_no_other_rule() {
    const FLOOD: u64 = 5000;
    for (log_rate, unlogged) in [(10, "log_suppressed"), (u32::MAX, "log_lost")] {
        let mut filter = Filter::with(
            "default drop\ndrop dport 1 log\ndrop dport 2 log",
            &Options { log_rate, ..Options::default() },
            None,
        );
        let mut log = filter.generation.take_log().unwrap();
        let frame = query("192.0.2.1", 1);
        assert!((0..FLOOD).all(|_| filter.run(Hook::Xdp, &frame).verdict == Verdict::Drop));
        let logged = std::iter::from_fn(|| log.read()).count() as u64;
        assert!((10..FLOOD / 2).contains(&logged), "{logged} were logged");
        assert_eq!(filter.counters()[unlogged].packets, FLOOD - logged);
        filter.run(Hook::Xdp, &query("192.0.2.1", 2));
        assert_eq!(log.read().unwrap().rank, Rank(1));
    }
}
