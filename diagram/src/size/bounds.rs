//! The paper's three bounds on the leaves of a diagram, exact in big integers.

use std::str::FromStr;

use num_bigint::BigUint;
use num_traits::{One, Zero};

use super::knapsack::{Number, best_partition};

/// The earlier bound, (2n - 1)^d.
pub fn old(rules: &BigUint, fields: usize) -> BigUint {
    if rules.is_zero() {
        return BigUint::ZERO;
    }
    num_traits::pow(rules * 2u8 - 1u8, fields)
}

/// f(n, d): the leaves of the largest diagram of n rules over d fields.
///
/// The paper's recurrence is that of the Delannoy numbers, so it sums to Σ 2^k C(d, k) C(n - 1, k).
pub fn f(rules: &BigUint, fields: usize) -> BigUint {
    if rules.is_zero() {
        return BigUint::ZERO;
    }
    let mut term = BigUint::one();
    let mut sum = BigUint::one();
    for k in 1..=fields {
        if term.is_zero() {
            break;
        }
        term = term * (rules - k) * (2 * (fields - k + 1)) / (k * k);
        sum += &term;
    }
    sum
}

/// A share from 0 to 100, kept exactly to six decimal places.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Percent(u32);

impl Percent {
    const UNIT: u32 = 1_000_000;
    const WHOLE: u32 = 100 * Self::UNIT;

    pub fn new(percent: f64) -> Result<Self, ShapeError> {
        let scaled = (percent * f64::from(Self::UNIT)).round() as u32;
        (0.0..=100.0).contains(&percent).then_some(Self(scaled)).ok_or(ShapeError::NotPercent)
    }

    /// Rounds down, which leaves more rules as ranges and so never lowers the bound.
    fn of(self, rules: u64) -> u64 {
        (u128::from(rules) * u128::from(self.0) / u128::from(Self::WHOLE)) as u64
    }
}

impl FromStr for Percent {
    type Err = ShapeError;

    fn from_str(text: &str) -> Result<Self, ShapeError> {
        Self::new(text.strip_suffix('%').unwrap_or(text).parse().map_err(|_| ShapeError::NotPercent)?)
    }
}

/// All that the paper's g knows about a policy.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    pub rules: u64,
    /// All fields, the narrow ones included.
    pub fields: usize,
    pub allprob: Percent,
    pub oneprob: Percent,
    /// The width in bits of each narrow field.
    pub narrow: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ShapeError {
    #[error("expected a percentage from 0 to 100")]
    NotPercent,
    #[error("allprob and oneprob add up to more than 100 percent")]
    OverWhole,
    #[error("there must be at least one rule")]
    NoRules,
    #[error("the number of fields must be from 1 to {}", Shape::MAX_FIELDS)]
    Fields,
    #[error("{narrow} narrow fields are given, but there are only {fields} fields")]
    TooManyNarrow { narrow: usize, fields: usize },
    #[error("a narrow field must be from 1 to {} bits wide", Shape::MAX_BITS)]
    NarrowWidth,
    #[error("with oneprob above 0, rules times wide fields must be at most {}", Shape::MAX_CELLS)]
    TooLarge,
}

impl Shape {
    const MAX_FIELDS: usize = 64;
    const MAX_BITS: u32 = 128;
    /// Singletons need g for every smaller number of rules, with a knapsack for each.
    const MAX_CELLS: u64 = 50_000;

    /// The paper's g(n, d), with the narrow fields nearest to the leaves.
    ///
    /// It takes the shares to hold among the rules in play at every node, so it describes policies of
    /// this shape and is no bound for a given one; [`Gate`](super::Gate) has that.
    pub fn g(&self) -> Result<BigUint, ShapeError> {
        let wide = self.wide_fields()?;
        let leaves = if self.oneprob.of(self.rules) == 0 {
            self.without_singletons(wide)
        } else if self.rules.saturating_mul(wide as u64) > Self::MAX_CELLS {
            return Err(ShapeError::TooLarge);
        } else if (f(&self.rules.into(), wide) * self.rules).bits() < u64::from(u128::BITS) - 3 {
            self.with_singletons::<u128>(wide).into()
        } else {
            self.with_singletons::<BigUint>(wide)
        };
        Ok(leaves << self.narrow.iter().sum::<u32>())
    }

    fn wide_fields(&self) -> Result<usize, ShapeError> {
        if self.rules == 0 {
            Err(ShapeError::NoRules)
        } else if !(1..=Self::MAX_FIELDS).contains(&self.fields) {
            Err(ShapeError::Fields)
        } else if self.allprob.0 + self.oneprob.0 > Percent::WHOLE {
            Err(ShapeError::OverWhole)
        } else if self.narrow.iter().any(|bits| !(1..=Self::MAX_BITS).contains(bits)) {
            Err(ShapeError::NarrowWidth)
        } else {
            let (narrow, fields) = (self.narrow.len(), self.fields);
            fields.checked_sub(narrow).ok_or(ShapeError::TooManyNarrow { narrow, fields })
        }
    }

    /// Each level adds 2 Σ f(i, d - 1) for i from u to n - 1, and these sums telescope.
    fn without_singletons(&self, fields: usize) -> BigUint {
        f(&self.rules.into(), fields) + 1u8 - f(&self.allprob.of(self.rules).max(1).into(), fields)
    }

    fn with_singletons<N: Number>(&self, fields: usize) -> N {
        let rules = self.rules as usize;
        // Both rows hold the level below, by the number of rules in play.
        let mut f_row: Vec<N> = (0..=rules).map(|n| N::from(u64::from(n > 0))).collect();
        let mut g_row = f_row.clone();
        for height in 1..=fields {
            let mut sums = vec![N::zero()];
            for (n, leaves) in f_row.iter().enumerate() {
                sums.push(sums[n].clone() + leaves + leaves);
            }
            let g = |n: usize| {
                let all = self.allprob.of(n as u64) as usize;
                let base = n - self.oneprob.of(n as u64) as usize;
                // Each piece of the partition adds its own edge and splits the middle one once more.
                let pieces: Vec<N> = g_row[base + 1..=n].iter().map(|g| g.clone() + &g_row[base]).collect();
                sums[base].clone() - &sums[all] + &g_row[base] + best_partition(&pieces)
            };
            if height == fields {
                return g(rules);
            }
            g_row = (0..=rules).map(g).collect();
            f_row = f_row.into_iter().zip(sums).map(|(leaves, sum)| leaves + sum).collect();
        }
        N::one()
    }
}
