//! Which rules win in a region, with a packet for each.
//!
//! A region may meet thousands of rules, of which a few decide. So a search starts with none. It takes a
//! packet that escapes the rules that it knows, and looks up the rules that match that one packet. If there
//! are none, it has its answer; otherwise it knows more rules, and tries again.

use std::ops::ControlFlow;

use super::sets::{hull, is_large};
use super::sweep::{Blocker, Outcome, sweep};
use super::view::{Region, Sieve};
use super::{Effort, Exhausted, Meaning, Packet, View};
use crate::{FieldId, Predicate, Set};

/// How many packets are tried, each against the rules that stopped the ones before it, before all the rules
/// that meet a region are fetched. In a large policy a wide rule meets thousands, and a few decide.
const PROBES: usize = 24;

/// After how many of those the far end of the region is tried.
const NEAR_PROBES: usize = 6;

/// How many of the rules that match a packet are taken from one look-up.
const MATCHES: usize = 64;

/// The steps for each rule that a sweep gets before the lists in its way are cut out of its region.
const PATIENCE: usize = 64;

/// What a rule is to a search.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// It is taken out of the policy.
    Absent,
    /// The packets that it wins are of no interest.
    Ignored,
    /// The packets that it wins are sought.
    Sought,
}

impl Role {
    pub fn sought_if(sought: bool) -> Self {
        if sought { Self::Sought } else { Self::Ignored }
    }
}

/// What a search looks for.
pub(super) struct Goal<R> {
    /// No rule before this one is sought.
    start: usize,
    /// No rule is sought that has another meaning.
    sieve: Sieve,
    /// By position, the default's included.
    role: R,
}

impl<'a> View<'a> {
    /// `role` may seek only the default, and rules from `start` on that have one of the `meanings`.
    pub(super) fn goal<R>(&self, start: usize, meanings: impl Fn(Meaning) -> bool, role: R) -> Goal<R> {
        Goal { start, sieve: self.meanings.filter(meanings), role }
    }

    /// A real packet that `predicate` matches and that gets a `sought` meaning, if there is one.
    pub fn find(
        &self,
        predicate: &Predicate,
        sought: impl Fn(Meaning) -> bool,
        effort: &Effort,
    ) -> Result<Option<Packet>, Exhausted> {
        let role = |at| Role::sought_if(sought(self.label(at).meaning));
        self.first_sought(&self.region(predicate), &self.goal(0, &sought, role), effort)
    }

    /// A real packet that `predicate` matches, if there is one.
    pub fn any_real(&self, predicate: &Predicate) -> Option<Packet> {
        match self.escape(&self.region(predicate), 0, |_| false, &Effort::unlimited()) {
            Ok(Outcome::Escapes(packet)) => Some(packet),
            _ => None,
        }
    }

    /// Seeks a real packet of `region` that none of the `blocking` rules before `end` matches.
    /// The cover is empty if the region has no real packet.
    pub(super) fn escape(
        &self,
        region: &[Set],
        end: usize,
        blocking: impl Fn(usize) -> bool,
        effort: &Effort,
    ) -> Result<Outcome, Exhausted> {
        let mut known: Vec<usize> = Vec::new();
        let mut probes = 0;
        let mut cover = Vec::new();
        for real in self.real {
            let Some(part) = self.narrow(region, real, effort)? else { continue };
            let mut blockers = self.blockers(&part, &known, effort)?;
            loop {
                let packet = match self.sweep(&part, &blockers, effort)? {
                    Outcome::Escapes(packet) => packet,
                    Outcome::Covered(rules) => break cover.extend(rules),
                };
                let more = self.matching(&packet, 0..end, &blocking, effort).take(MATCHES);
                let more = more.collect::<Result<Vec<_>, _>>()?;
                if more.is_empty() {
                    return Ok(Outcome::Escapes(packet));
                }
                probes += 1;
                if probes == NEAR_PROBES
                    && let Some(packet) = self.far_corner(&part, end, &blocking, effort)?
                {
                    return Ok(Outcome::Escapes(packet));
                }
                if probes < PROBES {
                    blockers.extend(self.blockers(&part, &more, effort)?);
                    known.extend(more);
                } else {
                    let all = self.meeting(region, 0..end, (Sieve::ALL, &blocking), effort);
                    known = all.map(|blocker| Ok(blocker?.rule)).collect::<Result<_, _>>()?;
                    blockers = self.blockers(&part, &known, effort)?;
                }
            }
        }
        cover.sort_unstable();
        cover.dedup();
        Ok(Outcome::Covered(cover))
    }

    /// The highest packet of `region`, if it escapes. A sweep starts from the lowest, and so do runs of rules
    /// for consecutive addresses or ports.
    fn far_corner(
        &self,
        region: &[Set],
        end: usize,
        blocking: impl Fn(usize) -> bool,
        effort: &Effort,
    ) -> Result<Option<Packet>, Exhausted> {
        let packet: Packet = region.iter().map(|set| hull(set).high).collect();
        let blocker = self.matching(&packet, 0..end, blocking, effort).next().transpose()?;
        Ok(blocker.is_none().then_some(packet))
    }

