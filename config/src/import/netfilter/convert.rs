//! From a rule set to a policy: unfolds both families, settles which limits carry over, and reports.

use rustc_hash::{FxHashMap, FxHashSet};

use super::account::{Account, family_name};
use super::clauses::expressible;
use super::decisions::{Budget, Entry, List, Outcome, Trace, folded, without_shadowed};
use super::emit::{Drafts, KnownSets, provenance};
use super::host::Host;
use super::interfaces::Interfaces;
use super::narrow::Space;
use super::path::{Path, Routing};
use super::region::{Field, Region, proto};
use super::report::{Inexact, Note, Report, Topic};
use super::ruleset::{Reason, Rule, Ruleset, SourceId, Target, Test};
use super::unfold::{Doubts, Limits};
use super::values::Values;
use super::{Error, Import, Mode, Options, Result};
use crate::policy::Family;

/// How many regions a question about one rule's packets may take before it is left unanswered.
const MOST_PIECES: usize = 1000;
/// How many rules may be unfolded again to find out which limits carry over.
const MOST_RULES_FOR_LIMITS: usize = 100_000;

struct Converter<'a> {
    ruleset: &'a Ruleset,
    spaces: &'a [Space<'a>; 2],
    routings: &'a [Routing; 2],
    budget: &'a Budget,
}

pub fn convert(ruleset: &Ruleset, options: &Options) -> Result<Import> {
    let (interfaces, budget) = (Interfaces::of(ruleset), Budget::default());
    let spaces = [Family::V4, Family::V6].map(|family| {
        Space::new(
            ruleset,
            Host::new(family, &options.local, &options.routes),
            &interfaces,
            &budget,
            options.mode,
        )
    });
    let routings = spaces.each_ref().map(|space| Routing::of(ruleset, space, options.chain));
    let converter = Converter { ruleset, spaces: &spaces, routings: &routings, budget: &budget };
    let known = KnownSets::new(ruleset, &spaces);

    // Two token buckets in a row drop what neither would alone, so a permissive policy has none.
    let mut carried = if options.mode == Mode::Permissive { FxHashSet::default() } else { limits(ruleset) };
    let (mut lists, mut doubts) = loop {
        let (lists, doubts) = converter.unfold(Limits { carried: &carried, exceeded: None })?;
        let failed = converter.failed_limits(&carried, &lists, &known)?;
        if failed.is_empty() {
            break (lists, doubts);
        }
        carried.retain(|source| !failed.contains(source));
    };
    doubts.extend(ruleset.stray.iter().cloned());

    let mut notes = ruleset.notes.clone();
    for (list, space) in lists.iter_mut().zip(&spaces) {
        notes.extend(dhcp(list, space)?);
    }
    let drafts = Drafts::new(&lists, &spaces, &known);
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
    let inexact = |(source, reason): (&SourceId, &Reason)| Inexact {
        place: ruleset.source(*source).place.clone(),
        reason: reason.to_string(),
    };
    let mut inexact: Vec<Inexact> = doubts.iter().map(inexact).collect();
    inexact.sort_by(|a, b| (&a.place.file, a.place.line).cmp(&(&b.place.file, b.place.line)));
    let report = Report { mode: options.mode, inexact, notes };
    if options.mode == Mode::Exact && !report.inexact.is_empty() {
        return Err(Error::Inexact(report));
    }
    let (policy, comments) = drafts.policy(ruleset, &known);
    Ok(Import { policy, report, comments, default_comment: provenance(ruleset, &drafts.default) })
}

/// The rules that accept up to a limit, which is tried only once all else in the rule has matched.
fn limits(ruleset: &Ruleset) -> FxHashSet<SourceId> {
    let is_limit = |test: &Test| matches!(test, Test::Limit(_));
    let fits = |rule: &Rule| {
        matches!(rule.target, Target::Accept)
            && rule.tests.split_last().is_some_and(|(last, others)| {
                matches!(last, Test::Limit(Some(_))) && !others.iter().any(is_limit)
            })
    };
    let rules = || ruleset.chains.iter().flat_map(|chain| &chain.rules);
    let mut found: FxHashSet<SourceId> = rules().filter(|rule| fits(rule)).map(|rule| rule.source).collect();
    // One nft rule can become several here, which then share its bucket.
    for rule in rules().filter(|rule| rule.tests.iter().any(is_limit) && !fits(rule)) {
        if !matches!(rule.target, Target::Log | Target::Effect) {
            found.remove(&rule.source);
        }
    }
    // Each costs another unfolding.
    let affordable = (MOST_RULES_FOR_LIMITS / rules().count().max(1)).max(2);
    let mut found: Vec<SourceId> = found.into_iter().collect();
    found.sort_unstable();
    found.into_iter().take(affordable).collect()
}

