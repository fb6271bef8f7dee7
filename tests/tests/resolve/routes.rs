//! An imported routing table gives the answers of the kernel that it came from. Nothing is sent.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use inplay::compile::{Options, compile};
use inplay::explain::Packet;
use inplay::lower::RuleId;
use inplay_config::language::{Action, Addresses, Policy};
use inplay_tests::{CommandExt, Netns, veth};
use serde_json::Value;

use crate::{directory, inplay_in};

fn address(is_v6: bool, bits: u128) -> IpAddr {
    if is_v6 { Ipv6Addr::from_bits(bits).into() } else { Ipv4Addr::from_bits(bits as u32).into() }
}

/// Commands for `ip -batch` that add nested routes, and the addresses on both sides of their edges.
fn random_routes(rng: &mut Rng) -> (String, BTreeSet<IpAddr>) {
    let (mut commands, mut edges) = (String::new(), BTreeSet::new());
    for metric in 0..300 {
        let is_v6 = rng.bool();
        // Few distinct bits, so that prefixes nest and repeat.
        let (bits, length, gateway) = match is_v6 {
            true => (0xfd01 << 112 | rng.u128(..) & 0x8181 << 96, rng.u32(16..=34), "2001:db8::"),
            false => (0x0a00_0000 | rng.u128(..) & 0x0081_8181, rng.u32(8..=32), "192.0.2."),
        };
        let prefix = Addresses::prefix(address(is_v6, bits), length).unwrap();
        let route = match rng.u8(..10) {
            0 => format!("blackhole {prefix}"),
            1 => format!("prohibit {prefix}"),
            2 => format!("{prefix} dev r0"),
            _ => format!("{prefix} via {gateway}{}", rng.u8(2..99)),
        };
        writeln!(commands, "route add {route} metric {}", 1 + metric * 7 % 300).unwrap();
        let range = prefix.bits();
        edges.extend([range.low - 1, range.low, range.high, range.high + 1].map(|bits| address(is_v6, bits)));
    }
    (commands + "route add default via 2001:db8::99\n", edges)
}

fn kernel_answer(router: &Netns, to: IpAddr) -> Action {
    let answer =
        router.command("ip").args(["-json", "route", "get", &to.to_string()]).env("LC_ALL", "C").finish();
    if answer.code == Some(0) {
        let route: &Value = &answer.json()[0];
        let hop = route["gateway"].as_str().unwrap_or("attached");
        return Action::Via(format!("{hop} {}", route["dev"].as_str().unwrap()).into());
    }
    match answer.stderr.trim().trim_start_matches("RTNETLINK answers: ") {
        "Permission denied" => Action::Reject,
        "Invalid argument" | "Network is unreachable" => Action::Drop,
        other => panic!("ip route get {to}: {other}"),
    }
}

#[test]
fn longest_prefixes_agree_with_ip_route_get() {
    let (router, peer) = (Netns::new(), Netns::quiet());
    veth((&router, "r0"), (&peer, "p0"));
    router.address("r0", &["192.0.2.1/24", "2001:db8::1/64"]);
    let (commands, edges) = random_routes(&mut Rng::with_seed(4));
    let batch = directory(&[("batch", commands.as_bytes())]);
    router.command("ip").arg("-batch").arg(batch.path().join("batch")).succeed();

    let (v4, v6) = (router.sh("ip -4 route"), router.sh("ip -6 route"));
    let tables = directory(&[("v4", v4.as_bytes()), ("v6", v6.as_bytes())]);
    let text = inplay_in(&tables, &["import", "--from", "routes", "v4", "v6"]).succeed();
    let compiled = compile(Policy::parse(&text, "routes").unwrap(), &Options::default()).unwrap();

    let mut answers = std::collections::HashSet::new();
    for to in edges {
        let packet: Packet = format!("gre {to} > {to}").parse().unwrap();
        let ours = match compiled.trace(&packet).winner {
            RuleId::Rule(at) => &compiled.policy.rules[at].action,
            RuleId::Default => &compiled.policy.default,
        };
        assert_eq!(*ours, kernel_answer(&router, to), "to {to}");
        answers.insert(ours);
    }
    assert!(answers.len() > 40 && answers.contains(&Action::Drop) && answers.contains(&Action::Reject));
}
