//! A netfilter rule set as both readers leave it: chains of rules, each some tests and a target.
//!
//! A reader drops nothing. What it cannot express becomes [`Test::Unknown`] or [`Target::Unknown`].

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use super::region::Field;
use super::report::{Note, Place, Topic};
use super::values::Values;
use crate::language::{Family, Interface, Rate};

/// Why something has no equivalent, as a sentence for the report.
pub type Reason = Rc<str>;

/// A position in [`Ruleset::sources`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SourceId(pub usize);

/// A position in [`Ruleset::chains`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ChainId(pub usize);

/// A rule or a chain's policy as it was written.
#[derive(Debug)]
pub struct Source {
    pub place: Place,
    pub comment: Option<String>,
}

#[derive(Debug, Default)]
pub struct Ruleset {
    pub sources: Vec<Source>,
    pub chains: Vec<Chain>,
    /// Named sets, so that the policy can keep their names.
    pub sets: Vec<(String, Values)>,
    /// Text that is no rule, and could not be read as anything else.
    pub stray: Vec<(SourceId, Reason)>,
    pub notes: Vec<Note>,
    /// The NAT targets of each line.
    pub translations: rustc_hash::FxHashMap<SourceId, Vec<Target>>,
}

#[derive(Debug)]
pub struct Chain {
    pub source: SourceId,
    pub rules: Vec<Rule>,
    pub base: Option<Base>,
}

/// How a chain hangs on a hook.
#[derive(Debug)]
pub struct Base {
    /// `None` for both.
    pub family: Option<Family>,
    pub hook: Hook,
    pub priority: i64,
    /// Such a chain sees only the first packet of each connection.
    pub nat: bool,
    pub drops_by_default: bool,
    /// What must hold for the chain to see a packet at all.
    pub guard: Vec<Test>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hook {
    Ingress,
    Prerouting,
    Input,
    Forward,
    Postrouting,
    /// Output and egress.
    Outbound,
}

/// Fixed points in the order of a hook's chains.
pub mod priority {
    pub const REASSEMBLY: i64 = -400;
    pub const RAW: i64 = -300;
    pub const CONNTRACK: i64 = -200;
    pub const MANGLE: i64 = -150;
    pub const DNAT: i64 = -100;
    pub const FILTER: i64 = 0;
    pub const SECURITY: i64 = 50;
    pub const SNAT: i64 = 100;
}

#[derive(Clone, Debug)]
pub struct Rule {
    /// All must hold. They are in the order in which the kernel tries them.
    pub tests: Vec<Test>,
    pub target: Target,
    pub source: SourceId,
}

/// Holds for the packets within a rate, or for those beyond it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    pub rate: Rate,
    pub is_excess: bool,
    /// The first rule that uses the same bucket, if several do.
    pub bucket: Option<SourceId>,
}

/// Some bits of a packet's mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub mask: u32,
    pub value: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Test {
    Family(Family),
    /// The reader puts the tests before it that make sure of the family or the protocol.
    Is(Field, Values),
    In(Vec<Interface>),
    Out(Vec<Interface>),
    /// Some of the bits in [`conntrack`].
    State(u8),
    /// Whether the connection's destination was rewritten.
    Translated,
    /// A test on the first packet of the connection, before NAT.
    Original(Box<Test>),
    /// The type of the source or destination address.
    AddressType(Field, AddressType),
    Limit(Limit),
    /// The address is in a set whose entries time out, and which has these `members` now.
    Live {
        field: Field,
        name: Rc<str>,
        members: Values,
    },
    /// Holds for every packet that the input hook passes on to a socket. Elsewhere it is unknown, for this reason.
    OnDelivery(Reason),
    /// These two last only until [`super::idioms`] has seen them.
    Mark(Mark),
    /// Notes the source in a list; or with a rate, holds if it was noted more often than that.
    Recent {
        name: Rc<str>,
        rate: Option<Rate>,
    },
    Not(Box<Test>),
    /// All the tests of any one alternative.
    Any(Vec<Vec<Test>>),
    /// May or may not hold for any packet.
    Unknown(Reason),
}

/// States as conntrack knows them, with the kernel's bits.
pub mod conntrack {
    pub const INVALID: u8 = 1;
    pub const ESTABLISHED: u8 = 2;
    pub const RELATED: u8 = 4;
    pub const NEW: u8 = 8;
    pub const UNTRACKED: u8 = 64;
    pub const ANY: u8 = INVALID | ESTABLISHED | RELATED | NEW | UNTRACKED;

