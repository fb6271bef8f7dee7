//! Chooses the kind of table for each address family, admits it and builds it.
//!
//! A class table is usually the fastest and its size is known beforehand, so a family gets one whenever it is about
//! as small as split diagrams would be. Failing that it gets split diagrams. Only if those are refused is a class
//! table of any size within the budget considered. Where a class table has to search for scattered IPv6 addresses,
//! split diagrams are built in its room too, and kept if their paths are much shorter.

use inplay_common::classes::widths;
use inplay_common::decision::Decision;
use inplay_common::field::{Class, Family, Field};
use inplay_common::key::{LIST_LANES, lanes};
use inplay_common::question::FLOOR_LANE;
use inplay_diagram::classes::{self, Limits, Outline, SharedLists};
use inplay_diagram::flat::{self, Source};
use inplay_diagram::size::Gate;
use inplay_diagram::{Domain, FieldId, Policy};
use num_bigint::BigUint;
use rustc_hash::FxHashSet;

use super::admission::{self, AdmittedBy, Ceiling};
use super::{Admission, Kind, Options, Table};
use crate::lower::{Lowered, field_id};

/// A class table of this size is small whatever its policy.
const SMALL_BYTES: u64 = 8 << 20;
/// What split diagrams take, about, for each interval of each rule.
const BYTES_AN_INTERVAL: u64 = 100;
/// The work of counting a class table that is small: a tenth of a second, and some for each interval.
const SMALL_WORK: usize = 20 << 20;
const WORK_AN_INTERVAL: usize = 20;
/// From this many rules on, one in [`SAMPLE_STRIDE`] is counted first, which mostly spares counting all.
const MANY_RULES: usize = 4000;
const SAMPLE_STRIDE: usize = 8;
/// A class table whose lookup reads more cells than this may be slower than split diagrams.
const MANY_READS: u32 = 24;
/// The reads of a class table that take as long as a step of split diagrams, and as packing their key.
const READS_A_STEP: f32 = 3.0;
const READS_A_KEY: f32 = 8.0;
/// A class table costs every packet the same, so split diagrams must win by this factor.
const MARGIN: f32 = 1.25;

pub(super) struct Built {
    pub table: Table,
    pub admitted_by: AdmittedBy,
    /// The most that the table could take, as known before it was allocated.
    pub projected_bytes: BigUint,
}

pub(super) enum Refusal {
    /// Only building could tell, and that is not allowed.
    Unproved,
    Unbuilt(flat::Error),
}

/// How much a class table may take.
#[derive(Clone, Copy)]
enum Allowance {
    Modest,
    WholeBudget,
    Nothing,
}

pub(super) struct Builder<'a> {
    lowered: &'a Lowered,
    gates: &'a [Gate<'a>],
    options: &'a Options,
    budget: u64,
}

