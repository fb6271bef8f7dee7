//! Prints policies and their parts in the policy language.

use std::borrow::Borrow;
use std::fmt::{self, Display, Formatter, Write};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::item::{ADDRESS, Kind};
use super::lexer::quote;
use super::rule::with_value;
use super::sets::is_name_char;
use super::{
    Action, Addition, Clause, Expectation, Live, LiveSet, Order, Origin, Policy, Rule, Value, names,
};
use crate::text;

impl Policy {
    /// The policy as `Display` prints it, with a comment at the end of each rule for whose position
    /// `comment` gives one.
    pub fn annotated(&self, comment: impl Fn(usize) -> Option<String>) -> impl Display {
        fmt::from_fn(move |f| self.write_with(self.rules.iter(), &comment, f))
    }

    /// Prints the policy with `rules` in place of its own.
    pub(crate) fn write_with(
        &self,
        rules: impl Iterator<Item = impl Borrow<Rule>> + Clone,
        comment: &dyn Fn(usize) -> Option<String>,
        f: &mut Formatter,
    ) -> fmt::Result {
        writeln!(f, "{}", self.default_statement())?;
        match self.order {
            Order::FirstMatch => {}
            Order::BestMatchFrom => writeln!(f, "order best-match from")?,
            Order::BestMatchTo => writeln!(f, "order best-match to")?,
        }
        let mut sets = SetNames::default();
        self.live_sets.iter().try_for_each(|set| sets.declare(set, f))?;
        rules.clone().try_for_each(|rule| sets.define_all(&rule.borrow().clauses, f))?;
        self.expectations.iter().try_for_each(|expectation| sets.define_all(&expectation.clauses, f))?;
        for (at, rule) in rules.enumerate() {
            f.write_str(if at == 0 { "\n" } else { "" })?;
            write_rule(rule.borrow(), &sets, f)?;
            match comment(at) {
                Some(comment) => writeln!(f, "  # {}", text::printable(&comment))?,
                None => writeln!(f)?,
            }
        }
        for (at, expectation) in self.expectations.iter().enumerate() {
            f.write_str(if at == 0 { "\n" } else { "" })?;
            write_expectation(expectation, &sets, f)?;
            writeln!(f)?;
        }
        Ok(())
    }

    pub fn default_statement(&self) -> String {
        format!("default {}{}", self.default, if self.default_log { " log" } else { "" })
    }
}

impl Rule {
    /// What counters know the rule by: its name, or else its text with clauses and items in a fixed order.
    /// Unnamed rules that say the same share an identity.
    pub fn identity(&self) -> String {
        if let Some(name) = &self.name {
            return name.to_string();
        }
        let mut normal = self.clone();
        normal.clauses.sort_by_key(Clause::place);
        for clause in &mut normal.clauses {
            with_value!(clause, |value, _kind| sort_items(value), else ());
        }
        normal.to_string()
    }
}

impl Clause {
    /// The statement that defines the set which the clause uses, if it uses one.
    pub fn set_definition(&self) -> Option<String> {
        let (name, items) = with_value!(self, |value, kind| (value.set.as_ref()?, wrapped(&[], &value.items, kind)), else {
            let Live { fixed, sets } = join(self)?;
            (fixed.set.as_ref()?, wrapped(sets, &fixed.items, &ADDRESS))
        });
        Some(format!("set {} = {items}", text::printable(name)))
    }
}

/// The value of `clause` if it names a set that joins live ones, and is not itself live.
fn join(clause: &Clause) -> Option<&Live> {
    let (Clause::FromLive(live) | Clause::ToLive(live)) = clause else { return None };
    (*live.sets != *live.fixed.set.as_slice()).then_some(live)
}

fn sort_items<T: Clone + Ord>(value: &mut Value<T>) {
    if value.set.is_none() && value.items.len() > 1 {
        let mut items = value.items.to_vec();
        items.sort();
        items.dedup();
        value.items = items.into();
    }
}

/// The names under which a policy's sets are printed.
///
/// A program may have given a set a name that the language does not take, or one name to two sets.
#[derive(Default)]
struct SetNames {
    by_items: FxHashMap<(Arc<str>, *const ()), String>,
    /// The kind and the printed items of each name.
    defined: FxHashMap<String, (&'static str, String)>,
}

impl SetNames {
    fn declare(&mut self, LiveSet { name, max, .. }: &LiveSet, f: &mut Formatter) -> fmt::Result {
        let body = if *max == LiveSet::DEFAULT_MAX { "live".to_owned() } else { format!("live max {max}") };
        self.write(name, (ADDRESS.what, body), f)
    }

