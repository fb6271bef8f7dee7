//! What a rule's tests say about packets on the wire: where they surely hold, and where they may.

use super::convert::Vocabulary;
use super::decisions::{Budget, Lean, MAX_RULES};
use super::host::Host;
use super::interfaces::{Interfaces, is_loopback};
use super::region::{Field, Region, fragment, local, nat, proto, state};
use super::ruleset::{AddressType, Destination, Hook, Reason, Ruleset, Target, Test, priority};
use super::values::Values;
use super::whereabouts::Hints;
use super::{Error, Machine, Mode, Result};
use crate::language::{Family, Interface};

const PERMISSIVE_LIMIT: &str = "a permissive policy leaves limits to the original";
const FALLS_THROUGH: &str = "a limit carries over only if all its excess is then dropped, or all rejected, and \
    the packets that it counts make one rule";
const MARKS_MAY_ROUTE: &str = "rules mark packets before routing, so the route may not go by the packet alone; \
    `--from host` can tell";
const TOO_NEW: &str = "the types of `inplay_config::policy` have no such test";

/// Some of the packets that tests match.
#[derive(Clone, Debug)]
pub struct Piece {
    pub region: Region,
    pub certainty: Certainty,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Certainty {
    Sure,
    /// Taken as sure, though only an assumption makes it so.
    Assumed(Reason),
    /// Each packet may match or not. Without a reason, the assumptions about state already say why.
    Maybe(Option<Reason>),
}

impl Certainty {
    pub fn maybe(reason: &str) -> Self {
        Self::Maybe(Some(reason.into()))
    }

    pub fn is_maybe(&self) -> bool {
        matches!(self, Self::Maybe(_))
    }

    pub fn reason(&self) -> Option<&Reason> {
        match self {
            Self::Assumed(reason) | Self::Maybe(Some(reason)) => Some(reason),
            Self::Sure | Self::Maybe(None) => None,
        }
    }

    #[must_use]
    pub fn and(&self, other: &Self) -> Self {
        let doubt = |certainty: &Self| (certainty.is_maybe(), certainty.reason().is_some());
        if doubt(other) > doubt(self) { other.clone() } else { self.clone() }
    }
}

pub(super) fn pieces(regions: impl IntoIterator<Item = Region>, certainty: &Certainty) -> Vec<Piece> {
    regions.into_iter().map(|region| Piece { region, certainty: certainty.clone() }).collect()
}

pub(super) fn sure(regions: impl IntoIterator<Item = Region>) -> Vec<Piece> {
    pieces(regions, &Certainty::Sure)
}

pub(super) fn maybe(regions: impl IntoIterator<Item = Region>, reason: &str) -> Vec<Piece> {
    pieces(regions, &Certainty::maybe(reason))
}

/// Where on a packet's way a rule stands.
#[derive(Clone, Copy, Debug)]
pub struct Site {
    pub hook: Hook,
    pub position: i64,
    /// In a NAT chain, whose decision about a connection's first packet holds for all the others.
    pub nat: bool,
}

/// What both families share.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub ruleset: &'a Ruleset,
    pub interfaces: &'a Interfaces,
    pub budget: &'a Budget,
    pub mode: Mode,
    pub vocabulary: Vocabulary<'a>,
}

/// The packets of one family, and what the rule set as a whole does to them.
#[derive(Clone)]
pub struct Space<'a> {
    pub all: Region,
    /// Combinations of values that no packet has.
    pub impossible: Vec<Region>,
    pub host: &'a Host,
    pub hints: &'a Hints,
    /// An approximate import keeps its promise wherever the addresses are.
    pub takes_hints: bool,
    pub machine: Option<&'a dyn Machine>,
    pub interfaces: &'a Interfaces,
    pub budget: &'a Budget,
    pub mode: Mode,
    pub lean: Lean,
    /// Whether the policy may ask questions other than `state`.
    pub asks: bool,
    pub has_dnat: bool,
    pub has_snat: bool,
    pub has_helper: bool,
    /// Whether a rule marks packets before they are routed, and the routes may go by that.
    pub marks_may_route: bool,
    /// Whether conntrack is in use, and with it reassembly.
    pub tracks: bool,
    /// Whether some rule tests for fragments.
    pub tests_fragments: bool,
    /// Header fields that some rule rewrites.
    pub written: Vec<Field>,
}

