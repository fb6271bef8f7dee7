//! A linear scan of the written policy, the host's walk and both kernel filters pick the same rule.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;

use fastrand::Rng;
use inplay::compile::{self, Kind, Table, compile};
use inplay::kernel::{Count, DeviceInfo, Event, FlowTable, Hook, Network, Options, Verdict};
use inplay::lower::{NO, Question, RuleId, YES};
use inplay_common::decision::Rank;
use inplay_common::field::{self, Family};
use inplay_common::flow::Tick;
use inplay_common::frame::{self, Captured, Link};
use inplay_common::host::Locality;
use inplay_common::packet::Address;
use inplay_common::table::Repertoire;
use inplay_config::language::{Action, Addresses, Cast, Extension, Fragment, Policy, State};
use inplay_tests::{Packet, at_most, ethernet, tagged};

use crate::filter::{FILTERS, Filter};
use crate::live;
use crate::random::{self, CLAUSES};
use crate::scan::{self, Facts, Winner, World};

const FIVE_TUPLE: [usize; 5] = [0, 1, 2, 3, 4];

#[test]
fn on_policies_with_every_clause() {
    for seed in 0..6 {
        let policy =
            |rng: &mut Rng| random::policy(rng, 20 + 12 * seed as usize, &Vec::from_iter(0..CLAUSES));
        let kind = [Kind::Fastest, Kind::Split][seed as usize % 2];
        assert_eq!(has_class_tables(&agree(seed, policy, kind, 1500)), [kind == Kind::Fastest; 2]);
    }
}

/// The programs are specialised for the fields in use.
#[test]
fn on_policies_with_each_clause_beside_the_five_tuple() {
    for clause in FIVE_TUPLE.len()..CLAUSES {
        let policy = |rng: &mut Rng| random::policy(rng, 12, &[&FIVE_TUPLE[..], &[clause]].concat());
        for kind in [Kind::Fastest, Kind::Split] {
            let table = agree(100 + clause as u64, policy, kind, 200);
            assert_eq!(has_class_tables(&table), [kind == Kind::Fastest; 2]);
        }
    }
}

/// These are split into several diagrams, and their lookups are long.
#[test]
fn on_large_five_tuple_policies() {
    let table = agree(200, |rng| random::policy(rng, 300, &FIVE_TUPLE), Kind::Split, 3000);
    assert!(table.max_steps() > 40, "the longest lookup has only {} steps", table.max_steps());
}

#[test]
fn on_scattered_prefixes_which_are_hashed() {
    let table = agree(300, |rng| random::prefixes(rng, 400), Kind::Split, 2000);
    assert!(table.split().repertoire().has(Repertoire::HASHES));
    assert!(table.split().repertoire().has(Repertoire::LONG_TESTS));
}

#[test]
fn on_long_lists_that_rules_share() {
    for kind in [Kind::Fastest, Kind::Split] {
        let table = agree(400, |rng| random::sharing(rng, 32, 2000), kind, 1000);
        assert!([Family::V4, Family::V6].iter().all(|family| table.classes(*family).is_some()));
        assert_eq!(has_class_tables(&table), [kind == Kind::Fastest; 2]);
    }
}

/// A policy of many IPv4 rules and a few for IPv6 has a table of each kind.
#[test]
fn on_a_different_kind_of_table_for_each_family() {
    let policy = |rng: &mut Rng| {
        let mut policy = random::policy(rng, 300, &[1, 2, 3, 4, 12, 14]);
        let only_ipv4 = Policy::parse("default drop\ndrop family ipv4", "").unwrap().rules.remove(0).clauses;
        policy.rules[8..].iter_mut().for_each(|rule| rule.clauses.extend(only_ipv4.clone()));
        policy
    };
    assert_eq!(has_class_tables(&agree(500, policy, Kind::Fastest, 2000)), [false, true]);
}

#[test]
fn on_policies_that_ask_about_live_sets_and_rates() {
    for seed in 0..6 {
        let kinds = if seed < 2 { FIVE_TUPLE.to_vec() } else { Vec::from_iter(0..CLAUSES) };
        let kind = [Kind::Fastest, Kind::Split][seed as usize % 2];
        let table = agree(600 + seed, |rng| random::asking(rng, 12 + 3 * seed as usize, &kinds), kind, 1000);
        assert_eq!(has_class_tables(&table), [kind == Kind::Fastest; 2]);
    }
}

