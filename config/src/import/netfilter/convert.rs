//! From a rule set to a policy: unfolds both families, settles which limits carry over, and reports.
//!
//! Every doubt is settled on one side. If settling all of them on the other side decides every packet alike, none
//! of them matters, and the import is exact after all.

use super::account::{Account, family_name};
use super::asks::{self, Ask, AskId, Asks};
use super::clauses::expressible;
use super::decisions::{Budget, Entry, Lean, List, Outcome, Trace, folded, without_shadowed};
use super::emit::{Drafts, KnownSets, provenance};
use super::host::Host;
use super::interfaces::Interfaces;
use super::narrow::{Setting, Space};
use super::path::{Path, Routing};
use super::prover::Prover;
use super::region::{Field, local, proto, state};
use super::report::{Inexact, Note, Report, Topic};
use super::ruleset::{Ruleset, Target};
use super::shut::{Shut, shut};
use super::simplify::simplified;
use super::unfold::Doubts;
use super::values::Values;
use super::whereabouts::Hints;
use super::{Conversion, Error, Machine, Mode, Options, Result};
use crate::language::{Family, Per};
use crate::policy::Limit;

/// How many rules may be unfolded again to find out which limits carry over.
const MOST_RULES_FOR_LIMITS: usize = 100_000;

const FAMILIES: [Family; 2] = [Family::V4, Family::V6];

/// What the policy may say.
#[derive(Clone, Copy)]
pub enum Vocabulary<'a> {
    /// Only what the types of [`crate::policy`] hold.
    First,
    Whole(Option<&'a dyn Machine>),
}

#[derive(Clone, Copy)]
struct Converter<'a> {
    ruleset: &'a Ruleset,
    spaces: &'a [Space<'a>; 2],
    routings: &'a [Routing; 2],
}

pub fn convert(ruleset: &Ruleset, options: &Options, vocabulary: Vocabulary) -> Result<Conversion> {
    let (interfaces, budget) = (Interfaces::of(ruleset), Budget::default());
    let hosts = FAMILIES
        .map(|family| (Host::new(family, &options.local, &options.routes), Hints::new(ruleset, family)));
    let setting =
        Setting { ruleset, interfaces: &interfaces, budget: &budget, mode: options.mode, vocabulary };
    let spaces = hosts.each_ref().map(|(host, hints)| Space::new(setting, host, hints));
    let routings = spaces.each_ref().map(|space| Routing::of(ruleset, space, options.chain));
    let converter = Converter { ruleset, spaces: &spaces, routings: &routings };
    let known = KnownSets::new(ruleset, &spaces);

    let (asks, mut lists, mut doubts) = converter.with_limits(&known)?;
    let shut = if spaces[0].asks && !doubts.is_empty() {
        converter.weigh(&asks, &lists, &mut doubts)
    } else {
        Vec::new()
    };
    ruleset.stray.iter().for_each(|(source, reason)| doubts.insist(*source, reason));

    let mut notes = ruleset.notes.clone();
    for ((list, space), routing) in lists.iter_mut().zip(&spaces).zip(&routings) {
        notes.extend(dhcp(list, space, routing));
    }
    let drafts = Drafts::new(&lists, &spaces, &known, &asks);
    let account = Account {
        ruleset,
        spaces: &spaces,
        routings: &routings,
        lists: &lists,
        drafts: &drafts,
        doubts: &doubts,
    };
    notes.extend(account.notes());
    notes.sort_by_key(|note| note.topic);
    let inexact = |(source, reason): (_, &str)| Inexact {
        place: ruleset.source(source).place.clone(),
        reason: reason.to_owned(),
    };
    let mut inexact: Vec<Inexact> = doubts.iter().map(inexact).collect();
    inexact.sort_by(|a, b| (&a.place.file, a.place.line).cmp(&(&b.place.file, b.place.line)));
    let report = Report { mode: options.mode, inexact, notes };
    if options.mode == Mode::Exact && !report.inexact.is_empty() {
        return Err(Error::Inexact(report));
    }
    let (policy, comments) = drafts.policy(ruleset, &known);
    Ok(Conversion { policy, report, shut, comments, default_comment: provenance(ruleset, &drafts.default) })
}

