//! The sets of `ipset save`, and what `-m set` means for each type.

use rustc_hash::FxHashMap;

use super::super::region::{Field, proto};
use super::super::ruleset::Test;
use super::super::values::{Span, Values};
use super::super::{interfaces, words};
use super::tokens::Token;
use crate::policy::Family;

#[derive(Debug, Default)]
pub struct Ipsets(FxHashMap<String, Ipset>);

#[derive(Debug)]
struct Ipset {
    /// Such as `hash:net,port`.
    kind: String,
    family: Family,
    /// Each address stands for its whole prefix of this length.
    netmask: Option<u128>,
    /// Whether rules add entries.
    changes: bool,
    times_out: bool,
    /// With whether each is `nomatch`.
    entries: Vec<(String, bool)>,
    /// For a set of addresses alone, worked out once.
    addresses: std::cell::OnceCell<Option<Values>>,
}

impl Ipsets {
    /// Takes a line if it is of `ipset save`.
    pub fn read(&mut self, tokens: &[Token]) -> Result<bool, &'static str> {
        let [command, name, value, options @ ..] = tokens else { return Ok(false) };
        let has = |word: &str| options.iter().position(|option| option.text.eq_ignore_ascii_case(word));
        let after = |word| has(word).and_then(|at| options.get(at + 1)).map(|token| token.text.as_str());
        if command.text.eq_ignore_ascii_case("create") && value.text.contains(':') {
            let is_v6 = after("family").is_some_and(|family| family.eq_ignore_ascii_case("inet6"));
            let netmask =
                after("netmask").map(|length| words::number(length, 128).ok_or("unreadable netmask"));
            let set = Ipset {
                kind: if has("bitmask").is_some() {
                    "bitmask".to_owned()
                } else {
                    value.text.to_ascii_lowercase()
                },
                family: if is_v6 { Family::V6 } else { Family::V4 },
                netmask: netmask.transpose()?,
                changes: false,
                times_out: has("timeout").is_some(),
                entries: Vec::new(),
                addresses: Default::default(),
            };
            if self.0.insert(name.text.clone(), set).is_some() {
                return Err("this set is created twice");
            }
        } else if command.text.eq_ignore_ascii_case("add") {
            let set = self.0.get_mut(&name.text).ok_or("no `create` line for this set comes before")?;
            set.entries.push((value.text.clone(), options.iter().any(|option| option.is("nomatch"))));
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    pub fn mark_changing(&mut self, name: &str) {
        if let Some(set) = self.0.get_mut(name) {
            set.changes = true;
        }
    }

    pub fn address_sets(&self) -> Vec<(String, Values)> {
        let named = self.0.iter().filter_map(|(name, set)| {
            Some((if set.times_out { format!("{name}-listed") } else { name.clone() }, set.addresses()?))
        });
        let mut named: Vec<_> = named.collect();
        named.sort_by(|a, b| a.0.cmp(&b.0));
        named
    }

    /// `--match-set name directions`.
    pub fn test(&self, name: &str, directions: &str, family: Family) -> Test {
        let member = |name: &str| match self.0.get(name) {
            None => {
                Test::unknown(format!("the ipset {name} is not in the input; add the output of `ipset save`"))
            }
            Some(set) if set.times_out && !set.changes && set.addresses().is_some() => {
                match set.test(directions, family) {
                    Some(Test::Is(field, members)) => Test::Live { field, name: name.into(), members },
                    other => other.unwrap_or_else(|| Test::unknown("the directions are neither src nor dst")),
                }
            }
            Some(set) if set.changes || set.times_out => {
                Test::unknown(format!("the ipset {name} changes as packets pass, or with time"))
            }
            Some(set) => set.test(directions, family).unwrap_or_else(|| {
                Test::unknown(format!("the type or an entry of the ipset {name} has no equivalent"))
            }),
        };
        match self.0.get(name).filter(|set| set.kind == "list:set" && !set.changes && !set.times_out) {
            Some(list) => Test::Any(list.entries.iter().map(|(name, _)| vec![member(name)]).collect()),
            None => member(name),
        }
    }
}

impl Ipset {
    fn span(&self, text: &str) -> Option<Span> {
        let (family, (low, high)) = words::addresses(text).filter(|(own, _)| *own == self.family)?;
        let free = self.netmask.map_or(Some(0), |length| words::host_bits(family, length))?;
        (low <= high).then_some((low & !free, high | free))
    }

