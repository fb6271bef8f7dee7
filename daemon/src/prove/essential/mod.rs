//! The warnings of `check`: traffic that a network needs and that the policy drops without exception.
//!
//! Each kind is described as it arrives in practice, so a rule that accepts only forms of it which nobody
//! sends, such as an `established` neighbour solicitation, does not silence the warning.

mod behind;
mod requests;

use std::net::Ipv4Addr;

use inplay_common::field::{Class, Family, Field, State};
use inplay_common::packet::protocol;
use inplay_config::language::{Action, Expectation, Policy};
use inplay_diagram::analysis::{Effort, Meaning, View};
use inplay_diagram::{Interval, Set};

use super::expect;
use super::packets::{Conditions, icmp_of, predicate, states, values};
use super::subject::{Limits, Meanings, Space, WHOLE};
use crate::lower::{Lowered, Regions};

/// The work that each warning may take. Beyond it there is no warning, since nothing is proved.
const STEPS: u64 = 5_000_000;

const LINK_LOCAL: Interval = Interval::new(0xfe80 << 112, (0xfec0 << 112) - 1);
const EPHEMERAL_PORTS: Interval = Interval::new(32768, 65535);
const IGMP: u8 = 2;

struct Essential {
    what: &'static str,
    harm: &'static str,
    /// A rule that lets it in.
    remedy: &'static str,
    family: Family,
    /// Each of these is needed.
    kinds: Vec<Conditions>,
}

fn is(field: Field, value: u8) -> (Field, Set) {
    (field, values([value]))
}

fn icmp(family: Family, icmp_type: u8, more: &[(Field, Set)]) -> Conditions {
    [&[is(Field::Protocol, icmp_of(family)), is(Field::IcmpType, icmp_type)], more].concat()
}

/// What the machines of one link tell each other.
fn of_the_link() -> [Essential; 4] {
    let [code, on_link, one_hop] = [is(Field::IcmpCode, 0), is(Field::Ttl, 255), is(Field::Ttl, 1)];
    let neighbour = |icmp_type| icmp(Family::V6, icmp_type, &[code.clone(), on_link.clone()]);
    let from_router = |icmp_type, hops: &(Field, Set)| {
        icmp(Family::V6, icmp_type, &[code.clone(), hops.clone(), (Field::Source, LINK_LOCAL.into())])
    };
    let all_hosts = (Field::Destination, values([Ipv4Addr::new(224, 0, 0, 1).to_bits()]));
    [
        Essential {
            what: "IPv6 neighbour discovery",
            harm: "IPv6 stops working when the neighbour cache expires",
            remedy: "accept proto icmpv6 icmp-type 135-136 ttl 255",
            family: Family::V6,
            kinds: vec![neighbour(135), neighbour(136)],
        },
        Essential {
            what: "IPv6 router advertisements",
            harm: "addresses and routes that were learnt from them expire",
            remedy: "accept proto icmpv6 icmp-type 134 ttl 255",
            family: Family::V6,
            kinds: vec![from_router(134, &on_link)],
        },
        Essential {
            what: "IPv6 multicast listener queries",
            harm: "switches that snoop stop forwarding neighbour solicitations",
            remedy: "accept proto icmpv6 icmp-type 130 ttl 1",
            family: Family::V6,
            kinds: vec![from_router(130, &one_hop)],
        },
        Essential {
            what: "IGMP queries",
            harm: "routers and switches that snoop stop sending IPv4 multicast after a few minutes",
            remedy: "accept proto igmp ttl 1",
            family: Family::V4,
            kinds: vec![vec![is(Field::Protocol, IGMP), one_hop.clone(), all_hosts, states([State::New])]],
        },
    ]
}

fn of_the_path() -> [Essential; 2] {
    [
        Essential {
            what: "IPv4 path-MTU errors",
            harm: "large transfers can hang",
            remedy: "accept proto icmp icmp-type 3 icmp-code 4",
            family: Family::V4,
            kinds: vec![icmp(Family::V4, 3, &[is(Field::IcmpCode, 4)])],
        },
        Essential {
            what: "IPv6 path-MTU errors",
            harm: "large transfers can hang",
            remedy: "accept proto icmpv6 icmp-type 2",
            family: Family::V6,
            kinds: vec![icmp(Family::V6, 2, &[is(Field::IcmpCode, 0)])],
        },
    ]
}

