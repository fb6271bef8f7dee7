//! What conntrack's states are in the fields of a packet, and which combinations of fields no packet has.

use super::narrow::{Certainty, Piece, Site, Space, maybe, pieces, sure};
use super::region::{Field, Region, local, nat, proto, state};
use super::ruleset::{Hook, conntrack, priority};
use super::values::Values;
use super::{Mode, Result, words};
use crate::language::{Family, Range, implied};

const INVALID: &str = "the types of `inplay_config::policy` have no INVALID state";

impl Space<'_> {
    pub(super) fn translated(&self, region: &Region, site: Site) -> Vec<Piece> {
        if !self.has_dnat {
            return Vec::new();
        }
        let new = state::unknown();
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

    fn icmp_types(&self, region: &Region, wanted: impl Fn(u8) -> bool) -> Option<Region> {
        let types = words::values_where(0xff, |number| wanted(number as u8));
        region.only(Field::Proto, &self.icmp())?.only(Field::IcmpType, &types)
    }

    fn tracked(region: &Region, states: impl IntoIterator<Item = u128>) -> Option<Region> {
        region.only(Field::Untracked, &Values::one(0))?.only(Field::State, &Values::of(states))
    }

    /// Neighbour discovery and multicast listeners are never tracked.
    fn is_exempt(&self, icmp_type: u8) -> bool {
        self.family() == Family::V6 && implied::UNTRACKED_ICMPV6.contains(&icmp_type)
    }

    /// The parts of `region` whose headers are valid without a flow, or those whose headers are not.
    fn by_validity(&self, region: &Region, is_valid: bool) -> [Option<Region>; 3] {
        let either_icmp = Values::of([proto::ICMP, proto::ICMPV6]);
        let flags = words::values_where(0xff, |flags| implied::opens_tcp(flags as u8) == is_valid);
        [
            region
                .only(Field::Proto, &Values::one(proto::TCP))
                .and_then(|tcp| tcp.only(Field::Flags, &flags)),
            self.icmp_types(region, |kind| implied::is_valid_icmp(self.family(), kind) == is_valid),
            // The other family's ICMP is never valid.
            if is_valid {
                region.except(Field::Proto, &either_icmp.or(&Values::one(proto::TCP)))
            } else {
                region.only(Field::Proto, &either_icmp.without(&self.icmp()))
            },
        ]
    }

    /// The packets that conntrack calls NEW: those without a flow that can open one.
    pub fn opening(&self, region: &Region) -> Vec<Region> {
        let Some(new) = Self::tracked(region, [state::NEW]) else { return Vec::new() };
        let valid =
            if self.asks { vec![new] } else { self.by_validity(&new, true).into_iter().flatten().collect() };
        match self.icmp_types(&self.all, |kind| self.is_exempt(kind)) {
            Some(exempt) => valid.iter().flat_map(|part| part.without(&exempt)).collect(),
            None => valid,
        }
    }

    /// The combinations of values that no packet has.
    pub(super) fn contradictions(&self) -> Vec<Region> {
        let (all, family) = (&self.all, self.family());
        let state = |value| all.with(Field::State, Values::one(value));
        let spans = |ranges: &[Range<u128>]| Values::from_iter(ranges.iter().map(|it| (it.low, it.high)));
        let mut found = Vec::new();
        found.extend(self.by_validity(&state(state::NEW), false));
        found.extend(self.by_validity(&state(state::INVALID), true));
        found.push(state(state::RELATED).except(Field::Proto, &self.icmp()));
        let is_error = |kind| if family == Family::V4 { matches!(kind, 3..=5 | 11 | 12) } else { kind < 128 };
        found.push(self.icmp_types(&state(state::RELATED), |kind| !is_error(kind)));
        found.push(
            all.only(Field::Local, &local::here()).and_then(|it| it.only(Field::Out, &self.ways_out())),
        );
        let groups = all.with(Field::To, spans(implied::groups(family)));
        found.push(groups.only(Field::Out, &self.ways_out()));
        found.push(
            groups.except(Field::Local, &Values::one(local::GROUP)).filter(|_| self.host.own.is_none()),
        );
        let astray = all.with(Field::Reverse, Values::span(1, 2));
        let (dhcp, discovery) = (implied::dhcp_ports(family), implied::NEIGHBOUR_DISCOVERY);
        let dhcp = Values::span(dhcp.low.into(), dhcp.high.into());
        let udp = astray.with(Field::Proto, Values::one(proto::UDP));
        found.push(Some(udp.with(Field::Sport, dhcp.clone()).with(Field::Dport, dhcp)));
        found.push(Some(astray.with(Field::From, spans(implied::unrouted_sources(family)))));
        let discovers = |kind| family == Family::V6 && (discovery.low..=discovery.high).contains(&kind);
        found.push(self.icmp_types(&astray, discovers));
        found.into_iter().flatten().collect()
    }

    pub(super) fn state(&self, region: &Region, states: u8, site: Site) -> Result<Vec<Piece>> {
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
        let new = Self::tracked(region, [state::NEW, state::INVALID]);
        let opening = self.opening(region);
        let exempt = Self::tracked(region, [state::NEW])
            .and_then(|new| self.icmp_types(&new, |it| self.is_exempt(it)));
        let mut regions = Vec::new();
        regions.extend(Self::tracked(region, [state::ESTABLISHED]).filter(|_| has(conntrack::ESTABLISHED)));
        regions.extend(Self::tracked(region, [state::RELATED]).filter(|_| has(conntrack::RELATED)));
        regions.extend(region.only(Field::Untracked, &Values::one(1)).filter(|_| has(conntrack::UNTRACKED)));
        let mut invalid = Vec::new();
        if self.asks {
            regions.extend(Self::tracked(region, [state::INVALID]).filter(|_| has(conntrack::INVALID)));
            match (has(conntrack::NEW), has(conntrack::UNTRACKED)) {
                (true, true) => regions.extend(Self::tracked(region, [state::NEW])),
                (true, false) => regions.extend(opening.iter().cloned()),
                (false, is_wanted) => regions.extend(exempt.filter(|_| is_wanted)),
            }
        } else if let Some(new) = new.as_ref().filter(|_| has(conntrack::INVALID)) {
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
                let redirect = if self.family() == Family::V4 { 5 } else { 137 };
                unclear
                    .extend(pieces(self.icmp_types(new, |kind| kind == redirect), &Certainty::Maybe(None)));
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
