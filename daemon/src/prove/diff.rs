//! What changes between two policies, as regions with the deciding line on each side.
//!
//! Nearly every edit of an `accept` also changes which later fragments pass. Those regions are listed only
//! if nothing else changes, if a deciding rule is about fragments, or on request.

use std::fmt::{self, Display, Formatter};
use std::sync::Arc;

use inplay_common::field::{Class, Family, Field};
use inplay_config::language::{Order, Policy};
use inplay_config::text;
use inplay_diagram::analysis::{self, Comparison, Effort, Exhausted, Label, Owner, Side, View};
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::Progress;
use super::statement::{SHOWN_CHARS, Statement, Statements, counted, origin, write_some};
use super::subject::{Limits, Meanings, Space, WHOLE, classes, mention_fragments};
use crate::explain::{Quotable, Words, Writer};
use crate::lower::Lowered;

#[derive(Clone, Copy, Debug)]
pub struct DiffOptions {
    /// How many regions to look for.
    pub limit: usize,
    /// Whether to list every region of later fragments.
    pub fragments: bool,
}

#[derive(Debug, Serialize)]
pub struct Diff {
    equivalent: bool,
    changes: Vec<Change>,
    /// False if the limit cut the list short.
    complete: bool,
    /// Whether later fragments also change in regions that are not listed.
    later_fragments_omitted: bool,
}

#[derive(Debug, Serialize)]
struct Change {
    #[serde(serialize_with = "joined")]
    region: Vec<Arc<str>>,
    old: Verdict,
    new: Verdict,
    packet: String,
    /// The same packet for the new policy, if that has other words for its answers.
    #[serde(skip_serializing_if = "Option::is_none")]
    packet_in_new: Option<String>,
}

#[derive(Debug, Serialize)]
struct Verdict {
    action: String,
    #[serde(flatten)]
    statement: Statement,
    /// The places of this side's rules that take packets of the region first.
    except: Vec<String>,
}

fn joined<S: serde::Serializer>(clauses: &[Arc<str>], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&clauses.join(" "))
}

pub fn diff(
    old: &Policy,
    new: &Policy,
    options: DiffOptions,
    progress: Progress,
    effort: &Effort,
) -> Result<Diff, Exhausted> {
    let policies = [old, new];
    let lowered = Lowered::both(policies);
    let space = Space::new(&lowered[0]);
    let mut meanings = Meanings::new(Limits::ByValue);
    let classes = classes(policies);
    let views = [0, 1].map(|side| space.views(policies[side], &lowered[side], classes, &mut meanings));
    let statements = policies.map(Statements::new);
    let sides = Sides { policies, lowered: &lowered, views, space: &space, meanings, statements };

    // One more than is listed, to know whether that is all.
    let most = options.limit.saturating_add(1);
    let search = |class: Class, limit: usize| {
        let at = class.index();
        let progress = |done, total| progress(at * total + done, classes * total);
        let changes =
            Comparison::new(&sides.views[0][at], &sides.views[1][at]).changes(limit, progress, effort)?;
        Ok(changes.into_iter().map(|change| (class, change)).collect::<Vec<_>>())
    };
    let (whole, later) = Class::ALL[..classes].split_at(WHOLE);
    let mut found = Vec::new();
    for class in whole {
        found.extend(search(*class, most)?);
    }
    let lists_all = options.fragments || found.is_empty();
    let about_fragments = |side: usize, owner: Option<Owner>| {
        owner.is_some_and(|owner| mention_fragments(&policies[side].rules[owner.0].clauses))
    };
    let lists_some =
        policies.iter().flat_map(|policy| &policy.rules).any(|rule| mention_fragments(&rule.clauses));
    let mut later_fragments_omitted = false;
    for class in later {
        for (class, change) in search(*class, if lists_all || lists_some { most } else { 1 })? {
            if lists_all || about_fragments(0, change.old.owner) || about_fragments(1, change.new.owner) {
                found.push((class, change));
            } else {
                later_fragments_omitted = true;
            }
        }
    }

    let mut changes = sides.describe(found);
    let (equivalent, complete) = (changes.is_empty(), changes.len() <= options.limit);
    changes.truncate(options.limit);
    Ok(Diff { equivalent, changes, complete, later_fragments_omitted })
}

