//! Reads what `iptables-save`, `ip6tables-save` and `iptables -S` print, and such files typed by hand.

mod ipset;
mod listing;
mod matches;
mod refusals;
mod rule;
mod tokens;

use rustc_hash::{FxHashMap, FxHashSet};

use self::ipset::Ipsets;
use self::rule::Context;
use self::tokens::Token;
use super::report::Topic;
use super::ruleset::{Base, ChainId, Hook, Rule, Ruleset, priority};
use super::{Input, words};
use crate::Error;
use crate::policy::Family;

const TABLES: [(&str, i64); 5] = [
    ("filter", priority::FILTER),
    ("nat", priority::DNAT),
    ("mangle", priority::MANGLE),
    ("raw", priority::RAW),
    ("security", priority::SECURITY),
];

const HOOKS: [(&str, Hook); 5] = [
    ("PREROUTING", Hook::Prerouting),
    ("INPUT", Hook::Input),
    ("FORWARD", Hook::Forward),
    ("OUTPUT", Hook::Outbound),
    ("POSTROUTING", Hook::Postrouting),
];

/// A line that is neither blank nor a comment.
struct Line<'a> {
    number: u32,
    text: &'a str,
    tokens: Vec<Token>,
}

/// From `*table` to `COMMIT`.
struct Section<'a> {
    input: &'a Input,
    heading: &'a str,
    table: (&'static str, i64),
    /// As the comment before it tells.
    family: Option<Family>,
    lines: Vec<Line<'a>>,
}

fn refuse(input: &Input, part: &str, message: impl Into<String>) -> Error {
    Error::new(crate::text::abridged(&message.into(), 300)).at(&input.path, &input.text, part)
}

pub fn read(inputs: &[Input], ruleset: &mut Ruleset) -> Result<(), Error> {
    let mut ipsets = Ipsets::default();
    let mut files = Vec::new();
    for input in inputs {
        files.push(sections(input, ruleset, &mut ipsets)?);
    }
    if files.iter().all(Vec::is_empty) {
        let error =
            Error::new("there is no iptables table here").with_help("give the output of `iptables-save`");
        return Err(inputs.iter().take(1).fold(error, |error, input| error.in_file(&input.path)));
    }
    let all_lines = || files.iter().flatten().flat_map(|section| &section.lines);
    let values_of = |options: &'static [&str]| {
        let pairs = all_lines().flat_map(|line| line.tokens.windows(2));
        pairs.filter(|pair| options.iter().any(|option| pair[0].is(option))).map(|pair| pair[1].text.as_str())
    };
    values_of(&["--add-set", "--del-set"]).for_each(|name| ipsets.mark_changing(name));
    let mut buckets = FxHashSet::default();
    let shared_buckets = values_of(&["--hashlimit-name"]).filter(|name| !buckets.insert(*name)).collect();
    ruleset.sets.extend(ipsets.address_sets());
    // A list of `recent` is shared by all tables, and both families.
    let mut tables: FxHashMap<&str, FxHashSet<&str>> = FxHashMap::default();
    for section in files.iter().flatten() {
        for line in section.lines.iter().filter(|line| line.tokens.iter().any(|token| token.is("recent"))) {
            let named = line.tokens.windows(2).find(|pair| pair[0].is("--name"));
            tables.entry(named.map_or("DEFAULT", |pair| &pair[1].text)).or_default().insert(section.table.0);
        }
    }
    let mut shared_buckets: FxHashSet<&str> = shared_buckets;
    shared_buckets.extend(tables.iter().filter(|(_, tables)| tables.len() > 1).map(|(name, _)| *name));

    let mut seen = FxHashSet::default();
    let evidence: Vec<Option<Family>> = files.iter().map(|sections| family_of(sections)).collect();
    for (sections, own) in files.iter().zip(&evidence) {
        // A file that gives no sign of its family is IPv4, unless another file is.
        let has_v4 =
            evidence.contains(&Some(Family::V4)) || seen.iter().any(|(family, _)| *family == Family::V4);
        let guess = if has_v4 { Family::V6 } else { Family::V4 };
        if let (None, Some(first)) = (own, sections.first()) {
            let (file, family) = (first.input.path.display(), super::account::family_name(guess));
            ruleset.note(
                Topic::Incomplete,
                format!("nothing in {file} tells its family; it is read as {family}"),
                Vec::new(),
            );
        }
        for section in sections {
            let family = section.family.or(*own).unwrap_or(guess);
            if !seen.insert((family, section.table)) {
                let (table, family) = (section.table.0, super::account::family_name(family));
                return Err(refuse(
                    section.input,
                    section.heading,
                    format!("this is a second {table} table for {family}"),
                )
                .with_help("give one dump for each family"));
            }
            let first = ruleset.chains.len();
            Table { section, family, ruleset, chains: FxHashMap::default() }
                .read(&ipsets, &shared_buckets)?;
            super::idioms::recent(ruleset, first..ruleset.chains.len());
        }
    }
    Ok(())
}

