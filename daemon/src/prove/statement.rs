//! How reports refer to a rule or to the default.

use std::fmt::{self, Display, Formatter};
use std::sync::{Arc, Mutex, PoisonError};

use inplay_config::language::{Origin, Policy};
use inplay_config::text;
use inplay_diagram::analysis::Owner;
use rustc_hash::FxHashMap;
use serde::Serialize;

/// How much of a statement a line of a report shows.
pub(super) const SHOWN_CHARS: usize = 160;

/// How many places a line of a report names.
const SHOWN_PLACES: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(super) struct Statement {
    file: String,
    line: u32,
    name: Option<String>,
    text: Arc<str>,
}

impl Statement {
    /// The default, if there is no `owner`.
    pub(super) fn of(policy: &Policy, owner: Option<Owner>) -> Self {
        let rule = owner.map(|owner| &policy.rules[owner.0]);
        let origin = origin(policy, owner);
        Self {
            file: origin.file.to_string_lossy().into_owned(),
            line: origin.line,
            name: rule.and_then(|rule| rule.name.as_deref()).map(str::to_owned),
            text: rule.map_or_else(|| policy.default_statement(), ToString::to_string).into(),
        }
    }

    pub(super) fn place(&self) -> String {
        format!("{}:{}", text::printable(&self.file), self.line)
    }

    pub(super) fn abridged(&self) -> String {
        text::abridged(&self.text, SHOWN_CHARS)
    }
}

/// The statements of one policy. A rule with a long list is written once, however many findings name it.
pub(super) struct Statements<'a> {
    policy: &'a Policy,
    long: Mutex<FxHashMap<Option<Owner>, Statement>>,
}

impl<'a> Statements<'a> {
    pub(super) fn new(policy: &'a Policy) -> Self {
        Self { policy, long: Mutex::default() }
    }

    pub(super) fn of(&self, owner: Option<Owner>) -> Statement {
        let long = || self.long.lock().unwrap_or_else(PoisonError::into_inner);
        let known = long().get(&owner).cloned();
        known.unwrap_or_else(|| {
            let statement = Statement::of(self.policy, owner);
            if statement.text.len() > SHOWN_CHARS {
                long().insert(owner, statement.clone());
            }
            statement
        })
    }
}

impl Display for Statement {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "{}: {}", self.place(), self.abridged())
    }
}

pub(super) fn origin(policy: &Policy, owner: Option<Owner>) -> &Origin {
    owner.map_or(&policy.default_origin, |owner| &policy.rules[owner.0].origin)
}

/// Writes the first few `items` with `between` them, and says how many are left.
pub(super) fn write_some(items: &[impl Display], between: &str, f: &mut Formatter) -> fmt::Result {
    for (at, item) in items.iter().take(SHOWN_PLACES).enumerate() {
        write!(f, "{}{item}", if at == 0 { "" } else { between })?;
    }
    match items.len().saturating_sub(SHOWN_PLACES) {
        0 => Ok(()),
        more => write!(f, "{between}and {more} more"),
    }
}

/// `1 rule`, `2 rules`.
pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