impl<'a> Space<'a> {
    pub fn new(setting: Setting<'a>, host: &'a Host, hints: &'a Hints) -> Self {
        let Setting { ruleset, interfaces, budget, mode, vocabulary } = setting;
        let (asks, machine) = match vocabulary {
            Vocabulary::First => (false, None),
            Vocabulary::Whole(machine) => (true, machine),
        };
        let family = host.family;
        let rules = ruleset.on_hooks(family, |_| true);
        let inbound = ruleset.on_hooks(family, |hook| hook != Hook::Outbound);
        let does = |wanted: fn(&Target) -> bool| rules.iter().any(|rule| wanted(&rule.target));
        let tests = |wanted: fn(&Test) -> bool| {
            rules.iter().flat_map(|rule| &rule.tests).any(|test| test.mentions(wanted))
        };
        let has_dnat = inbound.iter().any(|rule| matches!(rule.target, Target::Dnat { .. }));
        let has_snat = does(|target| matches!(target, Target::Snat(_)));
        let has_notrack = inbound.iter().any(|rule| matches!(rule.target, Target::Notrack));
        let written = inbound.iter().filter_map(|rule| match rule.target {
            Target::Write(field) => Some(field),
            _ => None,
        });
        let all = Region::up_to(|field| match field {
            Field::In => interfaces.max(),
            Field::Local | Field::Out | Field::Reverse | Field::Cast | Field::Extension if !asks => 0,
            Field::Local if host.own.is_some() => 0,
            Field::Out => interfaces.max() + 1,
            Field::State if !asks => state::RELATED,
            Field::Nat if !has_dnat && !has_snat => nat::NONE,
            Field::Untracked if !has_notrack => 0,
            _ => field.max(family),
        });
        let early = ruleset.on_hooks(family, |hook| hook <= Hook::Prerouting);
        let mut space = Self {
            all,
            impossible: Vec::new(),
            hints,
            takes_hints: mode == Mode::Exact,
            machine,
            asks,
            lean: if mode == Mode::Strict { Lean::Drop } else { Lean::Accept },
            marks_may_route: early.iter().any(|rule| matches!(rule.target, Target::Mark(_)))
                && machine.is_none_or(Machine::routes_by_marks),
            host,
            interfaces,
            budget,
            mode,
            has_dnat,
            has_snat,
            has_helper: does(|target| matches!(target, Target::Helper)),
            tracks: has_dnat || has_snat || tests(|test| matches!(test, Test::State(_) | Test::Original(_))),
            tests_fragments: tests(|test| matches!(test, Test::Is(Field::Fragment, _))),
            written: written.collect(),
        };
        if asks {
            space.impossible = space.contradictions();
        }
        space
    }

    /// The space as an exact import has it, without the assumptions that an approximate one does without.
    pub fn exacting(&self) -> Self {
        Self { mode: Mode::Exact, ..self.clone() }
    }

    /// The values of [`Field::Out`] for a packet that is forwarded, and for one that is not.
    pub fn ways_out(&self) -> Values {
        Values::span(0, self.interfaces.max())
    }

    pub fn no_way_out(&self) -> Values {
        Values::one(self.interfaces.max() + 1)
    }

