//! Rules against forged sources that also catch DHCP requests.
//!
//! A machine that asks for an address has none of its network's yet, so `drop in lan0 from not @lan` drops
//! the request. Most interfaces serve no DHCP, and dropping a request is not in itself worth a warning. It
//! is when the source alone decides: the policy would accept the same request from some other address.

use inplay_common::field::{Class, Family, Field, State};
use inplay_common::packet::protocol;
use inplay_config::language::{Action, Clause, Value};
use inplay_diagram::Predicate;
use inplay_diagram::analysis::{Effort, Owner, Packet};

use super::{Inspector, STEPS};
use crate::lower::{RuleId, field_id};
use crate::prove::packets::{Conditions, states, values};

/// How many rules are tried in each family.
const SUSPECTS: usize = 16;

/// What a client without an address sends.
pub(super) struct Request {
    what: &'static str,
    /// The clauses that match it.
    clauses: &'static str,
    family: Family,
    source: u128,
    destination: u128,
    ports: [u16; 2],
}

pub(super) const REQUESTS: [Request; 2] = [
    Request {
        what: "DHCP",
        clauses: "proto udp from 0.0.0.0 to 255.255.255.255 sport 68 dport 67",
        family: Family::V4,
        source: 0,
        destination: u32::MAX as u128,
        ports: [68, 67],
    },
    Request {
        what: "DHCPv6",
        clauses: "proto udp from fe80::/10 to ff02::1:2 dport 547",
        family: Family::V6,
        source: 0xfe80 << 112 | 0x0200_5eff_fe00_5301,
        destination: 0xff02 << 112 | 0x1_0002,
        ports: [546, 547],
    },
];

impl Request {
    fn class(&self) -> Class {
        Class { family: self.family, later_fragment: false }
    }

    fn conditions_but_source(&self) -> Conditions {
        vec![
            (Field::Protocol, values([protocol::UDP])),
            (Field::Destination, values([self.destination])),
            (Field::SourcePort, values([self.ports[0]])),
            (Field::DestinationPort, values([self.ports[1]])),
            (Field::FirstFragment, values([0u8])),
            states([State::New]),
        ]
    }

    /// If `rule` picks out the request by its source, and not by its port: the requests from any source
    /// that meet the rule's other conditions.
    fn beside(&self, rule: &Predicate) -> Option<Predicate> {
        let source = field_id(Field::Source);
        if !rule.get(source)?.contains(self.source) || rule.get(field_id(Field::DestinationPort)).is_some() {
            return None;
        }
        let others = rule.conditions().iter().filter(|(field, _)| *field != source).cloned();
        let own = self.conditions_but_source().into_iter().map(|(field, set)| (field_id(field), set));
        own.chain(others).try_fold(Predicate::default(), |all, (field, set)| all.and(field, set))
    }
}

impl Inspector<'_> {
    /// A warning for each rule that drops `request` for its source.
    pub(super) fn taken_for_forged(&self, request: &Request) -> Vec<String> {
        let suspects = self.lowered.class(request.class()).rules.iter().filter_map(|rule| {
            let RuleId::Rule(at) = self.lowered.rule(rule.decision) else { return None };
            (self.policy.rules[at].action != Action::Accept).then_some(())?;
            Some((at, request.beside(&rule.predicate)?))
        });
        let effort = Effort::steps(STEPS);
        let mut convicted: Vec<_> = suspects
            .take(SUSPECTS)
            .filter_map(|(at, region)| Some((at, self.dropped_by(at, request, &region, &effort)?)))
            .collect();
        convicted.dedup_by_key(|(at, _)| *at);
        convicted.into_iter().map(|(at, packet)| self.warning(at, request, packet)).collect()
    }

    fn warning(&self, at: usize, request: &Request, packet: Packet) -> String {
        let Request { what, clauses, .. } = request;
        // The remedy must not open the server to the other interfaces.
        let mentioned = (packet[field_id(Field::Interface).0] as usize).checked_sub(1);
        let interface = mentioned.map(|at| self.lowered.interfaces.mentioned()[at].clone());
        let interface = interface.map(|interface| format!("{} ", Clause::In(Value::of(vec![interface]))));
        let shows = |other: &[u128]| {
            let is_kept = |field| other[field_id(field).0] == packet[field_id(field).0];
            let is_request = request.conditions_but_source().into_iter().all(|(field, _)| is_kept(field));
            is_request && is_kept(Field::Source) && is_kept(Field::Interface) && self.wins(at, request, other)
        };
        format!(
            "{}: this rule drops {what} requests for their source, such as '{}', so a new machine there \
             gets no address; to allow, put before it: accept {}{clauses}",
            self.policy.rules[at].origin,
            self.space.example(request.class(), packet.clone(), shows),
            interface.unwrap_or_default(),
        )
    }

    /// A request that the rule `at` drops, though it is accepted in `region` from another source.
    fn dropped_by(
        &self,
        at: usize,
        request: &Request,
        region: &Predicate,
        effort: &Effort,
    ) -> Option<Packet> {
        let (view, source) = (&self.views[request.class().index()], field_id(Field::Source).0);
        let mut packet = view.find(region, |meaning| self.accepts(meaning), effort).ok()??;
        packet[source] = request.source;
        self.wins(at, request, &packet).then_some(packet)
    }

    fn wins(&self, at: usize, request: &Request, packet: &[u128]) -> bool {
        self.views[request.class().index()].in_play(packet)[0].owner == Some(Owner(at))
    }
}
