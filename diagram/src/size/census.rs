//! One pass over the rules that counts, field by field, the kinds of condition that g depends on.

use num_bigint::BigUint;
use rustc_hash::FxHashMap;

use crate::{Domain, FieldId, Interval, Predicate};

/// How the rules treat one field. Those that are neither singletons nor ranges match all of it.
pub(super) struct Column {
    pub field: FieldId,
    pub domain: Domain,
    pub singletons: usize,
    /// Sets of several intervals count as ranges with holes.
    pub ranges: usize,
    /// The holes of each distinct set, most first. Rules that share a set cut the field alike.
    pub holes: Vec<usize>,
    /// The sum of the shares of the domain that singletons and ranges cover.
    covered: f64,
}

pub(super) struct Census {
    /// The examined fields, from the root down.
    pub columns: Vec<Column>,
    /// How many rules of one interval a field it takes to write the same rules.
    pub boxes: BigUint,
    /// The intervals of all conditions, a shared set counted once.
    pub intervals: usize,
}

impl Census {
    pub fn new(fields: &[Domain], rules: &[&Predicate]) -> Self {
        let mut columns: Vec<_> =
            fields.iter().enumerate().map(|(at, domain)| Column::new(FieldId(at), *domain)).collect();
        let mut shares = FxHashMap::default();
        let (mut plain, mut boxes) = (0usize, BigUint::ZERO);
        for rule in rules {
            let mut product: Option<BigUint> = None;
            for (field, set) in rule.conditions() {
                let column = &mut columns[field.0];
                match set.intervals() {
                    [only] if *only == column.domain.all() => {}
                    [only] => {
                        column.singletons += usize::from(only.low == only.high);
                        column.ranges += usize::from(only.low != only.high);
                        column.covered += column.share(only);
                    }
                    many => {
                        column.ranges += 1;
                        column.covered += *shares.entry((*field, many.as_ptr())).or_insert_with(|| {
                            column.holes.push(many.len().saturating_sub(1));
                            many.iter().map(|interval| column.share(interval)).sum::<f64>()
                        });
                        product = Some(product.unwrap_or_else(|| 1u8.into()) * many.len());
                    }
                }
            }
            match product {
                Some(product) => boxes += product,
                None => plain += 1,
            }
        }

        columns.retain(|column| column.conditions() > 0);
        columns.iter_mut().for_each(|column| column.holes.sort_unstable_by(|a, b| b.cmp(a)));
        // The field that leaves the fewest rules in play on an average edge goes first, so that little
        // is copied into many subtrees.
        let in_play = |column: &Column| (rules.len() - column.conditions()) as f64 + column.covered;
        columns.sort_by(|a, b| in_play(a).total_cmp(&in_play(b)));
        let intervals =
            columns.iter().map(|column| column.conditions() + column.holes.iter().sum::<usize>()).sum();
        Self { columns, boxes: boxes + plain, intervals }
    }
}

impl Column {
    fn new(field: FieldId, domain: Domain) -> Self {
        Self { field, domain, singletons: 0, ranges: 0, holes: Vec::new(), covered: 0.0 }
    }

    /// How many rules do not match the whole field.
    pub fn conditions(&self) -> usize {
        self.singletons + self.ranges
    }

    /// Roughly: converting all 128 bits would take longer than the rest of the pass.
    fn share(&self, interval: &Interval) -> f64 {
        let spare = self.domain.bits().saturating_sub(62);
        let size = |span: u128| ((span >> spare) as i64 + 1) as f64;
        size(interval.high - interval.low) / size(self.domain.max)
    }
}
