//! Reads statements, follows includes, and checks what only the whole policy can show.

use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::budget::Budget;
use super::document::{Document, Mark, Outline, Part};
use super::files::Role;
use super::lexer::{Lexer, Source, Token, expected};
use super::listed::ListFile;
use super::rule::{self, unknown};
use super::sets::{Body, Sets, is_name_char};
use super::{Action, Clause, Expectation, Files, Order, Origin, Policy, Rule};
use crate::limits::{DEPTH, FILES, ITEMS, POLICY_BYTES, RULES};
use crate::{Error, text};

const ACTIONS: [&str; 4] = ["accept", "drop", "reject", "via"];
const OTHER_STATEMENTS: [&str; 5] = ["default", "set", "include", "order", "expect"];

impl Policy {
    /// Reads the policy at `path` with all that it includes and lists.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::load_from(path, &mut Files::disk())
    }

    /// As [`Policy::load`], with every file taken from `files`.
    pub fn load_from(path: impl AsRef<Path>, files: &mut Files) -> Result<Self, Error> {
        Document::load_from(path, files).map(|document| document.policy)
    }

    /// Reads `text` as if it were the file at `path`.
    pub fn parse(text: &str, path: impl AsRef<Path>) -> Result<Self, Error> {
        Document::parse(text, path).map(|document| document.policy)
    }
}

struct Parser<'f> {
    files: &'f mut Files,
    sets: Sets,
    default: Option<(Action, Origin)>,
    default_log: bool,
    order: Option<(Order, Origin)>,
    budget: Budget,
    rules: Vec<Rule>,
    expectations: Vec<Expectation>,
    /// The rule that has each name.
    names: FxHashMap<Arc<str>, usize>,
    /// The files being read, outermost first.
    open: Vec<PathBuf>,
    files_read: usize,
    bytes_read: usize,
}

pub(super) fn parse(source: Source, files: &mut Files) -> Result<Document, Error> {
    let mut parser = Parser {
        files,
        sets: Sets::default(),
        default: None,
        default_log: false,
        order: None,
        budget: Budget::default(),
        rules: Vec::new(),
        expectations: Vec::new(),
        names: FxHashMap::default(),
        open: Vec::new(),
        files_read: 0,
        bytes_read: source.text.len(),
    };
    let outline = parser.file(source)?;
    let (default, default_origin) = parser.default.ok_or_else(|| {
        Error::new("the policy has no `default`")
            .with_help("say what happens when no rule matches: `default drop` or `default accept`")
            .in_file(&outline.source.path)
    })?;
    let order = parser.order.map_or(Order::FirstMatch, |(order, _)| order);
    let Parser { rules, expectations, default_log, sets, .. } = parser;
    let live_sets = sets.into_live();
    let policy = Policy { default, default_origin, order, rules, expectations, default_log, live_sets };
    check_best_match(&policy, &outline)?;
    Ok(Document { policy, outline })
}