/// Everything by [`Side`].
struct Sides<'a> {
    policies: [&'a Policy; 2],
    lowered: &'a [Lowered; 2],
    views: [Vec<View<'a>>; 2],
    space: &'a Space<'a>,
    meanings: Meanings<'a>,
    statements: [Statements<'a>; 2],
}

impl Sides<'_> {
    /// Puts changes into words, and joins those that read the same in both families.
    fn describe(&self, found: Vec<(Class, analysis::Change)>) -> Vec<Change> {
        let mut joined: Vec<(Class, Option<Family>, Words, analysis::Change)> = Vec::new();
        let mut writer = Writer::new(&self.lowered[0].interfaces, &self.lowered[0].questions);
        let mut in_ipv4 = FxHashMap::default();
        for (class, change) in found {
            let words = writer.words(&change.region, class, &self.winners(class, &change));
            let key = (change.old, change.new, words.clone());
            if class.family == Family::V4 {
                in_ipv4.insert(key, joined.len());
            } else if let Some(at) = in_ipv4.remove(&key) {
                let (_, only, _, first): &mut (_, _, _, analysis::Change) = &mut joined[at];
                *only = None;
                first.except.extend(change.except);
                first.except.sort_unstable();
                first.except.dedup();
                continue;
            }
            joined.push((class, Some(class.family), words, change));
        }
        let describe = |(class, only, words, change): (Class, _, Words, analysis::Change)| {
            let winners = |packet: &[u128]| {
                self.views.each_ref().map(|views| views[class.index()].winner(packet, None))
            };
            let shows = |packet: &[u128]| {
                change.region.matches(packet) && winners(packet) == [change.old, change.new]
            };
            let packet = self.space.ordinary(class, change.packet.clone(), shows);
            let [packet, in_new] =
                self.lowered.each_ref().map(|it| self.space.text(class, &packet, &it.questions));
            Change {
                region: words.clauses(only),
                old: self.verdict(Side::Old, change.old, &change.except),
                new: self.verdict(Side::New, change.new, &change.except),
                packet_in_new: (in_new != packet).then_some(in_new),
                packet,
            }
        };
        joined.into_iter().map(describe).collect()
    }

    /// The two rules that decide a change, but for defaults.
    fn winners(&self, class: Class, change: &analysis::Change) -> Vec<Quotable<'_>> {
        let rule = |(side, label): (usize, Label)| {
            let policy = self.policies[side];
            Some(Quotable {
                clauses: &policy.rules[label.owner?.0].clauses,
                predicate: &self.lowered[side].class(class).rules[change.positions[side]].predicate,
                split: match policy.order {
                    Order::FirstMatch => None,
                    Order::BestMatchFrom => Some(Field::Source),
                    Order::BestMatchTo => Some(Field::Destination),
                },
            })
        };
        [change.old, change.new].into_iter().enumerate().filter_map(rule).collect()
    }

    fn verdict(&self, side: Side, winner: Label, except: &[(Side, Owner)]) -> Verdict {
        let policy = self.policies[side as usize];
        let ours = except.iter().filter(|(other, _)| *other == side);
        Verdict {
            action: self.meanings.treatment(winner.meaning).to_string(),
            statement: self.statements[side as usize].of(winner.owner),
            except: ours.map(|(_, owner)| origin(policy, Some(*owner)).to_string()).collect(),
        }
    }
}

impl Diff {
    pub fn is_equivalent(&self) -> bool {
        self.equivalent
    }
}

impl Display for Diff {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        if self.equivalent {
            return writeln!(f, "equivalent: every packet is treated the same");
        }
        self.changes.iter().try_for_each(|change| writeln!(f, "{change}"))?;
        let regions = counted(self.changes.len(), "region");
        if self.complete {
            writeln!(f, "the policies differ in {regions}")?;
        } else {
            writeln!(f, "the policies differ in more than {regions}: `inplay diff --limit N` lists more")?;
        }
        if self.later_fragments_omitted {
            writeln!(f, "later fragments change as well: `inplay diff --fragments` lists them")?;
        }
        Ok(())
    }
}

impl Display for Change {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let clauses: Vec<_> = self.region.iter().map(|clause| text::abridged(clause, SHOWN_CHARS)).collect();
        let region = if clauses.is_empty() { "any packet".to_owned() } else { clauses.join(" ") };
        writeln!(f, "{} -> {}: {region}", self.old.action, self.new.action)?;
        for (side, verdict) in [("old", &self.old), ("new", &self.new)] {
            if !verdict.except.is_empty() {
                write!(f, "  except what comes first in {side}: ")?;
                write_some(&verdict.except, ", ", f)?;
                writeln!(f)?;
            }
        }
        writeln!(
            f,
            "  old: {}\n  new: {}\n  packet: {}",
            self.old.statement, self.new.statement, self.packet
        )?;
        self.packet_in_new.iter().try_for_each(|packet| writeln!(f, "  in new: {packet}"))
    }
}
