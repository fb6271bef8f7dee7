use std::io::Read;
use std::net::Ipv4Addr;

use inplay_tests::router::{Reply, transfer};
use serde_json::json;

use super::*;

/// The `number`th address of 10.0.0.0/8 that tests ban. Its neighbours are not among them.
fn numbered(number: u32) -> IpAddr {
    Ipv4Addr::from_bits((10 << 24) + 4 * number).into()
}

#[test]
fn entries_overlap_freely_and_each_owner_removes_its_own() {
    let gateway = Gateway::start(&policy("live", "1h"));
    let sources = "192.0.2.1 192.0.2.2 192.0.2.9 192.0.2.10 2001:db8::1 2001:db8:1::";
    gateway.inplay("set add banned 192.0.2.2-192.0.2.9 2001:DB8::/48 --by a --for 10m", 0);
    gateway.inplay("set add @banned 192.0.2.2 2001:db8::/48 --by b", 0);
    assert_eq!(gateway.dropped(sources), "192.0.2.2 192.0.2.9 2001:db8::1");
    let entries = gateway.entries();
    assert_eq!(entries[0], json!({"set": "banned", "address": "192.0.2.2", "by": "b", "expires_in_s": null}));
    assert!((540..=600).contains(&entries[1]["expires_in_s"].as_u64().unwrap()), "{entries:?}");

    let again = gateway.command("set add banned 192.0.2.2 ::ffff:192.0.2.10 --by b --json").json();
    assert_eq!(again, json!({"added": 1, "renewed": 1, "removed": 0}));
    gateway.inplay("set flush banned --by a", 0);
    assert_eq!(gateway.dropped(sources), "192.0.2.2 192.0.2.10 2001:db8::1");
    assert_eq!(gateway.inplay("set del banned 192.0.2.2 198.51.100.1 --by a", 0).stdout, "0 removed\n");
    gateway.inplay("set del banned 2001:db8::/48 ::ffff:192.0.2.10", 0);
    assert_eq!(gateway.dropped(sources), "192.0.2.2");

    let statistics = gateway.statistics();
    let counts = ["entries", "added", "renewed", "removed"].map(|name| statistics[name].as_u64().unwrap());
    assert_eq!(counts, [1, 5, 1, 4]);
    assert_says(gateway.inplay("stats", 0).stdout, "5 added, 1 renewed, 4 removed");
}

#[test]
fn each_set_has_its_own_entries() {
    let gateway = Gateway::start(
        "default accept\nset friends = live\nset banned = live\naccept from @friends\ndrop from @banned",
    );
    gateway.inplay("set add banned 0.0.0.0/0 ::/0", 0);
    gateway.inplay("set add friends 192.0.2.1 2001:db8::1", 0);
    assert_eq!(gateway.dropped("192.0.2.1 192.0.2.2 2001:db8::1 2001:db8::2"), "192.0.2.2 2001:db8::2");
    assert_eq!(gateway.inplay("set list friends", 0).stdout.lines().count(), 3);
    gateway.inplay("set flush friends", 0);
    assert_eq!(gateway.listed(), ["0.0.0.0/0 -", "::/0 -"]);
}

#[test]
fn a_bad_line_or_a_full_set_changes_nothing_and_says_why() {
    let gateway = Gateway::start(&policy("live max 3", "1h"));
    gateway.inplay("set add banned 192.0.2.1 --for 1h", 0);
    let bad_line = gateway.piped("set add banned -", "192.0.2.2\n192.0.2.300\n", 2).stderr;
    assert_says(&bad_line, "192.0.2.300");
    assert_says(&bad_line, ":2:");
    gateway.piped("set del banned -", "192.0.2.1\nnonsense\n", 2);
    for (args, code, cause) in [
        ("add banned 192.0.2.2 example.org", 2, "example.org"),
        ("add banned 192.0.2.2 --for 10", 2, "unit"),
        ("add banned 192.0.2.2 --for 0s", 2, "some time"),
        ("add baned 192.0.2.2", 1, "did you mean banned?"),
        ("add banned 192.0.2.2 --by kernel", 1, "the policy's own rules"),
        ("add banned 192.0.2.1 192.0.2.2 192.0.2.3 192.0.2.4", 1, "more than 3 entries"),
    ] {
        assert_says(gateway.inplay(&format!("set {args}"), code).stderr, cause);
    }
    assert_eq!(gateway.dropped("192.0.2.1 192.0.2.2 192.0.2.3 192.0.2.4"), "192.0.2.1");
    assert_eq!(gateway.listed(), ["192.0.2.1 -"]);
    assert!(gateway.entries()[0]["expires_in_s"].is_u64(), "the refused command has renewed it");
    assert_eq!(gateway.statistics()["refused"], 1);
}