/// Routes are left to the tests of links, which have some.
#[test]
fn on_policies_that_ask_about_the_host() {
    for seed in 0..4 {
        let kinds = [&FIVE_TUPLE[..3], &random::OF_THE_HOST].concat();
        let kind = [Kind::Fastest, Kind::Split][seed as usize % 2];
        let make = [random::policy, random::asking][seed as usize / 2];
        agree(700 + seed, |rng| make(rng, 16, &kinds), kind, 1000);
    }
}

/// Gives the machine some addresses, at times the packet's destination, alone or among many or within a prefix.
fn give_addresses(rng: &mut Rng, filter: &Filter, facts: &Facts, world: &mut World) {
    let tables = filter.generation.host_tables();
    let near = |rng: &mut Rng, bits: u32| {
        let network = Network::of(facts.destination);
        Network { first: network.first ^ rng.u128(..1 << bits), ..network }
    };
    let mut all = BTreeMap::new();
    for _ in 0..if rng.u8(..50) == 0 { 3000 } else { 3 } {
        let bits = rng.choice([0, 1, 20]).unwrap();
        all.insert(near(rng, bits), if rng.u8(..4) == 0 { Locality::Group } else { Locality::Own });
    }
    if rng.u8(..8) == 0 {
        let network = near(rng, 9);
        all.insert(Network { first: network.first & !0xff, free_bits: 8, ..network }, Locality::Own);
    }
    tables.set_addresses(&all).unwrap();
    tables.vouch_until(Tick(u64::MAX));
    let mut listed: Vec<_> = all.into_iter().collect();
    listed.sort_by_key(|(network, _)| network.free_bits);
    let item = |(network, locality): (Network, Locality)| {
        let first = Address::from_bits(network.first).to_ip(network.family);
        let length = if first.is_ipv4() { 32 } else { 128 } - network.free_bits;
        (Addresses::prefix(first, length).unwrap(), locality == Locality::Own)
    };
    world.local = listed.into_iter().map(item).collect();
}

fn has_class_tables(table: &Table) -> [bool; 2] {
    [Family::V4, Family::V6].map(|family| table.classes(family).is_some_and(|table| table.decides()))
}

fn agree(seed: u64, policy: impl Fn(&mut Rng) -> Policy, kind: Kind, packets: usize) -> Table {
    let mut rng = Rng::with_seed(seed);
    let policy = policy(&mut rng);
    let (rules, flows) = (policy.rules.len(), FlowTable::create(16).unwrap());
    let compiled = compile(policy.clone(), &compile::Options { kind, ..Default::default() }).unwrap();
    assert!(compiled.summary.bytes <= compiled.summary.projected_bytes);
    let mut filter = Filter::of(compiled, &Options::default(), Some(&flows));
    let (mut winners, mut world) = (HashSet::new(), World::default());
    let packets = at_most("INPLAY_TEST_PACKETS", packets);
    for _ in 0..packets {
        let mut facts = random::packet(&mut rng, &policy);
        filter.arrive_on(&DeviceInfo {
            ethernet: facts.mac.is_some(),
            ..DeviceInfo::ethernet(facts.interface)
        });
        flows.flush(|_| true);
        let frame = realise(&mut rng, &mut facts, &mut filter);
        let placed = live::fill(&mut rng, &filter, &facts, &mut world);
        if filter.generation.host_tables().has_lease() {
            give_addresses(&mut rng, &filter, &facts, &mut world);
        }
        // A trial run at TC always has an Ethernet header.
        for hook in FILTERS.into_iter().filter(|hook| facts.mac.is_some() || *hook == Hook::Xdp) {
            let mut for_host = world.clone();
            let winner = scan::winner(&policy, &facts, &mut world);
            let context = || format!("seed {seed}: {facts:?}\n{frame:02x?}\n{world:?}\n{policy}");
            let found = on_host(&filter, &frame, &facts, &mut for_host);
            assert_eq!((found, &for_host.measured), (winner, &world.measured), "{}", context());

            let (rule, action) = match winner {
                Winner::Rule(at) | Winner::Lenient(at) => (RuleId::Rule(at), &policy.rules[at].action),
                Winner::Default => (RuleId::Default, &policy.default),
            };
            let verdict = if *action == Action::Accept { Verdict::Pass } else { Verdict::Drop };
            let (counters, ranks) = (filter.generation.counters(), filter.compiled.lowered.ranks.clone());
            let counted = || match winner {
                Winner::Lenient(_) => counters.events()[Event::LaterFragmentAccepted as usize].1,
                _ => (0..)
                    .zip(&ranks)
                    .filter(|(_, id)| **id == rule)
                    .fold(Count::default(), |sum, (rank, _)| sum + counters.rank(Rank(rank))),
            };
            let expected = (verdict, counted() + Count::one(facts.length));
            assert_eq!((filter.run(hook, &frame).verdict, counted()), expected, "{hook}, {}", context());
            winners.insert(rule);
        }
        assert_eq!(live::empty(&filter), live::added(&mut world, placed), "seed {seed}: {facts:?}");
    }
    assert!(
        winners.len() >= (rules / 8).clamp(4, packets / 16),
        "seed {seed} tests only {} rules",
        winners.len()
    );
    filter.compiled.table
}

