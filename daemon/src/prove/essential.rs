//! The warnings of `check`: traffic that a network needs and that the policy drops without exception.
//!
//! Each kind is described as it arrives in practice, so a rule that accepts only forms of it which nobody
//! sends, such as an `established` neighbour solicitation, does not silence the warning.

use inplay_common::field::{Class, Family, Field, State};
use inplay_common::packet::protocol;
use inplay_config::policy::{Action, Policy};
use inplay_diagram::Interval;
use inplay_diagram::analysis::{Effort, View};

use super::expect;
use super::packets::{Conditions, icmp_of, predicate, states, values};
use super::subject::{Limits, Meanings, Space, WHOLE};
use crate::lower::Lowered;

/// The work that each warning may take. Beyond it there is no warning, since nothing is proved.
const STEPS: u64 = 5_000_000;

const LINK_LOCAL: Interval = Interval::new(0xfe80 << 112, (0xfec0 << 112) - 1);

struct Essential {
    what: &'static str,
    harm: &'static str,
    /// A rule that lets it in.
    remedy: &'static str,
    family: Family,
    /// Each of these is needed.
    kinds: Vec<Conditions>,
}

fn essentials() -> [Essential; 6] {
    let is = |field, value: u8| (field, values([value]));
    let icmp = |family, icmp_type, more: &[_]| {
        [&[is(Field::Protocol, icmp_of(family)), is(Field::IcmpType, icmp_type)], more].concat()
    };
    let udp = |from: u16, to: u16| {
        let ports = [(Field::SourcePort, values([from])), (Field::DestinationPort, values([to]))];
        [ports, [is(Field::Protocol, protocol::UDP), states([State::New])]].concat()
    };
    let neighbour = |icmp_type| icmp(Family::V6, icmp_type, &[is(Field::IcmpCode, 0), is(Field::Ttl, 255)]);
    let query = [is(Field::IcmpCode, 0), is(Field::Ttl, 1), (Field::Source, LINK_LOCAL.into())];
    [
        Essential {
            what: "IPv6 neighbour discovery",
            harm: "IPv6 stops working when the neighbour cache expires",
            remedy: "accept proto icmpv6 icmp-type 133-137",
            family: Family::V6,
            kinds: vec![neighbour(135), neighbour(136)],
        },
        Essential {
            what: "IPv6 multicast listener queries",
            harm: "switches that snoop stop forwarding neighbour solicitations",
            remedy: "accept proto icmpv6 icmp-type { 130-132, 143 }",
            family: Family::V6,
            kinds: vec![icmp(Family::V6, 130, &query)],
        },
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
        Essential {
            what: "DHCP replies",
            harm: "a DHCP client on a filtered interface loses its lease",
            remedy: "accept proto udp sport 67 dport 68",
            family: Family::V4,
            kinds: vec![udp(67, 68)],
        },
        Essential {
            what: "DHCPv6 replies",
            harm: "a DHCPv6 client on a filtered interface loses its lease",
            remedy: "accept proto udp sport 547 dport 546",
            family: Family::V6,
            kinds: vec![udp(547, 546)],
        },
    ]
}

/// One line for each kind of essential traffic that is always dropped, and for each expectation that is
/// about no packet and so proves nothing.
pub fn warnings(policy: &Policy, lowered: &Lowered) -> Vec<String> {
    let space = Space::new(&lowered.interfaces);
    let mut meanings = Meanings::new(Limits::ByValue);
    let classes = policy.expectations.iter().map(expect::classes).max().unwrap_or(WHOLE);
    let views = space.views(policy, lowered, classes, &mut meanings);

    let all_dropped = |essential: &Essential, kind: &Conditions| {
        let class = Class { family: essential.family, later_fragment: false };
        let view = &views[class.index()];
        let region = predicate([kind, &[(Field::FirstFragment, values([0u8]))][..]].concat())?;
        let accepts = |meaning| *meanings.treatment(meaning).action == Action::Accept;
        if view.find(&region, accepts, &Effort::steps(STEPS)) != Ok(None) {
            return None;
        }
        let packet = view.any_real(&region)?;
        let Essential { what, harm, remedy, .. } = essential;
        let packet = space.example(class, packet, |packet| region.matches(packet));
        Some(format!("the policy drops all {what}, such as '{packet}', so {harm}; to allow: {remedy}"))
    };
    let actions = policy.rules.iter().map(|rule| &rule.action);
    let is_routing = actions.chain([&policy.default]).any(|action| matches!(action, Action::Via(_)));
    let dropped = essentials()
        .into_iter()
        .filter(|_| !is_routing)
        .filter_map(|essential| essential.kinds.iter().find_map(|kind| all_dropped(&essential, kind)));

    let idle = policy.expectations.iter().filter(|expectation| {
        let is_empty = |(class, view): (Class, &View)| {
            lowered
                .matching(&expectation.clauses, class)
                .is_none_or(|region| view.any_real(&region).is_none())
        };
        Class::ALL.into_iter().zip(&views).take(expect::classes(expectation)).all(is_empty)
    });
    let idle =
        idle.map(|idle| format!("{}: this expectation matches no packet, so it proves nothing", idle.origin));
    dropped.chain(idle).collect()
}