impl Converter<'_> {
    fn unfold(&self, asks: &Asks) -> Result<([List; 2], Doubts)> {
        let (ruleset, mut doubts) = (self.ruleset, Doubts::default());
        let mut lists = [Vec::new(), Vec::new()];
        for ((list, space), routing) in lists.iter_mut().zip(self.spaces).zip(self.routings) {
            let unfolded = Path { ruleset, space, asks, routing, doubts: &mut doubts }.unfold()?;
            let is_named = |source| ruleset.source(source).comment.is_some();
            *list = folded(without_shadowed(forwarded_only(asks::cleared(unfolded, space), space)), is_named);
            // What only repeats the default at the end says nothing.
            while let [.., before, last] = &list[..]
                && before.trace.by_policy
                && (before.outcome, &before.trace.logs) == (last.outcome, &last.trace.logs)
            {
                list.remove(list.len() - 2);
            }
        }
        Ok((lists, doubts))
    }

    /// The lists as they are written, with as many limits as carry over.
    fn with_limits(&self, known: &KnownSets) -> Result<(Asks, [List; 2], Doubts)> {
        let space = &self.spaces[0];
        // Two buckets in a row drop what neither would alone, and the original's sets go on changing.
        let stands_alone = space.mode != Mode::Permissive;
        let mut asks =
            if stands_alone && space.asks { Asks::live_sets(self.ruleset) } else { Asks::default() };
        let mut unfolded = self.unfold(&asks)?;
        // Each costs another unfolding.
        let affordable = (MOST_RULES_FOR_LIMITS / self.ruleset.rules().count().max(1)).max(2);
        let in_doubt = self.ruleset.rules().filter(|rule| stands_alone && unfolded.1.has(rule.source));
        let limits = in_doubt.filter(|rule| !matches!(rule.target, Target::Log)).filter_map(Ask::of);
        limits
            .filter(|(_, ask)| matches!(ask, Ask::Over(..)))
            .take(affordable)
            .for_each(|(_, it)| asks.add(it));
        let mut is_current = asks.limits().next().is_none();
        loop {
            if !std::mem::take(&mut is_current) {
                unfolded = self.unfold(&asks)?;
            }
            let mut lists = std::mem::take(&mut unfolded.0);
            let mut failed = self.settle_limits(&mut lists, &asks)?;
            if failed.is_empty() {
                for (list, space) in lists.iter_mut().zip(self.spaces) {
                    *list = written(std::mem::take(list), space, self.ruleset)?;
                }
                failed = self.split_limits(&lists, known, &asks);
            }
            if failed.is_empty() {
                return Ok((asks, lists, unfolded.1));
            }
            asks.remove(&failed);
        }
    }

    /// Gives each limit the fate of its excess, and returns those that have none.
    fn settle_limits(&self, lists: &mut [List; 2], asks: &Asks) -> Result<Vec<AskId>> {
        let mut failed = Vec::new();
        // Each is tried alone, since the excess of one limit may fall to another.
        for id in asks.limits() {
            let mut trial = asks.clone();
            trial.exceeded = Some(id);
            let exceeded = self.unfold(&trial)?.0;
            let mut families = lists.iter_mut().zip(&exceeded).zip(self.spaces);
            if !families.all(|((list, exceeded), space)| asks::judge_excess(list, id, exceeded, asks, space))
            {
                failed.push(id);
            }
        }
        for (list, space) in lists.iter_mut().zip(self.spaces).filter(|_| failed.is_empty()) {
            for id in asks.limits().filter(|_| space.asks) {
                asks::gather(list, id, space)?;
            }
            asks.limits().for_each(|id| asks::join_with_acceptance(list, id, space));
        }
        Ok(failed)
    }

    /// The limits that the policy would count in several buckets, or cannot say.
    fn split_limits(&self, lists: &[List; 2], known: &KnownSets, asks: &Asks) -> Vec<AskId> {
        if asks.limits().next().is_none() {
            return Vec::new();
        }
        let drafts = Drafts::new(lists, self.spaces, known, asks);
        let fails = |id: &AskId| {
            let own =
                || drafts.rules.iter().filter(|draft| draft.traces.iter().any(|it| it.ask == Some(*id)));
            // No source is in both families.
            let is_apart = matches!(asks.get(*id), Ask::Over(_, rate) if rate.per != Per::Rule)
                && lists.iter().all(|list| list.iter().filter(|it| it.trace.ask == Some(*id)).count() <= 1);
            let is_too_new = |limit: Option<_>| limit.is_none_or(|rate| Limit::try_from(rate).is_err());
            (own().count() > 1 && !is_apart) || (!self.spaces[0].asks && own().any(|it| is_too_new(it.limit)))
        };
        asks.limits().filter(fails).collect()
    }

    /// Clears the doubts if they change nothing. Otherwise it tells what a strict import loses by them.
    fn weigh(&self, asks: &Asks, lists: &[List; 2], doubts: &mut Doubts) -> Vec<Shut> {
        let is_strict = self.spaces[0].mode == Mode::Strict;
        let leaning = |lean| {
            let budget = &Budget::default();
            let spaces = &self.spaces.each_ref().map(|space| Space { lean, budget, ..space.exacting() });
            Converter { spaces, ..*self }.unfold(asks).ok().map(|(lists, _)| lists)
        };
        let Some(most) = leaning(Lean::Accept) else {
            return if is_strict { Shut::unknown() } else { Vec::new() };
        };
        let least = leaning(Lean::Drop);
        let same = |((most, least), space): ((&List, &List), &Space)| {
            Prover::new(&space.impossible).same(most, least)
                || space.unless_outer_is_own().is_some_and(|others| {
                    space.take_outer_for_own();
                    Prover::new(&[&space.impossible[..], &[others]].concat()).same(most, least)
                })
        };
        if least.is_some_and(|least| most.iter().zip(&least).zip(self.spaces).all(same)) {
            doubts.keep_firm();
        }
        if !is_strict || doubts.is_empty() {
            return Vec::new();
        }
        shut(&[0, 1].map(|at| (&lists[at], &most[at], &self.spaces[at])))
    }
}

