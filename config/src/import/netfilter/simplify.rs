//! Takes out of a list what unfolding has put in and no person would write: entries that change nothing, and
//! tests that only keep an entry from packets which are decided alike, or earlier.

use super::decisions::{Entry, List, Outcome, Trace};
use super::narrow::Space;
use super::prover::{Prover, regions};
use super::region::{Field, local, state};
use super::ruleset::SourceId;
use super::values::Values;

/// Longer lists are left as they are: the work is at least quadratic.
const MOST_ENTRIES: usize = 600;

fn alike(a: &Entry, b: &Entry) -> bool {
    let logs = |entry: &Entry| !entry.trace.logs.is_empty();
    (a.outcome, a.trace.ask, logs(a)) == (b.outcome, b.trace.ask, logs(b))
}

/// `is_named` tells which lines have a comment, and so must keep a rule of their own.
pub fn simplified(list: List, space: &Space, is_named: &dyn Fn(SourceId) -> bool) -> List {
    if list.len() > MOST_ENTRIES {
        return list;
    }
    let prover = Prover::new(&space.impossible);
    let mut list = prover.reached(list);
    for at in 0..list.len() - 1 {
        for field in Field::ALL.into_iter().rev() {
            let (earlier, later) = list.split_at(at);
            let entry = &later[0];
            // A port that is opened on this machine says so, even if the hosts behind it have it open too.
            let is_service = entry.outcome == Outcome::Accept
                && !entry.region[Field::Dport].covers(&space.all[Field::Dport]);
            let later = if field == Field::Local && is_service { &later[..1] } else { later };
            let mut regions = wider(entry, field, space).into_iter().map(|it| entry.region.with(field, it));
            if let Some(region) = regions.find(|it| prover.agrees(it, earlier, later, |it| alike(it, entry)))
            {
                list[at].region = region;
            }
        }
    }
    prune(&mut list, &prover);
    let last = list.pop();
    list.dedup_by(|next, kept| join(kept, next, is_named));
    list.extend(last);
    list
}

/// Adds `next` to `kept`, if a person would list their values in one rule.
fn join(kept: &mut Entry, next: &Entry, is_named: &dyn Fn(SourceId) -> bool) -> bool {
    let (a, b) = (&kept.trace, &next.trace);
    let Some(field) =
        kept.region.sole_difference(&next.region).filter(|_| alike(kept, next) && a.ask.is_none())
    else {
        return false;
    };
    let is_noise = field == Field::IcmpType || (field == Field::Dport && kept.outcome != Outcome::Accept);
    if !is_noise
        || [&a.sources, &a.via, &b.sources, &b.via].iter().any(|it| it.iter().any(|line| is_named(*line)))
    {
        return false;
    }
    let united = |a: &[SourceId], b: &[SourceId]| {
        a.iter().chain(b.iter().filter(|it| !a.contains(it))).copied().collect()
    };
    kept.trace =
        Trace { sources: united(&a.sources, &b.sources), via: united(&a.via, &b.via), ..a.logged(&b.logs) };
    kept.region = kept.region.with(field, kept.region[field].or(&next.region[field]));
    true
}

/// The last entry stays, as the default.
fn prune(list: &mut List, prover: &Prover) {
    for at in (0..list.len() - 1).rev() {
        let (earlier, entry, later) = (&list[..at], &list[at], &list[at + 1..]);
        if prover.covers(regions(earlier), &entry.region)
            || prover.agrees(&entry.region, earlier, later, |other| alike(other, entry))
        {
            list.remove(at);
        }
    }
}

/// What an entry had better say about `field`, the best first. What its author named stays.
fn wider(entry: &Entry, field: Field, space: &Space) -> Vec<Values> {
    let (region, all) = (&entry.region, &space.all);
    let is_limited = |field: Field| !region[field].covers(&all[field]);
    let size = |values: &Values| {
        values.spans().iter().fold(0u128, |sum, (low, high)| sum.saturating_add(high - low).saturating_add(1))
    };
    let is_complement = || size(&region[field]) > size(&all[field]) / 2;
    let mut choices = match field {
        _ if !is_limited(field) => Vec::new(),
        Field::Ask | Field::Fragment => Vec::new(),
        // The two families must keep the same shape for a rule that they share.
        _ if entry.trace.ask.is_some() && field != Field::State => Vec::new(),
        Field::Proto if Field::ALL.into_iter().any(|it| it.is_transport() && is_limited(it)) => Vec::new(),
        Field::In | Field::Out if !region[field].contains(0) => Vec::new(),
        Field::In | Field::Out => vec![all[field].clone()],
        Field::Local => vec![all[field].clone(), local::here(), Values::of([local::ELSEWHERE, local::GROUP])],
        Field::State if region[field].contains(state::NEW) => {
            vec![all[field].clone(), region[field].or(&state::unknown())]
        }
        Field::Reverse | Field::Extension if region[field].contains(0) => vec![all[field].clone()],
        Field::State | Field::Reverse | Field::Extension => Vec::new(),
        _ => Vec::from_iter(is_complement().then(|| all[field].clone())),
    };
    choices.retain(|values| values.covers(&region[field]) && *values != region[field]);
    choices
}