impl Parser<'_> {
    fn file(&mut self, source: Source) -> Result<Outline, Error> {
        self.open.push(normalised(&source.path));
        let mut lexer = Lexer::new(&source);
        if let Some(word) = rule_beyond_limit(&source.text) {
            return Err(lexer.blame(word, too_many_rules()));
        }
        let mut marks = Vec::new();
        loop {
            let word = lexer.next();
            if !word.is_empty() {
                marks.extend(self.statement(&mut lexer, word)?);
                if self.budget.rules() > RULES {
                    return Err(lexer.blame(word, too_many_rules()));
                }
                let extra = lexer.next();
                if !extra.is_empty() {
                    return Err(lexer.blame(extra, expected("the end of the line", extra)));
                }
            }
            if !lexer.next_line() {
                break;
            }
        }
        self.open.pop();
        Ok(Outline { source, marks })
    }

    fn statement(&mut self, lexer: &mut Lexer, word: Token) -> Result<Option<Mark>, Error> {
        let (start, origin) = (lexer.position_of(word), lexer.origin());
        if let Some(action) = rule::action(lexer, word)? {
            let rule = rule::rule(lexer, &mut self.sets, action, origin)?;
            let part = Part::Rule(self.add(rule).map_err(|error| lexer.blame(word, error))?);
            return Ok(Some(Mark { span: start..lexer.position(), part }));
        }
        let twice = |lexer: &Lexer, first: Origin| {
            Err(lexer.blame(word, Error::about(word, format_args!("is already given at {first}"))))
        };
        match word.to_ascii_lowercase().as_str() {
            "default" => match self.default.replace((action(lexer)?, origin)) {
                Some((_, first)) => twice(lexer, first),
                None => {
                    self.default_log = lexer.take("log");
                    Ok(None)
                }
            },
            "order" => match self.order.replace((order(lexer)?, origin)) {
                Some((_, first)) => twice(lexer, first),
                None => Ok(None),
            },
            "expect" => self.expectation(lexer, word, origin).map(|()| None),
            "set" => self.set(lexer, origin),
            "include" => {
                let part = Part::Include(Box::new(self.include(lexer)?));
                Ok(Some(Mark { span: start..lexer.position(), part }))
            }
            _ => {
                let choices = ACTIONS.into_iter().chain(OTHER_STATEMENTS);
                let error = unknown(word, "a rule or another statement", choices);
                Err(lexer.blame(word, with_format_help(error, word)))
            }
        }
    }

    /// Gives the rule's position.
    fn add(&mut self, rule: Rule) -> Result<usize, Error> {
        let at = self.rules.len();
        if let Some(name) = &rule.name
            && let Some(first) = self.names.insert(name.clone(), at)
        {
            let complaint = format!("is already the name of the rule at {}", self.rules[first].origin);
            return Err(Error::about(name, complaint).with_help("a name identifies one rule's counters"));
        }
        self.budget.spend(&rule.clauses, rule.over().is_some())?;
        self.rules.push(rule);
        Ok(at)
    }

    fn expectation(&mut self, lexer: &mut Lexer, word: Token, origin: Origin) -> Result<(), Error> {
        let action = action(lexer)?;
        match rule::rule(lexer, &mut self.sets, action, origin)? {
            Rule { action, clauses, origin, name: None, log: false, limit: None, add: None } => {
                self.budget.spend(&clauses, false).map_err(|error| lexer.blame(word, error))?;
                self.expectations.push(Expectation { action, clauses, origin });
                Ok(())
            }
            _ => Err(lexer
                .blame(word, Error::new("`expect` takes clauses only: no `name`, `log`, `limit` or `add`"))),
        }
    }

    fn set(&mut self, lexer: &mut Lexer, origin: Origin) -> Result<Option<Mark>, Error> {
        let name = lexer.next();
        if name.is_empty() || !name.chars().all(is_name_char) {
            let help =
                "a set's name has letters, digits, `_`, `-` and `.`; the `@` comes only where it is used";
            return Err(lexer.blame(name, expected("a name for the set", name).with_help(help)));
        }
        let equals = lexer.next();
        if equals != "=" {
            return Err(lexer.blame(equals, expected("`=`", equals)));
        }
        if lexer.clone().take("live") {
            return self.sets.define_live(lexer, name, origin).map(|()| None);
        }
        if !lexer.take("file") {
            return self.sets.define_written(lexer, name, origin).map(|()| None);
        }
        let (token, source) = self.named_file(lexer, Role::List)?;
        let span = lexer.position_of(token)..lexer.position();
        let list = Arc::new(ListFile::parse(lexer, name, source, self.files.edition())?);
        self.sets.define(lexer, name, origin, Body::File(list.clone()))?;
        Ok(Some(Mark { span, part: Part::List(list) }))
    }

    fn include(&mut self, lexer: &mut Lexer) -> Result<Outline, Error> {
        let (token, source) = self.named_file(lexer, Role::Statements)?;
        if self.open.contains(&normalised(&source.path)) {
            let circle = self.open.iter().map(PathBuf::as_path).chain([&*source.path]);
            let circle = circle.map(text::printable_path).collect::<Vec<_>>().join(" -> ");
            return Err(lexer.blame(token, Error::new(format!("the includes form a cycle: {circle}"))));
        }
        if self.open.len() > DEPTH {
            return Err(lexer.blame(token, Error::new(format!("includes are nested more than {DEPTH} deep"))));
        }
        self.file(source)
    }

    /// Reads the file whose name comes next, relative to the file that names it.
    fn named_file<'a>(&mut self, lexer: &mut Lexer<'a>, role: Role) -> Result<(Token<'a>, Source), Error> {
        let (token, name) = lexer.string("a file name")?;
        let mut path = lexer.source.path.parent().unwrap_or(Path::new("")).join(name);
        if path == Path::new("-") {
            // A file of that name, and not standard input.
            path = Path::new(".").join(path);
        }
        let text = self
            .files
            .read_regular(&path, role)
            .map_err(|cause| lexer.blame(token, Error::unreadable(&path, &cause)))?;
        self.files_read += 1;
        self.bytes_read += text.len();
        if self.files_read > FILES || self.bytes_read > POLICY_BYTES {
            let mib = POLICY_BYTES >> 20;
            let message = format!("the policy reads more than {FILES} files or {mib} MiB, the limits");
            return Err(lexer.blame(token, Error::new(message)));
        }
        Ok((token, Source { path: path.into(), text }))
    }
}