fn of_leases() -> [Essential; 3] {
    const DHCPV6_REMEDY: &str = "accept proto udp to fe80::/10 dport 546";
    let udp = |from: Interval, to: u16| {
        let ports = [(Field::SourcePort, from.into()), (Field::DestinationPort, values([to]))];
        [ports, [is(Field::Protocol, protocol::UDP), states([State::New])]].concat()
    };
    let dhcpv6 = |from| [udp(from, 546), vec![(Field::Destination, LINK_LOCAL.into())]].concat();
    [
        Essential {
            what: "DHCP replies",
            harm: "a DHCP client on a filtered interface loses its lease",
            remedy: "accept family ipv4 proto udp sport 67 dport 68",
            family: Family::V4,
            kinds: vec![udp(Interval::point(67), 68)],
        },
        Essential {
            what: "DHCPv6 replies",
            harm: "a DHCPv6 client on a filtered interface loses its lease",
            remedy: DHCPV6_REMEDY,
            family: Family::V6,
            kinds: vec![dhcpv6(Interval::point(547))],
        },
        Essential {
            what: "DHCPv6 replies from an ephemeral port",
            harm: "a DHCPv6 client gets no lease from the servers that answer from one",
            remedy: DHCPV6_REMEDY,
            family: Family::V6,
            kinds: vec![dhcpv6(EPHEMERAL_PORTS)],
        },
    ]
}

/// One line for each kind of essential traffic that is always dropped, for each rule that takes DHCP
/// requests for forged, for services that are open behind a gateway too, and for each expectation that is about no packet and so proves nothing.
pub fn warnings(policy: &Policy, lowered: &Lowered) -> Vec<String> {
    let space = Space::new(lowered);
    let mut meanings = Meanings::new(Limits::ByValue);
    let classes = policy.expectations.iter().map(expect::classes).max().unwrap_or(WHOLE);
    let views = space.views(policy, lowered, classes, &mut meanings);
    let inspector = Inspector { policy, lowered, space: &space, views, meanings };

    let mut warnings = Vec::new();
    let actions = policy.rules.iter().map(|rule| &rule.action);
    let is_routing = actions.chain([&policy.default]).any(|action| matches!(action, Action::Via(_)));
    if !is_routing {
        warnings.extend(inspector.dropped_essentials());
        warnings.extend(requests::REQUESTS.iter().flat_map(|request| inspector.taken_for_forged(request)));
        warnings.extend(inspector.open_behind());
    }
    let mut regions = lowered.regions();
    for idle in policy.expectations.iter().filter(|expectation| inspector.is_idle(expectation, &mut regions))
    {
        warnings.push(format!("{}: this expectation matches no packet, so it proves nothing", idle.origin));
    }
    warnings
}

struct Inspector<'a> {
    policy: &'a Policy,
    lowered: &'a Lowered,
    space: &'a Space<'a>,
    views: Vec<View<'a>>,
    meanings: Meanings<'a>,
}

impl Inspector<'_> {
    fn accepts(&self, meaning: Meaning) -> bool {
        *self.meanings.treatment(meaning).action == Action::Accept
    }

    /// One warning for each remedy.
    fn dropped_essentials(&self) -> Vec<String> {
        let essentials = of_the_link().into_iter().chain(of_the_path()).chain(of_leases());
        let with_example = |essential: Essential| {
            let packet = essential.kinds.iter().find_map(|kind| self.all_dropped(essential.family, kind))?;
            Some((essential, packet))
        };
        let mut dropped: Vec<_> = essentials.filter_map(with_example).collect();
        dropped.dedup_by_key(|(essential, _)| essential.remedy);
        let warning = |(Essential { what, harm, remedy, .. }, packet)| {
            format!("the policy drops all {what}, such as '{packet}', so {harm}; to allow: {remedy}")
        };
        dropped.into_iter().map(warning).collect()
    }

    /// A packet of this kind, if it is proved that none is accepted.
    fn all_dropped(&self, family: Family, kind: &Conditions) -> Option<String> {
        let class = Class { family, later_fragment: false };
        let view = &self.views[class.index()];
        let region = predicate([kind, &[is(Field::FirstFragment, 0)][..]].concat())?;
        if view.find(&region, |meaning| self.accepts(meaning), &Effort::steps(STEPS)) != Ok(None) {
            return None;
        }
        Some(self.space.example(class, view.any_real(&region)?, |packet| region.matches(packet)))
    }

    fn is_idle<'p>(&self, expectation: &'p Expectation, regions: &mut Regions<'p>) -> bool {
        let regions = expect::regions(expectation, regions);
        regions.iter().all(|(class, region)| self.views[class.index()].any_real(region).is_none())
    }
}