    fn addresses(&self) -> Option<Values> {
        let read = || {
            ["hash:ip", "hash:net", "bitmap:ip"].contains(&self.kind.as_str()).then_some(())?;
            let entries = self.entries.iter().map(|(text, nomatch)| Some((self.span(text)?, *nomatch)));
            let mut entries: Vec<(Span, bool)> = entries.collect::<Option<_>>()?;
            // The narrowest entry decides.
            entries.sort_by_key(|((low, high), nomatch)| (std::cmp::Reverse(high - low), *nomatch));
            let mut values = Values::default();
            for run in entries.chunk_by(|a, b| a.1 == b.1) {
                let spans = run.iter().map(|(span, _)| *span).collect();
                values = if run[0].1 { values.without(&spans) } else { values.or(&spans) };
            }
            Some(values)
        };
        self.addresses.get_or_init(read).clone()
    }

    fn test(&self, directions: &str, family: Family) -> Option<Test> {
        let direction = |word: &str| ["dst", "src"].iter().position(|own| word.eq_ignore_ascii_case(own));
        let is_source: Vec<bool> =
            directions.split(',').map(|word| Some(direction(word)? == 1)).collect::<Option<_>>()?;
        let parts: Vec<&str> = self.kind.split_once(':')?.1.split(',').collect();
        let has_addresses = parts.iter().any(|part| ["ip", "net"].contains(part));
        if is_source.len() < parts.len() || (has_addresses && self.family != family) {
            return Some(Test::Any(Vec::new()));
        }
        if let Some(values) = self.addresses() {
            return Some(Test::Is(if is_source[0] { Field::From } else { Field::To }, values));
        }
        let entry = |(text, nomatch): &(String, bool)| {
            (!nomatch && text.split(',').count() == parts.len()).then_some(())?;
            let fields = text.split(',').zip(&parts).zip(&is_source);
            let tests = fields.map(|((text, part), is_source)| self.part(text, part, *is_source));
            Some(tests.collect::<Option<Vec<_>>>()?.concat())
        };
        Some(Test::Any(self.entries.iter().map(entry).collect::<Option<_>>()?))
    }

    fn part(&self, text: &str, part: &str, is_source: bool) -> Option<Vec<Test>> {
        let side = |source, destination| if is_source { source } else { destination };
        Some(match part {
            "ip" | "net" => {
                vec![Test::Is(side(Field::From, Field::To), [self.span(text)?].into_iter().collect())]
            }
            "mac" if is_source => vec![Test::Is(Field::Mac, Values::one(words::mac(text)?))],
            "iface" if !text.contains(':') => {
                let items = vec![interfaces::parse(text, '\0')?];
                vec![if is_source { Test::In(items) } else { Test::Out(items) }]
            }
            "port" => {
                let (protocols, ports) = match text.split_once(':') {
                    _ if self.kind == "bitmap:port" => (Values::of([proto::TCP, proto::UDP]), text),
                    Some((protocol, ports)) => (
                        Values::one(words::protocol(protocol).filter(|own| proto::WITH_PORTS.contains(own))?),
                        ports,
                    ),
                    None => (Values::one(proto::TCP), text),
                };
                let (low, high) = ports.split_once('-').unwrap_or((ports, ports));
                let ports = Values::span(words::port(low)?, words::port(high)?);
                vec![Test::Is(Field::Proto, protocols), Test::Is(side(Field::Sport, Field::Dport), ports)]
            }
            _ => return None,
        })
    }
}