impl<'a> Builder<'a> {
    /// `gates` has one for each class of packets.
    pub(super) fn new(lowered: &'a Lowered, gates: &'a [Gate<'a>], options: &'a Options) -> Self {
        Self { lowered, gates, options, budget: options.max_memory.min(flat::Table::MAX_BYTES) }
    }

    /// What g says of the whole policy.
    pub(super) fn ceiling(&self) -> Ceiling {
        let orders: Vec<_> = self.gates.iter().map(Gate::order).collect();
        let sources =
            Class::ALL.map(|class| self.source(class, self.lowered.class(class), &orders[class.index()]));
        Ceiling::of(self.gates.iter().zip(&sources))
    }

    pub(super) fn build(&self) -> Result<Built, Refusal> {
        let outlines = match self.options.kind {
            Kind::Fastest => self.outlines(Allowance::Modest),
            Kind::Split => [None, None],
        };
        let outlined = |outlines: &[Option<Outline>; 2]| outlines.each_ref().map(Option::is_some);
        let first = outlined(&outlines);
        self.finish(outlines, Allowance::WholeBudget).or_else(|refusal| {
            // What g admits has room without any class table, however small the budget.
            if self.is_within_g() {
                return self.finish([None, None], Allowance::Nothing);
            }
            let larger = (self.options.kind == Kind::Fastest).then(|| self.outlines(Allowance::WholeBudget));
            match larger.filter(|larger| outlined(larger) != first) {
                Some(larger) => self.finish(larger, Allowance::WholeBudget),
                None => Err(refusal),
            }
        })
    }

    fn source<'s>(
        &self,
        class: Class,
        policy: &'s Policy<Decision>,
        order: &'s [FieldId],
    ) -> Source<'s, Decision> {
        let of_packet = Field::ALL.iter().map(|field| lanes(*field, class.family));
        let own = of_packet.chain([&[FLOOR_LANE][..]]).take(self.lowered.class(class).fields.len());
        let lists = const { &LIST_LANES }.iter().map(|(_, lane)| std::slice::from_ref(lane));
        Source { policy, lanes: own.chain(lists).collect(), order, rare: class.later_fragment }
    }

    fn is_within_g(&self) -> bool {
        self.ceiling().bytes <= self.budget.into()
    }

    /// The rules for whole packets, and for later fragments.
    fn policies(&self, family: Family) -> [&Policy<Decision>; 2] {
        [false, true].map(|later_fragment| self.lowered.class(Class { family, later_fragment }))
    }

    fn limits(&self, family: Family, allowance: Allowance) -> Option<Limits> {
        let room = self.budget.saturating_sub(flat::Table::OVERHEAD);
        let intervals = intervals(self.policies(family)[0]);
        let work = SMALL_WORK + WORK_AN_INTERVAL * intervals;
        match allowance {
            Allowance::Modest => {
                Some(Limits { bytes: room.min(SMALL_BYTES.max(BYTES_AN_INTERVAL * intervals as u64)), work })
            }
            Allowance::WholeBudget => Some(Limits { bytes: room, work: work + room as usize / 8 }),
            Allowance::Nothing => None,
        }
    }

    fn outlines(&self, allowance: Allowance) -> [Option<Outline>; 2] {
        let of = |family| {
            let (limits, policies) = (self.limits(family, allowance)?, self.policies(family));
            let is_hopeless = matches!(allowance, Allowance::Modest) && explodes(policies, family, limits);
            if is_hopeless { None } else { outline(policies, family, limits) }
        };
        let (v4, v6) = rayon::join(|| of(Family::V4), || of(Family::V6));
        let taken = flat::Table::OVERHEAD + v4.as_ref().map_or(0, Outline::bytes);
        [v4, v6.filter(|outline| taken + outline.bytes() <= self.budget)]
    }

    fn shared_lists(&self, family: Family, allowance: Allowance) -> Option<SharedLists<Decision>> {
        let fields = LIST_LANES.map(|(field, _)| field_id(field));
        let classes = Domain { max: (1 << LIST_LANES[0].1.bits) - 1 };
        SharedLists::new(
            &self.policies(family),
            &fields,
            classes,
            widths(family),
            self.limits(family, allowance)?,
        )
    }

    /// Puts split diagrams in the place of IPv6's class table, if they fit there and decide its packets sooner.
    fn shorten(&self, table: &mut Table) -> Option<()> {
        let [Some(other), Some(own)] = &table.classes else { return None };
        let policy = self.policies(Family::V6)[0];
        (other.decides() && own.decides() && own.reads() > MANY_READS && !repeats_lists(policy))
            .then_some(())?;
        let (empty, orders) = (without_rules(policy), Vec::from_iter(self.gates.iter().map(Gate::order)));
        let sources = Class::ALL.map(|class| {
            let policy = if class.family == Family::V6 { self.lowered.class(class) } else { &empty };
            self.source(class, policy, &orders[class.index()])
        });
        let split = flat::compile(&sources, |decision| decision.leaf(), own.bytes()).ok()?;
        let entry = Class { family: Family::V6, later_fragment: false }.index();
        let reads = READS_A_KEY + READS_A_STEP * sources[entry].mean_steps(&split, entry)?;
        (reads * MARGIN < own.reads() as f32)
            .then(|| (table.split, table.classes[Family::V6 as usize]) = (split, None))
    }

    /// Gives split diagrams to the families that have no outline. `lists` is for the lists that their rules share.
    fn finish(&self, outlines: [Option<Outline>; 2], lists: Allowance) -> Result<Built, Refusal> {
        let [v4, v6] = outlines;
        let ways = [(Family::V4, v4), (Family::V6, v6)].map(|(family, outline)| match outline {
            Some(outline) => Way::Classes(Box::new(outline)),
            None => self.shared_lists(family, lists).map_or(Way::Split, Way::SplitBesideLists),
        });
        let counted: u64 = ways.iter().map(Way::counted_bytes).sum();
        let room = self.budget.saturating_sub(counted);

        let empty = without_rules(self.lowered.class(Class::ALL[0]));
        let restated = Class::ALL.map(|class| match &ways[class.family as usize] {
            Way::Classes(_) => Some(&empty),
            Way::SplitBesideLists(lists) => Some(&lists.policies[usize::from(class.later_fragment)]),
            Way::Split => None,
        });
        let own_gates = restated.map(|policy| policy.map(Gate::new));
        let gates =
            Class::ALL.map(|class| own_gates[class.index()].as_ref().unwrap_or(&self.gates[class.index()]));
        let orders = gates.map(Gate::order);
        let sources = Class::ALL.map(|class| {
            self.source(
                class,
                restated[class.index()].unwrap_or(self.lowered.class(class)),
                &orders[class.index()],
            )
        });

        let proved = admission::proved_bytes(gates.into_iter().zip(&sources), room);
        let admitted_by = match proved {
            None if self.options.admission == Admission::Bound => return Err(Refusal::Unproved),
            None => AdmittedBy::Build,
            Some(_) if self.is_within_g() => AdmittedBy::Bound,
            Some(_) => AdmittedBy::Sweep,
        };
        let ceiling =
            proved.map_or_else(|| Ceiling::of(gates.into_iter().zip(&sources)).bytes, BigUint::from);
        let split = flat::compile(&sources, |decision| decision.leaf(), proved.unwrap_or(room));
        let mut table =
            Table { split: split.map_err(Refusal::Unbuilt)?, classes: ways.map(Way::into_class_table) };
        self.shorten(&mut table);
        Ok(Built { table, admitted_by, projected_bytes: ceiling + counted })
    }
}

