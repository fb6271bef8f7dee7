//! Reads the parts of a rule: its action, its clauses and its modifiers.

use std::sync::Arc;

use smallvec::SmallVec;

use super::item::{self, Kind};
use super::lexer::{Lexer, Token, expected};
use super::sets::Sets;
use super::{
    Action, Addition, Clause, Live, Origin, Rule, Seconds, Standing, Value, contradiction, names, rate,
};
use crate::Error;
use crate::limits::ITEMS;

/// The one table of the clauses that take a [`Value`]. It defines how each is read, and `with_value!`, which
/// reaches the value and the [`Kind`] of any of them whatever their type, and gives `$other` for the rest.
macro_rules! clauses {
    ($($keyword:literal => $variant:ident($kind:ident),)*) => {
        /// In the order of normalised text.
        pub(super) const CLAUSES: &[&str] = &[$($keyword,)* OVER];

        impl Clause {
            /// The word that the clause starts with.
            pub fn keyword(&self) -> &'static str {
                match self {
                    $(Self::$variant(_) => $keyword,)*
                    Self::FromLive(_) => "from",
                    Self::ToLive(_) | Self::ToHost { .. } => "to",
                    Self::OutNone => "out",
                    Self::State(_) => "state",
                    Self::Over(_) => OVER,
                }
            }
        }

        /// Reads the clause that `keyword` starts, if it starts one.
        fn clause(lexer: &mut Lexer, sets: &mut Sets, keyword: Token) -> Result<Option<Clause>, Error> {
            if let Some(clause) = about_the_host(lexer, keyword) {
                return Ok(Some(clause));
            }
            $(if keyword.eq_ignore_ascii_case($keyword) {
                return Ok(Some(Clause::$variant(value(lexer, sets, &item::$kind)?)));
            })*
            keyword.eq_ignore_ascii_case(OVER).then(|| rate::rate(lexer).map(Clause::Over)).transpose()
        }

        macro_rules! with_value {
            ($clause:expr, |$value:ident, $its_kind:ident| $body:expr, else $other:expr) => {
                match $clause {
                    $(Clause::$variant($value) => {
                        let $its_kind = &$crate::language::item::$kind;
                        $body
                    })*
                    Clause::State($value) => {
                        let $its_kind = &$crate::language::item::STATE;
                        $body
                    }
                    Clause::FromLive(_) | Clause::ToLive(_) | Clause::Over(_) => $other,
                    Clause::ToHost { .. } | Clause::OutNone => $other,
                }
            };
        }
        pub(super) use with_value;
    };
}

clauses! {
    "in" => In(INTERFACE),
    "vlan" => Vlan(VLAN),
    "mac" => Mac(MAC),
    "family" => Family(FAMILY),
    "proto" => Proto(PROTOCOL),
    "from" => From(ADDRESS),
    "to" => To(ADDRESS),
    "sport" => Sport(PORT),
    "dport" => Dport(PORT),
    "icmp-type" => IcmpType(ICMP_TYPE),
    "icmp-code" => IcmpCode(ICMP_CODE),
    "flags" => Flags(FLAGS),
    "ttl" => Ttl(TTL),
    "dscp" => Dscp(DSCP),
    "length" => Length(LENGTH),
    "fragment" => Fragment(FRAGMENT),
    "state" => Standing(STANDING),
    "out" => Out(WAY_OUT),
    "reverse-path" => ReversePath(REVERSE_PATH),
    "cast" => Cast(CAST),
    "extension" => Extension(EXTENSION),
}

const MODIFIERS: &[&str] = &["name", "log", "limit", "add"];

const OVER: &str = "over";

/// Keywords that are newer than policies in which they name an interface, without quotes.
const UNRESERVED: &[&str] = &[OVER, "add", "out", "reverse-path", "cast", "extension"];

/// What users of other firewalls write, and what to tell them.
const FOREIGN: names::Table<&str> = &[
    ("allow", "did you mean `accept`?"),
    ("pass", "did you mean `accept`?"),
    ("permit", "did you mean `accept`?"),
    ("deny", "did you mean `drop`?"),
    ("block", "did you mean `drop`?"),
    ("src", "did you mean `from`?"),
    ("source", "did you mean `from`?"),
    ("saddr", "did you mean `from`?"),
    ("dst", "did you mean `to`?"),
    ("destination", "did you mean `to`?"),
    ("daddr", "did you mean `to`?"),
    ("port", "did you mean `dport`, or `sport`?"),
    ("protocol", "did you mean `proto`?"),
    ("on", "did you mean `in`?"),
    ("iif", "did you mean `in`?"),
    ("iifname", "did you mean `in`?"),
    ("iface", "did you mean `in`?"),
    ("interface", "did you mean `in`?"),
    ("comment", "did you mean `name`?"),
    ("oif", "did you mean `out`?"),
    ("oifname", "did you mean `out`?"),
    ("rpfilter", "did you mean `reverse-path`?"),
    ("pkttype", "did you mean `cast`?"),
    ("not", "`not` goes after the clause's keyword, as in `from not 10.0.0.0/8`"),
    ("burst", "write `limit` or `over`, then `RATE burst N per source`, in that order"),
    ("per", "write `limit` or `over`, then `RATE burst N per source`, in that order"),
    (",", "put several items in braces, as in `dport { 80, 443 }`"),
    ("-", "write a range without spaces, as in `dport 8000-8099`"),
    ("\\", "a statement takes one line; only a { list } may span lines"),
];