fn on_host(filter: &Filter, frame: &[u8], facts: &Facts, world: &mut World) -> Winner {
    let link = if facts.mac.is_some() { Link::Ethernet } else { Link::raw(frame[0]) };
    let packet = frame::parse(&Captured::whole(frame), link, None).unwrap();
    let state = match facts.state {
        State::New => field::State::New,
        State::Established => field::State::Established,
        State::Related => field::State::Related,
    };
    let compiled = &filter.compiled;
    let key = packet.key(compiled.fields, compiled.lowered.interfaces.id(facts.interface).0, state);
    let mut asked = HashSet::new();
    world.measured.clear();
    let (decision, _) = compiled.lookup_asking(packet.class(), &key, |field| {
        assert!(asked.insert(field), "a question is asked twice");
        let is_yes = match compiled.lowered.questions.get(field).unwrap() {
            Question::From(set) => world.covers(set, facts.source),
            Question::To(set) => world.covers(set, facts.destination),
            Question::Over { rate, rule } => world.is_over(rule.unwrap(), *rate, facts),
            Question::Local => {
                return world.locality(facts.destination).map_or(0, |is_own| 2 - u128::from(is_own));
            }
            Question::Cast => return facts.cast as u128,
            Question::Extension => return facts.extension as u128,
            other => panic!("no policy here asks {other:?}"),
        };
        if is_yes { YES } else { NO }
    });
    match compiled.lowered.rule(decision) {
        RuleId::Rule(index) if decision.is_lenient() => Winner::Lenient(index),
        RuleId::Rule(index) => Winner::Rule(index),
        RuleId::Default => Winner::Default,
    }
}

