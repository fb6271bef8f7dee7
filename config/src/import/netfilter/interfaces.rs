//! Numbers for interface names, so that `in` is a field like the others.
//!
//! Each name that the rule set mentions has a number, the remaining names under each prefix share one,
//! and zero stands for all the rest. Loopback has none: inplay never sees it.

use super::ruleset::{Ruleset, Test};
use super::values::Values;
use crate::policy::Interface;

pub const LOOPBACK: &str = "lo";

/// Sorted so that a prefix comes directly before all that it matches.
#[derive(Debug)]
pub struct Interfaces(Vec<Interface>);

fn key(item: &Interface) -> (&str, bool) {
    match item {
        Interface::Prefixed(prefix) => (prefix, false),
        Interface::Named(name) => (name, true),
    }
}

pub fn matches(item: &Interface, name: &str) -> bool {
    match key(item) {
        (own, true) => own == name,
        (prefix, false) => name.starts_with(prefix),
    }
}

pub fn is_loopback(item: &Interface) -> bool {
    key(item) == (LOOPBACK, true)
}

/// `name` as netfilter writes it, where a final `wildcard` makes a prefix. `None` if the policy
/// language cannot name it.
pub fn parse(name: &str, wildcard: char) -> Option<Interface> {
    let stem = name.strip_suffix(wildcard);
    let text = stem.unwrap_or(name);
    let is_plain = |c: char| c.is_ascii_graphic() && !"/*\\\"<>".contains(c);
    if name.is_empty() || text.len() > 15 || !text.chars().all(is_plain) {
        return None;
    }
    Some(if stem.is_some() { Interface::Prefixed(text.into()) } else { Interface::Named(text.into()) })
}

impl Interfaces {
    pub fn of(ruleset: &Ruleset) -> Self {
        let mut all = Vec::new();
        for chain in &ruleset.chains {
            let guards = chain.base.iter().flat_map(|base| &base.guard);
            for test in chain.rules.iter().flat_map(|rule| &rule.tests).chain(guards) {
                test.walk(&mut |test| {
                    if let Test::In(items) | Test::Out(items) = test {
                        all.extend(items.iter().filter(|item| !is_loopback(item) && !key(item).0.is_empty()));
                    }
                });
            }
        }
        all.sort_by_key(|item| key(item));
        all.dedup();
        Self(all.into_iter().cloned().collect())
    }

    pub fn max(&self) -> u128 {
        self.0.len() as u128
    }

    /// The numbers that the item at `at` matches.
    fn span(&self, at: usize) -> (u128, u128) {
        let count = match key(&self.0[at]) {
            (_, true) => 1,
            (prefix, false) => self.0[at..].partition_point(|other| key(other).0.starts_with(prefix)),
        };
        (at as u128 + 1, (at + count) as u128)
    }

    pub fn values(&self, items: &[Interface]) -> Values {
        let span = |item| match self.0.binary_search_by(|other| key(other).cmp(&key(item))) {
            Ok(at) => Some(self.span(at)),
            Err(_) => key(item).0.is_empty().then_some((0, self.max())),
        };
        items.iter().filter_map(span).collect()
    }

    /// The number that the interface called `name` has.
    pub fn number(&self, name: &str) -> u128 {
        self.0.iter().rposition(|item| matches(item, name)).map_or(0, |at| at as u128 + 1)
    }

    fn positions(values: &Values) -> impl Iterator<Item = usize> {
        values.spans().iter().flat_map(|&(low, high)| low.max(1)..=high).map(|number| number as usize - 1)
    }

    /// The least that one `in` clause can match while it matches all of `values`.
    pub fn hull(&self, values: &Values) -> Values {
        let whole_prefixes = |values| Self::positions(values).map(|at| self.span(at)).collect();
        if !values.contains(0) {
            return whole_prefixes(values);
        }
        let all = Values::span(0, self.max());
        let outside = all.without(values);
        if whole_prefixes(&outside) == outside { values.clone() } else { all }
    }

    /// Whether the clause for `values`, which are their own hull, is negated; and its items.
    pub fn items(&self, values: &Values) -> (bool, Vec<Interface>) {
        let negated = values.contains(0);
        let listed = if negated { Values::span(0, self.max()).without(values) } else { values.clone() };
        let mut covered = 0;
        let mut items = Vec::new();
        for at in Self::positions(&listed) {
            if at as u128 >= covered {
                covered = self.span(at).1;
                items.push(self.0[at].clone());
            }
        }
        (negated, items)
    }
}