/// Whether `word` has a meaning of its own within a rule, even where an interface should be.
pub(super) fn is_keyword(word: &str) -> bool {
    let mut all = CLAUSES.iter().chain(MODIFIERS).chain(&["not"]).copied().chain(names::all(names::ACTIONS));
    all.any(|keyword| keyword.eq_ignore_ascii_case(word) && !UNRESERVED.contains(&keyword))
}

/// Refuses `word`, which should have been `what`: one of `choices`.
pub(super) fn unknown<'a>(word: Token, what: &str, choices: impl Iterator<Item = &'a str> + Clone) -> Error {
    let error = expected(what, word);
    match names::find(FOREIGN, word) {
        Some(help) => error.with_help(help),
        None if names::find(names::PROTOCOLS, word).is_some() => {
            error.with_help(format!("did you mean `proto {word}`?"))
        }
        None => error
            .with_help(format!("the choices are {}", choices.clone().collect::<Vec<_>>().join(", ")))
            .suggesting(word, choices),
    }
}

/// The action that `word` starts, if it starts one.
pub(super) fn action(lexer: &mut Lexer, word: Token) -> Result<Option<Action>, Error> {
    if word.eq_ignore_ascii_case("via") {
        return Ok(Some(Action::Via(lexer.string("a next hop")?.1.into())));
    }
    Ok(names::find(names::ACTIONS, word))
}

/// Reads clauses and modifiers up to the end of the line.
pub(super) fn rule(
    lexer: &mut Lexer,
    sets: &mut Sets,
    action: Action,
    origin: Origin,
) -> Result<Rule, Error> {
    let mut rule = Rule::new(action, Vec::new(), origin);
    let mut clauses = SmallVec::<[Clause; 8]>::new();
    let mut keywords = SmallVec::<[Token; 8]>::new();
    loop {
        let word = lexer.next();
        let repeated = if word.is_empty() {
            break;
        } else if let Some(clause) = clause(lexer, sets, word)? {
            let clause = narrowed(clause, sets);
            let repeated = clauses.iter().any(|other| other.place() == clause.place());
            clauses.push(clause);
            keywords.push(word);
            repeated
        } else {
            modifier(lexer, sets, word, &mut rule)?
        };
        if repeated {
            let error = Error::about(word, "comes twice in this rule");
            let help = "each clause and modifier comes once; a clause takes several items as a { list }";
            return Err(lexer.blame(word, error.with_help(help)));
        }
    }
    // A vector that grows by itself has room for four, which doubles the memory of a routing table.
    rule.clauses.reserve_exact(clauses.len());
    rule.clauses.extend(clauses);
    match contradiction(&rule.clauses) {
        Some(found) => {
            Err(lexer.blame(keywords[found.clause], Error::new(found.cause).with_help(found.help)))
        }
        None => Ok(rule),
    }
}

impl Clause {
    /// Where it stands in normalised text. A rule has one clause for each place, so that fixed addresses, a live
    /// set and `to local` can go together.
    pub(super) fn place(&self) -> (Option<usize>, u8) {
        let among_namesakes = match self {
            Self::ToHost { .. } => 2,
            Self::FromLive(_) | Self::ToLive(_) => 1,
            _ => 0,
        };
        (CLAUSES.iter().position(|keyword| *keyword == self.keyword()), among_namesakes)
    }
}

/// Reads the rest of `to local`, `to self` or `out none`, if `keyword` starts one.
fn about_the_host(lexer: &mut Lexer, keyword: Token) -> Option<Clause> {
    if keyword.eq_ignore_ascii_case("out") {
        return lexer.take("none").then_some(Clause::OutNone);
    }
    keyword.eq_ignore_ascii_case("to").then_some(())?;
    names::HOSTS.iter().find_map(|&(word, host)| {
        let negated = lexer.take_all(&["not", word]);
        (negated || lexer.take(word)).then_some(Clause::ToHost { host, negated })
    })
}

