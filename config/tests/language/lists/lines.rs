//! Formats in which a line stands for itself, and the spellings of one entry.

use std::net::Ipv4Addr;

use super::*;

#[test]
fn a_range_is_whole_whatever_joins_its_ends() {
    for sign in [
        "-",
        "‐",
        "‑",
        "‒",
        "–",
        "—",
        "―",
        "−",
        "－",
        "--",
        "~",
        "..",
        "...",
        "…",
        " to ",
        " TO ",
        " through ",
    ] {
        for space in ["", " ", "\t", "\u{a0}"] {
            assert_gives(&[
                (&format!("192.0.2.10{space}{sign}{space}192.0.2.99"), "192.0.2.10-192.0.2.99"),
                (&format!("2001:db8::1{space}{sign}{space}2001:db8::9 # x"), "2001:db8::1-2001:db8::9"),
            ]);
        }
    }
}

#[test]
fn a_mask_may_be_named() {
    assert_gives(&[
        ("198.51.100.0 netmask 255.255.255.0", "198.51.100.0/24"),
        ("198.51.100.0 MASK 255.255.255.128 office", "198.51.100.0/25"),
        ("2001:db8:: prefixlen 48", "2001:db8::/48"),
    ]);
}

#[test]
fn a_line_never_gives_a_part_of_itself() {
    assert_refuses(&[
        ("192.0.2.10 - 99", "could be the end of a range"),
        ("192.0.2.10-99", "could be the end of a range"),
        ("192.0.2.10 to 2.99", "could be the end of a range"),
        ("2001:db8::1 - ff", "could be the end of a range"),
        ("192.0.2.10 to", "has no end"),
        ("192.0.2.10 bis 192.0.2.99", "a second address"),
        ("192.0.2.10 -> 192.0.2.99", "a second address"),
        ("192.0.2.10 → 192.0.2.99", "a second address"),
        ("192.0.2.1 and 192.0.2.2", "a second address"),
        ("192.0.2.1-192.0.2.2 192.0.2.9", "two entries or one range"),
        ("192.0.2.0 0.0.0.255", "two entries or one range"),
        ("198.51.100.0 netmask 255.0.255.0", "list.txt:1"),
        ("198.51.100.0 netmask 0xffffff00", "list.txt:1"),
        ("192.0.2.*", "list.txt:1"),
        ("192.0.2.1:443", "list.txt:1"),
    ]);
}

#[test]
fn every_line_end_ends_a_line() {
    for end in ["\n", "\r\n", "\r", "\x0b", "\x0c", "\x1e", "\u{85}", "\u{2028}", "\u{2029}"] {
        assert_gives(&[
            (
                &format!("# a list{end}192.0.2.1 one{end}192.0.2.2 # two{end}192.0.2.3{end}"),
                "192.0.2.1 192.0.2.2 192.0.2.3",
            ),
            (&format!("192.0.2.1\n# joined{end}192.0.2.2\n"), "192.0.2.1 192.0.2.2"),
        ]);
    }
    // The ellipsis of Windows-1252.
    assert_eq!(select(b"192.0.2.1 # and so\x85 on\n192.0.2.2\n", &[]).unwrap(), "192.0.2.1 192.0.2.2");
}

#[test]
fn one_mapped_address_is_an_ipv4_client_but_their_network_is_not_ipv4() {
    assert_gives(&[
        (
            "::ffff:192.0.2.1\n::FFFF:c000:202/128\n0:0:0:0:0:ffff:192.0.2.3 seen",
            "192.0.2.1 192.0.2.2 192.0.2.3",
        ),
        ("when,ip\ntoday,::ffff:192.0.2.1", "192.0.2.1"),
        ("[\"::ffff:192.0.2.1\"]", "192.0.2.1"),
        ("::ffff:0:0/96\n::/8", "::ffff:0.0.0.0/96 ::/8"),
    ]);
    assert_eq!(list::entry(" ::ffff:192.0.2.1").unwrap().to_string(), "192.0.2.1");
    assert_says(&refusal(list::entry("192.0.2.1 x")), "is more than an IP address");
}

#[test]
fn peer_to_peer_lists_have_any_name_before_the_range() {
    let list = "Example org:203.0.113.0-203.0.113.255\nA: b, Inc.:192.000.002.001 - 192.000.002.001\n192.0.2.7 scans:192.0.2.8-192.0.2.9";
    assert_gives(&[(list, "203.0.113.0/24 192.0.2.1 192.0.2.8/31")]);
    assert_eq!(select(list, &["example ORG"]).unwrap(), "203.0.113.0/24");
    assert_refuses(&[
        ("Example:203.0.113.0-203.0.113.256", "`203.0.113.256`"),
        ("Example:203.0.113.0-203.0", "list.txt:1"),
    ]);
}

#[test]
fn tors_exit_list_gives_the_exits() {
    let list = include_str!("../../../../fuzz/seeds/list/exit-addresses");
    assert_gives(&[
        (list, "192.0.2.9"),
        (&format!("{list}ExitAddress 192.0.2.10 2026-01-01 11:06:00"), "192.0.2.9 192.0.2.10"),
    ]);
    assert_refuses(&[
        (&list.replace("2.9", "2"), "list.txt:4"),
        (&list.replace("ExitAddress", "ExitAdress"), "list.txt:4"),
    ]);
}

#[test]
fn a_registrys_statistics_give_what_it_has_delegated() {
    let list = include_str!("../../../../fuzz/seeds/list/delegated");
    assert_gives(&[(list, "192.0.2.0-192.0.2.95 2001:db8::/32")]);
    for (value, expected) in
        [("yy", "2001:db8::/32"), ("holder-1", "192.0.2.0-192.0.2.95"), ("available", "198.51.100.0/24")]
    {
        assert_eq!(select(list, &[value]).unwrap(), expected);
    }
    assert_says(&refusal(select(list, &["AS64500"])), "selects nothing");
    assert_refuses(&[
        ("arin|ZZ|ipv4|192.0.2.0|25", "cut short"),
        ("arin|ZZ|ipv4|192.0.2.0|0|20100101|assigned", "not a number of addresses"),
        ("arin|ZZ|ipv4|255.255.255.0|257|20100101|assigned", "not a number of addresses"),
        ("arin|ZZ|ipv6|192.0.2.0|24|20100101|assigned", "not the type"),
    ]);
}

/// The oracle is the generator, which knows the two ends before it spells them.
#[test]
fn joined_lists_give_each_entry_in_order() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let (mut text, mut expected) = (String::new(), Vec::new());
        for _ in 0..10 {
            let length = rng.u32(8..31);
            let mask = u32::MAX << (32 - length);
            let low = rng.u32(1 << 24..224 << 24) & mask;
            let (first, last, size) = (Ipv4Addr::from(low), Ipv4Addr::from(low | !mask), !mask + 1);
            let spellings = [
                format!("{first}/{length} ; SBL1"),
                format!("{first} to {last}"),
                format!("{first} netmask {}", Ipv4Addr::from(mask)),
                format!("{first}\t{last}\t{length}\tname"),
                format!("{first},{last},ZZ"),
                format!("Some name:{first}-{last}"),
                format!("apnic|ZZ|ipv4|{first}|{size}|20100101|allocated"),
                format!("{{\"cidr\": \"{first}/{length}\"}}"),
                format!("{{\"ranges\": [\n\"{first}-{last}\"\n]}}"),
                format!("add s {first}/{length}"),
            ];
            text += &format!("{}\n", rng.choice(spellings).unwrap());
            expected.push(format!("{first}/{length}"));
        }
        assert_gives(&[(&text, &expected.join(" "))]);
    }
}
