//! Chooses the kind of table for each address family, admits it and builds it.
//!
//! A class table is the fastest and its size is known beforehand, so a family gets one whenever it is about as
//! small as split diagrams would be. Failing that it gets split diagrams. Only if those are refused is a class
//! table of any size within the budget considered.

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
        let outline = |family| {
            let limits = self.limits(family, allowance)?;
            Outline::new(&self.policies(family), widths(family), |decision| decision.leaf(), limits).ok()
        };
        let (v4, v6) = rayon::join(|| outline(Family::V4), || outline(Family::V6));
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

    /// Gives split diagrams to the families that have no outline. `lists` is for the lists that their rules share.
    fn finish(&self, outlines: [Option<Outline>; 2], lists: Allowance) -> Result<Built, Refusal> {
        let [v4, v6] = outlines;
        let ways = [(Family::V4, v4), (Family::V6, v6)].map(|(family, outline)| match outline {
            Some(outline) => Way::Classes(Box::new(outline)),
            None => self.shared_lists(family, lists).map_or(Way::Split, Way::SplitBesideLists),
        });
        let counted: u64 = ways.iter().map(Way::counted_bytes).sum();
        let room = self.budget.saturating_sub(counted);

        let whole = self.lowered.class(Class::ALL[0]);
        let empty = Policy { fields: whole.fields.clone(), rules: Vec::new(), default: whole.default };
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
        let table =
            Table { split: split.map_err(Refusal::Unbuilt)?, classes: ways.map(Way::into_class_table) };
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

/// One for each rule, and one for each further interval of each distinct set.
fn intervals(policy: &Policy<Decision>) -> usize {
    let sets =
        policy.rules.iter().flat_map(|rule| rule.predicate.conditions()).map(|(_, set)| set.intervals());
    let mut seen = FxHashSet::default();
    let lists = sets.filter(|set| set.len() > 1 && seen.insert(set.as_ptr()));
    policy.rules.len() + lists.map(|list| list.len() - 1).sum::<usize>()
}