/// Makes `from` and `to` the clauses that they are if their set has live ones in it, and `state` the one that it is
/// without `invalid`.
fn narrowed(clause: Clause, sets: &Sets) -> Clause {
    let live = |fixed: &Value<_>| {
        Some(Box::new(Live { sets: sets.live_within(fixed.set.as_ref()?)?, fixed: fixed.clone() }))
    };
    match &clause {
        Clause::From(value) => live(value).map_or(clause, Clause::FromLive),
        Clause::To(value) => live(value).map_or(clause, Clause::ToLive),
        Clause::Standing(Value { negated, set, items }) => {
            let state = |item: &Standing| if let Standing::State(state) = item { Some(*state) } else { None };
            let states = items.iter().map(state).collect::<Option<_>>();
            states
                .map(|items| Clause::State(Value { negated: *negated, set: set.clone(), items }))
                .unwrap_or(clause)
        }
        _ => clause,
    }
}

/// Reads the modifier that `word` starts, and tells whether the rule had it already.
fn modifier(lexer: &mut Lexer, sets: &mut Sets, word: Token, rule: &mut Rule) -> Result<bool, Error> {
    match word.to_ascii_lowercase().as_str() {
        "name" => Ok(rule.name.replace(lexer.string("a name")?.1.into()).is_some()),
        "log" => Ok(std::mem::replace(&mut rule.log, true)),
        "limit" if rule.action == Action::Accept => Ok(rule.limit.replace(rate::rate(lexer)?).is_some()),
        "add" => Ok(rule.add.replace(Box::new(addition(lexer, sets)?)).is_some()),
        "limit" => {
            let help =
                "a limit accepts up to its rate and drops the rest; `over RATE` matches what is beyond one";
            Err(lexer.blame(word, Error::new("`limit` goes only with `accept`").with_help(help)))
        }
        _ => {
            let choices = CLAUSES.iter().chain(MODIFIERS).copied();
            Err(lexer.blame(word, unknown(word, "a clause or a modifier", choices)))
        }
    }
}

fn addition(lexer: &mut Lexer, sets: &mut Sets) -> Result<Addition, Error> {
    let refuse = |lexer: &Lexer, what, token| {
        let help = "write `add @SET for TIME`, with a time from 1s to 366days, such as 10min or 1h";
        lexer.blame(token, expected(what, token).with_help(help))
    };
    let reference = lexer.next();
    if !reference.starts_with('@') {
        return Err(refuse(lexer, "a live set", reference));
    }
    let set = sets.live(lexer, reference)?;
    let (has_for, token) = (lexer.take("for"), lexer.next());
    match Seconds::parse(token) {
        Some(time) if has_for => Ok(Addition { set, time }),
        _ => Err(refuse(lexer, if has_for { "a length of time" } else { "`for`" }, token)),
    }
}

fn value<T>(lexer: &mut Lexer, sets: &mut Sets, kind: &Kind<T>) -> Result<Value<T>, Error>
where
    T: Clone + Send + Sync + 'static,
{
    let mut token = lexer.next();
    let negated = token.eq_ignore_ascii_case("not");
    if negated {
        token = lexer.next();
    }
    let item = |lexer: &Lexer, sets: &Sets, token: Token| {
        (kind.parse)(token).map_err(|error| {
            let error = match token {
                _ if sets.has(token) => error.with_help(format!("did you mean `@{token}`?")),
                _ if kind.what == item::ADDRESS.what && names::find(names::HOSTS, token).is_some() => error
                    .with_help("`to local` and `to self` stand alone, outside a list, and only after `to`"),
                _ if token.starts_with('!') => error.with_help("write `not` before the value to negate it"),
                _ => error,
            };
            lexer.blame(token, error)
        })
    };
    let (set, items): (_, Arc<[T]>) = match token {
        "" | "}" | "," | "=" => return Err(lexer.blame(token, expected(kind.what, token))),
        "{" => {
            let mut items = Vec::new();
            while let Some(token) = lexer.next_in_list(token)? {
                if token.starts_with('@') {
                    let error = Error::new("a list within a rule cannot hold a set")
                        .with_help("give the union a name: set both = { @one, @other }");
                    return Err(lexer.blame(token, error));
                }
                if items.len() == ITEMS {
                    let error = Error::new(format!("this list has more than {ITEMS} items, the limit"));
                    return Err(lexer.blame(token, error));
                }
                items.push(item(lexer, sets, token)?);
            }
            if items.is_empty() {
                return Err(lexer.blame(token, Error::new("this list is empty")));
            }
            (None, items.into())
        }
        _ if token.starts_with('@') => {
            let (name, items) = sets.items(lexer, token, kind)?;
            (Some(name), items)
        }
        _ => (None, Arc::new([item(lexer, sets, token)?])),
    };
    Ok(Value { negated, set, items })
}
