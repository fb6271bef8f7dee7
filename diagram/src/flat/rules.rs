//! A policy as the builder reads it: only the examined fields, and every rule's intervals in one array.

use inplay_common::key::{Lane, WORDS};
use inplay_common::table::Leaf;

use super::{Error, Source};
use crate::Interval;
use crate::set::within;

/// A position in [`Rules::axes`].
pub type AxisId = usize;

/// A field that some rule examines.
pub struct Axis {
    pub all: Interval,
    pub lanes: &'static [Lane],
}

impl Axis {
    /// Each lane, most significant first, with the position in a value of the lane's lowest bit.
    pub fn placed_lanes(&self) -> impl Iterator<Item = (Lane, u32)> {
        let bits = self.lanes.iter().map(|lane| u32::from(lane.bits)).sum();
        self.lanes.iter().scan(bits, |below: &mut u32, lane| {
            *below -= u32::from(lane.bits);
            Some((*lane, *below))
        })
    }
}

/// A set of axes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Axes(u32);

impl Axes {
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, axis: AxisId) -> bool {
        self.0 & 1 << axis != 0
    }

    pub fn is_subset(self, other: Self) -> bool {
        self.0 & !other.0 == 0
    }

    pub fn without(self, axis: AxisId) -> Self {
        Self(self.0 & !(1 << axis))
    }

    pub fn iter(mut self) -> impl Iterator<Item = AxisId> {
        std::iter::from_fn(move || {
            let axis = (!self.is_empty()).then(|| self.0.trailing_zeros() as AxisId)?;
            self = self.without(axis);
            Some(axis)
        })
    }

    /// The axes on which any of `in_play` is open.
    pub fn open_in(in_play: &[InPlay]) -> Self {
        Self(in_play.iter().fold(0, |axes, rule| axes | rule.open.0))
    }
}

/// A rule that some packet reaching a node matches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct InPlay {
    pub rule: u32,
    /// The axes on which some packet reaching the node does not match it. With none, it matches them all.
    pub open: Axes,
}

impl InPlay {
    /// What stands for the rule's leaf while its diagram is built.
    pub fn placeholder(self) -> Leaf {
        Leaf::new(self.rule)
    }
}

pub struct Rules<'a> {
    pub axes: Vec<Axis>,
    /// Rule by rule, the intervals on each axis.
    sets: Vec<&'a [Interval]>,
    /// The rules in play at the root.
    pub all: Vec<InPlay>,
    /// The axes on which any rule has several intervals.
    pub plural: Axes,
    pub leaves: Vec<Leaf>,
    pub default: Leaf,
    /// The guard bits of every lane that a key may fill, examined or not.
    pub guards: [u64; WORDS],
    pub rare: bool,
}

impl<'a> Rules<'a> {
    pub const MAX_FIELDS: usize = u32::BITS as usize;

    /// The axes are in the order of the source's projection.
    pub fn new<D>(source: &Source<'a, D>, leaf: impl Fn(&D) -> Leaf) -> Result<Self, Error> {
        let policy = source.policy;
        let mut fields = policy.examined();
        if fields.len() > Self::MAX_FIELDS {
            return Err(Error::TooManyFields);
        }
        fields.sort_by_key(|field| source.order.iter().position(|other| other == field));
        let axis =
            |field: &crate::FieldId| Axis { all: policy.fields[field.0].all(), lanes: source.lanes[field.0] };
        let mut rules = Self {
            axes: fields.iter().map(axis).collect(),
            sets: Vec::with_capacity(policy.rules.len() * fields.len()),
            all: Vec::with_capacity(policy.rules.len()),
            plural: Axes::default(),
            leaves: policy.rules.iter().map(|rule| leaf(&rule.decision)).collect(),
            default: leaf(&policy.default),
            guards: [0; WORDS],
            rare: source.rare,
        };
        for lane in source.lanes.iter().copied().flatten() {
            rules.guards[usize::from(lane.word)] |= lane.guard();
        }
        for (at, rule) in policy.rules.iter().enumerate() {
            let mut open = 0;
            for (axis, field) in fields.iter().enumerate() {
                let set = rule.predicate.get(*field).filter(|set| !set.covers(rules.axes[axis].all));
                let intervals = set.map_or(&[][..], |set| set.intervals());
                open |= u32::from(set.is_some()) << axis;
                rules.plural.0 |= u32::from(intervals.len() > 1) << axis;
                rules.sets.push(intervals);
            }
            rules.all.push(InPlay { rule: at as u32, open: Axes(open) });
            if open == 0 {
                break;
            }
        }
        Ok(rules)
    }

    pub fn leaf(&self, rule: InPlay) -> Leaf {
        self.leaves[rule.rule as usize]
    }

    /// A rule's intervals on an axis where it is open at the root.
    pub fn set(&self, rule: InPlay, axis: AxisId) -> &'a [Interval] {
        self.sets[rule.rule as usize * self.axes.len() + axis]
    }

    /// The least interval that holds all that a rule of the root matches on an axis.
    pub fn hull(&self, rule: InPlay, axis: AxisId) -> Interval {
        match self.set(rule, axis) {
            [first, .., last] | [first @ last] => Interval::new(first.low, last.high),
            [] => self.axes[axis].all,
        }
    }

    /// Those intervals of a rule in play that reach into `window`, on an axis where it is open.
    pub fn within(&self, rule: InPlay, axis: AxisId, window: Interval) -> &'a [Interval] {
        match self.set(rule, axis) {
            one @ [_] => one,
            set => within(set, window),
        }
    }

    /// A rule in play once `axis` is known to be in `part`; `None` if it is then out of play.
    pub fn narrowed(&self, rule: InPlay, axis: AxisId, part: Interval) -> Option<InPlay> {
        if !rule.open.contains(axis) {
            return Some(rule);
        }
        let is_settled = within(self.set(rule, axis), part).first()?.covers(part);
        Some(if is_settled { InPlay { open: rule.open.without(axis), ..rule } } else { rule })
    }

    /// What it takes to tell whether a packet in `cell` matches: one, plus one for each further interval.
    pub fn weight(&self, rule: InPlay, cell: &[Interval]) -> usize {
        let plural = Axes(rule.open.0 & self.plural.0);
        1 + plural.iter().map(|axis| self.within(rule, axis, cell[axis]).len() - 1).sum::<usize>()
    }

    /// All the packets, as an interval on each axis.
    pub fn whole(&self) -> Vec<Interval> {
        self.axes.iter().map(|axis| axis.all).collect()
    }

    pub fn total_weight(&self, in_play: &[InPlay]) -> usize {
        let whole = self.whole();
        in_play.iter().map(|rule| self.weight(*rule, &whole)).sum()
    }
}
