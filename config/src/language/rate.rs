//! Rates and lengths of time: how they are read and how they are printed.

use std::fmt::{self, Display, Formatter};

use super::item::number;
use super::lexer::{Lexer, Token, expected};
use super::{Per, Rate, Seconds, Unit, names};
use crate::Error;

const MOST_PACKETS: u64 = 1_000_000_000;
const MOST_BYTES: u64 = 1_000_000_000_000_000;

/// The largest first, which is the order in which printing tries them.
const SIZES: names::Table<u64> = &[
    ("TiB", 1 << 40),
    ("TB", 1_000_000_000_000),
    ("GiB", 1 << 30),
    ("GB", 1_000_000_000),
    ("MiB", 1 << 20),
    ("MB", 1_000_000),
    ("KiB", 1 << 10),
    ("kB", 1000),
    ("B", 1),
];

const OWNERS: names::Table<Per> = &[("source", Per::Source), ("address", Per::Address)];

const PERIODS: [(&str, u32); 4] = [("day", 86_400), ("h", 3600), ("min", 60), ("s", 1)];

const FORM: &str = "write `10/s` for ten packets a second, or `3/min`, `6/30s` or `2MB/s`, then `burst N` and \
                    `per source` if you want them; a rate has 1 to 1000000000 packets, or 1B to 1000TB, in 1s to 366days";

/// Reads `RATE [burst N] [per source]`.
pub(super) fn rate(lexer: &mut Lexer) -> Result<Rate, Error> {
    let refuse = |lexer: &Lexer, what, token: Token| {
        let is_in_bits = ["bit", "bps"].iter().any(|unit| token.to_ascii_lowercase().contains(unit));
        let help = if is_in_bits { "sizes are in bytes: 8 Mbit/s is `1MB/s`" } else { FORM };
        lexer.blame(token, expected(what, token).with_help(help))
    };
    let token = lexer.next();
    let mut rate = Rate::parse(token).ok_or_else(|| refuse(lexer, "a rate", token))?;
    if lexer.take("burst") {
        let token = lexer.next();
        let what = if rate.unit == Unit::Bytes { "a size, such as 64kB" } else { "a number of packets" };
        let burst = amount(token).filter(|(_, unit)| *unit == rate.unit);
        rate.burst = burst.ok_or_else(|| refuse(lexer, what, token))?.0;
    }
    if lexer.take("per") {
        let token = lexer.next();
        rate.per = names::find(OWNERS, token).ok_or_else(|| refuse(lexer, "`source` or `address`", token))?;
    }
    Ok(rate)
}

fn amount(text: &str) -> Option<(u64, Unit)> {
    // `0x1B` is a number.
    if let Some(packets) = number(text) {
        return (1..=MOST_PACKETS).contains(&packets).then_some((packets, Unit::Packets));
    }
    let (digits, size) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    let bytes = number(digits)?.checked_mul(names::find(SIZES, size)?)?;
    (1..=MOST_BYTES).contains(&bytes).then_some((bytes, Unit::Bytes))
}

fn write_amount(amount: u64, unit: Unit, f: &mut Formatter) -> fmt::Result {
    let size = SIZES.iter().find(|(_, size)| unit == Unit::Bytes && amount.is_multiple_of(*size));
    let (name, size) = size.unwrap_or(&("", 1));
    write!(f, "{}{name}", amount / size)
}

impl Rate {
    /// Reads one word, such as `3/min`. The burst is what one period allows.
    pub fn parse(word: &str) -> Option<Self> {
        let (allowed, period) = word.split_once('/')?;
        let (amount, unit) = amount(allowed)?;
        let count = if period.starts_with(|c: char| c.is_ascii_digit()) { "" } else { "1" };
        let period = Seconds::parse(&format!("{count}{period}"))?;
        Some(Self { amount, unit, period, burst: amount, per: Per::Rule })
    }

    /// The rate as [`Rate::parse`] gives it: with the usual burst, and for all sources together.
    #[must_use]
    pub fn bare(self) -> Self {
        Self { burst: self.amount, per: Per::Rule, ..self }
    }
}

impl Display for Rate {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write_amount(self.amount, self.unit, f)?;
        match self.period.in_largest_unit() {
            (1, unit) => write!(f, "/{unit}")?,
            _ => write!(f, "/{}", self.period)?,
        }
        if self.burst != self.amount {
            f.write_str(" burst ")?;
            write_amount(self.burst, self.unit, f)?;
        }
        names::name_of(OWNERS, &self.per).map_or(Ok(()), |owner| write!(f, " per {owner}"))
    }
}

impl Seconds {
    pub const MAX: Self = Self(366 * 86_400);

    /// Reads one word, such as `90s` or `1h30m`, in any letter case: `M` is minutes too.
    pub(super) fn parse(word: &str) -> Option<Self> {
        let time = humantime::parse_duration(&word.to_ascii_lowercase()).ok()?;
        let seconds = u32::try_from(time.as_secs()).ok().filter(|_| time.subsec_nanos() == 0)?;
        (1..=Self::MAX.0).contains(&seconds).then_some(Self(seconds))
    }

    fn in_largest_unit(self) -> (u32, &'static str) {
        let unit = PERIODS.into_iter().find(|(_, length)| self.0.is_multiple_of(*length));
        unit.map_or((self.0, "s"), |(name, length)| (self.0 / length, name))
    }
}

impl Display for Seconds {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let (count, unit) = self.in_largest_unit();
        write!(f, "{count}{unit}{}", if unit == "day" && count != 1 { "s" } else { "" })
    }
}
