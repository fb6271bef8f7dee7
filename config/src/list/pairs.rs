//! Two addresses side by side: the ends of a range, or a source and its destination?
//!
//! Taking the second for the first would list much of the Internet. So unless a header says so, a pair is a
//! range only in a row that has more columns, and only if it is a whole prefix, has a country beside it, or
//! follows another range without overlap.

use super::Fault;
use crate::Error;
use crate::language::{Addresses, Range};

#[derive(Default)]
pub(super) struct Pairs {
    is_announced: bool,
    previous: Option<Addresses>,
}

impl Pairs {
    pub fn announced(is_announced: bool) -> Self {
        Self { is_announced, previous: None }
    }

    /// Whether a pair is `range`, going by the `others` in its row.
    pub fn accepts<'a>(&mut self, range: Addresses, others: impl Iterator<Item = &'a str>) -> bool {
        let mut others = others.filter(|other| !other.is_empty()).peekable();
        let Range { low, high } = range.bits();
        let is_prefix = (low ^ high).trailing_ones() == (low ^ high).count_ones() && low & (low ^ high) == 0;
        let is_range = match self.previous.filter(|previous| previous.family() == range.family()) {
            _ if self.is_announced => true,
            _ if others.peek().is_none() => false,
            // This could be a mask, unless a table of the whole address space ends with it.
            previous if matches!(range, Addresses::V4(range) if range.high.octets()[0] == 255) => {
                previous.is_some_and(|previous| previous.bits().high < low)
            }
            _ if is_prefix => true,
            Some(previous) => previous.bits().high < low || high < previous.bits().low,
            None => self.previous.is_some() || others.take(2).any(is_country),
        };
        if is_range {
            self.previous = Some(range);
        }
        is_range
    }
}

pub(super) fn is_country(text: &str) -> bool {
    text.len() == 2 && text.bytes().all(|byte| byte.is_ascii_alphabetic())
}

pub(super) fn two_addresses(line: &str) -> Fault<'_> {
    let error = Error::new("this line has two addresses, which could be two entries or one range");
    let help = "put one entry on each line and write a range as FIRST-LAST, or name the columns in a header: \
                `first` and `last` for a range, or `ip` for the only one that counts";
    (line, error.with_help(help))
}
