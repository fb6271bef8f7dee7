//! A policy as its author wrote it, with includes read and names resolved to numbers.
//!
//! This file is the model. [`Policy::load`] reads the language into it, and `Display` prints it in a form
//! that parses back to the same. What will grow with the language is `non_exhaustive`.

mod address;
mod budget;
mod consistency;
mod document;
mod files;
pub mod implied;
pub mod item;
mod lexer;
mod listed;
pub mod names;
mod parser;
mod print;
mod rate;
mod rule;
mod sets;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::sync::Arc;

pub(crate) use address::Spelling;
pub use consistency::{Contradiction, contradiction};
pub use document::Document;
pub(crate) use document::Outline;
pub use files::{Files, Snapshot};
pub use listed::ListSummary;

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    pub default: Action,
    pub default_origin: Origin,
    pub order: Order,
    /// In file order, also under best match.
    pub rules: Vec<Rule>,
    pub expectations: Vec<Expectation>,
    /// Whether the packets that the default decides are logged.
    pub default_log: bool,
    /// In file order, used or not. A set's position here is its number.
    pub live_sets: Vec<LiveSet>,
}

impl Policy {
    /// A first-match policy that has only its default.
    pub fn new(default: Action, default_origin: Origin) -> Self {
        let (rules, expectations, live_sets) = Default::default();
        let order = Order::FirstMatch;
        Self { default, default_origin, order, rules, expectations, default_log: false, live_sets }
    }

    pub fn live_set_number(&self, name: &str) -> Option<usize> {
        self.live_sets.iter().position(|set| *set.name == *name)
    }
}

/// A set of addresses that changes while the policy is in force.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LiveSet {
    pub name: Arc<str>,
    /// How many entries it may have.
    pub max: u32,
    pub origin: Origin,
}

impl LiveSet {
    pub const DEFAULT_MAX: u32 = 200_000;

    pub fn new(name: Arc<str>, max: u32, origin: Origin) -> Self {
        Self { name, max, origin }
    }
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
#[non_exhaustive]
pub struct Rule {
    pub action: Action,
    /// At most one of each kind.
    pub clauses: Vec<Clause>,
    pub name: Option<Arc<str>>,
    pub log: bool,
    pub limit: Option<Rate>,
    pub add: Option<Box<Addition>>,
    pub origin: Origin,
}

impl Rule {
    /// A rule without modifiers.
    pub fn new(action: Action, clauses: Vec<Clause>, origin: Origin) -> Self {
        Self { action, clauses, name: None, log: false, limit: None, add: None, origin }
    }

    /// The rate of its `over` clause.
    pub fn over(&self) -> Option<Rate> {
        self.clauses
            .iter()
            .find_map(|clause| if let Clause::Over(rate) = clause { Some(*rate) } else { None })
    }
}

/// `add @SET for TIME`: the source of each packet that the rule decides is put in a live set.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Addition {
    pub set: Arc<str>,
    pub time: Seconds,
}

/// Every packet that matches `clauses` must get `action`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Expectation {
    pub action: Action,
    pub clauses: Vec<Clause>,
    pub origin: Origin,
}

/// So much in each period, of which `burst` may come at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Rate {
    pub amount: u64,
    pub unit: Unit,
    pub period: Seconds,
    pub burst: u64,
    pub per: Per,
}

/// Who has a rate to themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Per {
    /// All sources together.
    Rule,
    /// Each IPv4 address, and each IPv6 /64.
    Source,
    Address,
}

/// What a rate counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unit {
    Packets,
    /// Those of the IP packets.
    Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Seconds(pub u32);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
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
    /// `from` with a set that is live, or joins one that is.
    FromLive(Box<Live>),
    ToLive(Box<Live>),
    Over(Rate),
    /// `to local` or `to self`. A rule may have it beside a `to` with addresses.
    ToHost {
        host: Host,
        negated: bool,
    },
    /// With or without `not`, it matches only packets that are forwarded.
    Out(Value<Interface>),
    /// `out none`: packets that are not.
    OutNone,
    ReversePath(Value<ReversePath>),
    Cast(Value<Cast>),
    Extension(Value<Extension>),
    /// `state` with `invalid` among its items.
    Standing(Value<Standing>),
}

/// Some of this machine's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Host {
    /// All at which it listens: its own, broadcast and multicast.
    Local,
    /// `self`: only its own.
    Own,
}

/// By which interface the route to a packet's source leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum ReversePath {
    /// The one that the packet came in on.
    Ok,
    Other,
    None,
}

/// The kind of a frame's destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Cast {
    Unicast,
    Broadcast,
    Multicast,
}

/// A packet's IPv6 extension headers, a fragment header aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Extension {
    None,
    Other,
    /// The first routing header is of type 0.
    SourceRoute,
}

/// A state, or the part of `new` that could open no connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Standing {
    State(State),
    Invalid,
}

/// The union of live sets and fixed addresses, or its complement.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Live {
    /// The name as written, the fixed addresses, and whether the whole union is negated.
    pub fixed: Value<Addresses>,
    /// Names in [`Policy::live_sets`], each once.
    pub sets: Arc<[Arc<str>]>,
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
