//! Where the host sends a packet after NAT has given it another destination.
//!
//! A policy asks only about the destination on the wire, so the import must know this one: from the running
//! machine, from the options, or from what the rules themselves say of the address.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::interfaces::is_loopback;
use super::narrow::Space;
use super::region::{Field, Region, local, state};
use super::ruleset::{Hook, Ruleset, Target, Test};
use super::values::Values;
use crate::language::{Family, Interface};

/// A longer range in a NAT rule is a network, and not the host's own addresses.
const MOST_OUTER: u128 = 16;

/// The machine whose rules are imported.
pub trait Machine {
    fn forwards(&self) -> bool;
    /// Whether a packet's mark can change its route.
    fn routes_by_marks(&self) -> bool;
    fn destination(&self, address: IpAddr) -> Whereabouts;
}

/// Where a machine would send a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Whereabouts {
    ThisMachine,
    /// By one of the interfaces with these names.
    Behind(Vec<String>),
    Unknown,
}

/// What the rules of one family say of addresses.
#[derive(Default)]
pub struct Hints {
    /// Those that forwarded packets have.
    forwarded: Values,
    /// Those that are named with one interface, as what comes from it or goes to it.
    behind: Vec<(Interface, Values)>,
    /// Those that NAT rules give out as the source, or take in as the destination.
    outer: Values,
    /// The hints that have been taken, in words.
    pub taken: RefCell<BTreeSet<String>>,
}

impl Hints {
    pub fn new(ruleset: &Ruleset, family: Family) -> Self {
        let (mut forwarded, mut behind) = (Vec::new(), Vec::<(Interface, Vec<&Values>)>::new());
        for rule in ruleset.on_hooks(family, |hook| matches!(hook, Hook::Forward | Hook::Postrouting)) {
            // Rules that drop name the addresses that do not belong.
            if !matches!(rule.target, Target::Accept | Target::Snat(_)) {
                continue;
            }
            for test in &rule.tests {
                let Test::Is(field @ (Field::From | Field::To), values) = test else { continue };
                if values.contains(0) {
                    continue;
                }
                forwarded.push(values);
                for test in &rule.tests {
                    if let (Test::In(items), Field::From) | (Test::Out(items), Field::To) = (test, field)
                        && let [link @ Interface::Named(_)] = &items[..]
                        && !is_loopback(link)
                    {
                        match behind.iter_mut().find(|(own, _)| own == link) {
                            Some((_, all)) => all.push(values),
                            None => behind.push((link.clone(), vec![values])),
                        }
                    }
                }
            }
        }
        let behind = behind.into_iter().map(|(link, all)| (link, Values::union_of(all))).collect();
        let mut outer = Vec::new();
        for rule in ruleset.on_hooks(family, |hook| hook != Hook::Outbound) {
            match &rule.target {
                Target::Snat(to) => outer.extend(to),
                Target::Dnat { .. } => outer.extend(rule.tests.iter().filter_map(|test| match test {
                    Test::Is(Field::To, values) => Some(values),
                    _ => None,
                })),
                _ => {}
            }
        }
        outer.retain(|values| values.spans().iter().all(|(low, high)| high - low < MOST_OUTER));
        Self {
            forwarded: Values::union_of(forwarded),
            behind,
            outer: Values::union_of(outer),
            ..Self::default()
        }
    }

    fn link(&self, addresses: &Values) -> Option<&Interface> {
        let mut named = self.behind.iter().filter(|(_, values)| values.meets(addresses));
        let only = named.next().filter(|(_, values)| values.covers(addresses) && named.next().is_none());
        only.map(|(link, _)| link)
    }
}

