//! Finds the rule sets in a folder by their contents, and makes up the kinds that it lacks.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flate2::read::MultiGzDecoder;
use inplay_common::field::Family;

use super::Format;
use super::flows::FLOWS;
use super::generate::Style;
use super::rule::Prefix;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    Small,
    ClassBench,
    Ipv6,
    Lists,
    Firewalls,
    Flows,
}

#[derive(Clone, Debug)]
pub enum Source {
    TenRules,
    Generated(Style, usize),
    ClassBench(PathBuf),
    Ipv6(Box<Self>),
    Firewall(PathBuf, Format),
    List(PathBuf),
    GeneratedList(usize),
    /// This many flows, under a policy that accepts their replies.
    Flows(Family, usize),
}

/// A rule set that has not been read yet.
#[derive(Clone, Debug)]
pub struct Entry {
    pub name: String,
    pub source: Source,
}

/// What the name of an IPv4 set's twin ends in.
pub const IPV6_SUFFIX: &str = "-v6";

impl Entry {
    pub fn group(&self) -> Group {
        match self.source {
            Source::TenRules => Group::Small,
            Source::Generated(..) | Source::ClassBench(_) => Group::ClassBench,
            Source::Ipv6(_) => Group::Ipv6,
            Source::Firewall(..) => Group::Firewalls,
            Source::Flows(..) => Group::Flows,
            Source::List(_) | Source::GeneratedList(_) => Group::Lists,
        }
    }

    /// Whether `word` is its name, its group, or a part of its name between underscores.
    fn is_named_by(&self, word: &str) -> bool {
        let is_part =
            self.group() != Group::Ipv6 && self.name.split('_').any(|part| part.eq_ignore_ascii_case(word));
        is_part
            || [&self.name, &format!("{:?}", self.group())].iter().any(|name| name.eq_ignore_ascii_case(word))
    }
}

/// The rule sets that one of `words` names, or all if there are none.
pub fn catalogue(folder: Option<&Path>, words: &[String]) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    if let Some(folder) = folder {
        find(folder, 1, &mut entries)?;
        ensure!(!entries.is_empty(), "{} holds no rule set or address list", folder.display());
    }
    let mut add_if_missing = |made: Vec<Entry>| {
        if !entries.iter().any(|entry| entry.group() == made[0].group()) {
            entries.extend(made);
        }
    };
    let generated = [1, 10, 100].into_iter().flat_map(|thousands| {
        Style::NAMED.map(|(name, style)| Entry {
            name: format!("made_{name}_{thousands}k"),
            source: Source::Generated(style, thousands * 1000),
        })
    });
    add_if_missing(generated.collect());
    add_if_missing(vec![Entry { name: "ten_rules".into(), source: Source::TenRules }]);
    add_if_missing(vec![Entry { name: "made_prefixes".into(), source: Source::GeneratedList(1_000_000) }]);
    let flows = [("100k", Family::V4, FLOWS), ("100k-v6", Family::V6, FLOWS), ("1m", Family::V4, 10 * FLOWS)];
    entries.extend(flows.map(|(name, family, count)| Entry {
        name: format!("flows-{name}"),
        source: Source::Flows(family, count),
    }));

    // The first set of each kind and size gets a twin: acl1_10k does, acl2_10k does not.
    let mut twins: Vec<(String, Entry)> = Vec::new();
    for entry in entries.iter().filter(|entry| entry.group() == Group::ClassBench) {
        let (seed, size) = entry.name.rsplit_once('_').unwrap_or((&entry.name, ""));
        let kind = format!("{}{size}", seed.trim_end_matches(char::is_numeric));
        if twins.iter().all(|twin| twin.0 != kind) {
            let source = Source::Ipv6(Box::new(entry.source.clone()));
            twins.push((kind, Entry { name: format!("{}{IPV6_SUFFIX}", entry.name), source }));
        }
    }
    entries.extend(twins.into_iter().map(|twin| twin.1));
    let zeros = |entry: &Entry| (entry.group() < Group::Firewalls).then(|| entry.name.matches('0').count());
    entries.sort_by_key(|entry| (entry.group(), zeros(entry)));

    for word in words {
        ensure!(entries.iter().any(|entry| entry.is_named_by(word)), "no rule set is named by {word:?}");
    }
    entries.retain(|entry| words.is_empty() || words.iter().any(|word| entry.is_named_by(word)));
    Ok(entries)
}

fn find(folder: &Path, depth: usize, entries: &mut Vec<Entry>) -> Result<()> {
    let listing = fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))?;
    let mut paths = listing.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.sort();
    for path in paths {
        if path.is_dir() && depth > 0 {
            find(&path, depth - 1, entries)?;
        } else if path.is_file()
            && let Some(source) =
                recognise(&path).with_context(|| format!("cannot read {}", path.display()))?
        {
            let name = path.file_prefix().unwrap_or_default().to_string_lossy();
            let mut name = name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
            if entries.iter().any(|entry| entry.name == name) {
                name = format!("{name}-{}", path.extension().unwrap_or_default().to_string_lossy());
            }
            entries.push(Entry { name, source });
        }
    }
    Ok(())
}

fn recognise(path: &Path) -> Result<Option<Source>> {
    let file = File::open(path)?;
    let packed = path.extension().is_some_and(|extension| extension == "gz");
    let reader: Box<dyn Read> = if packed { Box::new(MultiGzDecoder::new(file)) } else { Box::new(file) };
    let mut start = Vec::new();
    reader.take(4096).read_to_end(&mut start)?;
    let Ok(start) = inplay_config::text::decode(start) else { return Ok(None) };
    let mut lines = super::statements(&start).map(|(_, line)| line).peekable();
    Ok(match lines.peek() {
        Some(line) if line.starts_with('@') => Some(Source::ClassBench(path.into())),
        Some(line) if Prefix::parse(line).is_ok() => Some(Source::List(path.into())),
        _ => lines.find_map(format_of).map(|format| Source::Firewall(path.into(), format)),
    })
}

/// The kind of firewall in which this line opens a table.
fn format_of(line: &str) -> Option<Format> {
    match line {
        "*filter" | "*raw" | "*nat" | "*mangle" | "*security" => Some(Format::Iptables),
        _ => (line.starts_with("table ") && line.ends_with('{')).then_some(Format::Nft),
    }
}