impl Converter<'_> {
    fn unfold(&self, limits: Limits) -> Result<([List; 2], Doubts)> {
        let (ruleset, mut doubts) = (self.ruleset, Doubts::new());
        let mut lists = [Vec::new(), Vec::new()];
        for ((list, space), routing) in lists.iter_mut().zip(self.spaces).zip(self.routings) {
            let unfolded = Path { ruleset, space, limits, routing, doubts: &mut doubts }.unfold()?;
            let mut tidy =
                folded(without_shadowed(unfolded), |source| ruleset.source(source).comment.is_some());
            // What only repeats the default at the end says nothing.
            while let [.., before, last] = &tidy[..]
                && before.trace.by_policy
                && (before.outcome, &before.trace.logs, None)
                    == (last.outcome, &last.trace.logs, last.trace.limit)
            {
                tidy.remove(tidy.len() - 2);
            }
            *list = expressible(tidy, space)?;
        }
        Ok((lists, doubts))
    }

    /// The limits among `carried` that one `accept ... limit` does not reproduce.
    fn failed_limits(
        &self,
        carried: &FxHashSet<SourceId>,
        lists: &[List; 2],
        known: &KnownSets,
    ) -> Result<FxHashSet<SourceId>> {
        let mut failed = self.budget.lost_limits.take();
        failed.retain(|source| carried.contains(source));
        if carried.is_empty() {
            return Ok(failed);
        }
        let mut buckets: FxHashMap<SourceId, usize> = FxHashMap::default();
        for draft in Drafts::new(lists, self.spaces, known).rules {
            if let Some((source, _)) = draft.traces[0].limit {
                *buckets.entry(source).or_default() += 1;
            }
        }
        failed.extend(carried.iter().filter(|source| buckets.get(source) != Some(&1)));
        // Each is tried alone, since the excess of one limit may fall to another.
        for &source in carried {
            if !failed.contains(&source) && !self.drops_excess(source, carried, lists)? {
                failed.insert(source);
            }
        }
        self.budget.lost_limits.take();
        Ok(failed)
    }

    fn drops_excess(
        &self,
        source: SourceId,
        carried: &FxHashSet<SourceId>,
        lists: &[List; 2],
    ) -> Result<bool> {
        let (exceeded, _) = self.unfold(Limits { carried, exceeded: Some(source) })?;
        for (list, exceeded) in lists.iter().zip(&exceeded) {
            let is_ours = |entry: &Entry| entry.trace.limit.is_some_and(|(own, _)| own == source);
            let Some(at) = list.iter().position(is_ours) else { continue };
            let earlier = list[..at].iter().map(|earlier| &earlier.region);
            let Some(decided) = self.budget.subtract(&list[at].region, earlier, MOST_PIECES)? else {
                return Ok(false);
            };
            for region in decided {
                if !always(self.budget, exceeded, &region, Outcome::Drop)? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}

/// Whether `list` gives `outcome` to all of `region`; `false` too if that is hard to tell.
fn always(budget: &Budget, list: &List, region: &Region, outcome: Outcome) -> Result<bool> {
    let part = budget.restrict(list, region)?;
    for (at, entry) in part.iter().enumerate().filter(|(_, entry)| entry.outcome != outcome) {
        let reached =
            budget.subtract(&entry.region, part[..at].iter().map(|entry| &entry.region), MOST_PIECES)?;
        if reached.is_none_or(|reached| !reached.is_empty()) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// A DHCP client reads a raw socket, which sees what netfilter drops but not what XDP does.
fn dhcp(list: &mut List, space: &Space) -> Result<Option<Note>> {
    let (server, client) = if space.family() == Family::V4 { (67, 68) } else { (547, 546) };
    let replies = (space.all.with(Field::Proto, Values::one(proto::UDP)))
        .with(Field::Sport, Values::one(server))
        .with(Field::Dport, Values::one(client));
    if always(space.budget, list, &replies, Outcome::Accept)? {
        return Ok(None);
    }
    let family = family_name(space.family());
    let text = if space.mode == Mode::Permissive {
        list.insert(0, Entry { region: replies, outcome: Outcome::Accept, trace: Trace::default() });
        format!(
            "the policy accepts {family} DHCP replies, which reach a client's raw socket whatever netfilter says"
        )
    } else {
        format!(
            "the policy drops {family} DHCP replies, which netfilter cannot keep from a client's raw socket; if \
             this host is a DHCP client, put `accept proto udp sport {server} dport {client}` first"
        )
    };
    Ok(Some(Note { topic: Topic::Dhcp, text, places: Vec::new() }))
}
