//! Which rules win in a region, with a packet for each.

use std::ops::ControlFlow;

use super::sweep::{Blocker, Outcome, sweep};
use super::view::Region;
use super::{Effort, Exhausted, Meaning, Packet, View};
use crate::{Predicate, Set};

/// How many packets are tried, each against the rules that stopped the ones before it, before all the rules
/// that meet a region are fetched. In a large policy a wide rule meets thousands, and a few decide.
const PROBES: usize = 24;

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

impl<'a> View<'a> {
    /// A real packet that `predicate` matches and that gets a `sought` meaning, if there is one.
    pub fn find(
        &self,
        predicate: &Predicate,
        sought: impl Fn(Meaning) -> bool,
        effort: &Effort,
    ) -> Result<Option<Packet>, Exhausted> {
        let role = |at| Role::sought_if(sought(self.label(at).meaning));
        self.first_sought(&self.region(predicate), 0, role, effort)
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
                let packet = match sweep(&part, &blockers, effort)? {
                    Outcome::Escapes(packet) => packet,
                    Outcome::Covered(rules) => break cover.extend(rules),
                };
                let mut more = if end == 0 { Vec::new() } else { self.matching(&packet, end, effort)? };
                more.retain(|at| blocking(*at));
                if more.is_empty() {
                    return Ok(Outcome::Escapes(packet));
                }
                probes += 1;
                if probes < PROBES {
                    blockers.extend(self.blockers(&part, &more, effort)?);
                    known.extend(more);
                } else {
                    known = self.meeting(region, 0..end, &blocking, effort)?.iter().map(|b| b.rule).collect();
                    blockers = self.blockers(&part, &known, effort)?;
                }
            }
        }
        cover.sort_unstable();
        cover.dedup();
        Ok(Outcome::Covered(cover))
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

    /// A real packet of `region` that a sought rule wins. No rule before `start` is sought.
    pub(super) fn first_sought(
        &self,
        region: &[Set],
        start: usize,
        role: impl Fn(usize) -> Role,
        effort: &Effort,
    ) -> Result<Option<Packet>, Exhausted> {
        let present = |at| role(at) != Role::Absent;
        let Outcome::Escapes(packet) = self.escape(region, start, present, effort)? else { return Ok(None) };
        // Most often the first packet that gets this far is the answer.
        let winner = self.matching(&packet, self.end(), effort)?.into_iter().find(|at| present(*at));
        if role(winner.unwrap_or(self.end())) == Role::Sought {
            return Ok(Some(packet));
        }
        let mut found = None;
        let keep = |_, _: &Region, packet| {
            found = Some(packet);
            Ok(ControlFlow::Break(()))
        };
        self.each_sought(region, start, &role, keep, effort)?;
        Ok(found)
    }

    /// Calls `found`, in order, for each sought rule from `start` on that wins a real packet of `region`,
    /// with the part of the region that the rule matches and with such a packet.
    pub(super) fn each_sought(
        &self,
        region: &[Set],
        start: usize,
        role: impl Fn(usize) -> Role,
        mut found: impl FnMut(usize, &Region, Packet) -> Result<ControlFlow<()>, Exhausted>,
        effort: &Effort,
    ) -> Result<(), Exhausted> {
        let present = |at| role(at) != Role::Absent;
        let mut in_play = self.meeting(region, start..self.end(), present, effort)?;
        let covering = in_play.iter().position(|rule| rule.partial == 0);
        in_play.truncate(covering.map_or(in_play.len(), |at| at + 1));
        let everything = Predicate::default();
        let default = covering.is_none().then_some((self.end(), &everything));
        for (at, predicate) in in_play.iter().map(|rule| (rule.rule, rule.predicate)).chain(default) {
            if role(at) == Role::Sought
                && let Some(part) = self.narrow(region, predicate, effort)?
                && let Outcome::Escapes(packet) = self.escape(&part, at, present, effort)?
                && found(at, &part, packet)?.is_break()
            {
                break;
            }
        }
        Ok(())
    }
}