    /// A [`sweep`] that does not walk along a list for each rule that asks.
    ///
    /// A blocker that differs from the region only by a long list, as the old and the new form of a block
    /// list do, can be cut out of the region instead. That costs as much as the walk, but is done once.
    pub(super) fn sweep(
        &self,
        region: &[Set],
        blockers: &[Blocker],
        effort: &Effort,
    ) -> Result<Outcome, Exhausted> {
        let list =
            |blocker: &Blocker| blocker.only_condition().filter(|(_, set)| is_large(set)).map(|it| it.0);
        let Some(field) = blockers.iter().find_map(list) else { return sweep(region, blockers, effort) };
        let patience = Effort::steps((PATIENCE * (blockers.len() + 1)) as u64);
        let walked = sweep(region, blockers, &patience);
        effort.spend(patience.spent())?;
        if walked.is_ok() {
            return walked;
        }
        let (lists, others): (Vec<_>, Vec<_>) = blockers.iter().partition(|it| list(it) == Some(field));
        let rules = |blockers: &[&Blocker]| blockers.iter().map(|blocker| blocker.rule).collect::<Vec<_>>();
        let Some(rest) = self.without(region, field, &lists, effort)? else {
            return Ok(Outcome::Covered(rules(&lists)));
        };
        Ok(match self.sweep(&rest, &self.blockers(&rest, &rules(&others), effort)?, effort)? {
            Outcome::Covered(cover) => Outcome::Covered([cover, rules(&lists)].concat()),
            escapes @ Outcome::Escapes(_) => escapes,
        })
    }

    /// `region` less the values that `blockers` have in `field`, if any are left.
    fn without(
        &self,
        region: &[Set],
        field: FieldId,
        blockers: &[&Blocker],
        effort: &Effort,
    ) -> Result<Option<Region>, Exhausted> {
        let sets: Vec<_> = blockers.iter().filter_map(|blocker| blocker.predicate.get(field)).collect();
        let mut rest = region.to_vec();
        rest[field.0] = self.sets.difference(&region[field.0], &sets, effort)?;
        Ok((!rest[field.0].is_empty()).then_some(rest))
    }

    fn blockers(
        &self,
        region: &[Set],
        rules: &[usize],
        effort: &Effort,
    ) -> Result<Vec<Blocker<'a>>, Exhausted> {
        effort.spend(rules.len() + region.len())?;
        rules.iter().filter_map(|at| self.blocker(region, *at, effort).transpose()).collect()
    }

    /// A real packet of `region` that a sought rule wins.
    pub(super) fn first_sought(
        &self,
        region: &[Set],
        goal: &Goal<impl Fn(usize) -> Role>,
        effort: &Effort,
    ) -> Result<Option<Packet>, Exhausted> {
        let present = |at| (goal.role)(at) != Role::Absent;
        let Outcome::Escapes(packet) = self.escape(region, goal.start, present, effort)? else {
            return Ok(None);
        };
        // Most often the first packet that gets this far is the answer.
        let winner = self.matching(&packet, goal.start..self.end(), present, effort).next().transpose()?;
        if (goal.role)(winner.unwrap_or(self.end())) == Role::Sought {
            return Ok(Some(packet));
        }
        let mut found = None;
        let keep = |_, _: &Region, packet| {
            found = Some(packet);
            Ok(ControlFlow::Break(()))
        };
        self.each_sought(region, goal, keep, effort)?;
        Ok(found)
    }

    /// Calls `found`, in order, for each sought rule that wins a real packet of `region`, with the part of
    /// the region that the rule matches and with such a packet.
    pub(super) fn each_sought(
        &self,
        region: &[Set],
        goal: &Goal<impl Fn(usize) -> Role>,
        mut found: impl FnMut(usize, &Region, Packet) -> Result<ControlFlow<()>, Exhausted>,
        effort: &Effort,
    ) -> Result<(), Exhausted> {
        let present = |at| (goal.role)(at) != Role::Absent;
        let is_sought = |at| (goal.role)(at) == Role::Sought;
        let last = self.first_to_cover(region, goal.start, present, effort)?;
        let before = self.meeting(region, goal.start..last, (goal.sieve, is_sought), effort);
        let everything = Predicate::default();
        for at in before.map(|blocker| Ok(blocker?.rule)).chain(is_sought(last).then_some(Ok(last))) {
            let at = at?;
            let predicate = self.entries.get(at).map_or(&everything, |entry| entry.predicate);
            if let Some(part) = self.narrow(region, predicate, effort)?
                && let Outcome::Escapes(packet) = self.escape(&part, at, present, effort)?
                && found(at, &part, packet)?.is_break()
            {
                break;
            }
        }
        Ok(())
    }

    /// The first `present` rule from `start` on that matches all of `region`, or else the default.
    fn first_to_cover(
        &self,
        region: &[Set],
        start: usize,
        present: impl Fn(usize) -> bool,
        effort: &Effort,
    ) -> Result<usize, Exhausted> {
        let corner: Packet = region.iter().map(|set| hull(set).low).collect();
        for at in self.matching(&corner, start..self.end(), present, effort) {
            if self.partial(region, self.entries[at?].predicate, effort)? == Some(0) {
                return at;
            }
        }
        Ok(self.end())
    }
}
