//! Joins the lists of the two families into one policy, with names for its rules and long lists.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::asks::{Ask, Asks};
use super::clauses::{Writer, address_items};
use super::decisions::{Entry, List, Outcome, Trace};
use super::narrow::Space;
use super::region::Field;
use super::report::locate;
use super::ruleset::{Ruleset, SourceId};
use crate::language::{
    Action, Addresses, Clause, Family, Live, LiveSet, Origin, Per, Policy, Rate, Rule, Value,
};

/// A list of more items than this gets a name.
const INLINE_ITEMS: usize = 8;

/// A rule of the policy, before it has its name.
#[derive(Clone, Debug)]
pub struct Draft {
    pub outcome: Outcome,
    pub clauses: Vec<Clause>,
    pub limit: Option<Rate>,
    /// Which bucket it counts in, if all sources share that.
    bucket: Option<SourceId>,
    /// One for each family that it stands for.
    pub traces: Vec<Trace>,
    /// `None` for both.
    family: Option<Family>,
}

pub struct Drafts {
    pub rules: Vec<Draft>,
    pub default: Draft,
    default_log: bool,
}

impl Draft {
    /// The rule as it would be with the same addresses in both families.
    fn shape(
        &self,
        is_named: &dyn Fn(&Value<Addresses>) -> Option<Arc<str>>,
    ) -> impl std::hash::Hash + Eq + use<> {
        let (mut clauses, mut tied_to_source) = (self.clauses.clone(), false);
        for clause in &mut clauses {
            if let Clause::From(value) | Clause::To(value) = clause {
                value.set = is_named(value);
                tied_to_source |= value.set.is_none();
                value.items = [].into();
            }
        }
        let trace = &self.traces[0];
        (
            self.outcome,
            clauses,
            trace.logs.is_empty(),
            (self.limit, self.bucket),
            tied_to_source.then(|| trace.sources.clone()),
        )
    }

    /// Adds what the entry's [`Ask`] stands for.
    fn asking(mut self, ask: &Ask, space: &Space) -> Self {
        match ask {
            Ask::Over(bucket, rate) => {
                // The two are one in IPv4, and the first release has only this.
                let is_plain = rate.per == Per::Address && space.family() == Family::V4 && !space.asks;
                let rate = if is_plain { Rate { per: Per::Source, ..*rate } } else { *rate };
                self.bucket = (rate.per == Per::Rule).then_some(*bucket);
                if self.outcome == Outcome::Accept {
                    self.limit = Some(rate);
                } else {
                    self.clauses.push(Clause::Over(rate));
                }
            }
            Ask::Live(field, name) => {
                let name: Arc<str> =
                    name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_").into();
                let fixed = Value { negated: false, set: Some(name.clone()), items: [].into() };
                let live = Box::new(Live { fixed, sets: [name].into() });
                self.clauses.push(if *field == Field::From {
                    Clause::FromLive(live)
                } else {
                    Clause::ToLive(live)
                });
            }
        }
        self
    }

    fn joined(mut self, other: Self) -> Self {
        for pair in self.clauses.iter_mut().zip(&other.clauses) {
            if let (Clause::From(a), Clause::From(b)) | (Clause::To(a), Clause::To(b)) = pair {
                a.items = a.items.iter().chain(&*b.items).copied().collect();
            }
        }
        self.traces.extend(other.traces);
        Self { family: None, ..self }
    }
}

/// The names that the rule set, or the options, give to sets of addresses.
pub struct KnownSets(FxHashMap<Vec<Addresses>, Arc<str>>);

impl KnownSets {
    pub fn new(ruleset: &Ruleset, spaces: &[Space; 2]) -> Self {
        let mut known = FxHashMap::default();
        for (name, values) in &ruleset.sets {
            let is_v4 = values.spans().last().is_some_and(|(_, high)| *high <= u32::MAX.into());
            if values.spans().len() > 1 {
                let items = address_items(values, if is_v4 { Family::V4 } else { Family::V6 });
                known.entry(items.collect()).or_insert_with(|| name.as_str().into());
            }
        }
        let [v4, v6] = spaces.each_ref().map(|space| {
            space
                .host
                .delivered()
                .map(|own| address_items(&own, space.family()).collect::<Vec<_>>())
                .unwrap_or_default()
        });
        known.extend([[&v4[..], &v6].concat(), v4, v6].map(|items| (items, "local".into())));
        Self(known)
    }

    fn name(&self, value: &Value<Addresses>) -> Option<Arc<str>> {
        self.0.get(&*value.items).cloned()
    }
}

