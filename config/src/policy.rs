//! The policy model of the first release. Programs build and match its types in full, so they cannot grow.
//!
//! All the work is done by [`language`], whose model holds everything that can be written today. Each type here
//! converts to its namesake there. The other way fails for questions, `add`, `default ... log` and a `limit`
//! that is not in packets a second, so the readers here refuse a policy that has one of those.

use std::fmt::{self, Display, Formatter};
use std::path::Path;
use std::sync::Arc;

use crate::Error;
pub(crate) use crate::language::Spelling;
use crate::language::{self, Outline, Per, Rate, Seconds, Unit};
pub use crate::language::{
    Action, Addresses, Contradiction, Family, Files, Flags, Fragment, IcmpType, Interface, Order, Origin,
    Range, Snapshot, State, Value, item, names,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub default: Action,
    pub default_origin: Origin,
    pub order: Order,
    /// In file order, also under best match.
    pub rules: Vec<Rule>,
    pub expectations: Vec<Expectation>,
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

macro_rules! clauses {
    ($($variant:ident($item:ty),)*) => {
        #[derive(Clone, Debug, PartialEq, Eq, Hash)]
        pub enum Clause {
            $($variant(Value<$item>),)*
        }

        impl From<Clause> for language::Clause {
            fn from(clause: Clause) -> Self {
                match clause {
                    $(Clause::$variant(value) => Self::$variant(value),)*
                }
            }
        }

        impl TryFrom<language::Clause> for Clause {
            type Error = Error;

            fn try_from(clause: language::Clause) -> Result<Self, Error> {
                match clause {
                    $(language::Clause::$variant(value) => Ok(Self::$variant(value)),)*
                    other => Err(too_new(other)),
                }
            }
        }
    };
}

clauses! {
    In(Interface),
    Vlan(Range<u16>),
    Mac(Range<u64>),
    Family(Family),
    Proto(Range<u8>),
    From(Addresses),
    To(Addresses),
    Sport(Range<u16>),
    Dport(Range<u16>),
    IcmpType(IcmpType),
    IcmpCode(Range<u8>),
    Flags(Flags),
    Ttl(Range<u8>),
    Dscp(Range<u8>),
    Length(Range<u32>),
    Fragment(Fragment),
    State(State),
}

/// A policy together with its text.
#[derive(Debug)]
pub struct Document {
    pub policy: Policy,
    outline: Outline,
}

impl Document {
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::load_from(path, &mut Files::disk())
    }

    pub fn load_from(path: impl AsRef<Path>, files: &mut Files) -> Result<Self, Error> {
        Self::narrowed(language::Document::load_from(path, files)?)
    }

    /// Reads `text` as if it were the file at `path`.
    pub fn parse(text: &str, path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::narrowed(language::Document::parse(text, path)?)
    }

    /// See [`language::Document::with_rules`].
    pub fn with_rules(&self, keep: impl Fn(usize) -> bool) -> String {
        self.outline.with_rules(&keep, &|at| self.policy.rules[at].to_string())
    }

    /// A live set that nothing uses is left out, like any other such set.
    fn narrowed(language::Document { policy, outline }: language::Document) -> Result<Self, Error> {
        let language::Policy {
            default,
            default_origin,
            order,
            rules,
            expectations,
            default_log,
            live_sets: _,
        } = policy;
        if default_log {
            return Err(outline.blame(&default_origin, too_new(format_args!("default {default} log"))));
        }
        let rule = |rule: language::Rule| {
            let origin = rule.origin.clone();
            Rule::try_from(rule).map_err(|error| outline.blame(&origin, error))
        };
        let expectation = |language::Expectation { action, clauses, origin }| {
            let clauses = narrowed(clauses).map_err(|error| outline.blame(&origin, error))?;
            Ok(Expectation { action, clauses, origin })
        };
        let rules = rules.into_iter().map(rule).collect::<Result<_, _>>()?;
        let expectations = expectations.into_iter().map(expectation).collect::<Result<_, Error>>()?;
        Ok(Self { policy: Policy { default, default_origin, order, rules, expectations }, outline })
    }
}