#[test]
fn a_list_from_windows_is_read_and_an_owners_name_stays_text() {
    let gateway = Gateway::start(&policy("live", "1h"));
    let text = "\u{feff}# bans\r\n192.0.2.1\r\n2001:db8::/32 ; why\r\n";
    gateway.piped("set add banned -", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(), 0);
    gateway.piped("set add banned -", "", 0);
    gateway.command("set add banned 192.0.2.2 --by").arg("a\n\x1b[2J\"b").succeed();
    assert_eq!(gateway.listed(), ["192.0.2.1 -", "192.0.2.2 a\n\x1b[2J\"b", "2001:db8::/32 -"]);
    let table = gateway.inplay("set list", 0).stdout;
    assert!(table.lines().count() == 4 && !table.contains('\x1b'), "{table}");
}

#[test]
fn a_set_takes_as_many_entries_as_its_max_and_rules_push_none_out() {
    const MAX: u32 = 20_000;
    let gateway = Gateway::start(&policy(&format!("live max {MAX}"), "1h"));
    let by_hand: Vec<_> = (0..MAX).map(numbered).collect();
    gateway.piped("set add banned -", by_hand.iter().map(|it| format!("{it}\n")).collect::<String>(), 0);
    gateway.inplay("set add banned 192.0.2.1", 1);

    let flood: Vec<_> = (MAX..4 * MAX).map(numbered).collect();
    flood.chunks(200).for_each(|sources| gateway.trap(sources));
    let statistics = gateway.statistics();
    let count = |name: &str| statistics[name].as_u64().unwrap();
    assert!(count("kernel_entries") >= MAX.into() && count("kernel_evicted") > 0, "{statistics}");
    assert_eq!(count("kernel_entries") + count("kernel_evicted"), flood.len() as u64);
    assert!(by_hand.chunks(200).all(|sources| !gateway.drops(sources).contains(&false)));

    gateway.inplay("set flush banned --by kernel", 0);
    assert_eq!(gateway.statistics()["entries"], MAX);
    assert_eq!(gateway.drops(&[by_hand[0], flood[flood.len() - 1]]), [true, false]);
}

#[test]
fn a_ban_ends_open_connections_only_from_above_state() {
    const BAN: &str = "drop from @banned\n";
    const REST: &str = "accept state established\naccept proto { tcp, icmpv6 }\n";
    let policy = |rules: [&str; 2]| format!("default drop\nset banned = live\n{}", rules.concat());
    for (mode, server, client) in [("native", "192.0.2.1:22", "192.0.2.2"), ("tc", "[fd09::1]:22", "fd09::2")]
    {
        let (host, outside) = (Netns::new(), Netns::new());
        veth((&host, "wan0"), (&outside, "eth0"));
        host.address("wan0", &["192.0.2.1/24", "fd09::1/64"]);
        outside.address("eth0", &["192.0.2.2/24", "fd09::2/64"]);
        let daemon = Daemon::start(&host, &policy([REST, BAN]), &["--iface", "wan0", "--mode", mode]);
        let (server, listener) = (server.parse().unwrap(), host.listen(22));
        let [mut near, mut far] = outside.connect(server, &listener, patience()).unwrap();
        host.inplay(["set", "add", "banned", client]).succeed();
        transfer(&near, &far, 5);

        assert_eq!(daemon.reload(&policy([BAN, REST])).code, Some(0));
        near.write_all(b"!").unwrap();
        far.set_read_timeout(Some(Reply::Silence.wait())).unwrap();
        assert!(far.read(&mut [0]).is_err(), "{mode}: the connection goes on");
        host.inplay(["set", "del", "banned", client]).succeed();
        far.set_read_timeout(Some(patience())).unwrap();
        assert_eq!(far.read(&mut [0]).unwrap(), 1);
    }
}
