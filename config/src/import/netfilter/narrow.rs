//! What a rule's tests say about packets on the wire: where they surely hold, and where they may.

use super::decisions::{Budget, Lean, MAX_RULES};
use super::host::Host;
use super::interfaces::Interfaces;
use super::region::{Field, Region, fragment, nat, proto, state};
use super::ruleset::{AddressType, Hook, Reason, Ruleset, Target, Test, conntrack, priority};
use super::values::Values;
use super::{Error, Mode, Result, words};
use crate::policy::{Family, Interface};

const PERMISSIVE_LIMIT: &str = "a permissive policy leaves limits to the original";
const FALLS_THROUGH: &str = "a limit carries over only on an accept rule whose excess is then dropped, \
    and that unfolds to one rule";
const INVALID: &str = "inplay has no INVALID state: it checks neither TCP windows nor checksums, and knows \
    only which packets cannot open a flow";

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

fn pieces(regions: impl IntoIterator<Item = Region>, certainty: &Certainty) -> Vec<Piece> {
    regions.into_iter().map(|region| Piece { region, certainty: certainty.clone() }).collect()
}

fn sure(regions: impl IntoIterator<Item = Region>) -> Vec<Piece> {
    pieces(regions, &Certainty::Sure)
}

fn maybe(regions: impl IntoIterator<Item = Region>, reason: &str) -> Vec<Piece> {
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

/// The packets of one family, and what the rule set as a whole does to them.
pub struct Space<'a> {
    pub all: Region,
    pub host: Host,
    pub interfaces: &'a Interfaces,
    pub budget: &'a Budget,
    pub mode: Mode,
    pub has_dnat: bool,
    pub has_snat: bool,
    pub has_helper: bool,
    /// Whether conntrack is in use, and with it reassembly.
    pub tracks: bool,
    /// Whether to keep to netfilter's rule that no test of the transport header matches a later fragment.
    minds_fragments: bool,
    /// Header fields that some rule rewrites.
    written: Vec<Field>,
}

