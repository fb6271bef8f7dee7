//! Unfolds a chain, with all that it jumps to, into one first-match list.
//!
//! Each chain is unfolded once, from its last rule to its first, into a list that may say
//! [`Outcome::Return`]. Outcomes are ordered, drop below return below accept, so a rule that may or may
//! not match is settled by taking the outcome nearer to the side that the import leans to.

use std::borrow::Cow;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::asks::{Ask, Asks};
use super::decisions::{
    Entry, Lean, List, MAX_RULES, Outcome, Trace, assigned, closed, folded, shadow_cost, without_shadowed,
};
use super::narrow::{Certainty, Piece, Site, Space};
use super::region::{Field, Region, local, nat, state};
use super::ruleset::{Base, ChainId, Reason, Rule, Ruleset, SourceId, Target, Test, conntrack};
use super::values::Values;
use super::{Error, Result};

/// How deep chains may nest. nftables allows 16.
pub const MAX_DEPTH: usize = 100;

pub const DNAT: &str = "DNAT: later rules see another destination than the one on the wire";

/// The rules that could not be carried over exactly.
#[derive(Debug, Default)]
pub struct Doubts {
    reasons: BTreeMap<SourceId, Reason>,
    /// Those that stand even if both sides decide alike.
    firm: BTreeMap<SourceId, Reason>,
}

impl Doubts {
    pub fn may_matter(&mut self, source: SourceId, reason: &str) {
        self.reasons.entry(source).or_insert_with(|| reason.into());
    }

    pub fn insist(&mut self, source: SourceId, reason: &Reason) {
        self.reasons.insert(source, reason.clone());
        self.firm.insert(source, reason.clone());
    }

    pub fn keep_firm(&mut self) {
        self.reasons = self.firm.clone();
    }

    pub fn is_empty(&self) -> bool {
        self.reasons.is_empty()
    }

    pub fn has(&self, source: SourceId) -> bool {
        self.reasons.contains_key(&source)
    }

    pub fn iter(&self) -> impl Iterator<Item = (SourceId, &str)> {
        self.reasons.iter().map(|(source, reason)| (*source, &**reason))
    }
}

/// Which of a chain's effects is unfolded. A chain that has several is unfolded once for each.
#[derive(Clone, Copy)]
pub enum View<'a> {
    /// What it drops. Accepting hands a packet on to the next chain.
    Filter,
    /// How it changes a packet, as the final decisions of what follows, which is the list given.
    Change(Change, &'a List),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Dnat,
    Notrack,
    /// An unknown target, which may deliver the packet whatever follows.
    Divert,
    /// These two accept the packets that such a rule takes, to find out which they are.
    FindDnat,
    FindSnat,
}

impl Change {
    pub fn is_made_by(self, target: &Target) -> bool {
        matches!(
            (self, target),
            (Self::Dnat | Self::FindDnat, Target::Dnat { .. })
                | (Self::Notrack, Target::Notrack)
                | (Self::Divert, Target::Unknown(_))
                | (Self::FindSnat, Target::Snat(_))
        )
    }
}

pub struct Unfolder<'a> {
    pub ruleset: &'a Ruleset,
    pub space: &'a Space<'a>,
    pub asks: &'a Asks,
    pub doubts: &'a mut Doubts,
    pub site: Site,
    pub view: View<'a>,
    /// The packets that the lists are about.
    pub scope: &'a Region,
    /// `None` while a chain is being unfolded.
    pub done: FxHashMap<ChainId, Option<Rc<List>>>,
}

/// What a rule does to the packets that it matches.
enum Step {
    Decide(Outcome),
    /// Continue with this list, and come back where it returns.
    Call(Rc<List>),
    /// Continue with this list instead of the rest of the chain.
    Goto(Rc<List>),
    Log,
}