impl Drafts {
    /// Each list must be expressible.
    pub fn new(lists: &[List; 2], spaces: &[Space; 2], known: &KnownSets, asks: &Asks) -> Self {
        let mut writer = Writer::default();
        let [mut v4, mut v6] = [0, 1].map(|at| {
            let draft = |entry: &Entry| {
                let clauses = writer.clauses(entry, &spaces[at])?;
                let family = Some(spaces[at].family());
                let traces = vec![entry.trace.clone()];
                let draft =
                    Draft { outcome: entry.outcome, clauses, limit: None, bucket: None, traces, family };
                Some(match entry.trace.ask {
                    Some(id) => draft.asking(asks.get(id), &spaces[at]),
                    None => draft,
                })
            };
            lists[at].iter().filter_map(draft).collect::<Vec<Draft>>()
        });
        // A family without rules is settled first, so that the other's rules need not name theirs.
        let mut rules = match (&v4[..], &v6[..]) {
            ([only], [_, _, ..]) | ([_, _, ..], [only]) => {
                let (first, others) = (only.clone(), if v4.len() == 1 { v6 } else { v4 });
                [first]
                    .into_iter()
                    .chain(others.into_iter().map(|draft| Draft { family: None, ..draft }))
                    .collect()
            }
            _ => {
                let mut ends = [v4.pop(), v6.pop()].into_iter().flatten().collect::<Vec<_>>();
                ends.sort_by_key(|end| end.outcome != Outcome::Accept);
                let is_same = |a: &Draft, b: &Draft| a.shape(&|_| None) == b.shape(&|_| None);
                let mut rules = interleaved(v4, v6, known);
                match <[Draft; 2]>::try_from(ends) {
                    Ok([a, b]) if is_same(&a, &b) => rules.push(a.joined(b)),
                    Ok([a, b]) => rules.extend([a, Draft { family: None, ..b }]),
                    Err(ends) => rules.extend(ends),
                }
                rules
            }
        };
        let (clauses, traces) = Default::default();
        let nothing =
            Draft { outcome: Outcome::Drop, clauses, limit: None, bucket: None, traces, family: None };
        let default = rules.last().cloned().unwrap_or(nothing);
        let logs = default.traces.iter().any(|trace| !trace.logs.is_empty());
        // In the first release a default has no log.
        let default_log = rules.pop_if(|_| !logs || spaces[0].asks).is_some() && logs;
        Self { rules, default, default_log }
    }

    /// The policy, and for each of its rules where it came from.
    pub fn policy(&self, ruleset: &Ruleset, known: &KnownSets) -> (Policy, Vec<String>) {
        let mut names = Names::default();
        let (mut rules, mut comments) = (Vec::new(), Vec::new());
        for draft in &self.rules {
            let mut clauses = draft.clauses.clone();
            let shows_family = |clause: &Clause| match clause {
                Clause::From(value) | Clause::To(value) => !value.negated,
                // These come with the family's own protocol.
                other => matches!(other, Clause::IcmpType(_) | Clause::IcmpCode(_)),
            };
            if let Some(family) = draft.family.filter(|_| !clauses.iter().any(shows_family)) {
                clauses
                    .insert(0, Clause::Family(Value { negated: false, set: None, items: [family].into() }));
            }
            clauses.iter_mut().for_each(|clause| names.name_list(clause, known));
            let nearest_first =
                draft.traces.iter().flat_map(|trace| trace.sources.iter().chain(trace.via.iter().rev()));
            let comment =
                nearest_first.filter_map(|source| ruleset.source(*source).comment.as_deref()).next();
            let mut rule = Rule::new(action(draft.outcome), clauses, origin(ruleset, draft));
            rule.name = comment.and_then(|comment| names.unique(comment));
            rule.log = draft.traces.iter().any(|trace| !trace.logs.is_empty());
            rule.limit = draft.limit;
            rules.push(rule);
            comments.push(provenance(ruleset, draft));
        }
        let mut policy = Policy::new(action(self.default.outcome), origin(ruleset, &self.default));
        for rule in &rules {
            for clause in &rule.clauses {
                if let Clause::FromLive(live) | Clause::ToLive(live) = clause
                    && policy.live_set_number(&live.sets[0]).is_none()
                {
                    policy.live_sets.push(LiveSet::new(
                        live.sets[0].clone(),
                        LiveSet::DEFAULT_MAX,
                        rule.origin.clone(),
                    ));
                }
            }
        }
        (policy.rules, policy.default_log) = (rules, self.default_log);
        (policy, comments)
    }
}

/// Both lists in their own order, with a rule that both have at the same point written once.
fn interleaved(v4: Vec<Draft>, v6: Vec<Draft>, known: &KnownSets) -> Vec<Draft> {
    let is_local = |value: &Value<Addresses>| known.name(value).filter(|name| &**name == "local");
    let mut numbers = FxHashMap::default();
    let [first, second] = [&v4, &v6].map(|drafts| {
        let number = |draft: &Draft| {
            let next = numbers.len();
            *numbers.entry(draft.shape(&is_local)).or_insert(next)
        };
        Vec::from_iter(drafts.iter().map(number))
    });
    // A shared bucket must come out as one rule, at whatever cost.
    let weight = |at: usize| if v4[at].bucket.is_some() { v4.len() as u32 } else { 1 };
    let twins = twins(&first, &second, weight);
    let (mut v6, mut taken) = (v6.into_iter(), 0);
    let mut rules = Vec::new();
    for (draft, twin) in v4.into_iter().zip(twins) {
        if let Some(at) = twin {
            rules.extend(v6.by_ref().take(at - taken));
            taken = at + 1;
        }
        rules.push(match twin.and_then(|_| v6.next()) {
            Some(twin) => draft.joined(twin),
            None => draft,
        });
    }
    rules.extend(v6);
    rules
}

