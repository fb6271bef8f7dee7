use inplay_tests::wait_for;

use super::*;

/// How many of ten packets from `source` get through to `port`.
fn passed(gateway: &Gateway, source: &str, port: u16) -> usize {
    gateway.deliver(std::iter::repeat_n((source.parse().unwrap(), port), 10)).len()
}

#[test]
fn a_source_beyond_its_rate_is_banned_from_every_port_but_never_an_administrator() {
    let gateway = Gateway::start(
        "default drop\nset banned = live\naccept from 198.51.100.0/24 dport 22\ndrop from @banned\n\
         drop dport 22 over 3/h per source add @banned for 1h\naccept dport { 22, 80 }\n\
         expect accept from 198.51.100.0/24 dport 22",
    );
    for (source, at_22, at_80) in
        [("192.0.2.1", 3, 0), ("2001:db8::1", 3, 0), ("2001:db8::2", 0, 0), ("198.51.100.1", 10, 10)]
    {
        assert_eq!([22, 80].map(|port| passed(&gateway, source, port)), [at_22, at_80], "{source}");
    }
    assert_eq!(passed(&gateway, "192.0.2.2", 80), 10);
    assert_eq!(gateway.listed(), ["192.0.2.1 kernel", "2001:db8::/64 kernel"]);
    gateway.inplay("set add banned 0.0.0.0/0", 0);
    assert_eq!([22, 80].map(|port| passed(&gateway, "198.51.100.1", port)), [10, 0]);
}

#[test]
fn an_unchanged_rule_keeps_its_allowance_over_a_reload_and_a_crash() {
    const RULES: &str = "drop dport 2 over 4/day\ndrop dport 3 over 4/day per source\n\
                         accept dport 4 limit 4/day\naccept dport 5 limit 100B/day per source\n";
    let mut gateway = Gateway::start(&format!("default accept\n{RULES}"));
    let through = |gateway: &Gateway| [2, 3, 4, 5].map(|port| passed(gateway, "192.0.2.1", port));
    // A packet has 28 bytes, and the last that passes leaves a debt.
    assert_eq!(through(&gateway), [4; 4]);
    gateway.reload(&format!("default accept\naccept dport 9 limit 1/s per source\n{RULES}"), "");
    assert_eq!(through(&gateway), [0; 4]);
    gateway.daemon.kill();
    gateway.daemon.restart();
    assert_eq!(through(&gateway), [0; 4]);
    gateway.reload(&format!("default accept\n{}", RULES.replace("4/day", "6/day")), "");
    assert_eq!(through(&gateway), [6, 6, 6, 0]);
}

#[test]
fn an_allowance_comes_back_with_time() {
    let gateway = Gateway::start("default accept\ndrop over 1/2s");
    let started = std::time::Instant::now();
    assert!(passed(&gateway, "192.0.2.1", 2) > 0);
    wait_for("the next packet's turn", || passed(&gateway, "192.0.2.1", 2) > 0);
    assert!(started.elapsed().as_secs() >= 2);
}