fn too_many_rules() -> Error {
    Error::new(format!("the policy has more than {RULES} rules, the limit"))
}

/// The first word of the rule that is one too many. Counting is far cheaper than building all before it.
fn rule_beyond_limit(text: &str) -> Option<Token<'_>> {
    if text.len() < RULES * "drop\n".len() {
        return None;
    }
    let first_words = text.lines().filter_map(|line| line.split_ascii_whitespace().next());
    first_words.filter(|word| ACTIONS.iter().any(|action| action.eq_ignore_ascii_case(word))).nth(RULES)
}

fn action(lexer: &mut Lexer) -> Result<Action, Error> {
    let word = lexer.next();
    rule::action(lexer, word)?
        .ok_or_else(|| lexer.blame(word, unknown(word, "an action", ACTIONS.into_iter())))
}

fn order(lexer: &mut Lexer) -> Result<Order, Error> {
    if lexer.take("first-match") {
        Ok(Order::FirstMatch)
    } else if !lexer.take("best-match") {
        let word = lexer.next();
        Err(lexer.blame(word, unknown(word, "an order", ["best-match", "first-match"].into_iter())))
    } else if lexer.take("from") {
        Ok(Order::BestMatchFrom)
    } else {
        lexer.take("to");
        Ok(Order::BestMatchTo)
    }
}

/// Recognises the first word of files that are often taken for a policy.
fn with_format_help(error: Error, word: Token) -> Error {
    match word {
        "*filter" | "*nat" | "*mangle" | "*raw" | "-A" | "-P" | "iptables" => error
            .with_help("this looks like iptables rules; convert them with `inplay import --from iptables`"),
        "table" | "flush" => {
            error.with_help("this looks like nftables rules; convert them with `inplay import --from nft`")
        }
        _ if word.parse::<super::Addresses>().is_ok() => error.with_help(
            "use a list of addresses with `set NAME = file \"PATH\"`, and a routing table with \
             `inplay import --from routes`",
        ),
        _ if rule::is_keyword(word) => error
            .with_help("a rule starts with its action and takes one line; only a { list } may span lines"),
        _ => error,
    }
}

/// `path` without `.` and `..`. A cycle through symbolic links escapes this, and meets the depth limit.
fn normalised(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir if plain.file_name().is_some() => _ = plain.pop(),
            other => plain.push(other),
        }
    }
    plain
}

fn check_best_match(policy: &Policy, outline: &Outline) -> Result<(), Error> {
    if policy.order == Order::FirstMatch {
        return Ok(());
    }
    let mut ranked = 0;
    for (at, rule) in policy.rules.iter().enumerate() {
        let value = rule.clauses.iter().find_map(|clause| match (clause, policy.order) {
            (Clause::From(value), Order::BestMatchFrom) | (Clause::To(value), Order::BestMatchTo) => {
                Some(value)
            }
            _ => None,
        });
        // A rule without the clause ranks once in each family.
        ranked += value.map_or(2, |value| value.items.len());
        let is_live = |clause: &Clause| {
            use {Clause::*, Order::*};
            matches!((clause, policy.order), (FromLive(_), BestMatchFrom) | (ToLive(_), BestMatchTo))
        };
        let error = if rule.clauses.iter().any(is_live) {
            Error::new("a live set cannot be used in the field that `order best-match` sorts by")
                .with_help("its entries come and go, so their widths are not known")
        } else if value.is_some_and(|value| value.negated) {
            Error::new("`not` cannot be used in the field that `order best-match` sorts by")
                .with_help("a complement has no width; give the exception a narrower rule of its own")
        } else if ranked > ITEMS {
            Error::new(format!("`order best-match` has more than {ITEMS} items to rank, the limit"))
        } else {
            continue;
        };
        return Err(match outline.find_rule(at) {
            Some((source, span)) => error.at(&source.path, &source.text, &source.text[span]),
            None => error,
        });
    }
    Ok(())
}
