//! What the name of a column, or a key in JSON, says about the values under it.
//!
//! Names are compared without case and punctuation, and must be made of known words alone: `dst_ip`,
//! `IPv4Prefix` and `Start IP` name addresses, and neither `zip` nor `your IP is blocked` does.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Column {
    /// There is no header.
    Unnamed,
    Other,
    /// `source`, `host`, `value`: it may hold addresses.
    Vague,
    /// `ip`, `network`, `ipv6_prefix`.
    Address,
    /// `dst_ip`: one of possibly several addresses.
    Party,
    /// Of a range.
    First,
    Last,
    /// Exactly `cidr`, which says all that a network and a mask beside it do.
    Cidr,
    /// Of a prefix, or its mask.
    Length,
    AsNumber,
    Continent,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Field<'a> {
    pub column: Column,
    pub text: &'a str,
}

impl<'a> Field<'a> {
    pub fn unnamed(text: &'a str) -> Self {
        Self { column: Column::Unnamed, text }
    }

    pub fn other(text: &'a str) -> Self {
        Self { column: Column::Other, text }
    }
}

const WORDS: [(Column, &[&str]); 4] = [
    (
        Column::Address,
        &[
            "ip",
            "v4",
            "v6",
            "addr",
            "address",
            "adresse",
            "net",
            "network",
            "netblock",
            "subnet",
            "cidr",
            "prefix",
            "range",
            "indicator",
            "ioc",
        ],
    ),
    (
        Column::Vague,
        &[
            "src",
            "source",
            "dst",
            "dest",
            "destination",
            "remote",
            "client",
            "attacker",
            "host",
            "exit",
            "egress",
            "public",
            "block",
            "blocked",
            "banned",
            "list",
            "value",
        ],
    ),
    (Column::First, &["first", "start", "begin", "from"]),
    (Column::Last, &["last", "end", "to"]),
];

const LONGEST_NAME: usize = 40;

impl Column {
    pub fn named(name: &str) -> Self {
        let letters = name.chars().filter(|c| c.is_alphanumeric()).take(LONGEST_NAME);
        let name: String = letters.map(|c| c.to_ascii_lowercase()).collect();
        match name.as_str() {
            "cidr" => Self::Cidr,
            "mask" | "netmask" | "subnetmask" | "masklen" | "masklength" | "maskbits" | "prefixlen"
            | "prefixlength" | "prefixsize" | "cidrlength" | "length" | "bits" => Self::Length,
            "as" | "asn" | "asnum" | "asnumber" | "autonomoussystemnumber" | "originas" | "originasn" => {
                Self::AsNumber
            }
            _ if name.starts_with("continent") => Self::Continent,
            _ => Self::of_words(&name, Self::Other).unwrap_or(Self::Other),
        }
    }

    /// What `rest` makes of a name whose earlier words said `so_far`, if it has only known words.
    fn of_words(rest: &str, so_far: Self) -> Option<Self> {
        if rest.is_empty() || (so_far != Self::Other && matches!(rest, "s" | "es")) {
            return Some(so_far);
        }
        WORDS.iter().find_map(|&(said, words)| {
            let joined = match (so_far.min(said), so_far.max(said)) {
                (Self::Vague, Self::Address) => Self::Party,
                (_, stronger) => stronger,
            };
            words.iter().find_map(|word| Self::of_words(rest.strip_prefix(word)?, joined))
        })
    }

    /// Whether nothing but an entry belongs here. `start` and `end` are as often times.
    pub fn holds_entries(self) -> bool {
        matches!(self, Self::Address | Self::Party | Self::Cidr)
    }
}
