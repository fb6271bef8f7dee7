//! Rules that never win, rules that change nothing, and rules that contradict each other in part.
//!
//! Each rule is judged by itself. If it wins a packet that the rules after it would treat otherwise, it is
//! needed. Failing that, it is redundant if it wins any packet, and shadowed if it only matches some.

use std::ops::ControlFlow;

use super::search::{Goal, Role};
use super::sweep::Outcome;
use super::view::Region;
use super::{Effort, Exhausted, Meaning, Owner, View, Witness};

/// Covers of more rules than this are not searched for rules that they can do without.
const REDUCED: usize = 64;

/// How many of the rules that would take over from a redundant one are sought.
const HEIRS: usize = 8;

/// What a rule contributes to its policy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Without the rule, this packet would be treated differently.
    Needed(Witness),
    /// The rule wins packets, such as `witness`, but without it they would all be treated the same.
    Redundant {
        witness: Witness,
        /// The first few that would take over; `None` is the default.
        heirs: Vec<Option<Owner>>,
    },
    /// The rule matches packets, such as `witness`, but earlier rules win them all.
    Shadowed {
        witness: Witness,
        /// Rules that do so between them. Unless there are very many, none of them can be left out.
        by: Vec<Owner>,
    },
    /// The rule matches no real packet.
    Unmatched,
}

/// Judges one rule, as if it were the only one to be removed.
pub fn standing(views: &[View], owner: Owner, effort: &Effort) -> Result<Standing, Exhausted> {
    if let Some(witness) = use_of(views, owner, effort)? {
        return Ok(Standing::Needed(witness));
    }
    let mut by = Vec::new();
    let mut covers = Vec::new();
    let mut matched = None;
    for (number, view, at, region) in rules_of(views, owner) {
        match view.escape(&region, at, |other| view.entries[other].owner != owner, effort)? {
            Outcome::Escapes(packet) => {
                let witness = Witness { view: number, packet };
                return Ok(Standing::Redundant { witness, heirs: heirs(views, owner, effort)? });
            }
            Outcome::Covered(cover) => {
                by.extend(cover.iter().map(|other| view.entries[*other].owner));
                if matched.is_none()
                    && let Outcome::Escapes(packet) = view.escape(&region, 0, |_| false, effort)?
                {
                    matched = Some(Witness { view: number, packet });
                }
                covers.push((view, at, region));
            }
        }
    }
    let Some(witness) = matched else { return Ok(Standing::Unmatched) };
    by.sort_unstable();
    by.dedup();
    if (2..=REDUCED).contains(&by.len()) {
        for position in (0..by.len()).rev() {
            let spared = by.remove(position);
            if !all_covered(&covers, &by, effort)? {
                by.insert(position, spared);
            }
        }
    }
    Ok(Standing::Shadowed { witness, by })
}

/// A packet that would be treated differently without the rule, if there is one.
pub fn use_of(views: &[View], owner: Owner, effort: &Effort) -> Result<Option<Witness>, Exhausted> {
    effort.in_time()?;
    for (number, view, at, region) in rules_of(views, owner) {
        let goal = without(view, at, |meaning| meaning != view.entries[at].meaning);
        if let Some(packet) = view.first_sought(&region, &goal, effort)? {
            return Ok(Some(Witness { view: number, packet }));
        }
    }
    Ok(None)
}

fn rules_of<'v, 'a>(
    views: &'v [View<'a>],
    owner: Owner,
) -> impl Iterator<Item = (usize, &'v View<'a>, usize, Region)> {
    views.iter().enumerate().flat_map(move |(number, view)| {
        view.owned_by(owner).map(move |at| (number, view, at, view.region(view.entries[at].predicate)))
    })
}

/// Takes out the owner of the rule at `at`, and seeks the later rules that have a `sought` meaning.
fn without(view: &View, at: usize, sought: impl Fn(Meaning) -> bool + Copy) -> Goal<impl Fn(usize) -> Role> {
    view.goal(at, sought, move |other| {
        let label = view.label(other);
        if label.owner == Some(view.entries[at].owner) {
            Role::Absent
        } else {
            Role::sought_if(other > at && sought(label.meaning))
        }
    })
}

fn heirs(views: &[View], owner: Owner, effort: &Effort) -> Result<Vec<Option<Owner>>, Exhausted> {
    let mut heirs = Vec::new();
    for (_, view, at, region) in rules_of(views, owner) {
        if heirs.len() == HEIRS {
            break;
        }
        let note = |heir, _: &Region, _| {
            let heir = view.label(heir).owner;
            if !heirs.contains(&heir) {
                heirs.push(heir);
            }
            Ok(if heirs.len() == HEIRS { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        };
        let goal = without(view, at, |meaning| meaning == view.entries[at].meaning);
        view.each_sought(&region, &goal, note, effort)?;
    }
    heirs.sort_unstable_by_key(|heir| (heir.is_none(), *heir));
    Ok(heirs)
}

/// Whether each of `rules` is covered by the earlier rules of `owners`.
fn all_covered(
    rules: &[(&View, usize, Region)],
    owners: &[Owner],
    effort: &Effort,
) -> Result<bool, Exhausted> {
    for (view, at, region) in rules {
        for real in view.real {
            let Some(part) = view.narrow(region, real, effort)? else { continue };
            let earlier = owners.iter().flat_map(|owner| view.owned_by(*owner)).filter(|other| other < at);
            let blockers = earlier.filter_map(|other| view.blocker(&part, other, effort).transpose());
            if let Outcome::Escapes(_) =
                view.sweep(&part, &blockers.collect::<Result<Vec<_>, _>>()?, effort)?
            {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

/// An earlier rule that takes some packets from a later one, without being an exception to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Conflict {
    pub earlier: Owner,
    /// A packet that both match and that the earlier one wins.
    pub witness: Witness,
}

/// The rules that are `opposed` to `owner` and win some of its packets, where each of the two also matches
/// packets that the other does not. At most `limit`, in order.
pub fn conflicts(
    views: &[View],
    owner: Owner,
    opposed: impl Fn(Meaning, Meaning) -> bool,
    limit: usize,
    effort: &Effort,
) -> Result<Vec<Conflict>, Exhausted> {
    let mut found: Vec<Conflict> = Vec::new();
    for (number, view, at, region) in rules_of(views, owner) {
        let opposes = |meaning| opposed(meaning, view.entries[at].meaning);
        let wanted = (view.meanings.filter(opposes), |other: usize| opposes(view.entries[other].meaning));
        for rival in view.meeting(&region, 0..at, wanted, effort) {
            if found.len() == limit {
                break;
            }
            let rival = rival?;
            let earlier = view.entries[rival.rule].owner;
            if found.iter().all(|conflict| conflict.earlier != earlier)
                && !is_within(views, earlier, owner, effort)?
                && !is_within(views, owner, earlier, effort)?
                && let Some(both) = view.narrow(&region, rival.predicate, effort)?
                && let Outcome::Escapes(packet) = view.escape(&both, rival.rule, |_| true, effort)?
            {
                found.push(Conflict { earlier, witness: Witness { view: number, packet } });
            }
        }
    }
    found.sort_unstable_by_key(|conflict| conflict.earlier);
    Ok(found)
}

/// Whether `outer` matches every real packet that `inner` does.
fn is_within(views: &[View], inner: Owner, outer: Owner, effort: &Effort) -> Result<bool, Exhausted> {
    let rules: Vec<_> =
        rules_of(views, inner).map(|(_, view, _, region)| (view, view.end(), region)).collect();
    all_covered(&rules, &[outer], effort)
}