impl Unfolder<'_> {
    pub fn base(&mut self, id: ChainId, base: &Base) -> Result<List> {
        let source = self.ruleset.chain(id).source;
        let budget = self.space.budget;
        let ending = |outcome| {
            let trace = Trace { by_policy: true, ..Trace::of(source) };
            Entry { region: self.scope.clone(), outcome, trace }
        };
        let (end, bypassed) = match self.view {
            View::Filter if base.drops_by_default => (ending(Outcome::Drop), ending(Outcome::Accept)),
            View::Filter => (ending(Outcome::Accept), ending(Outcome::Accept)),
            View::Change(..) => (self.returning(), self.returning()),
        };
        let mut list = self.chain(id, end.clone(), 0)?;
        if let View::Filter = self.view {
            list = budget.chain(list, |outcome| outcome == Outcome::Return, &vec![end])?;
        }
        let mut guard = base.guard.clone();
        if base.nat && matches!(self.view, View::Filter) {
            guard.push(Test::State(conntrack::NEW));
        }
        if !guard.is_empty() {
            let seen = self.space.matching(self.scope, &guard, Site { nat: false, ..self.site })?;
            let (step, mut rest) = (Step::Call(Rc::new(list)), VecDeque::from([bypassed]));
            for piece in seen {
                self.apply(&step, &piece, &Trace::of(source), &mut rest)?;
            }
            list = closed(rest.into());
        }
        match self.view {
            View::Filter => Ok(list),
            View::Change(_, next) => budget.chain(list, |outcome| outcome == Outcome::Return, next),
        }
    }

    fn returning(&self) -> Entry {
        Entry { region: self.scope.clone(), outcome: Outcome::Return, trace: Trace::default() }
    }

    fn called(&mut self, id: ChainId, from: &Rule, depth: usize) -> Result<Rc<List>> {
        let refuse =
            |message: String| Err(Error::Input(self.ruleset.source(from.source).place.error(message)));
        match self.done.get(&id) {
            Some(Some(list)) => return Ok(list.clone()),
            Some(None) => return refuse("this jump closes a loop of chains".to_owned()),
            None if depth == MAX_DEPTH => return refuse(format!("chains nest more than {MAX_DEPTH} deep")),
            None => {}
        }
        self.done.insert(id, None);
        let list = Rc::new(self.chain(id, self.returning(), depth + 1)?);
        self.done.insert(id, Some(list.clone()));
        Ok(list)
    }

    fn chain(&mut self, id: ChainId, end: Entry, depth: usize) -> Result<List> {
        let ruleset = self.ruleset;
        let mut steps = Vec::new();
        for rule in &ruleset.chain(id).rules {
            if !self.concerns(&rule.target) {
                continue;
            }
            let Some(tests) = self.asking(rule, &mut steps)? else { continue };
            let pieces = self.space.matching(self.scope, &tests, self.site)?;
            if pieces.is_empty() {
                continue;
            }
            let (step, pieces) = self.step(rule, pieces, depth)?;
            let takes_all =
                |piece: &Piece| piece.certainty == Certainty::Sure && piece.region.covers(self.scope);
            let is_last = pieces.iter().any(takes_all)
                && match &step {
                    Step::Decide(_) | Step::Goto(_) => true,
                    Step::Call(list) => list.iter().all(|entry| entry.outcome != Outcome::Return),
                    Step::Log => false,
                };
            steps.push((step, pieces, Trace::of(rule.source)));
            if is_last {
                break;
            }
        }
        let mut rest = VecDeque::from([end]);
        for (step, pieces, trace) in steps.iter().rev() {
            for piece in pieces.iter().rev() {
                self.apply(step, piece, trace, &mut rest)?;
            }
            if rest.len() > MAX_RULES {
                rest = self.folded(rest.into()).into();
                self.space.budget.made(rest.len())?;
            }
        }
        let list = self.folded(closed(rest.into()));
        // Chains that are called from several places would otherwise multiply.
        if list.len() <= steps.len() + 1 {
            return Ok(list);
        }
        self.space.budget.spend(shadow_cost(list.len()))?;
        Ok(without_shadowed(list))
    }

    /// Adds the step for the packets of which what `rule` asks is true, if that carries over. Returns the rule's
    /// tests for the other packets, unless it matches none of them.
    fn asking<'r>(
        &self,
        rule: &'r Rule,
        steps: &mut Vec<(Step, Vec<Piece>, Trace)>,
    ) -> Result<Option<Cow<'r, [Test]>>> {
        let Some((at, ask)) = Ask::of(rule) else { return Ok(Some(rule.tests[..].into())) };
        let others = [&rule.tests[..at], &rule.tests[at + 1..]].concat();
        let Some(id) = self.asks.find(&ask).filter(|_| matches!(self.view, View::Filter)) else {
            // inplay limits its own logging.
            let only_logs = matches!((&rule.target, ask), (Target::Log, Ask::Over(..)));
            return Ok(Some(if only_logs { others.into() } else { rule.tests[..].into() }));
        };
        let mut add = |tests: &[Test], outcome| {
            let Some(scope) = self.scope.only(Field::Ask, &id.values()) else { return Ok(()) };
            let trace = Trace { ask: Some(id), ..Trace::of(rule.source) };
            steps.push((Step::Decide(outcome), self.space.matching(&scope, tests, self.site)?, trace));
            Result::Ok(())
        };
        Ok(match &rule.tests[at] {
            Test::Live { field, members, .. } => {
                add(
                    &others,
                    if matches!(rule.target, Target::Reject) { Outcome::Reject } else { Outcome::Drop },
                )?;
                Some([others, vec![Test::Is(*field, members.clone())]].concat().into())
            }
            Test::Limit(limit) => {
                let is_exceeded = self.asks.exceeded == Some(id);
                if !is_exceeded {
                    // The fate of the excess is found out later.
                    add(&rule.tests[..at], Outcome::Drop)?;
                }
                (limit.is_excess == is_exceeded).then(|| others.into())
            }
            _ => Some(rule.tests[..].into()),
        })
    }

    fn folded(&self, list: List) -> List {
        folded(list, |source| self.ruleset.source(source).comment.is_some())
    }

    fn concerns(&self, target: &Target) -> bool {
        match (target, self.view) {
            (Target::Nothing | Target::Effect | Target::Mark(_) | Target::Write(_) | Target::Helper, _) => {
                false
            }
            (Target::Notrack, View::Filter) => false,
            (Target::Accept | Target::Return | Target::Jump(_) | Target::Goto(_), _) | (_, View::Filter) => {
                true
            }
            (_, View::Change(change, _)) => change.is_made_by(target),
        }
    }

    fn step(&mut self, rule: &Rule, mut pieces: Vec<Piece>, depth: usize) -> Result<(Step, Vec<Piece>)> {
        let (all, lean) = (&self.space.all, self.space.lean);
        let mut doubt = |certainty: Certainty| {
            pieces.iter_mut().for_each(|piece| piece.certainty = certainty.and(&piece.certainty));
        };
        let step = match (&rule.target, self.view) {
            (Target::Jump(id), _) => Step::Call(self.called(*id, rule, depth)?),
            (Target::Goto(id), _) => Step::Goto(self.called(*id, rule, depth)?),
            (Target::Return, _) => Step::Decide(Outcome::Return),
            (Target::Unknown(reason), _) => {
                // This counts even if what follows agrees with the side that is taken here.
                self.doubts.insist(rule.source, reason);
                Step::Decide(lean.outcome())
            }
            (Target::Dnat { .. } | Target::Snat(_), View::Change(Change::FindDnat | Change::FindSnat, _)) => {
                Step::Decide(Outcome::Accept)
            }
            (Target::Notrack, View::Change(_, next)) => {
                let reason = "NOTRACK changes the state that later rules see, and inplay has no such state";
                // An earlier rule that gave the packet a helper would have kept it tracked.
                doubt(if self.space.has_helper {
                    Certainty::maybe(reason)
                } else {
                    Certainty::Assumed(reason.into())
                });
                Step::Call(Rc::new(assigned(next, &[(Field::Untracked, Values::one(1))], all, lean)))
            }
            (Target::Dnat { to, port }, View::Change(_, next)) => {
                let list = self.translated(next, self.space.translation(to, port.as_ref()))?;
                // The new destination may leave open which rules apply.
                let pieces = self.translatable(pieces);
                if self.space.asks && !pieces.is_empty() {
                    self.doubts.may_matter(rule.source, DNAT);
                }
                return Ok((Step::Call(Rc::new(list)), pieces));
            }
            (_, View::Change(_, next)) => Step::Call(Rc::new(next.clone())),
            (Target::Drop, _) => Step::Decide(Outcome::Drop),
            (Target::Reject, _) => Step::Decide(Outcome::Reject),
            (Target::Log, _) => Step::Log,
            _ => Step::Decide(Outcome::Accept),
        };
        if let (Step::Call(list), View::Change(..)) = (&step, self.view) {
            self.space.budget.made(list.len())?;
        }
        Ok((step, pieces))
    }

    /// What `next` decides for a packet after DNAT. One that may or may not be for this host is judged both ways.
    fn translated(&self, next: &List, mut settings: Vec<(Field, Values)>) -> Result<List> {
        let (space, all, lean) = (self.space, &self.space.all, self.space.lean);
        let is_open = |(field, values): &(Field, Values)| {
            *field == Field::Local && values.contains(local::ELSEWHERE) && values.contains(local::OWN)
        };
        if !settings.iter().any(is_open) {
            return Ok(assigned(next, &settings, all, lean));
        }
        settings.retain(|(field, _)| !matches!(field, Field::Local | Field::Out));
        let [here, away] = [space.here(), space.away(space.ways_out())]
            .map(|answers| assigned(next, &[&settings[..], &answers].concat(), all, lean));
        space.budget.chain(here, |outcome| lean.opposes(outcome), &away)
    }

    /// Of the packets that a DNAT rule matches, those that it rewrites. A packet of a known flow is
    /// rewritten if the flow began on this side, which inplay does not record.
    fn translatable(&self, pieces: Vec<Piece>) -> Vec<Piece> {
        let mut found = Vec::new();
        for piece in pieces {
            let Some(region) = piece.region.only(Field::Nat, &Values::one(nat::NONE)) else { continue };
            let certainty = if self.space.asks { Certainty::Sure } else { Certainty::Assumed(DNAT.into()) };
            let certainty = certainty.and(&piece.certainty);
            let first = self.space.opening(&region).into_iter();
            found.extend(first.map(|region| Piece { region, certainty: certainty.clone() }));
            let later = region.only(Field::State, &Values::one(state::ESTABLISHED));
            found.extend(later.map(|region| Piece { region, certainty: Certainty::maybe(DNAT) }));
        }
        found
    }

    /// Puts one piece of a rule before the rest of its chain.
    fn apply(&mut self, step: &Step, piece: &Piece, trace: &Trace, rest: &mut VecDeque<Entry>) -> Result<()> {
        let (budget, lean) = (self.space.budget, self.space.lean);
        let (region, is_maybe) = (&piece.region, piece.certainty.is_maybe());
        let source = trace.sources[0];
        let mut head = match step {
            Step::Log if is_maybe => return Ok(()),
            Step::Log => return self.log(region, source, rest),
            Step::Decide(outcome) => {
                vec![Entry { region: region.clone(), outcome: *outcome, trace: trace.clone() }]
            }
            Step::Call(list) | Step::Goto(list) => {
                let mut head = budget.restrict(&**list, region)?;
                for entry in &mut head {
                    entry.trace = match step {
                        Step::Goto(_) if entry.trace.sources.is_empty() => trace.logged(&entry.trace.logs),
                        _ => entry.trace.through(&trace.sources),
                    };
                }
                head
            }
        };
        let comes_back = matches!(step, Step::Call(_));
        if piece.certainty != Certainty::Sure {
            let mut matters = matches!(self.view, View::Change(..)) && matches!(step, Step::Call(_));
            matters &= head.iter().any(|entry| entry.outcome != Outcome::Return);
            for entry in head.iter().filter(|entry| !(comes_back && entry.outcome == Outcome::Return)) {
                matters = matters || !budget.is_uniform(&*rest, &entry.region, entry.outcome)?;
            }
            if !matters {
                return Ok(());
            }
            match &piece.certainty {
                Certainty::Assumed(reason) => self.doubts.insist(source, reason),
                certainty => certainty.reason().into_iter().for_each(|it| self.doubts.may_matter(source, it)),
            }
        }
        if is_maybe {
            if !comes_back && head.iter().any(|entry| entry.outcome == Outcome::Return) {
                self.may_return(region, trace, rest)?;
            }
            head = settled(head, lean);
        }
        if comes_back || is_maybe {
            head = budget.before(head, |outcome| outcome == Outcome::Return, &*rest)?;
        }
        head.into_iter().rev().for_each(|entry| rest.push_front(entry));
        Ok(())
    }

    /// Packets of `region` may leave the chain here, so the rest of it cannot decide against them.
    fn may_return(&self, region: &Region, trace: &Trace, rest: &mut VecDeque<Entry>) -> Result<()> {
        let lean = self.space.lean;
        self.space.budget.spend(rest.len() * 4)?;
        for entry in std::mem::take(rest) {
            if let Some(common) = entry.region.and(region).filter(|_| lean.opposes(entry.outcome)) {
                let whole = region.covers(&entry.region);
                rest.push_back(Entry { region: common, outcome: Outcome::Return, trace: trace.clone() });
                if whole {
                    continue;
                }
            }
            rest.push_back(entry);
        }
        Ok(())
    }

    /// Marks the decisions that follow a LOG rule, as far as that takes only a few more entries.
    fn log(&self, region: &Region, source: SourceId, rest: &mut VecDeque<Entry>) -> Result<()> {
        const MOST_COPIES: usize = 4;
        let copies = self.space.budget.restrict(&*rest, region)?;
        let is_inside = |entry: &Entry| region.covers(&entry.region);
        let met = rest.iter().filter(|entry| entry.region.meets(region));
        if met.take(copies.len()).all(is_inside) {
            rest.iter_mut()
                .filter(|entry| is_inside(entry))
                .take(copies.len())
                .for_each(|entry| entry.trace = entry.trace.logged(&[source]));
        } else if copies.len() <= MOST_COPIES && copies.iter().all(|entry| entry.trace.ask.is_none()) {
            for entry in copies.into_iter().rev() {
                let trace = if entry.trace.by_policy { Trace::of(source) } else { entry.trace };
                rest.push_front(Entry { trace: trace.logged(&[source]), ..entry });
            }
        }
        Ok(())
    }
}

/// What a list that packets may or may not enter adds: only the decisions on the favoured side stand.
pub fn settled(mut list: List, lean: Lean) -> List {
    for entry in list.iter_mut().filter(|entry| !lean.favours(entry.outcome)) {
        (entry.outcome, entry.trace) = (Outcome::Return, Trace::default());
    }
    list
}