impl Space<'_> {
    /// The values of [`Field::Local`] and [`Field::Out`] for a packet to this host.
    pub fn here(&self) -> [(Field, Values); 2] {
        self.answers(Some(local::OWN), Some(self.no_way_out()))
    }

    /// The same for a packet that leaves by one of `links`.
    pub fn away(&self, links: Values) -> [(Field, Values); 2] {
        self.answers(Some(local::ELSEWHERE), Some(links))
    }

    fn answers(&self, locality: Option<u128>, out: Option<Values>) -> [(Field, Values); 2] {
        [(Field::Local, locality.map(Values::one)), (Field::Out, out)].map(|(field, values)| {
            let possible = values.map(|values| values.and(&self.all[field])).filter(|it| !it.is_empty());
            (field, possible.unwrap_or_else(|| self.all[field].clone()))
        })
    }

    /// The same for a packet to one of `addresses`.
    pub fn whereabouts(&self, addresses: &Values) -> [(Field, Values); 2] {
        let unknown = self.answers(None, None);
        let Some(&(first, _)) = addresses.spans().first().filter(|_| self.asks) else { return unknown };
        let address = self.address(first);
        let is_one = *addresses == Values::one(first);
        match self.machine.filter(|_| is_one).map(|machine| machine.destination(address)) {
            Some(Whereabouts::ThisMachine) => return self.here(),
            Some(Whereabouts::Behind(names)) if !self.marks_may_route => {
                return self.away(Values::of(names.iter().map(|name| self.interfaces.number(name))));
            }
            Some(Whereabouts::Behind(_)) => return self.away(self.ways_out()),
            _ => {}
        }
        let own = self.host.delivered();
        if (is_one && address.is_loopback()) || own.as_ref().is_some_and(|own| own.covers(addresses)) {
            return self.here();
        }
        let is_elsewhere = own.as_ref().is_some_and(|own| !own.meets(addresses));
        let take = |place: &str| {
            let others = if is_one { "" } else { " and the rest of its range" };
            self.hints.taken.borrow_mut().insert(format!("{address}{others} {place}"));
        };
        let hinted = self.hints.link(addresses).filter(|link| self.takes_hints && !self.host.routes_by(link));
        if let Some(link @ Interface::Named(name)) = hinted.filter(|_| own.is_none() || is_elsewhere) {
            take(&format!("behind {name}"));
            return self.away(self.interfaces.values(std::slice::from_ref(link)));
        }
        let links = self.links_to(addresses).filter(|links| !links.is_empty());
        if !is_elsewhere {
            if own.is_some() || !self.takes_hints || !self.hints.forwarded.covers(addresses) {
                return unknown;
            }
            take("on another machine");
        }
        self.away(links.unwrap_or_else(|| self.ways_out()))
    }

    fn address(&self, bits: u128) -> IpAddr {
        match self.family() {
            Family::V4 => Ipv4Addr::from(bits as u32).into(),
            Family::V6 => Ipv6Addr::from(bits).into(),
        }
    }

    /// The packets of known flows that there would not be, if the host owned the outer addresses of its NAT rules.
    pub fn unless_outer_is_own(&self) -> Option<Region> {
        let is_elsewhere = |(first, _): &(u128, u128)| {
            self.machine
                .is_some_and(|machine| machine.destination(self.address(*first)) != Whereabouts::ThisMachine)
        };
        let outer: Values =
            self.hints.outer.spans().iter().copied().filter(|span| !is_elsewhere(span)).collect();
        let known = self
            .all
            .except(Field::State, &state::unknown())
            .filter(|_| self.takes_hints && self.host.own.is_none());
        known?.only(Field::To, &outer)?.except(Field::Local, &Values::one(local::OWN))
    }

    pub fn take_outer_for_own(&self) {
        let spans = self.hints.outer.spans().iter().filter(|_| self.machine.is_none());
        self.hints
            .taken
            .borrow_mut()
            .extend(spans.map(|(first, _)| format!("{} on this machine", self.address(*first))));
    }

    /// The interfaces by which the given routes lead to `addresses`.
    pub fn links_to(&self, addresses: &Values) -> Option<Values> {
        let routes = self.host.routes()?.filter(|(_, values)| values.meets(addresses));
        Some(Values::of(routes.flat_map(|(names, _)| names).map(|name| self.interfaces.number(name))))
    }

    /// The addresses to which the given routes lead by one of `links`.
    pub fn addresses_behind(&self, links: &Values) -> Option<Values> {
        let leads = |name: &String| links.contains(self.interfaces.number(name));
        let routes = self.host.routes()?.filter(|(names, _)| names.iter().any(leads));
        Some(Values::union_of(routes.map(|(_, values)| values)))
    }
}