/// `out` matches only what is forwarded. Whatever else an entry that asks it has is decided before it, or lost.
fn forwarded_only(mut list: List, space: &Space) -> List {
    for entry in list.iter_mut().filter(|_| space.asks) {
        if !entry.region[Field::Out].covers(&space.ways_out())
            && let Some(region) = entry.region.only(Field::Out, &space.ways_out())
        {
            entry.region = region;
        }
    }
    list
}

/// The same decisions, in entries that each make a rule, and read well.
fn written(list: List, space: &Space, ruleset: &Ruleset) -> Result<List> {
    if !space.asks {
        return expressible(list, space);
    }
    let simplified = |list| simplified(list, space, &|source| ruleset.source(source).comment.is_some());
    Ok(simplified(expressible(simplified(list), space)?))
}

/// A DHCP client reads a raw socket, which sees what netfilter drops but not what XDP does.
fn dhcp(list: &mut List, space: &Space, routing: &Routing) -> Option<Note> {
    let (server, client) = if space.family() == Family::V4 { (67, 68) } else { (547, 546) };
    let replies = (space.all.with(Field::Proto, Values::one(proto::UDP)))
        .with(Field::Sport, Values::one(server))
        .with(Field::Dport, Values::one(client));
    let accepting = |region| Entry { region, outcome: Outcome::Accept, trace: Trace::default() };
    let prover = Prover::new(&space.impossible);
    let mut arriving = replies.clone();
    if space.asks {
        arriving = arriving.with(Field::Out, space.no_way_out()).with(Field::Ask, Values::one(0));
    }
    // An offer comes to the address that it offers, which is not yet the host's.
    if *routing == Routing::Asked && space.family() == Family::V4 && space.mode != Mode::Permissive {
        let own = arriving.with(Field::Local, local::here()).with(Field::State, Values::one(state::NEW));
        let accepts = |link| prover.always(list, &own.with(Field::In, Values::one(link)), Outcome::Accept);
        let links = Values::of((0..=space.interfaces.max()).filter(|link| accepts(*link)));
        let offers = replies.with(Field::Out, space.no_way_out()).only(Field::In, &links);
        if let Some(offers) = offers.filter(|_| space.interfaces.hull(&links) == links)
            && !prover.always(list, &offers.with(Field::Ask, Values::one(0)), Outcome::Accept)
        {
            list.insert(0, accepting(offers));
        }
    }
    if prover.always(list, &arriving, Outcome::Accept) {
        return None;
    }
    let family = family_name(space.family());
    let text = if space.mode == Mode::Permissive {
        list.insert(0, accepting(replies));
        format!(
            "the policy accepts {family} DHCP replies, which reach a client's raw socket whatever netfilter says"
        )
    } else {
        format!(
            "the policy drops {family} DHCP replies, or some, which netfilter cannot keep from a client's raw \
             socket; if this host is a DHCP client, put `accept proto udp sport {server} dport {client}` first"
        )
    };
    Some(Note { topic: Topic::Dhcp, text, places: Vec::new() })
}
