//! A packet's way from the wire through every hook, as one first-match list for a family.
//!
//! The list is built from the far end backwards: each chain on a hook is put before what follows it.

use super::asks::Asks;
use super::decisions::{Entry, Lean, List, Outcome, Trace, assigned};
use super::narrow::{Site, Space};
use super::region::{Field, Region, local, nat, state};
use super::ruleset::{Base, ChainId, Destination, Hook, Rule, Ruleset, Target, priority};
use super::unfold::{Change, Doubts, Unfolder, View};
use super::values::Values;
use super::{Chain, Machine, Mode, Result};

/// Which of the input and forward hooks judges a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Routing {
    Only(Chain),
    /// The input hook for these destinations.
    Split(Values),
    /// The input hook for what is `to local`.
    Asked,
    /// Either may.
    Unknown,
}

pub struct Path<'a> {
    pub ruleset: &'a Ruleset,
    pub space: &'a Space<'a>,
    pub asks: &'a Asks,
    pub routing: &'a Routing,
    pub doubts: &'a mut Doubts,
}

impl Routing {
    /// Where the options do not say, a rule set that shows no sign of routing is taken for a host's.
    pub fn of(ruleset: &Ruleset, space: &Space, chain: Option<Chain>) -> Self {
        if let Some(chain) = chain {
            return Self::Only(chain);
        }
        if let Some(delivered) = space.host.delivered() {
            return Self::Split(delivered);
        }
        let mut bases = ruleset.bases(space.family());
        bases.retain(|(_, base)| base.hook == Hook::Forward);
        let rules = ruleset.reachable(bases.iter().map(|(id, _)| *id));
        let does = |wanted: fn(&Target) -> bool| rules.iter().any(|rule| wanted(&rule.target));
        let is_closed = bases.iter().any(|(_, base)| base.drops_by_default);
        let forwards = does(|target| matches!(target, Target::Accept | Target::Unknown(_)))
            || (!is_closed
                && (space.has_snat || does(|target| matches!(target, Target::Drop | Target::Reject))));
        let inbound = ruleset.on_hooks(space.family(), |hook| hook == Hook::Prerouting);
        let sends_on = |rule: &&Rule| matches!(rule.target, Target::Dnat { to: Destination::OneOf(_), .. });
        let is_router =
            forwards || inbound.iter().any(sends_on) || space.machine.is_some_and(Machine::forwards);
        match space.asks {
            true if is_router || is_closed => Self::Asked,
            false if forwards => Self::Unknown,
            _ => Self::Only(Chain::Input),
        }
    }
}