impl Policy {
    /// Reads the policy at `path` with all that it includes and lists.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        Document::load(path).map(|document| document.policy)
    }

    /// As [`Policy::load`], with every file taken from `files`.
    pub fn load_from(path: impl AsRef<Path>, files: &mut Files) -> Result<Self, Error> {
        Document::load_from(path, files).map(|document| document.policy)
    }

    /// Reads `text` as if it were the file at `path`.
    pub fn parse(text: &str, path: impl AsRef<Path>) -> Result<Self, Error> {
        Document::parse(text, path).map(|document| document.policy)
    }

    /// See [`language::Policy::annotated`].
    pub fn annotated(&self, comment: impl Fn(usize) -> Option<String>) -> impl Display {
        // A rule at a time, since a routing table has a million.
        let rules = self.rules.iter().cloned().map(language::Rule::from);
        let rest = self.without_rules();
        fmt::from_fn(move |f| rest.write_with(rules.clone(), &comment, f))
    }

    fn without_rules(&self) -> language::Policy {
        language::Policy {
            order: self.order,
            expectations: self.expectations.iter().cloned().map(Into::into).collect(),
            ..language::Policy::new(self.default.clone(), self.default_origin.clone())
        }
    }
}

impl Rule {
    /// See [`language::Rule::identity`].
    pub fn identity(&self) -> String {
        language::Rule::from(self.clone()).identity()
    }
}

impl Clause {
    /// The word that the clause starts with.
    pub fn keyword(&self) -> &'static str {
        language::Clause::from(self.clone()).keyword()
    }

    /// The statement that defines the set which the clause uses, if it uses one.
    pub fn set_definition(&self) -> Option<String> {
        language::Clause::from(self.clone()).set_definition()
    }
}

/// The reason why no rule or expectation may have `clauses`, if there is one.
pub fn contradiction(clauses: &[Clause]) -> Option<Contradiction> {
    language::contradiction(&widened(clauses.to_vec()))
}

impl From<Policy> for language::Policy {
    fn from(policy: Policy) -> Self {
        let rest = policy.without_rules();
        Self { rules: policy.rules.into_iter().map(Into::into).collect(), ..rest }
    }
}

impl From<Rule> for language::Rule {
    fn from(Rule { action, clauses, name, log, limit, origin }: Rule) -> Self {
        Self { name, log, limit: limit.map(Rate::from), ..Self::new(action, widened(clauses), origin) }
    }
}

impl From<Expectation> for language::Expectation {
    fn from(Expectation { action, clauses, origin }: Expectation) -> Self {
        Self { action, clauses: widened(clauses), origin }
    }
}

impl From<Limit> for Rate {
    fn from(Limit { per_second, burst, per_source }: Limit) -> Self {
        Self {
            amount: per_second.into(),
            unit: Unit::Packets,
            period: Seconds(1),
            burst: burst.into(),
            per: if per_source { Per::Source } else { Per::Rule },
        }
    }
}

impl TryFrom<language::Rule> for Rule {
    type Error = Error;

    fn try_from(rule: language::Rule) -> Result<Self, Error> {
        let language::Rule { action, clauses, name, log, limit, add, origin } = rule;
        let (clauses, limit) = (narrowed(clauses)?, limit.map(Limit::try_from).transpose()?);
        add.map_or(Ok(Self { action, clauses, name, log, limit, origin }), |add| Err(too_new(add)))
    }
}

impl TryFrom<Rate> for Limit {
    type Error = Error;

    fn try_from(rate: Rate) -> Result<Self, Error> {
        let limit = Self {
            per_second: rate.amount as u32,
            burst: rate.burst as u32,
            per_source: rate.per != Per::Rule,
        };
        let refusal = || too_new(format_args!("limit {rate}"));
        (Rate::from(limit) == rate).then_some(limit).ok_or_else(refusal)
    }
}

fn widened(clauses: Vec<Clause>) -> Vec<language::Clause> {
    clauses.into_iter().map(Into::into).collect()
}

fn narrowed(clauses: Vec<language::Clause>) -> Result<Vec<Clause>, Error> {
    let mut narrow = Vec::with_capacity(clauses.len());
    clauses.into_iter().try_for_each(|clause| clause.try_into().map(|clause| narrow.push(clause)))?;
    Ok(narrow)
}

fn too_new(what: impl Display) -> Error {
    Error::about(&what.to_string(), "is more than the types of `inplay_config::policy` can hold").with_help(
        "they have no questions, and limits only in packets a second; `inplay_config::language` reads every policy",
    )
}

/// The whole policy, with a definition for each set that it uses.
impl Display for Policy {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.annotated(|_| None).fmt(f)
    }
}

impl Display for Rule {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        language::Rule::from(self.clone()).fmt(f)
    }
}

impl Display for Expectation {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        language::Expectation::from(self.clone()).fmt(f)
    }
}

impl Display for Clause {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        language::Clause::from(self.clone()).fmt(f)
    }
}

impl Display for Limit {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "limit {}", Rate::from(*self))
    }
}