/// How the packets of one family are resolved.
enum Way {
    Classes(Box<Outline>),
    SplitBesideLists(SharedLists<Decision>),
    Split,
}

impl Way {
    fn counted_bytes(&self) -> u64 {
        match self {
            Self::Classes(outline) => outline.bytes(),
            Self::SplitBesideLists(lists) => lists.table.bytes(),
            Self::Split => 0,
        }
    }

    fn into_class_table(self) -> Option<classes::Table> {
        match self {
            Self::Classes(outline) => Some(outline.build()),
            Self::SplitBesideLists(lists) => Some(lists.table),
            Self::Split => None,
        }
    }
}

fn without_rules(policy: &Policy<Decision>) -> Policy<Decision> {
    Policy { fields: policy.fields.clone(), rules: Vec::new(), default: policy.default }
}

/// Whether rules share long lists, of which split diagrams would have a copy for each.
fn repeats_lists(policy: &Policy<Decision>) -> bool {
    let sets = policy.rules.iter().flat_map(|rule| rule.predicate.conditions());
    sets.map(|(_, set)| set.intervals().len() - 1).sum::<usize>() > 4 * intervals(policy)
}

fn outline(policies: [&Policy<Decision>; 2], family: Family, limits: Limits) -> Option<Outline> {
    Outline::new(&policies, widths(family), |decision| decision.leaf(), limits).ok()
}

/// Whether samples of many rules show that counting them all would take too much work: the larger sample takes
/// more than its share, or the growth from the smaller to it leads far beyond the limit.
fn explodes(policies: [&Policy<Decision>; 2], family: Family, limits: Limits) -> bool {
    let work = |stride: usize| {
        let samples = policies.map(|policy| Policy {
            rules: policy.rules.iter().step_by(stride).cloned().collect(),
            ..without_rules(policy)
        });
        let work = SMALL_WORK / SAMPLE_STRIDE + WORK_AN_INTERVAL * intervals(&samples[0]);
        Some(outline(samples.each_ref(), family, Limits { work, ..limits })?.work() as f64)
    };
    let foreseen = || Some(work(SAMPLE_STRIDE)?.powi(2) / work(SAMPLE_STRIDE.pow(2))?);
    policies[0].rules.len() >= MANY_RULES && foreseen().is_none_or(|work| work > 2.0 * limits.work as f64)
}

/// One for each rule, and one for each further interval of each distinct set.
fn intervals(policy: &Policy<Decision>) -> usize {
    let sets =
        policy.rules.iter().flat_map(|rule| rule.predicate.conditions()).map(|(_, set)| set.intervals());
    let mut seen = FxHashSet::default();
    let lists = sets.filter(|set| set.len() > 1 && seen.insert(set.as_ptr()));
    policy.rules.len() + lists.map(|list| list.len() - 1).sum::<usize>()
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use inplay_common::key::Key;
    use inplay_config::language;

    use super::super::{Compiled, compile};
    use super::*;

    fn compiled(count: u16, mut rule: impl FnMut(u16) -> String) -> Compiled {
        let text: String = (0..count).map(|at| rule(at) + "\n").chain(["default drop".into()]).collect();
        compile(language::Policy::parse(&text, "policy").unwrap(), &Options::default()).unwrap()
    }

    #[test]
    fn many_rules_that_do_not_multiply_still_get_a_class_table() {
        let mut random = fastrand::Rng::with_seed(1);
        let compiled = compiled(5000, |at| match at {
            ..4900 => format!("drop from {}", Ipv4Addr::from_bits(random.u32(..))),
            _ => format!("accept proto tcp dport {at}"),
        });
        assert!(compiled.table.classes(Family::V4).is_some_and(classes::Table::decides));
    }

    #[test]
    fn scattered_ipv6_pairs_get_split_diagrams_in_the_room_that_was_counted() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut host = || 0x2001 << 112 | u128::from(random.u8(..40)) << 64 | u128::from(random.u64(..));
        let pairs: Vec<[u128; 2]> = (0..300).map(|_| [host(), host()]).collect();
        let compiled = compiled(300, |at| {
            let [from, to] = pairs[usize::from(at)].map(Ipv6Addr::from_bits);
            format!("accept from {from} to {to}")
        });
        assert!(compiled.table.classes(Family::V6).is_none());
        assert_ne!(compiled.summary.admitted_by, AdmittedBy::Build);
        assert!(compiled.summary.projected_bytes >= compiled.table.bytes());
        for (rank, [from, to]) in (0..).zip(pairs) {
            let mut key = Key::default();
            key.set(Field::Source, Family::V6, from);
            key.set(Field::Destination, Family::V6, to);
            assert_eq!(compiled.lookup(Class::ALL[1], &key).0.rank().0, rank);
            key.set(Field::Destination, Family::V6, to ^ 1);
            assert_eq!(compiled.lookup(Class::ALL[1], &key).0.rank().0, 300);
        }
    }
}
