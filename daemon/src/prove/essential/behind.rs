//! Rules that open a port of a gateway, and with it the same port of every host behind it.
//!
//! A rule without `to` or `out` is about any destination. On a server that is what its author means, so the policy
//! must show that it is a gateway's: it asks `to local` or `out`, or tells interfaces or destinations apart.

use inplay_common::field::{Class, Family, Field, State};
use inplay_common::host::Locality;
use inplay_config::language::{Action, Clause, Rule};
use inplay_diagram::analysis::{Effort, Owner, Packet};
use inplay_diagram::{Interval, Predicate, Set};

use super::{Inspector, STEPS};
use crate::lower::{Question, RuleId, field_id};
use crate::prove::packets::{states, values};

/// How many rules are tried, and how many are named.
const SUSPECTS: usize = 64;
const WARNINGS: usize = 4;

/// A client is sent its first address at that address, so its rule can name none.
const DHCP_CLIENT: u16 = 68;

/// Where hosts behind a gateway usually are.
fn private(family: Family) -> Set {
    let v4 = [(0x0a00_0000, 24), (0xac10_0000, 20), (0xc0a8_0000, 16)];
    let prefixes = if family == Family::V4 { &v4[..] } else { &[(0xfc00 << 112, 121)] };
    prefixes
        .iter()
        .map(|(first, free): &(u128, u32)| Interval::new(*first, first + ((1 << free) - 1)))
        .collect()
}

fn is_about_destination(clause: &Clause) -> bool {
    matches!(
        clause,
        Clause::To(_) | Clause::ToLive(_) | Clause::ToHost { .. } | Clause::Out(_) | Clause::OutNone
    )
}

fn opens_a_port_anywhere(rule: &Rule) -> bool {
    rule.action == Action::Accept
        && rule.clauses.iter().any(|clause| matches!(clause, Clause::Dport(value) if !value.negated))
        && !rule.clauses.iter().any(is_about_destination)
}

impl Inspector<'_> {
    pub(super) fn open_behind(&self) -> Vec<String> {
        let (questions, effort) = (&self.lowered.questions, Effort::steps(STEPS));
        let asks = questions.find(&Question::Local).is_some() || questions.out().is_some();
        if !asks && !self.tells_networks_apart() {
            return Vec::new();
        }
        let mut found: Vec<(usize, String)> = Vec::new();
        for family in [Family::V4, Family::V6] {
            let class = Class { family, later_fragment: false };
            let suspects = self.lowered.class(class).rules.iter().filter_map(|rule| {
                let RuleId::Rule(at) = self.lowered.rule(rule.decision) else { return None };
                opens_a_port_anywhere(&self.policy.rules[at]).then_some((at, &rule.predicate))
            });
            for (at, rule) in suspects.take(SUSPECTS) {
                if found.len() < WARNINGS && found.iter().all(|(known, _)| *known != at) {
                    found.extend(self.reaches_behind(class, at, rule, &effort).map(|packet| (at, packet)));
                }
            }
        }
        found.sort_unstable();
        let warning = |(at, packet): (usize, String)| {
            format!(
                "{}: this rule opens its port on this machine and on every host that it routes to, as for '{packet}'; \
                 add `to local` if it is meant for this machine, or say where it leads with `to` or `out`",
                self.policy.rules[at].origin
            )
        };
        found.into_iter().map(warning).collect()
    }

    /// Whether it accepts on several interfaces by name, or has rules for private destinations.
    fn tells_networks_apart(&self) -> bool {
        let class = Class { family: Family::V4, later_fragment: false };
        let is_private = |set: &Set| set.intervals().iter().all(|it| private(Family::V4).covers(*it));
        let mut destinations = self.lowered.class(class).rules.iter().take(SUSPECTS * SUSPECTS);
        self.lowered.interfaces.mentioned().len() > 1
            || destinations
                .any(|rule| rule.predicate.get(field_id(Field::Destination)).is_some_and(is_private))
    }

    /// A packet for another host that the rule `at` admits, if it also admits one for this machine.
    fn reaches_behind(&self, class: Class, at: usize, rule: &Predicate, effort: &Effort) -> Option<String> {
        let (view, questions) = (&self.views[class.index()], &self.lowered.questions);
        let (local, out) = (questions.find(&Question::Local), questions.out());
        let ports = values([DHCP_CLIENT]).complement(u16::MAX.into());
        let (state, new) = states([State::New]);
        let opening = rule.clone().and(field_id(state), new)?.and(field_id(Field::DestinationPort), ports)?;
        let (mut here, mut behind) = (opening.clone(), opening);
        if let Some(field) = local {
            here = here.and(field, values([Locality::Own as u8]))?;
            behind = behind.and(field, values([Locality::Elsewhere as u8]))?;
        }
        if let Some((field, named)) = out {
            here = here.and(field, values([0_u8]))?;
            // Without a name of its own an interface is most likely one inside.
            let last = if named.mentioned().is_empty() { 1 } else { named.mentioned().len() as u128 + 1 };
            behind = behind.and(field, Interval::new(1, if local.is_some() { last } else { 1 }).into())?;
        } else if local.is_none() {
            behind = behind.and(field_id(Field::Destination), private(class.family))?;
        }
        let wins = |packet: &[u128]| view.winner(packet, None).owner == Some(Owner(at));
        let admitted = |region: &Predicate| -> Option<Packet> {
            view.find(region, |meaning| self.accepts(meaning), effort).ok()?.filter(|packet| wins(packet))
        };
        admitted(&here)?;
        Some(self.space.example(class, admitted(&behind)?, |packet| behind.matches(packet) && wins(packet)))
    }
}
