//! A set that comes from a list file: what follows the file's name, and what the file gave.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use super::item::{self, Kind};
use super::lexer::{Lexer, Source, expected, unquote};
use crate::Error;
use crate::list::{self, Edition, Options};

#[derive(Debug)]
pub(super) struct ListFile {
    set: Arc<str>,
    pub source: Source,
    options: Options,
    allow_empty: bool,
    /// How many entries it gave at the set's first use, and a warning.
    gave: OnceLock<(usize, Option<String>)>,
}

/// What one list gave to one set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListSummary {
    pub set: Arc<str>,
    pub path: Arc<Path>,
    /// Whether a rule or an expectation uses the set. If none does, the list cannot refuse the policy.
    pub is_used: bool,
    /// Absent if the set is not used and cannot be read as addresses.
    pub entries: Option<usize>,
    pub warning: Option<String>,
}

impl ListFile {
    /// Reads `select` and `allow-empty`, in either order.
    pub fn parse(lexer: &mut Lexer, set: &str, source: Source, edition: Edition) -> Result<Self, Error> {
        let allow_empty = lexer.take("allow-empty");
        let select = if lexer.take("select") { values(lexer)? } else { Vec::new() };
        let allow_empty = allow_empty || lexer.take("allow-empty");
        let options = Options { select, edition };
        Ok(Self { set: set.into(), source, options, allow_empty, gave: OnceLock::new() })
    }

    pub fn read<T>(&self, kind: &Kind<T>) -> Result<Vec<T>, Error> {
        let list = list::parse(&self.source.text, &self.source.path, kind, &self.options)?;
        if list.items.is_empty() && !self.allow_empty {
            let help = "a failed download can leave a list empty; if that is fine for this one, \
                        write `allow-empty` after its file name in the policy";
            return Err(Error::new("the list is empty").with_help(help).in_file(&self.source.path));
        }
        self.gave.get_or_init(|| (list.items.len(), list.warning));
        Ok(list.items)
    }

    pub fn summary(&self) -> ListSummary {
        let gave = self.gave.get().cloned().or_else(|| {
            let list = list::parse(&self.source.text, &self.source.path, &item::ADDRESS, &self.options);
            list.ok().map(|list| (list.items.len(), list.warning))
        });
        let (entries, warning) = gave.unzip();
        ListSummary {
            set: self.set.clone(),
            path: self.source.path.clone(),
            is_used: self.gave.get().is_some(),
            entries,
            warning: warning.flatten(),
        }
    }
}

/// One string, or several in braces.
fn values(lexer: &mut Lexer) -> Result<Vec<String>, Error> {
    let open = lexer.next();
    let mut tokens = if open == "{" { Vec::new() } else { vec![open] };
    while open == "{"
        && let Some(token) = lexer.next_in_list(open)?
    {
        tokens.push(token);
    }
    if tokens.is_empty() {
        return Err(lexer.blame(open, Error::new("`select` needs at least one value")));
    }
    let value = |token: &str| match unquote(token) {
        _ if !token.starts_with('"') => Err(expected("a value to select, in plain double quotes", token)),
        Ok(value) if value.trim().is_empty() => Err(Error::new("a value to select cannot be empty")),
        value => value,
    };
    tokens.into_iter().map(|token| value(token).map_err(|error| lexer.blame(token, error))).collect()
}
