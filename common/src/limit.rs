//! Rate limits that hold across CPUs.
//!
//! A limit's whole state is one word: the time until which the packets so far have paid (the generic
//! cell rate algorithm). A packet over the limit only reads it, so a flood causes no contention.

use crate::counters::Count;
use crate::field::Family;
use crate::machine::Word;
use crate::packet::Address;

/// Times are in sixteenths of a nanosecond, so that high rates are not rounded much.
const FINE: u32 = 4;

/// The longest time that a burst can be worth: nine years. With [`MOST_COST`] it keeps every sum within a word.
const MOST_CREDIT: u64 = 1 << 62;
const MOST_COST: u64 = 1 << 61;

/// How often packets may pass.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Rate {
    /// What one packet costs.
    interval: u64,
    /// How far ahead of the clock the earlier packets may have paid, plus one.
    credit: u64,
}

impl Rate {
    /// `per_second` packets a second, and `burst` at once. If either is zero, nothing passes.
    pub fn new(per_second: u32, burst: u32) -> Self {
        match ((1_000_000_000_u64 << FINE).checked_div(per_second.into()), burst.checked_sub(1)) {
            (Some(interval), Some(more)) => {
                Self { interval, credit: interval.saturating_mul(more.into()).min(MOST_CREDIT) + 1 }
            }
            _ => Self::default(),
        }
    }

    /// Whether `packets` that arrive together at `now`, in nanoseconds, may pass. If so, they pay in
    /// full, even if that leaves a debt.
    #[inline(always)]
    pub fn admits(&self, paid_until: &Word, now: u64, packets: u32) -> bool {
        self.charges(paid_until, now, self.interval.wrapping_mul(packets.into()))
    }

    #[inline(always)]
    fn charges(&self, paid_until: &Word, now: u64, cost: u64) -> bool {
        let (now, paid) = (now << FINE, paid_until.get());
        if paid.saturating_sub(now) >= self.credit {
            return false;
        }
        // If another CPU is first to move an idle limit to the present, add to what it left.
        if paid >= now || !paid_until.replace(paid, now.wrapping_add(cost)) {
            paid_until.add(cost);
        }
        true
    }
}

/// A `limit` in packets a second: the fields that an [`Allowance`] starts with.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Limiter {
    pub rate: Rate,
    pub paid_until: Word,
    /// Not zero if each source has its own state.
    pub per_source: u32,
    /// The rule's first rank.
    pub rank: u32,
}

/// The `limit` or the `over` of one rule. It fills a cache line, so that rules do not contend.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Allowance {
    rate: Rate,
    pub paid_until: Word,
    /// Not zero if each source has its own state: [`Self::PER_ADDRESS`] if each IPv6 address has.
    pub per_source: u32,
    /// The rule's first rank.
    pub rank: u32,
    /// The same in each generation that has the rule.
    pub key: u64,
    pub counts_bytes: u32,
    /// The rate's interval is the cost of two to this power, since a byte can cost less than the unit of time.
    scale: u32,
    /// The most that one packet pays for.
    most: u64,
    /// For [`Self::PER_ADDRESS`]: keeps a sender from choosing an address that shares another's state.
    pub secret: u64,
}

// Pins of either kind are read as allowances.
const _: () = assert!(size_of::<Allowance>() == size_of::<Limiter>());
const _: () = assert!(core::mem::offset_of!(Allowance, rank) == core::mem::offset_of!(Limiter, rank));

impl Allowance {
    pub const PER_ADDRESS: u32 = 2;

    /// `amount` in `seconds`, and `burst` at once. If one of them is zero, nothing passes.
    pub fn new(amount: u64, seconds: u32, burst: u64) -> Self {
        const PRECISION: u128 = 1 << 20;
        if amount == 0 || seconds == 0 || burst == 0 {
            return Self::default();
        }
        let (period, amount) = (u128::from(seconds) * (1_000_000_000 << FINE), u128::from(amount));
        let scale = (0..63).find(|scale| (period << scale) / amount >= PRECISION).unwrap_or(63);
        let interval = ((period << scale) / amount).clamp(1, MOST_COST.into()) as u64;
        let credit =
            ((u128::from(interval) * u128::from(burst - 1)) >> scale).min(MOST_CREDIT.into()) as u64 + 1;
        Self { rate: Rate { interval, credit }, scale, most: MOST_COST / interval, ..Self::default() }
    }

    /// As [`Rate::admits`]. One packet or byte left is enough, so a burst smaller than a packet lets it pass too.
    #[inline(always)]
    pub fn admits(&self, paid_until: &Word, now: u64, count: Count) -> bool {
        let amount = if self.counts_bytes == 0 { count.packets } else { count.bytes };
        let cost = self.rate.interval.wrapping_mul(amount.min(self.most)).wrapping_shr(self.scale);
        self.rate.charges(paid_until, now, cost)
    }
}

/// Names the state of a per-source limit.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Source {
    /// An IPv4 address, or the first 64 bits of an IPv6 address, or a hash of all of it.
    pub address: u64,
    /// Half of the allowance's key.
    pub limiter: u32,
    /// The other half, with the family in its lowest bit.
    pub family: u32,
}

impl Source {
    #[inline(always)]
    pub fn new(allowance: &Allowance, family: u32, address: &Address) -> Self {
        let part = if family == Family::V4 as u32 {
            address.low
        } else if allowance.per_source == Allowance::PER_ADDRESS {
            let mix = |word: u64| (word ^ word >> 32).wrapping_mul(allowance.secret | 1);
            address.high ^ mix(mix(address.low ^ allowance.secret))
        } else {
            address.high
        };
        Self {
            address: part,
            limiter: (allowance.key >> 32) as u32,
            family: allowance.key as u32 & !1 | family & 1,
        }
    }
}