    /// What DNAT makes of a packet's fields.
    pub fn translation(&self, to: &Destination, port: Option<&Values>) -> Vec<(Field, Values)> {
        let possible = |field: Field, values: &Values| {
            (
                field,
                Some(values.and(&self.all[field]))
                    .filter(|it| !it.is_empty())
                    .unwrap_or(self.all[field].clone()),
            )
        };
        let kind = if matches!(to, Destination::ThisHost) { nat::REDIRECTED } else { nat::REWRITTEN };
        let mut settings = vec![(Field::Nat, Values::one(kind))];
        match to {
            Destination::Unchanged => {}
            Destination::OneOf(addresses) => {
                let to = possible(Field::To, addresses);
                settings.extend(self.whereabouts(&to.1));
                settings.push(to);
            }
            Destination::ThisHost => {
                let unicast = self.all[Field::To].without(&self.host.multicast.or(&self.host.broadcast));
                settings.push((Field::To, self.host.own.clone().unwrap_or(unicast)));
                settings.extend(self.here());
            }
        }
        settings.extend(port.map(|port| possible(Field::Dport, port)));
        settings
    }

    pub fn family(&self) -> Family {
        self.host.family
    }

    /// Whether rules at `site` see whole datagrams.
    pub fn is_reassembled(&self, site: Site) -> bool {
        match site.hook {
            Hook::Ingress => false,
            Hook::Prerouting => self.tracks && site.position > priority::REASSEMBLY,
            Hook::Input => self.tracks || self.family() == Family::V4,
            _ => self.tracks,
        }
    }

    /// The parts of `scope` in which all of `tests` hold.
    pub fn matching(&self, scope: &Region, tests: &[Test], site: Site) -> Result<Vec<Piece>> {
        let reads_transport = |test: &Test| matches!(test, Test::Is(field, _) if field.is_transport());
        let mut scope = Some(scope.clone());
        // In netfilter no test of the transport header matches a later fragment.
        if (self.mode == Mode::Strict || self.tests_fragments)
            && !self.is_reassembled(site)
            && tests.iter().any(|test| test.mentions(reads_transport))
        {
            scope = scope.and_then(|scope| scope.except(Field::Fragment, &Values::one(fragment::LATER)));
        }
        self.tidied(self.all_of(sure(scope), tests, site)?)
    }

    fn all_of(&self, mut found: Vec<Piece>, tests: &[Test], site: Site) -> Result<Vec<Piece>> {
        for test in tests {
            let mut narrower = Vec::new();
            for piece in found {
                let parts = self.narrow(&piece.region, test, site)?.into_iter();
                narrower.extend(
                    parts.map(|part| Piece { certainty: piece.certainty.and(&part.certainty), ..part }),
                );
                if narrower.len() > MAX_RULES {
                    return Err(Error::TooLarge);
                }
            }
            self.budget.made(narrower.len())?;
            found = narrower;
        }
        Ok(found)
    }

    /// Merges pieces that are equally certain.
    fn tidied(&self, found: Vec<Piece>) -> Result<Vec<Piece>> {
        let mut groups: Vec<(Certainty, Vec<Region>)> = Vec::new();
        for piece in found {
            match groups.iter_mut().find(|(certainty, _)| *certainty == piece.certainty) {
                Some((_, regions)) => regions.push(piece.region),
                None => groups.push((piece.certainty, vec![piece.region])),
            }
        }
        let mut tidy = Vec::new();
        for (certainty, regions) in groups {
            tidy.extend(pieces(self.budget.merged(regions)?, &certainty));
        }
        Ok(tidy)
    }

