//! Rate limits that hold across CPUs.
//!
//! A limit's whole state is one word: the time until which the packets so far have paid (the generic
//! cell rate algorithm). A packet over the limit only reads it, so a flood causes no contention.

use crate::machine::Word;

/// Times are in sixteenths of a nanosecond, so that high rates are not rounded much.
const FINE: u32 = 4;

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
                Self { interval, credit: interval.saturating_mul(more.into()).min(1 << 62) + 1 }
            }
            _ => Self::default(),
        }
    }

    /// Whether `packets` that arrive together at `now`, in nanoseconds, may pass. If so, they pay in
    /// full, even if that leaves a debt.
    #[inline(always)]
    pub fn admits(&self, paid_until: &Word, now: u64, packets: u32) -> bool {
        let (now, paid) = (now << FINE, paid_until.get());
        if paid.saturating_sub(now) >= self.credit {
            return false;
        }
        let cost = self.interval.wrapping_mul(packets.into());
        // If another CPU is first to move an idle limit to the present, add to what it left.
        if paid >= now || !paid_until.replace(paid, now.wrapping_add(cost)) {
            paid_until.add(cost);
        }
        true
    }
}

/// The `limit` of one rule. It fills a cache line, so that rules do not contend.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Limiter {
    pub rate: Rate,
    /// Unused if the limit is per source.
    pub paid_until: Word,
    pub per_source: u32,
    /// The rule's first rank.
    pub rank: u32,
}

/// Names the state of a per-source limit.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Source {
    /// An IPv4 address, or the first 64 bits of an IPv6 address.
    pub address: u64,
    pub limiter: u32,
    pub family: u32,
}