/// For each item of `a`, the position of an equal one in `b`, ascending. In short lists those of most weight.
fn twins(a: &[usize], b: &[usize], weight: impl Fn(usize) -> u32) -> Vec<Option<usize>> {
    const MOST_PAIRS: usize = 1_000_000;
    let mut next = 0;
    if a.len().saturating_mul(b.len()) > MOST_PAIRS {
        let mut places: FxHashMap<usize, VecDeque<usize>> = FxHashMap::default();
        b.iter().enumerate().for_each(|(at, item)| places.entry(*item).or_default().push_back(at));
        let first = |item| {
            let places = places.get_mut(item)?;
            std::iter::from_fn(|| places.pop_front()).find(|at| *at >= next).inspect(|at| next = at + 1)
        };
        return a.iter().map(first).collect();
    }
    // The most weight that the rest of both lists gives.
    let mut best = vec![vec![0; b.len() + 1]; a.len() + 1];
    for (i, j) in (0..a.len()).rev().flat_map(|i| (0..b.len()).rev().map(move |j| (i, j))) {
        let paired = if a[i] == b[j] { best[i + 1][j + 1] + weight(i) } else { 0 };
        best[i][j] = paired.max(best[i + 1][j]).max(best[i][j + 1]);
    }
    let twin = |i: usize| {
        let found =
            (next..b.len()).find(|&j| a[i] == b[j] && best[i + 1][j + 1] + weight(i) == best[i][next]);
        found.inspect(|at| next = at + 1)
    };
    (0..a.len()).map(twin).collect()
}

fn action(outcome: Outcome) -> Action {
    match outcome {
        Outcome::Accept => Action::Accept,
        Outcome::Reject => Action::Reject,
        Outcome::Drop | Outcome::Return => Action::Drop,
    }
}

fn origin(ruleset: &Ruleset, draft: &Draft) -> Origin {
    let first = draft.traces.iter().flat_map(|trace| &*trace.sources).next();
    match first.map(|source| &ruleset.source(*source).place) {
        Some(place) => Origin { file: place.file.clone(), line: place.line.unwrap_or(1) },
        None => Origin { file: std::path::Path::new("import").into(), line: 1 },
    }
}

/// `rules.v4:31 via 12`: the lines that decide, and the jumps that lead there.
pub fn provenance(ruleset: &Ruleset, draft: &Draft) -> String {
    let places = |ids: &[SourceId]| ids.iter().map(|id| &ruleset.source(*id).place).collect::<Vec<_>>();
    let mut parts: Vec<String> = Vec::new();
    for trace in &draft.traces {
        let (sources, mut via) = (places(&trace.sources), places(&trace.via));
        via.dedup_by(|a, b| std::ptr::eq(*a, *b));
        let part = match sources.first() {
            None if trace.by_policy => "the original has no rules for this".to_owned(),
            None => "DHCP replies reach raw sockets whatever netfilter says".to_owned(),
            Some(_) if via.is_empty() => locate(&sources, None),
            Some(first) => format!("{} via {}", locate(&sources, None), locate(&via, Some(&first.file))),
        };
        if !parts.contains(&part) {
            parts.push(part);
        }
    }
    parts.join("; ")
}

#[derive(Default)]
struct Names {
    rules: FxHashSet<Arc<str>>,
    uses: FxHashMap<String, usize>,
    lists: FxHashMap<Clause, Clause>,
}

impl Names {
    fn unique(&mut self, comment: &str) -> Option<Arc<str>> {
        let stem = crate::text::printable(comment.trim()).into_owned();
        loop {
            let uses = self.uses.entry(stem.clone()).or_default();
            *uses += 1;
            let name: Arc<str> =
                if *uses == 1 { stem.as_str().into() } else { format!("{stem} ({uses})").into() };
            // Counters know the default by this word.
            if !name.eq_ignore_ascii_case("default") && self.rules.insert(name.clone()) {
                return (!stem.is_empty()).then_some(name);
            }
        }
    }

    /// Moves a long list into a set. The printer tells apart sets that are given one name.
    fn name_list(&mut self, clause: &mut Clause, known: &KnownSets) {
        if let Some(named) = self.lists.get(clause) {
            *clause = named.clone();
            return;
        }
        let (written, number) = (clause.clone(), self.lists.len() + 1);
        let name =
            |stem: &str, count: usize| (count > INLINE_ITEMS).then(|| format!("{stem}-{number}").into());
        let is_named = match clause {
            Clause::From(value) | Clause::To(value) => {
                value.set = known.name(value).or_else(|| name("hosts", value.items.len().saturating_mul(2)));
                value.set.is_some()
            }
            Clause::Sport(value) | Clause::Dport(value) => {
                value.set = name("ports", value.items.len());
                value.set.is_some()
            }
            Clause::Mac(value) => {
                value.set = name("macs", value.items.len().saturating_mul(2));
                value.set.is_some()
            }
            _ => false,
        };
        if is_named {
            self.lists.insert(written, clause.clone());
        }
    }
}