impl<'a> Space<'a> {
    pub fn new(
        ruleset: &Ruleset,
        host: Host,
        interfaces: &'a Interfaces,
        budget: &'a Budget,
        mode: Mode,
    ) -> Self {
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
            Field::Nat if !has_dnat && !has_snat => nat::NONE,
            Field::Untracked if !has_notrack => 0,
            _ => field.max(family),
        });
        Self {
            all,
            host,
            interfaces,
            budget,
            mode,
            has_dnat,
            has_snat,
            has_helper: does(|target| matches!(target, Target::Helper)),
            tracks: has_dnat || has_snat || tests(|test| matches!(test, Test::State(_) | Test::Original(_))),
            minds_fragments: mode == Mode::Strict
                || tests(|test| matches!(test, Test::Is(Field::Fragment, _))),
            written: written.collect(),
        }
    }

    pub fn family(&self) -> Family {
        self.host.family
    }

    pub fn lean(&self) -> Lean {
        if self.mode == Mode::Strict { Lean::Drop } else { Lean::Accept }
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
        if self.minds_fragments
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

    fn outside<'r>(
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
            Test::Limit(Some(_)) => maybe([region.clone()], FALLS_THROUGH),
            Test::Limit(None) => {
                maybe([region.clone()], "a limit must be a whole number of packets a second")
            }
            Test::Unknown(reason) => pieces([region.clone()], &Certainty::Maybe(Some(reason.clone()))),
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
        let after_snat = self.has_snat && site.hook >= Hook::Input && site.hook != Hook::Forward;
        if after_snat && site.position > priority::SNAT && matches!(field, Field::From | Field::Sport) {
            return maybe([region.clone()], "tests the source after NAT");
        }
        let varies = matches!(field, Field::Flags | Field::Ttl | Field::Dscp | Field::Length | Field::Mac);
        if site.nat && varies {
            let new = Values::one(state::NEW);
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
        if site.hook < Hook::Forward || items.iter().all(super::interfaces::is_loopback) {
            return Vec::new();
        }
        let Some((surely, perhaps)) = self.host.behind(items) else {
            return maybe(
                [region.clone()],
                "the outgoing interface is not known before routing; give --routes",
            );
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

    fn translated(&self, region: &Region, site: Site) -> Vec<Piece> {
        if !self.has_dnat {
            return Vec::new();
        }
        let new = Values::one(state::NEW);
        let first = region.only(Field::State, &new).filter(|_| site.hook != Hook::Ingress);
        let mut found = sure(first.and_then(|region| region.except(Field::Nat, &Values::one(nat::NONE))));
        found.extend(maybe(
            region.except(Field::State, &new),
            "inplay's flows do not record whether NAT applies",
        ));
        found
    }

    fn icmp(&self) -> Values {
        Values::one(if self.family() == Family::V4 { proto::ICMP } else { proto::ICMPV6 })
    }

    fn icmp_types(&self, region: &Region, v4: &[u128], v6: &[u128]) -> Option<Region> {
        let types = Values::of(if self.family() == Family::V4 { v4 } else { v6 }.iter().copied());
        region.only(Field::Proto, &self.icmp())?.only(Field::IcmpType, &types)
    }

    fn tracked(region: &Region, state: u128) -> Option<Region> {
        region.only(Field::Untracked, &Values::one(0))?.only(Field::State, &Values::one(state))
    }

    /// The packets that conntrack calls NEW: those without a flow that can open one.
    pub fn opening(&self, region: &Region) -> Vec<Region> {
        const FIN_SYN_RST_ACK: u128 = 0x17;
        let Some(new) = Self::tracked(region, state::NEW) else { return Vec::new() };
        // By default conntrack picks up a connection in mid-stream, from a bare ACK.
        let flags = words::values_where(0xff, |flags| matches!(flags & FIN_SYN_RST_ACK, 0x02 | 0x10));
        let tcp =
            new.only(Field::Proto, &Values::one(proto::TCP)).and_then(|tcp| tcp.only(Field::Flags, &flags));
        let requests = self.icmp_types(&new, &[8, 13, 15, 17], &[128, 139]);
        let others = new.except(Field::Proto, &Values::of([proto::TCP, proto::ICMP, proto::ICMPV6]));
        [tcp, requests, others].into_iter().flatten().collect()
    }

    fn state(&self, region: &Region, states: u8, site: Site) -> Result<Vec<Piece>> {
        let has = |state: u8| states & state != 0;
        if site.nat {
            let mut found = sure(has(conntrack::NEW).then(|| region.clone()));
            if has(conntrack::RELATED) != has(conntrack::NEW) && self.has_helper {
                found = maybe([region.clone()], "a connection that a helper expects starts as RELATED");
            }
            return Ok(found);
        }
        if site.hook == Hook::Ingress
            || (site.hook == Hook::Prerouting && site.position <= priority::CONNTRACK)
        {
            return Ok(maybe([region.clone()], "tests the state before conntrack has run"));
        }
        let new = Self::tracked(region, state::NEW);
        let opening = self.opening(region);
        // Neighbour discovery and multicast listeners are never tracked.
        let exempt =
            new.as_ref().and_then(|new| self.icmp_types(new, &[], &[130, 131, 132, 133, 134, 135, 136, 143]));
        let mut regions = Vec::new();
        regions.extend(Self::tracked(region, state::ESTABLISHED).filter(|_| has(conntrack::ESTABLISHED)));
        regions.extend(Self::tracked(region, state::RELATED).filter(|_| has(conntrack::RELATED)));
        regions.extend(region.only(Field::Untracked, &Values::one(1)).filter(|_| has(conntrack::UNTRACKED)));
        let mut invalid = Vec::new();
        if let Some(new) = new.as_ref().filter(|_| has(conntrack::INVALID)) {
            let opening = opening.iter().filter(|_| !has(conntrack::NEW));
            let others = opening.chain(exempt.iter().filter(|_| !has(conntrack::UNTRACKED)));
            if has(conntrack::NEW) { &mut regions } else { &mut invalid }.extend(self.outside(new, others)?);
        } else {
            regions.extend(opening.iter().filter(|_| has(conntrack::NEW)).cloned());
            regions.extend(exempt.filter(|_| has(conntrack::UNTRACKED)));
        }
        let mut found = sure(regions);
        found.extend(pieces(invalid, &Certainty::Assumed(INVALID.into())));

        // Two kinds of packet are RELATED to conntrack and new to inplay.
        if let Some(new) = &new {
            let mut unclear = Vec::new();
            if self.mode != Mode::Exact && has(conntrack::RELATED) != has(conntrack::INVALID) {
                unclear.extend(pieces(self.icmp_types(new, &[5], &[137]), &Certainty::Maybe(None)));
            }
            if self.has_helper && has(conntrack::RELATED) != has(conntrack::NEW) {
                let expected = Values::of([proto::TCP, proto::UDP, proto::GRE]);
                let regions = opening.iter().filter_map(|region| region.only(Field::Proto, &expected));
                unclear.extend(maybe(
                    regions,
                    "a conntrack helper can make any new connection RELATED; inplay has none",
                ));
            }
            if !unclear.is_empty() {
                let mut clear = Vec::new();
                for piece in found {
                    let left = self.outside(&piece.region, unclear.iter().map(|piece| &piece.region))?;
                    clear.extend(pieces(left, &piece.certainty));
                }
                found = [clear, unclear].concat();
            }
        }
        Ok(found)
    }
}