impl Path<'_> {
    /// The decision for each packet on the wire.
    pub fn unfold(&mut self) -> Result<List> {
        let (all, lean) = (&self.space.all, self.space.lean);
        let mut bases = self.ruleset.bases(self.space.family());
        bases.retain(|(_, base)| base.hook <= Hook::Prerouting);
        let nat_at = bases
            .partition_point(|(_, base)| base.hook == Hook::Ingress || base.position() <= priority::DNAT);
        let mut list = self.routed()?;
        list = self.through(&bases[nat_at..], list, all)?;
        list = self.with_replies(list)?;
        list = self.through(&bases[..nat_at], list, all)?;
        Ok(assigned(&list, &[Field::Nat, Field::Untracked].map(|hidden| (hidden, Values::one(0))), all, lean))
    }

    fn routed(&mut self) -> Result<List> {
        let (space, all) = (self.space, &self.space.all);
        let mut list = match self.routing {
            Routing::Only(Chain::Input) => self.hooks(&[Hook::Input], all)?,
            Routing::Only(Chain::Forward) => self.forward(all)?,
            Routing::Split(delivered) => self.split(delivered, all)?,
            Routing::Asked => self.asked(all)?,
            Routing::Unknown => self.either(all, true)?,
        };
        if !space.has_dnat && !self.follows_replies() {
            return Ok(list);
        }
        // NAT may send a packet to the other hook than the one that was chosen for it.
        let mut rerouted = Vec::new();
        if *self.routing == Routing::Only(Chain::Input)
            || (*self.routing == Routing::Only(Chain::Forward) && space.has_dnat)
        {
            let replies = all.except(Field::State, &state::unknown()).filter(|_| !space.has_dnat);
            let scope = replies.as_ref().unwrap_or(all);
            let rewritten = match space.host.delivered() {
                Some(delivered) => self.split(&delivered, scope)?,
                None if space.asks => self.asked(scope)?,
                None => self.either(scope, false)?,
            };
            rerouted =
                space.budget.restrict(&rewritten, &all.with(Field::Nat, Values::one(nat::REWRITTEN)))?;
        }
        let inbound = self.ruleset.on_hooks(space.family(), |hook| hook == Hook::Prerouting);
        let redirects = |rule: &&Rule| matches!(rule.target, Target::Dnat { to: Destination::ThisHost, .. });
        if matches!(self.routing, Routing::Only(Chain::Forward) | Routing::Unknown)
            && inbound.iter().any(redirects)
        {
            rerouted.extend(self.hooks(&[Hook::Input], &all.with(Field::Nat, Values::one(nat::REDIRECTED)))?);
        }
        rerouted.append(&mut list);
        Ok(rerouted)
    }

    /// Whether replies to SNAT count. They are forwarded, so a policy for the input chain is not about
    /// them; but a permissive one lets them through, since on the wire they look like this host's own.
    pub(super) fn follows_replies(&self) -> bool {
        self.space.has_snat
            && (*self.routing != Routing::Only(Chain::Input) || self.space.mode == Mode::Permissive)
    }

    pub(super) fn forward(&mut self, scope: &Region) -> Result<List> {
        self.hooks(&[Hook::Forward, Hook::Postrouting], scope)
    }

    fn split(&mut self, delivered: &Values, scope: &Region) -> Result<List> {
        let mut list = self.hooks(&[Hook::Input], &scope.with(Field::To, delivered.clone()))?;
        list.extend(self.forward(scope)?);
        Ok(list)
    }

    fn asked(&mut self, scope: &Region) -> Result<List> {
        let mut input = self.hooks(&[Hook::Input], &scope.with(Field::Local, local::here()))?;
        let mut forward = self.forward(scope)?;
        // If nothing is forwarded, saying so first spares each later rule its `to local`.
        if let [only] = &forward[..]
            && let Some(last) = input.pop_if(|_| only.outcome != Outcome::Accept)
        {
            let others = scope.with(Field::Local, Values::one(local::ELSEWHERE));
            input.insert(0, Entry { region: others, ..only.clone() });
            forward = vec![Entry { region: scope.clone(), ..last }];
        }
        input.append(&mut forward);
        Ok(input)
    }

    /// For each NAT chain that can make `change`, a list that accepts the packets of `scope` which it takes.
    pub(super) fn reaching(&mut self, change: Change, scope: &Region) -> Result<Vec<List>> {
        let hook = if change == Change::FindDnat { Hook::Prerouting } else { Hook::Postrouting };
        let others = vec![Entry { region: scope.clone(), outcome: Outcome::Drop, trace: Trace::default() }];
        let bases = self.ruleset.bases(self.space.family()).into_iter().filter(|(_, base)| base.hook == hook);
        bases.map(|(id, base)| self.chain(id, base, View::Change(change, &others), scope)).collect()
    }

    /// For packets of which it is not known whether they are for this host.
    fn either(&mut self, scope: &Region, is_doubt: bool) -> Result<List> {
        let (input, forward) = (self.hooks(&[Hook::Input], scope)?, self.forward(scope)?);
        let bases = self.ruleset.bases(self.space.family());
        let blamed = bases.iter().rfind(|(_, base)| matches!(base.hook, Hook::Input | Hook::Forward));
        if let Some((id, _)) = blamed.filter(|_| is_doubt && !alike(&input, &forward)) {
            let reason = "the input and forward chains differ, and which packets go where is not known; give \
                --local with this host's addresses, or choose one with --chain";
            self.doubts.may_matter(self.ruleset.chain(*id).source, reason);
        }
        let lean = self.space.lean;
        let (short, long) = if input.len() <= forward.len() { (input, forward) } else { (forward, input) };
        self.space.budget.chain(short, |outcome| lean.opposes(outcome), &long)
    }

    fn hooks(&mut self, hooks: &[Hook], scope: &Region) -> Result<List> {
        let mut bases = self.ruleset.bases(self.space.family());
        bases.retain(|(_, base)| hooks.contains(&base.hook));
        let trace = Trace { by_policy: true, ..Trace::default() };
        self.through(&bases, vec![Entry { region: scope.clone(), outcome: Outcome::Accept, trace }], scope)
    }

    /// Puts some base chains before `next`.
    fn through(&mut self, bases: &[(ChainId, &Base)], mut next: List, scope: &Region) -> Result<List> {
        for &(id, base) in bases.iter().rev() {
            let rules = self.ruleset.reachable([id]);
            let before_routing = base.hook <= Hook::Prerouting;
            let applies = |change| match change {
                Change::Dnat => before_routing,
                Change::Notrack => before_routing && base.position() <= priority::CONNTRACK,
                Change::FindDnat | Change::FindSnat => false,
                Change::Divert => {
                    self.space.lean == Lean::Accept
                        && next.iter().any(|entry| entry.outcome != Outcome::Accept)
                }
            };
            let changes: Vec<Change> = [Change::Dnat, Change::Notrack, Change::Divert]
                .into_iter()
                .filter(|change| rules.iter().any(|rule| change.is_made_by(&rule.target)))
                .filter(|change| applies(*change))
                .collect();
            for change in changes {
                next = self.chain(id, base, View::Change(change, &next), scope)?;
            }
            let decides =
                |rule: &&Rule| matches!(rule.target, Target::Drop | Target::Reject | Target::Unknown(_));
            let is_alone = matches!(&next[..], [only] if only.trace.sources.is_empty());
            let only_accepts = !base.drops_by_default && !rules.iter().any(decides);
            // A chain that accepts everything is of interest only for what it logs.
            let logs = || rules.iter().any(|rule| matches!(rule.target, Target::Log));
            if !only_accepts || (is_alone && !base.nat && logs()) {
                let filter = self.chain(id, base, View::Filter, scope)?;
                next = self.space.budget.chain(filter, |outcome| outcome == Outcome::Accept, &next)?;
            }
        }
        Ok(next)
    }

    fn chain(&mut self, id: ChainId, base: &Base, view: View, scope: &Region) -> Result<List> {
        let site = Site { hook: base.hook, position: base.position(), nat: base.nat };
        let Self { ruleset, space, asks, .. } = *self;
        Unfolder { ruleset, space, asks, doubts: self.doubts, site, view, scope, done: Default::default() }
            .base(id, base)
    }
}

/// Whether two lists about the same packets plainly decide alike.
pub fn alike(a: &List, b: &List) -> bool {
    fn essence(list: &List) -> Vec<(Option<&Region>, Outcome)> {
        let default = list.last().map(|last| last.outcome);
        let end = list.iter().rposition(|entry| Some(entry.outcome) != default).map_or(0, |at| at + 1);
        let entries = list[..end].iter().map(|entry| (Some(&entry.region), entry.outcome));
        entries.chain(default.map(|outcome| (None, outcome))).collect()
    }
    essence(a) == essence(b)
}