/// Splits a file into tables, and takes out the lines of `ipset save`.
fn sections<'a>(
    input: &'a Input,
    ruleset: &mut Ruleset,
    ipsets: &mut Ipsets,
) -> Result<Vec<Section<'a>>, Error> {
    let has_headings = input.text.lines().any(|line| line.trim_start().starts_with('*'));
    let (mut done, mut open, mut family) = (Vec::new(), None::<Section>, None);
    let mut strays = Vec::new();
    for (number, text) in (1..).zip(input.text.lines().map(str::trim)) {
        if text.is_empty() {
            continue;
        }
        if text.starts_with('#') {
            let lower = text.to_ascii_lowercase();
            if let Some(program) = lower.trim_start_matches(['#', ' ']).strip_prefix("generated by ") {
                family = listing::family_of_program(program).or(family);
            } else if lower.contains("is incompatible, use 'nft'") {
                return Err(refuse(input, text, "iptables could not show this table")
                    .with_help("import it with `--from nft`"));
            } else if lower.contains("tables-legacy tables present") {
                let place =
                    super::Place { file: input.path.clone(), line: Some(number), text: text.to_owned() };
                ruleset.note(
                    Topic::Incomplete,
                    "the host also has legacy tables, which this dump does not show",
                    vec![place],
                );
            }
            continue;
        }
        if let Some(command) = listing::after_prompt(text).filter(|_| open.is_none() || !has_headings) {
            family = listing::family_of_program(command).or(family);
            done.extend(open.take());
            continue;
        }
        let tokens = tokens::split(text);
        let first =
            tokens.iter().flatten().next().map_or("", |token| token.text.as_str()).to_ascii_lowercase();
        let is_command = first.starts_with(['-', ':']) && first.len() > 1;
        let start = |table| Section { input, heading: text, table, family, lines: Vec::new() };
        if let Some(name) = first.strip_prefix('*') {
            let table = TABLES.into_iter().find(|(own, _)| *own == name);
            let table = table.ok_or_else(|| refuse(input, text, "iptables has no such table"))?;
            if open.replace(start(table)).is_some() {
                return Err(refuse(input, text, "the table before this one has no COMMIT"));
            }
        } else if first == "commit" && open.is_some() {
            done.extend(open.take());
        } else if open.is_none()
            && ipsets.read(tokens.as_deref().unwrap_or_default()).map_err(|why| refuse(input, text, why))?
        {
            continue;
        } else if open.is_some() || (is_command && !has_headings) {
            let tokens = tokens.ok_or_else(|| refuse(input, text, "a quotation mark is not closed"))?;
            open.get_or_insert_with(|| start(TABLES[0])).lines.push(Line { number, text, tokens });
        } else if is_command || first.ends_with("tables") {
            return Err(refuse(input, text, "this rule is not inside a table")
                .with_help("load the rules, and import what `iptables-save` then prints"));
        } else {
            strays.push((number, text));
        }
    }
    if let Some(section) = open.as_ref().filter(|_| has_headings) {
        return Err(
            refuse(input, section.heading, "this table has no COMMIT").with_help("the file may be cut short")
        );
    }
    done.extend(open);
    if !has_headings {
        done = done.into_iter().flat_map(listing::tables).collect();
    }
    if let Some((_, text)) = strays.first().filter(|_| done.is_empty()) {
        return Err(refuse(input, text, "this is neither iptables-save nor ipset save output"));
    }
    for (number, text) in strays {
        let source = ruleset.add_line(&input.path, number, text);
        ruleset.stray.push((
            source,
            "text outside any table, which iptables-restore refuses; it is read as a comment".into(),
        ));
    }
    Ok(done)
}

/// By a heading comment, else by the first address or ICMP test, else by the file's name.
fn family_of(sections: &[Section]) -> Option<Family> {
    let pairs = sections.iter().flat_map(|section| &section.lines).flat_map(|line| line.tokens.windows(2));
    let by_rules = pairs.into_iter().find_map(|pair| match pair[0].option()? {
        "--icmp-type" | "--ttl-eq" | "--ttl-lt" | "--ttl-gt" => Some(Family::V4),
        "--icmpv6-type" | "--hl-eq" | "--hl-lt" | "--hl-gt" => Some(Family::V6),
        "--reject-with" if pair[1].text.starts_with("icmp6") => Some(Family::V6),
        "--reject-with" if pair[1].text.starts_with("icmp-") => Some(Family::V4),
        "-s" | "-d" | "--source" | "--destination" | "--src" | "--dst" | "--src-range" | "--dst-range" => {
            words::addresses(pair[1].text.split(',').next()?).map(|(family, _)| family)
        }
        _ => None,
    });
    let by_name = || {
        let name = sections.first()?.input.path.file_name()?.to_string_lossy().to_ascii_lowercase();
        let has = |parts: [&str; 2]| parts.iter().any(|part| name.contains(part));
        if has(["v6", "ip6"]) { Some(Family::V6) } else { has(["v4", "iptables"]).then_some(Family::V4) }
    };
    sections.iter().find_map(|section| section.family).or(by_rules).or_else(by_name)
}