    fn write(&mut self, name: &str, definition: (&'static str, String), f: &mut Formatter) -> fmt::Result {
        writeln!(f, "{}set {name} = {}", if self.defined.is_empty() { "\n" } else { "" }, definition.1)?;
        self.defined.insert(name.to_owned(), definition);
        Ok(())
    }

    fn define_all(&mut self, clauses: &[Clause], f: &mut Formatter) -> fmt::Result {
        clauses.iter().try_for_each(|clause| {
            with_value!(clause, |value, kind| self.define(value, &[], kind, f), else match join(clause) {
                Some(live) => self.define(&live.fixed, &live.sets, &ADDRESS, f),
                None => Ok(()),
            })
        })
    }

    /// Prints the definition of the set that `value` uses, which also joins the `live` ones, unless that has
    /// been done.
    fn define<T>(
        &mut self,
        value: &Value<T>,
        live: &[Arc<str>],
        kind: &Kind<T>,
        f: &mut Formatter,
    ) -> fmt::Result {
        let Some(given) = &value.set else { return Ok(()) };
        let key = (given.clone(), value.items.as_ptr().cast());
        if self.by_items.contains_key(&key) {
            return Ok(());
        }
        let definition = (kind.what, wrapped(live, &value.items, kind));
        let stem = if given.is_empty() { "set".to_owned() } else { given.replace(|c| !is_name_char(c), "_") };
        let mut name = stem.clone();
        let mut attempt = 1;
        while self.defined.get(&name).is_some_and(|other| *other != definition) {
            attempt += 1;
            name = format!("{stem}-{attempt}");
        }
        if !self.defined.contains_key(&name) {
            self.write(&name, definition, f)?;
        }
        self.by_items.insert(key, name);
        Ok(())
    }

    fn of<'a, T>(&'a self, value: &'a Value<T>) -> Option<&'a str> {
        let given = value.set.as_ref()?;
        Some(self.by_items.get(&(given.clone(), value.items.as_ptr().cast())).map_or(given, String::as_str))
    }
}

/// A list on one line if it is short, and otherwise as an indented block.
fn wrapped<T>(live: &[Arc<str>], items: &[T], kind: &Kind<T>) -> String {
    const WIDTH: usize = 96;
    let mut lines = vec![String::new()];
    for text in live.iter().map(|name| format!("@{name}")).chain(items.iter().map(|item| kind.text(item))) {
        match lines.last_mut() {
            Some(line) if line.len() + text.len() < WIDTH => line.extend([" ", &text, ","]),
            _ => lines.push(format!(" {text},")),
        }
    }
    match &lines[..] {
        [line] => format!("{{{} }}", line.strip_suffix(',').unwrap_or(line)),
        _ => format!("{{\n   {}\n}}", lines.join("\n   ")),
    }
}

fn write_value<T>(value: &Value<T>, kind: &Kind<T>, sets: &SetNames, f: &mut Formatter) -> fmt::Result {
    if value.negated {
        f.write_str("not ")?;
    }
    if let Some(name) = sets.of(value) {
        return write!(f, "@{}", text::printable(name));
    }
    if let [item] = &value.items[..] {
        let text = kind.text(item);
        let is_two = text.contains(", ");
        return if is_two { write!(f, "{{ {text} }}") } else { f.write_str(&text) };
    }
    f.write_char('{')?;
    for (at, item) in value.items.iter().enumerate() {
        f.write_str(if at == 0 { " " } else { ", " })?;
        (kind.print)(item, f)?;
    }
    f.write_str(" }")
}

fn write_clause(clause: &Clause, sets: &SetNames, f: &mut Formatter) -> fmt::Result {
    write!(f, "{} ", clause.keyword())?;
    with_value!(clause, |value, kind| write_value(value, kind, sets, f), else match clause {
        Clause::FromLive(live) | Clause::ToLive(live) => write_value(&live.fixed, &ADDRESS, sets, f),
        Clause::Over(rate) => rate.fmt(f),
        Clause::ToHost { host, negated } => {
            let not = if *negated { "not " } else { "" };
            write!(f, "{not}{}", names::name_of(names::HOSTS, host).unwrap_or_default())
        }
        Clause::OutNone => f.write_str("none"),
        _ => unreachable!("the other clauses have a value"),
    })
}

fn write_clauses(clauses: &[Clause], sets: &SetNames, f: &mut Formatter) -> fmt::Result {
    clauses.iter().try_for_each(|clause| f.write_char(' ').and_then(|()| write_clause(clause, sets, f)))
}

fn write_rule(rule: &Rule, sets: &SetNames, f: &mut Formatter) -> fmt::Result {
    write!(f, "{}", rule.action)?;
    write_clauses(&rule.clauses, sets, f)?;
    rule.limit.iter().try_for_each(|rate| write!(f, " limit {rate}"))?;
    rule.add.iter().try_for_each(|addition| write!(f, " {addition}"))?;
    if rule.log {
        f.write_str(" log")?;
    }
    rule.name.iter().try_for_each(|name| write!(f, " name {}", quote(name)))
}

fn write_expectation(expectation: &Expectation, sets: &SetNames, f: &mut Formatter) -> fmt::Result {
    write!(f, "expect {}", expectation.action)?;
    write_clauses(&expectation.clauses, sets, f)
}

/// The whole policy, with a definition for each set that it uses.
impl Display for Policy {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.annotated(|_| None).fmt(f)
    }
}

impl Display for Rule {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write_rule(self, &SetNames::default(), f)
    }
}

impl Display for Expectation {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write_expectation(self, &SetNames::default(), f)
    }
}

impl Display for Clause {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write_clause(self, &SetNames::default(), f)
    }
}

impl Display for Action {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Via(next_hop) => write!(f, "via {}", quote(next_hop)),
            _ => f.pad(names::name_of(names::ACTIONS, self).unwrap_or_default()),
        }
    }
}

impl Display for Addition {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "add @{} for {}", text::printable(&self.set), self.time)
    }
}

/// `file:line`, safe for a terminal.
impl Display for Origin {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "{}:{}", text::printable_path(&self.file), self.line)
    }
}
