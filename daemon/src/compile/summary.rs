//! The figures of a compiled policy. They are the JSON of `check`, so none may be renamed or removed.

use inplay_common::field::Class;
use inplay_config::language::Policy;
use inplay_diagram::size::{Bounds, Gate};
use num_bigint::BigUint;
use rayon::prelude::*;
use serde::{Serialize, Serializer};

use super::build::Built;
use super::{AdmittedBy, Options};
use crate::lower::Lowered;

#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    /// As written, without the default.
    pub rules: usize,
    /// This and the next three describe the address family that has more rules.
    pub fields: usize,
    pub allprob: f64,
    pub oneprob: f64,
    pub fieldwidth: u32,
    pub bound: Bound,
    pub admitted_by: AdmittedBy,
    /// The most that one packet is walked through.
    pub diagrams: usize,
    pub nodes: usize,
    /// The most that `bytes` could be, as known before the table was allocated.
    pub projected_bytes: u64,
    pub bytes: u64,
    pub budget_bytes: u64,
    pub max_steps: u32,
    pub compile_ms: f64,
    pub warnings: Vec<String>,
}

/// Bounds on the leaves, summed over the classes of packets that have rules.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Bound {
    #[serde(serialize_with = "decimal")]
    pub old: BigUint,
    #[serde(serialize_with = "decimal")]
    pub f: BigUint,
    #[serde(serialize_with = "decimal")]
    pub g: BigUint,
}

impl Bound {
    fn of(bounds: &Bounds) -> Self {
        Self { old: bounds.old.clone(), f: bounds.f.clone(), g: bounds.g.clone() }
    }

    fn plus(self, other: Self) -> Self {
        Self { old: self.old + other.old, f: self.f + other.f, g: self.g + other.g }
    }

    fn max(self, other: Self) -> Self {
        Self { old: self.old.max(other.old), f: self.f.max(other.f), g: self.g.max(other.g) }
    }
}

impl Summary {
    /// Where `projected_bytes` stops, since many readers of JSON lose digits beyond it.
    pub const MOST_PROJECTED: u64 = (1 << 53) - 1;

    pub(super) fn new(
        policy: &Policy,
        lowered: &Lowered,
        gates: &[Gate],
        Built { table, admitted_by, projected_bytes }: &Built,
        options: &Options,
    ) -> Self {
        // Each diagram of a split repeats the default, so together they can pass the bound of the whole.
        let class_bound = |class: &Class| {
            let whole = Bound::of(gates[class.index()].bounds());
            match table.split().parts(class.index()) {
                _ if lowered.class(*class).rules.is_empty() => Bound::default(),
                [] | [_] => whole,
                _ => {
                    let parts = table.gates(lowered, *class);
                    parts
                        .iter()
                        .map(|gate| Bound::of(gate.bounds()))
                        .fold(Bound::default(), Bound::plus)
                        .max(whole)
                }
            }
        };
        let only_default = Bound { old: 1u8.into(), f: 1u8.into(), g: 1u8.into() };
        let whole_packets = Class::ALL.iter().filter(|class| !class.later_fragment);
        let metrics = whole_packets.rev().map(|class| gates[class.index()].metrics());
        let metrics = metrics.max_by_key(|metrics| (metrics.rules, metrics.fields)).unwrap_or_default();
        Self {
            rules: policy.rules.len(),
            fields: metrics.fields,
            allprob: metrics.allprob,
            oneprob: metrics.oneprob,
            fieldwidth: metrics.fieldwidth,
            bound: Class::ALL
                .par_iter()
                .map(class_bound)
                .reduce(Bound::default, Bound::plus)
                .max(only_default),
            admitted_by: *admitted_by,
            projected_bytes: u64::try_from(projected_bytes).unwrap_or(u64::MAX).min(Self::MOST_PROJECTED),
            diagrams: Class::ALL
                .iter()
                .map(|class| table.split().parts(class.index()).len())
                .fold(1, usize::max),
            nodes: table.nodes(),
            bytes: table.bytes(),
            budget_bytes: options.max_memory,
            max_steps: table.max_steps(),
            compile_ms: 0.0,
            warnings: Vec::new(),
        }
    }
}

fn decimal<S: Serializer>(number: &BigUint, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(number)
}

/// A number for people: whole up to twelve digits, then like `2.66e14`.
pub fn approximately(number: &BigUint) -> String {
    let digits = number.to_string();
    if digits.len() <= 12 {
        digits
    } else {
        format!("{}.{}e{}", &digits[..1], &digits[1..3], digits.len() - 1)
    }
}
