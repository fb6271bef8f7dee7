//! Finds in the text of a rule set what its JSON does not give: the line of each rule, and the facts that
//! some versions of nft leave out.
//!
//! This follows only braces and the ends of statements; nft itself has judged the rest.

use rustc_hash::{FxHashMap, FxHashSet};

use super::super::{Input, Place};

/// A table's family and name.
pub type TableKey = (String, String);

#[derive(Debug, Default)]
pub struct Outline {
    pub chains: FxHashMap<(TableKey, String), Chain>,
    pub dormant: FxHashSet<TableKey>,
    pub dynamic_sets: FxHashSet<(TableKey, String)>,
}

#[derive(Debug, Default)]
pub struct Chain {
    pub heading: Option<Place>,
    pub rules: Vec<Place>,
    pub devices: Vec<String>,
}

const FAMILIES: [&str; 6] = ["ip", "ip6", "inet", "arp", "bridge", "netdev"];

#[derive(Clone)]
enum Block {
    Top,
    Table(TableKey),
    Chain(TableKey, String),
    Set(TableKey, String),
    Other,
}

/// The table that `words` start with, and the words after it.
fn table<'a>(words: &'a [&'a str]) -> Option<(TableKey, &'a [&'a str])> {
    let (family, words) = match words {
        [family, rest @ ..] if FAMILIES.contains(family) => (*family, rest),
        _ => ("ip", words),
    };
    let (name, rest) = words.split_first()?;
    Some(((family.to_owned(), (*name).to_owned()), rest))
}

fn words(statement: &str) -> Vec<&str> {
    statement
        .split(|c: char| c.is_whitespace() || "\"{},=".contains(c))
        .filter(|word| !word.is_empty())
        .collect()
}

impl Outline {
    pub fn read(&mut self, input: &Input) {
        let mut blocks = vec![Block::Top];
        let (mut statement, mut start, mut line) = (String::new(), 1, 1);
        let (mut quoted, mut comment, mut depth) = (false, false, 0usize);
        for c in input.text.chars().chain(['\n']) {
            if statement.is_empty() {
                start = line;
            }
            line += u32::from(c == '\n');
            comment = (comment || (c == '#' && !quoted)) && c != '\n';
            quoted ^= c == '"' && !comment;
            let block = blocks.last().cloned().filter(|_| "{};\n".contains(c));
            let place = |text: &str| Place {
                file: input.path.clone(),
                line: Some(start),
                text: text.trim().to_owned(),
            };
            match (c, block) {
                _ if comment || (statement.is_empty() && c.is_whitespace()) => {}
                ('\n', _) if statement.ends_with('\\') => drop(statement.pop()),
                ('{', Some(block)) if !quoted && depth == 0 && opened(&block, &statement).is_some() => {
                    blocks.extend(opened(&block, &statement));
                    if let Some(Block::Chain(table, name)) = blocks.last() {
                        let chain = self.chains.entry((table.clone(), name.clone())).or_default();
                        chain.heading.get_or_insert_with(|| place(&statement));
                    }
                    statement.clear();
                }
                ('}' | ';' | '\n', Some(block)) if !quoted && depth == 0 => {
                    self.statement(&block, place(&statement));
                    statement.clear();
                    if c == '}' && blocks.len() > 1 {
                        blocks.pop();
                    }
                }
                _ => {
                    if !quoted {
                        depth = (depth + usize::from(c == '{')).saturating_sub(usize::from(c == '}'));
                    }
                    if !(c.is_whitespace() && statement.ends_with(' ')) {
                        statement.push(if c.is_whitespace() { ' ' } else { c });
                    }
                }
            }
        }
    }

    fn statement(&mut self, block: &Block, place: Place) {
        let text = place.text.clone();
        let words = words(&text);
        match (block, &words[..]) {
            (_, []) => {}
            (Block::Table(table), ["flags", flags @ ..]) if flags.contains(&"dormant") => {
                self.dormant.insert(table.clone());
            }
            (Block::Set(table, name), ["flags", flags @ ..]) if flags.contains(&"dynamic") => {
                self.dynamic_sets.insert((table.clone(), name.clone()));
            }
            (Block::Chain(table, name), [first, ..]) => {
                let chain = self.chains.entry((table.clone(), name.clone())).or_default();
                match *first {
                    "type" => {
                        let devices = words.iter().skip_while(|word| !word.starts_with("device")).skip(1);
                        chain.devices = devices
                            .take_while(|word| **word != "priority")
                            .map(|word| (*word).to_owned())
                            .collect();
                        chain.heading = Some(place);
                    }
                    "policy" | "comment" | "flags" | "define" | "redefine" | "undefine" | "include" => {}
                    _ => chain.rules.push(place),
                }
            }
            (Block::Top, [verb @ ("add" | "insert"), "rule", rest @ ..]) => {
                let Some((table, [name, rule @ ..])) = table(rest) else { return };
                let rules = &mut self.chains.entry((table, (*name).to_owned())).or_default().rules;
                // A rule at a given position is left out, so that the chain's count shows it has no lines.
                if !rule.first().is_some_and(|word| ["position", "index", "handle"].contains(word)) {
                    rules.insert(if *verb == "add" { rules.len() } else { 0 }, place);
                }
            }
            _ => {}
        }
    }
}

/// The block that a brace after `statement` opens, unless it opens a list.
fn opened(block: &Block, statement: &str) -> Option<Block> {
    let words = match block {
        Block::Top | Block::Table(_) => words(statement),
        _ => return None,
    };
    let words = words.strip_prefix(&["add"]).or(words.strip_prefix(&["create"])).unwrap_or(&words);
    Some(match (block, words) {
        (Block::Top, ["table", rest @ ..]) => Block::Table(table(rest)?.0),
        (Block::Top, ["chain", rest @ ..]) => {
            let (table, rest) = table(rest)?;
            Block::Chain(table, (*rest.first()?).to_owned())
        }
        (Block::Table(table), ["chain", name]) => Block::Chain(table.clone(), (*name).to_owned()),
        (Block::Table(table), ["set" | "map", name]) => Block::Set(table.clone(), (*name).to_owned()),
        (Block::Table(_), [first, ..]) if !first.ends_with("define") => Block::Other,
        _ => return None,
    })
}