    pub(super) fn outside<'r>(
        &self,
        region: &Region,
        holes: impl IntoIterator<Item = &'r Region>,
    ) -> Result<Vec<Region>> {
        self.budget.subtract(region, holes, MAX_RULES)?.ok_or(Error::TooLarge)
    }

    fn narrow(&self, region: &Region, test: &Test, site: Site) -> Result<Vec<Piece>> {
        Ok(match test {
            Test::Family(family) => sure((*family == self.family()).then(|| region.clone())),
            Test::Is(field, values) => self.field(region, *field, values, site),
            Test::In(_) if site.hook == Hook::Postrouting => maybe(
                [region.clone()],
                "whether postrouting knows the incoming interface depends on the kernel",
            ),
            Test::In(items) => sure(region.only(Field::In, &self.interfaces.values(items))),
            Test::Out(items) => self.out(region, items, site),
            Test::State(states) => self.state(region, *states, site)?,
            Test::Translated => self.translated(region, site),
            Test::Original(test) => {
                let untouched = region.only(Field::Nat, &Values::one(nat::NONE));
                let first = untouched.map(|region| self.opening(&region)).unwrap_or_default();
                let others = self.outside(region, &first)?;
                let mut found = self.all_of(sure(first), std::slice::from_ref(test), site)?;
                found.extend(maybe(others, "tests the connection's first packet, which may not be this one"));
                found
            }
            Test::AddressType(field, kind) => self.address_type(region, *field, *kind, site),
            Test::Limit(_) if self.mode == Mode::Permissive => maybe([region.clone()], PERMISSIVE_LIMIT),
            Test::Limit(_) => maybe([region.clone()], FALLS_THROUGH),
            Test::Live { name, .. } => {
                maybe([region.clone()], &format!("the set {name} changes as packets pass, or with time"))
            }
            Test::Mark(_) | Test::Recent { .. } => {
                maybe([region.clone()], "this test is not understood here")
            }
            Test::OnDelivery(_) if site.hook == Hook::Input => sure([region.clone()]),
            Test::Unknown(reason) | Test::OnDelivery(reason) => {
                pieces([region.clone()], &Certainty::Maybe(Some(reason.clone())))
            }
            Test::Not(test) => {
                let found = self.tidied(self.narrow(region, test, site)?)?;
                let assumed =
                    found.iter().map(|piece| &piece.certainty).find(|c| matches!(c, Certainty::Assumed(_)));
                let others = self.outside(region, found.iter().map(|piece| &piece.region))?;
                let mut others = pieces(others, assumed.unwrap_or(&Certainty::Sure));
                others.extend(found.into_iter().filter(|piece| piece.certainty.is_maybe()));
                others
            }
            Test::Any(alternatives) => {
                let mut found = Vec::new();
                for tests in alternatives {
                    found.extend(self.all_of(sure([region.clone()]), tests, site)?);
                }
                self.tidied(found)?
            }
        })
    }

    fn field(&self, region: &Region, field: Field, values: &Values, site: Site) -> Vec<Piece> {
        if self.written.contains(&field) {
            return maybe([region.clone()], "another rule rewrites the header field that this one tests");
        }
        if matches!(field, Field::Reverse | Field::Cast | Field::Extension) {
            let why = match field {
                _ if !self.asks => Some(TOO_NEW),
                Field::Reverse if self.marks_may_route && self.machine.is_some() => Some(MARKS_MAY_ROUTE),
                Field::Reverse if site.hook > Hook::Prerouting && self.has_dnat => {
                    Some("tests the route back after NAT")
                }
                Field::Cast if site.hook == Hook::Ingress => {
                    Some("at ingress a frame may be for another station")
                }
                _ => None,
            };
            if let Some(why) = why {
                return maybe([region.clone()], why);
            }
        }
        let after_snat = self.has_snat && site.hook >= Hook::Input && site.hook != Hook::Forward;
        if after_snat && site.position > priority::SNAT && matches!(field, Field::From | Field::Sport) {
            return maybe([region.clone()], "tests the source after NAT");
        }
        let varies = matches!(
            field,
            Field::Flags | Field::Ttl | Field::Dscp | Field::Length | Field::Mac | Field::Extension
        );
        if site.nat && varies {
            let new = state::unknown();
            let first = region.only(Field::State, &new);
            let mut found =
                maybe(region.except(Field::State, &new), "tests only the connection's first packet");
            found.extend(
                first.iter().flat_map(|first| self.field(first, field, values, Site { nat: false, ..site })),
            );
            return found;
        }
        let whole = Values::one(fragment::NONE);
        match field {
            Field::Sport | Field::Dport => {
                let known = Values::of(proto::WITH_PORTS);
                let with_ports = region.only(Field::Proto, &known);
                let mut found = sure(with_ports.and_then(|region| region.only(field, values)));
                found.extend(maybe(
                    region.except(Field::Proto, &known),
                    "inplay reads ports only in TCP, UDP and SCTP",
                ));
                found
            }
            // A forwarded packet has lost one by now.
            Field::Ttl if matches!(site.hook, Hook::Forward | Hook::Postrouting) => sure(
                region.only(field, &values.spans().iter().map(|(low, high)| (low + 1, high + 1)).collect()),
            ),
            Field::Fragment if self.is_reassembled(site) => {
                sure(values.covers(&whole).then(|| region.clone()))
            }
            Field::Length if self.is_reassembled(site) => {
                let mut found =
                    sure(region.only(Field::Fragment, &whole).and_then(|region| region.only(field, values)));
                let why = "tests the length after reassembly, which a fragment does not show";
                found.extend(maybe(region.except(Field::Fragment, &whole), why));
                found
            }
            _ => sure(region.only(field, values)),
        }
    }

    fn out(&self, region: &Region, items: &[Interface], site: Site) -> Vec<Piece> {
        if items.iter().any(|item| matches!(item, Interface::Prefixed(prefix) if prefix.is_empty())) {
            return sure([region.clone()]);
        }
        if site.hook < Hook::Forward || items.iter().all(is_loopback) {
            return Vec::new();
        }
        let is_routed = items.iter().all(|item| is_loopback(item) || self.host.routes_by(item));
        let Some((surely, perhaps)) = self.host.behind(items).filter(|_| is_routed) else {
            return match site.hook {
                Hook::Input => Vec::new(),
                _ if !self.asks => maybe(
                    [region.clone()],
                    "the outgoing interface is not known before routing; give --routes, with a route by it",
                ),
                _ if self.marks_may_route => maybe([region.clone()], MARKS_MAY_ROUTE),
                _ => sure(region.only(Field::Out, &self.interfaces.values(items))),
            };
        };
        let mut found = sure(region.only(Field::To, &surely));
        found.extend(maybe(
            region.only(Field::To, &perhaps),
            "routes to one destination leave by several interfaces",
        ));
        found
    }

    fn address_type(&self, region: &Region, field: Field, kind: AddressType, site: Site) -> Vec<Piece> {
        const WHY: &str = "the host's own and broadcast addresses are not known; give --local";
        let host = &self.host;
        let is_routed = field == Field::To && site.hook >= Hook::Input;
        let unicast = region.except(field, &host.multicast.or(&host.broadcast));
        match (kind, &host.own) {
            (AddressType::Multicast, _) => sure(region.only(field, &host.multicast)),
            (AddressType::Local, None) if self.asks && field == Field::To => {
                sure(region.only(Field::Local, &Values::one(local::OWN)).filter(|_| site.hook <= Hook::Input))
            }
            (AddressType::Broadcast, None) if self.asks && field == Field::To => {
                let groups = region.only(Field::Local, &Values::one(local::GROUP));
                let groups = groups.filter(|_| self.family() == Family::V4 && site.hook <= Hook::Input);
                sure(groups.and_then(|region| region.except(field, &host.multicast)))
            }
            (AddressType::Broadcast, own) => {
                let mut found = sure(region.only(field, &host.broadcast));
                if own.is_none() && self.family() == Family::V4 && !(is_routed && site.hook > Hook::Input) {
                    found.extend(maybe(unicast, WHY));
                }
                found
            }
            (AddressType::Local, _) if is_routed && site.hook > Hook::Input => Vec::new(),
            (AddressType::Local, Some(own)) if field == Field::To => {
                sure(region.only(field, &own.or(&host.link_local).without(&host.broadcast)))
            }
            (AddressType::Local, Some(own)) => {
                let mut found = sure(region.only(field, own));
                found.extend(maybe(region.only(field, &host.link_local.without(own)), WHY));
                found
            }

            (AddressType::Local, None) => maybe(unicast, WHY),
        }
    }
}