/// A frame with these facts, in any of its shapes, after sending what gives it its state. Facts that no
/// such frame can have are corrected.
fn realise(rng: &mut Rng, facts: &mut Facts, filter: &mut Filter) -> Vec<u8> {
    let (remote, local) = (facts.source, facts.destination);
    let is_ipv4 = remote.is_ipv4();
    let is_error =
        facts.is_icmp() && if is_ipv4 { matches!(facts.icmp.0, 3 | 4 | 11 | 12) } else { facts.icmp.0 < 128 };
    let is_reply = facts.is_icmp() && facts.icmp.0 == if is_ipv4 { 0 } else { 129 };
    facts.state = match facts.state {
        State::Established | State::Related if is_error => State::Related,
        State::Established | State::Related if is_reply || !facts.is_icmp() => State::Established,
        _ => State::New,
    };

    // The bytes of ports, ICMP type and flags are in their places whatever the protocol.
    let mut body = vec![0; 20];
    body[..4].copy_from_slice([facts.ports.0.to_be_bytes(), facts.ports.1.to_be_bytes()].as_flattened());
    (body[12], body[13]) = (0x50, facts.flags);
    if facts.is_icmp() || !facts.has_ports() && rng.bool() {
        (body[0], body[1]) = facts.icmp;
    }
    body.truncate(match facts.protocol {
        6 => 20,
        132 => 12,
        _ if facts.length < 80 => 8,
        _ => 20,
    });
    let (from, to) = (SocketAddr::new(local, facts.ports.1), SocketAddr::new(remote, facts.ports.0));
    let sent = match facts.protocol {
        6 => Packet::tcp(from, to),
        132 => Packet::sctp(from, to),
        _ if is_reply => Packet::icmp(local, remote, if is_ipv4 { 8 } else { 128 }, 0),
        _ if facts.protocol == 17 || facts.is_icmp() => Packet::udp(from, to),
        other => Packet::raw(local, remote, other),
    };
    if is_error {
        body.truncate(8);
        body.extend(sent.ip());
    }
    if facts.state != State::New {
        let ip = sent.ip();
        // Whatever the link, a flow is recorded the same.
        filter.arrive_on(&DeviceInfo::ethernet(facts.interface));
        filter.send(&tagged(&sent.frame_around(&ip), 0x8100, facts.vlan));
        filter.arrive_on(&DeviceInfo {
            ethernet: facts.mac.is_some(),
            ..DeviceInfo::ethernet(facts.interface)
        });
    }

    let ip = wrap(rng, facts, body);
    let Some(mac) = facts.mac else { return ip };
    let source = mac.to_be_bytes()[2..].try_into().unwrap();
    let destination = match facts.cast {
        Cast::Unicast => [2; 6],
        Cast::Broadcast => [0xff; 6],
        Cast::Multicast => {
            rng.choice([[0x33, 0x33, 0, 0, 0, 1], [0xff, 0xff, 0xff, 0xff, 0xff, 0xfe]]).unwrap()
        }
    };
    let mut frame = ethernet(destination, source, if is_ipv4 { 0x0800 } else { 0x86dd }, &ip);
    let priority = rng.u16(..8) << 13;
    let tags = match (facts.vlan, rng.u8(..8)) {
        (0, 0) => vec![priority],
        (0, _) => vec![],
        (id, 0) => vec![priority, id],
        (id, 1) => vec![id, rng.u16(..)],
        (id, _) => vec![id | priority],
    };
    for tag in tags.into_iter().rev() {
        frame = tagged(&frame, if rng.bool() { 0x8100 } else { 0x88a8 }, tag);
    }
    if rng.bool() {
        frame.resize(frame.len().max(60), 0xff);
    }
    frame
}

/// Puts IP headers around `body`, and pads it to the packet's length if that is possible.
fn wrap(rng: &mut Rng, facts: &mut Facts, mut body: Vec<u8>) -> Vec<u8> {
    let is_ipv4 = facts.source.is_ipv4();
    let place: u16 = match facts.fragment {
        Fragment::None => 0,
        Fragment::First => 1,
        Fragment::Later => rng.u16(2..1 << 13) << 3 | rng.u16(..2),
    };
    let mut packet = Packet::raw(facts.source, facts.destination, facts.protocol);
    if !is_ipv4 && place != 0 {
        packet = Packet::raw(facts.source, facts.destination, 44);
        body.splice(0..0, [[facts.protocol, 0], place.to_be_bytes(), [0; 2], [0; 2]].concat());
    }
    let mut kinds = Vec::new();
    for _ in 0..if rng.u8(..4) == 0 { rng.usize(1..8) } else { 0 } {
        packet = if is_ipv4 {
            packet.options(&[1; 40][..4 * rng.usize(1..=10)])
        } else {
            kinds.push([0, 43, 44, 60][rng.usize(..4)]);
            packet.extension(kinds[kinds.len() - 1])
        };
    }
    let headers = packet.ip().len();
    body.resize(body.len().max((facts.length as usize).saturating_sub(headers)), 0);
    let mut ip = packet.ttl(facts.ttl).dscp(facts.dscp).payload(&body).ip();
    if is_ipv4 {
        let dont_fragment = rng.u16(..2) << 14;
        ip[6..8].copy_from_slice(&(dont_fragment | (place & 1) << 13 | place >> 3).to_be_bytes());
    }
    facts.length = ip.len() as u32;
    // Each header has eight bytes, and the type of a routing header is its third.
    facts.extension = if kinds.iter().all(|kind| *kind == 44) { Extension::None } else { Extension::Other };
    let routing = kinds.iter().enumerate().filter(|(_, kind)| **kind == 43).map(|(at, _)| 40 + 8 * at + 2);
    for (count, at) in routing.enumerate() {
        ip[at] = rng.u8(..2) * 2;
        if count == 0 && ip[at] == 0 {
            facts.extension = Extension::SourceRoute;
        }
    }
    ip
}
