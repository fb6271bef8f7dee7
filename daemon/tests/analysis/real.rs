//! The packets that the analyses reckon with are those that the frame parser lets through to the policy.

use std::collections::BTreeSet;

use inplay_common::frame::{Captured, Link, parse};

use crate::brute::{linted, policy};

/// A packet of `length` bytes with as few headers as it can have.
fn packet(is_v6: bool, protocol: u8, is_first: bool, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; 200];
    if is_v6 {
        (bytes[0], bytes[5], bytes[6]) = (0x60, (length - 40) as u8, if is_first { 44 } else { protocol });
        if is_first {
            (bytes[40], bytes[43]) = (protocol, 1);
        }
    } else {
        (bytes[0], bytes[3], bytes[6], bytes[9]) =
            (0x45, length as u8, if is_first { 0x20 } else { 0 }, protocol);
    }
    bytes.truncate(length);
    bytes
}

#[test]
fn a_rule_is_unmatched_exactly_if_no_such_frame_reaches_the_policy() {
    let mut text = "default drop\n".to_owned();
    let mut expected = BTreeSet::new();
    let mut line = 1;
    for (family, lengths) in [("ipv4", 19..42), ("ipv6", 40..70)] {
        for protocol in [0, 1, 6, 17, 43, 44, 47, 51, 58, 60, 132] {
            for (fragment, length) in
                ["none", "first"].into_iter().flat_map(|f| lengths.clone().map(move |l| (f, l)))
            {
                text +=
                    &format!("accept family {family} proto {protocol} fragment {fragment} length {length}\n");
                line += 1;
                let bytes = packet(family == "ipv6", protocol, fragment == "first", length);
                let parsed = parse(&Captured::whole(&bytes), Link::raw(bytes[0]), None);
                if !parsed.is_ok_and(|packet| packet.protocol == protocol) {
                    expected.insert(line);
                }
            }
        }
    }
    let found: BTreeSet<_> =
        linted(&policy(&text)).iter().map(|finding| finding["rule"]["line"].as_u64().unwrap()).collect();
    assert_eq!(found, expected);
    assert!(expected.len() > 100 && expected.len() < line as usize - 100);
}

#[test]
fn only_an_icmp_error_is_related_and_of_icmp_only_an_echo_reply_is_established() {
    for (clauses, is_real) in [
        ("state related proto tcp", false),
        ("state related icmp-type echo-request", false),
        ("state related proto icmp icmp-type 5", false),
        ("state related proto icmp icmp-type 3", true),
        ("state related proto icmpv6 icmp-type 2", true),
        ("state related family ipv4 proto icmpv6", false),
        ("state established family ipv4 proto icmpv6", true),
        ("state established icmp-type echo-reply", true),
        ("state established icmp-type echo-request", false),
        ("state established proto 47", true),
    ] {
        assert_eq!(
            linted(&policy(&format!("default drop\naccept {clauses}\n"))).is_empty(),
            is_real,
            "{clauses}"
        );
    }
}