    pub fn named(name: &str) -> Option<u8> {
        Some(match name.to_ascii_lowercase().as_str() {
            "invalid" => INVALID,
            "established" => ESTABLISHED,
            "related" => RELATED,
            "new" => NEW,
            "untracked" => UNTRACKED,
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressType {
    Local,
    Broadcast,
    Multicast,
}

#[derive(Clone, Debug)]
pub enum Target {
    Accept,
    Drop,
    Reject,
    Return,
    Jump(ChainId),
    Goto(ChainId),
    Log,
    /// Only counts.
    Nothing,
    /// Does something that decides no packet's fate, and carries on.
    Effect,
    /// Sets those bits of the mark, or any, and carries on.
    Mark(Option<Mark>),
    /// Writes a header field, and carries on.
    Write(Field),
    /// Gives the connection a helper, and carries on.
    Helper,
    Notrack,
    /// A new destination, each part of it one of some values.
    Dnat {
        to: Destination,
        port: Option<Values>,
    },
    /// A new source; `None` stands for an address of this host.
    Snat(Option<Values>),
    /// May do anything to the packet.
    Unknown(Reason),
}

#[derive(Clone, Debug)]
pub enum Destination {
    Unchanged,
    ThisHost,
    OneOf(Values),
}

impl Test {
    pub fn unknown(reason: impl AsRef<str>) -> Self {
        Self::Unknown(reason.as_ref().into())
    }

    pub fn negated_if(self, negated: bool) -> Self {
        match self {
            _ if !negated => self,
            Self::State(states) => Self::State(conntrack::ANY & !states),
            Self::Unknown(_) => self,
            _ => Self::Not(Box::new(self)),
        }
    }

    /// Calls `visit` on this test and on all that it is made of.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        match self {
            Self::Not(test) | Self::Original(test) => test.walk(visit),
            Self::Any(alternatives) => alternatives.iter().flatten().for_each(|test| test.walk(visit)),
            _ => {}
        }
    }

    /// Puts what `other` gives in the place of this test, or of those that it is made of.
    pub fn replace(&mut self, other: &impl Fn(&Self) -> Option<Self>) {
        match (other(self), self) {
            (Some(new), test) => *test = new,
            (_, Self::Not(test) | Self::Original(test)) => test.replace(other),
            (_, Self::Any(alternatives)) => {
                alternatives.iter_mut().flatten().for_each(|test| test.replace(other))
            }
            _ => {}
        }
    }

    pub fn mentions(&self, wanted: impl Fn(&Self) -> bool) -> bool {
        let mut found = false;
        self.walk(&mut |test| found |= wanted(test));
        found
    }
}

impl Ruleset {
    pub fn add_source(&mut self, place: Place, comment: Option<String>) -> SourceId {
        self.sources.push(Source { place, comment });
        SourceId(self.sources.len() - 1)
    }

    pub fn add_line(&mut self, file: &Arc<Path>, line: u32, text: &str) -> SourceId {
        self.add_source(Place { file: file.clone(), line: Some(line), text: text.to_owned() }, None)
    }

    pub fn add_chain(&mut self, source: SourceId, base: Option<Base>) -> ChainId {
        self.chains.push(Chain { source, rules: Vec::new(), base });
        ChainId(self.chains.len() - 1)
    }

    pub fn note(&mut self, topic: Topic, text: impl Into<String>, places: Vec<Place>) {
        self.notes.push(Note { topic, text: text.into(), places });
    }

    /// To be called once all has been read.
    pub fn finish(&mut self) {
        super::idioms::marks(self);
        super::idioms::live_sets(self);
        for rule in self.chains.iter().flat_map(|chain| &chain.rules) {
            if matches!(rule.target, Target::Dnat { .. } | Target::Snat(_)) {
                self.translations.entry(rule.source).or_default().push(rule.target.clone());
            }
        }
    }

    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.chains.iter().flat_map(|chain| &chain.rules)
    }

    pub fn source(&self, id: SourceId) -> &Source {
        &self.sources[id.0]
    }

    pub fn chain(&self, id: ChainId) -> &Chain {
        &self.chains[id.0]
    }

    /// The chains on hooks, in the order in which the kernel runs them.
    pub fn bases(&self, family: Family) -> Vec<(ChainId, &Base)> {
        let all = self
            .chains
            .iter()
            .enumerate()
            .filter_map(|(at, chain)| Some((ChainId(at), chain.base.as_ref()?)));
        let mut bases: Vec<_> = all.filter(|(_, base)| base.family.is_none_or(|own| own == family)).collect();
        bases.sort_by_key(|(_, base)| (base.hook, base.position(), base.priority));
        bases
    }

    /// The rules of `roots` and of every chain that they lead to.
    pub fn reachable(&self, roots: impl IntoIterator<Item = ChainId>) -> Vec<&Rule> {
        let mut pending: Vec<ChainId> = roots.into_iter().collect();
        let mut seen = rustc_hash::FxHashSet::default();
        let mut rules = Vec::new();
        while let Some(id) = pending.pop() {
            if !seen.insert(id) {
                continue;
            }
            for rule in &self.chain(id).rules {
                rules.push(rule);
                if let Target::Jump(next) | Target::Goto(next) = rule.target {
                    pending.push(next);
                }
            }
        }
        rules
    }

    /// The rules that the hooks for which `wanted` holds lead to.
    pub fn on_hooks(&self, family: Family, wanted: impl Fn(Hook) -> bool) -> Vec<&Rule> {
        self.reachable(self.bases(family).into_iter().filter(|(_, base)| wanted(base.hook)).map(|(id, _)| id))
    }
}

impl Base {
    /// The priority at which the chain really runs: all NAT chains of a hook share one.
    pub fn position(&self) -> i64 {
        match self.hook {
            _ if !self.nat => self.priority,
            Hook::Prerouting => priority::DNAT,
            _ => priority::SNAT,
        }
    }
}