struct Table<'a> {
    section: &'a Section<'a>,
    family: Family,
    ruleset: &'a mut Ruleset,
    chains: FxHashMap<String, ChainId>,
}

impl Table<'_> {
    fn read(mut self, ipsets: &Ipsets, shared_buckets: &FxHashSet<&str>) -> Result<(), Error> {
        let (input, section) = (self.section.input, self.section);
        let mut rules = Vec::new();
        for line in &section.lines {
            let refuse = |message| refuse(input, line.text, message);
            if let Some(cause) = line.tokens.iter().find_map(Token::typographic) {
                return Err(refuse(cause).with_help("text that is copied from a web page often has these"));
            }
            let word = |at: usize| line.tokens.get(at).map(|token| token.text.as_str());
            match (word(0).unwrap_or_default(), word(1)) {
                (first, policy) if first.starts_with(':') => self.declare(&first[1..], policy, line)?,
                ("-N" | "--new-chain" | "--new", Some(name)) => self.declare(name, None, line)?,
                ("-P" | "--policy", Some(name)) => self.declare(name, word(2), line)?,
                ("-A" | "--append" | "-I" | "--insert", Some(name)) => rules.push((line, name)),
                ("-F" | "--flush" | "-X" | "-Z", None) if rules.is_empty() => {}
                _ => return Err(refuse("expected a chain, a rule that starts with -A, or COMMIT")),
            }
        }
        for (line, name) in rules {
            if !self.chains.contains_key(name) && self.builtin(name).is_some() {
                self.declare(name, None, line)?;
            }
            let chain = self.chains.get(name).or_else(|| self.chains.get(&name.to_ascii_uppercase()));
            let chain =
                *chain.ok_or_else(|| refuse(input, line.text, "this rule's chain is not declared"))?;
            let (mut tokens, mut position) = (&line.tokens[2..], self.ruleset.chain(chain).rules.len());
            if line.tokens[0].is("-I") || line.tokens[0].is("--insert") {
                let number = tokens.first().and_then(|token| token.text.parse::<usize>().ok());
                tokens = &tokens[usize::from(number.is_some())..];
                position = (number.unwrap_or(1).checked_sub(1).filter(|wanted| *wanted <= position))
                    .ok_or_else(|| refuse(input, line.text, "the chain has no such position"))?;
            }
            let context = Context { family: self.family, chains: &self.chains, ipsets, shared_buckets };
            let hook = self.ruleset.chain(chain).base.as_ref().map(|base| base.hook);
            let parsed = (rule::parse(tokens, &context))
                .and_then(|parsed| {
                    refusals::misplaced(&parsed, section.table.0, hook).map_or(Ok(parsed), Err)
                })
                .map_err(|message| refuse(input, line.text, message))?;
            let source = self.ruleset.add_line(&input.path, line.number, line.text);
            self.ruleset.sources[source.0].comment = parsed.comment;
            self.ruleset.chains[chain.0]
                .rules
                .insert(position, Rule { tests: parsed.tests, target: parsed.target, source });
        }
        Ok(())
    }

    fn builtin(&self, name: &str) -> Option<(&'static str, Hook)> {
        hook(name).filter(|(_, hook)| listing::hooks(self.section.table.0).contains(hook))
    }

    fn declare(&mut self, name: &str, policy: Option<&str>, line: &Line) -> Result<(), Error> {
        let input = self.section.input;
        let is_user_chain = policy == Some("-") || line.tokens[0].is("-N");
        let builtin = self.builtin(name).filter(|(own, _)| *own == name || !is_user_chain);
        let drops = match policy.map(str::to_ascii_uppercase).as_deref() {
            None | Some("-") => false,
            Some("ACCEPT") if builtin.is_some() => false,
            Some("DROP") if builtin.is_some() => true,
            _ => {
                return Err(refuse(
                    input,
                    line.text,
                    "only a built-in chain has a policy, which is ACCEPT or DROP",
                ));
            }
        };
        let name = builtin.map_or(name, |(own, _)| own);
        let source = self.ruleset.add_line(&input.path, line.number, line.text);
        let (table, priority) = self.section.table;
        let base = builtin.map(|(_, hook)| Base {
            family: Some(self.family),
            hook,
            priority,
            nat: table == "nat",
            drops_by_default: drops,
            guard: Vec::new(),
        });
        match self.chains.get(name) {
            Some(id) if policy.is_some() => {
                let chain = &mut self.ruleset.chains[id.0];
                (chain.source, chain.base) = (source, base);
            }
            Some(_) => {}
            None => drop(self.chains.insert(name.to_owned(), self.ruleset.add_chain(source, base))),
        }
        Ok(())
    }
}

fn hook(chain: &str) -> Option<(&'static str, Hook)> {
    HOOKS.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(chain))
}
