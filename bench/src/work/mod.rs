//! What is filtered: rule sets, each with its policy for inplay and an oracle for its verdicts.

pub mod bans;
mod catalogue;
mod firewall;
pub mod flows;
pub mod generate;
pub mod rule;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fastrand::Rng;
use inplay_common::decision::Rank;
use inplay_common::field::Family;
use inplay_config::import::classbench;

pub use catalogue::{Entry, Group, IPV6_SUFFIX, Source, catalogue};
pub use firewall::{Chain, Firewall, Format};
use rule::{Prefix, Rule, RuleSet};

use crate::packet::Packet;
use crate::tools::Scratch;

/// The winning rule and what it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub rank: Rank,
    pub accepts: bool,
}

pub enum Rules {
    Tuples(RuleSet),
    List(List),
    Firewall(Box<Firewall>),
}

/// Sources to drop; all else is accepted.
pub struct List {
    /// Those of one family, sorted.
    pub prefixes: Vec<Prefix>,
    /// By prefix: the highest address in it or in any before it.
    reach: Vec<u128>,
}

pub struct Work {
    pub name: String,
    pub group: Group,
    /// The family of its traces.
    pub family: Family,
    /// Its rules, or the prefixes of its list in both families.
    pub size: usize,
    pub rules: Rules,
    pub policy: PathBuf,
    /// Those that its packets arrive on.
    pub interfaces: Vec<String>,
}

/// The interfaces of a work whose rules name none.
pub fn only_interface() -> Vec<String> {
    vec!["eth0".into()]
}

impl Entry {
    /// Reads or makes the rules. A list with both families gives one work for each, and a firewall
    /// of very few rules gives none.
    pub fn load(&self, scratch: &Scratch) -> Result<Vec<Work>> {
        let work = |family, size, rules, policy: &str| {
            let policy = scratch.write(&format!("{}.rules", self.name), policy)?;
            let (name, interfaces) = (self.name.clone(), only_interface());
            Ok(Work { name, group: self.group(), family, size, rules, policy, interfaces })
        };
        let list = |prefixes: Vec<Prefix>| {
            let text: String = prefixes.iter().map(|prefix| format!("{prefix}\n")).collect();
            let file = scratch.write(&format!("{}.txt", self.name), text)?;
            let policy = format!("default accept\nset listed = file {file:?}\ndrop from @listed\n");
            let lists = [Family::V4, Family::V6].map(|family| (family, List::new(&prefixes, family)));
            let lists = lists.into_iter().filter(|(_, list)| !list.prefixes.is_empty());
            let works = lists.map(|(family, list)| work(family, prefixes.len(), Rules::List(list), &policy));
            let mut works = works.collect::<Result<Vec<_>>>()?;
            works.iter_mut().skip(1).for_each(|second| second.name += IPV6_SUFFIX);
            Ok(works)
        };
        match &self.source {
            Source::List(path) => list(read_lines(path, Prefix::parse)?),
            Source::GeneratedList(count) => list(generate::prefixes(*count)),
            Source::Firewall(path, format) => {
                let Some(firewall) = Firewall::load(path, *format)? else { return Ok(Vec::new()) };
                let (text, interfaces) = (firewall.text.clone(), firewall.interfaces());
                let work = work(firewall.family, firewall.rules, Rules::Firewall(firewall.into()), &text)?;
                Ok(vec![Work { interfaces, ..work }])
            }
            source => {
                let set = source.rule_set()?;
                // inplay reads a real set through its own importer, so that the checks cover that too.
                let policy = match source {
                    Source::ClassBench(path) => classbench::load(path)?.policy.to_string(),
                    _ => set.policy(),
                };
                Ok(vec![work(set.family, set.rules.len(), Rules::Tuples(set), &policy)?])
            }
        }
    }
}

impl Source {
    fn rule_set(&self) -> Result<RuleSet> {
        match self {
            Self::TenRules => Ok(generate::ten_rules()),
            Self::Generated(style, count) => RuleSet::alternating(generate::rules(*style, *count)),
            Self::ClassBench(path) => RuleSet::alternating(read_lines(path, Rule::parse)?),
            Self::Ipv6(original) => original
                .rule_set()
                .map(|set| if set.family == Family::V4 { generate::as_ipv6(&set) } else { set }),
            _ => anyhow::bail!("{self:?} does not hold five-tuple rules"),
        }
    }
}

/// The lines that are not blank or comments, with their numbers.
fn statements(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default().trim());
    (1..).zip(lines).filter(|(_, line)| !line.is_empty())
}

fn read_lines<T>(path: &Path, parse: impl Fn(&str) -> Result<T>) -> Result<Vec<T>> {
    let text = inplay_config::text::read(path)?;
    statements(&text)
        .map(|(at, line)| parse(line).with_context(|| format!("{}:{at}", path.display())))
        .collect()
}

impl List {
    fn new(prefixes: &[Prefix], family: Family) -> Self {
        let mut prefixes: Vec<_> =
            prefixes.iter().copied().filter(|prefix| prefix.family == family).collect();
        prefixes.sort_unstable();
        prefixes.dedup();
        let reach = prefixes.iter().scan(0, |reach, prefix| {
            *reach = prefix.last().max(*reach);
            Some(*reach)
        });
        Self { reach: reach.collect(), prefixes }
    }

    fn contains(&self, address: u128) -> bool {
        let started = self.prefixes.partition_point(|prefix| prefix.first <= address);
        self.reach[..started].last().is_some_and(|reach| address <= *reach)
    }
}

impl Work {
    /// The interface for a burst of packets.
    pub fn interface(&self, random: &mut Rng) -> usize {
        if let Rules::Firewall(firewall) = &self.rules { firewall.interface(random) } else { 0 }
    }

    /// A random packet in a random rule or prefix.
    pub fn point(&self, interface: usize, random: &mut Rng) -> Packet {
        match &self.rules {
            Rules::Tuples(set) => set.rules[random.usize(..set.rules.len())].point(random),
            Rules::List(list) => {
                let source = list.prefixes[random.usize(..list.prefixes.len())];
                Rule { source, ..Rule::any(self.family) }.point(random)
            }
            Rules::Firewall(firewall) => firewall.point(interface, random),
        }
    }

    /// The verdict, found without a diagram.
    pub fn oracle(&self, packet: &Packet) -> Verdict {
        let (at, accepts) = match &self.rules {
            Rules::Tuples(set) => {
                let at = set.scan(packet);
                (at, set.rules.get(at).map_or(set.default_accepts, |rule| rule.accepts))
            }
            Rules::List(list) if list.contains(packet.source) => (0, false),
            Rules::List(_) => (1, true),
            Rules::Firewall(firewall) => return firewall.scan(packet),
        };
        Verdict { rank: Rank(at as u32), accepts }
    }
}

/// The power of ten that is nearest to a number of rules.
pub fn magnitude(size: usize) -> usize {
    10usize.pow((size as f64).log10().round() as u32)
}
