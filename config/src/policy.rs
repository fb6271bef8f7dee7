//! A policy as its author wrote it, with includes read and names resolved to numbers.
//!
//! This file is the model. [`Policy::load`] reads the language into it, and `Display` prints it in a form
//! that parses back to the same.

mod address;
mod consistency;
mod document;
mod files;
pub mod item;
mod lexer;
pub mod names;
mod parser;
mod print;
mod rule;
mod sets;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::sync::Arc;

pub(crate) use address::Spelling;
pub use consistency::{Contradiction, contradiction};
pub use document::Document;
pub use files::{Files, Snapshot};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub default: Action,
    pub default_origin: Origin,
    pub order: Order,
    /// In file order, also under best match.
    pub rules: Vec<Rule>,
    pub expectations: Vec<Expectation>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Accept,
    Drop,
    Reject,
    /// A routing table's next hop. Such a policy can be analysed but not loaded.
    Via(Arc<str>),
}

/// Which of several matching rules decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    FirstMatch,
    BestMatchFrom,
    BestMatchTo,
}

/// Where a statement starts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub file: Arc<Path>,
    /// Counted from one.
    pub line: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub action: Action,
    /// At most one of each kind.
    pub clauses: Vec<Clause>,
    pub name: Option<Arc<str>>,
    pub log: bool,
    pub limit: Option<Limit>,
    pub origin: Origin,
}

/// Every packet that matches `clauses` must get `action`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Expectation {
    pub action: Action,
    pub clauses: Vec<Clause>,
    pub origin: Origin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Limit {
    pub per_second: u32,
    pub burst: u32,
    pub per_source: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Clause {
    In(Value<Interface>),
    Vlan(Value<Range<u16>>),
    Mac(Value<Range<u64>>),
    Family(Value<Family>),
    Proto(Value<Range<u8>>),
    From(Value<Addresses>),
    To(Value<Addresses>),
    Sport(Value<Range<u16>>),
    Dport(Value<Range<u16>>),
    IcmpType(Value<IcmpType>),
    IcmpCode(Value<Range<u8>>),
    Flags(Value<Flags>),
    Ttl(Value<Range<u8>>),
    Dscp(Value<Range<u8>>),
    Length(Value<Range<u32>>),
    Fragment(Value<Fragment>),
    State(Value<State>),
}

/// The union of some items, or its complement.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Value<T> {
    pub negated: bool,
    /// The name, if the value was written as `@set`. Such values share one allocation of items.
    pub set: Option<Arc<str>>,
    /// As written: in any order, and they may overlap.
    pub items: Arc<[T]>,
}

impl<T> Value<T> {
    /// The union of `items`, written in place.
    pub fn of(items: impl IntoIterator<Item = T>) -> Self {
        Self { negated: false, set: None, items: items.into_iter().collect() }
    }
}

/// From `low` to `high`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Range<T> {
    pub low: T,
    pub high: T,
}

impl<T: Copy> Range<T> {
    pub const fn point(value: T) -> Self {
        Self { low: value, high: value }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Addresses {
    V4(Range<Ipv4Addr>),
    V6(Range<Ipv6Addr>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Interface {
    Named(Arc<str>),
    /// `eth*`: every name that starts with this.
    Prefixed(Arc<str>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Family {
    V4,
    V6,
}

/// ICMP types. A name has a number in one family or in both; numbers are the same in both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct IcmpType {
    pub icmp: Option<Range<u8>>,
    pub icmpv6: Option<Range<u8>>,
}

/// TCP segments in which, of the `examined` flags, exactly `set` are set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Flags {
    pub set: u8,
    pub examined: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Fragment {
    None,
    First,
    Later,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum State {
    New,
    Established,
    Related,
}
