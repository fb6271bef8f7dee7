//! nftables and iptables. They cannot be run on a frame alone, so they filter real traffic at the raw
//! prerouting hook, and the same traffic to hosts with no rules gives the cost to subtract.

use std::fmt::Write;

use anyhow::{Context, Result, bail};
use inplay_common::field::Family;
use inplay_tests::Netns;

use super::{Column, Engine, Peer, Samples};
use crate::tools::{Cpu, Package, Scratch, install, output};
use crate::trace::Trace;
use crate::wire::{Batch, Wire, round};
use crate::work::rule::{Prefix, Rule, RuleSet, verdict};
use crate::work::{Rules, Work};

pub(super) const IPSET: Package = Package("ipset", "/usr/sbin/ipset");
/// How long a peer may take to load its rules.
const SECONDS: &str = "60";

pub struct Netfilter {
    column: Column,
    pub(super) filtered: Wire,
    /// An accepted packet goes further than a dropped one, so each has its own floor.
    accepting: Wire,
    dropping: Wire,
}

impl Netfilter {
    pub fn new(peer: Peer, work: &Work, scratch: &Scratch) -> Result<Self> {
        let filtered = Wire::new()?;
        let loader = Loader { host: &filtered.host, family: work.family, scratch };
        let column = match (peer, &work.rules) {
            (Peer::NftChain, Rules::Tuples(set)) => loader.nft(&nft_chain(set)).map(|()| Column::NftChain),
            (Peer::IptablesChain, Rules::Tuples(set)) => {
                loader.iptables(set.default_accepts, &iptables_chain(set)).map(|()| Column::IptablesChain)
            }
            (Peer::NftSet, rules) => {
                loader.nft(&Blocked::new(rules)?.nft(work.family)).map(|()| Column::NftSet)
            }
            (Peer::Ipset, rules) => Blocked::new(rules)?.load_ipsets(&loader).map(|()| Column::Ipset),
            _ => bail!("it cannot express these rules"),
        }?;
        Self::beside(column, [filtered, Wire::new()?], work.family, scratch)
    }

    /// Times a host that has the rules, beside one like it that has none.
    pub(super) fn beside(
        column: Column,
        [filtered, accepting]: [Wire; 2],
        family: Family,
        scratch: &Scratch,
    ) -> Result<Self> {
        let dropping = Wire::new()?;
        Loader { host: &dropping.host, family, scratch }.nft(&nft_table(family, "", false, ""))?;
        Ok(Self { column, filtered, accepting, dropping })
    }
}

impl Engine for Netfilter {
    fn load(&mut self, trace: &Trace) -> Result<()> {
        self.filtered.load(trace);
        self.accepting.load(trace);
        self.dropping.load(trace);
        Ok(())
    }

    fn round(&mut self, _: Cpu) -> Result<Samples> {
        round(|| {
            let Batch { ns, wanted } = self.filtered.batch()?;
            let floor = wanted * self.accepting.batch()?.ns + (1.0 - wanted) * self.dropping.batch()?.ns;
            Ok((self.column, ns - floor))
        })
    }

    fn check(&mut self) -> Result<()> {
        self.filtered.check().with_context(|| self.column.title())
    }
}

pub struct Loader<'a> {
    pub host: &'a Netns,
    pub family: Family,
    pub scratch: &'a Scratch,
}

impl Loader<'_> {
    pub fn run(&self, command: &[&str], script: &str) -> Result<()> {
        let script = self.scratch.write("netfilter", script)?;
        let loaded = output(self.host.command("timeout").arg(SECONDS).args(command).arg(script));
        loaded.map(drop).with_context(|| format!("it failed to load, or took more than {SECONDS} s"))
    }

    pub fn nft(&self, script: &str) -> Result<()> {
        self.run(&["nft", "-f"], script)
    }

    pub(super) fn iptables(&self, default_accepts: bool, rules: &str) -> Result<()> {
        install(&[Package("iptables", "/usr/sbin/iptables-legacy")])?;
        let restore =
            if self.family == Family::V4 { "iptables-legacy-restore" } else { "ip6tables-legacy-restore" };
        let default = verdict(default_accepts).to_uppercase();
        self.run(&[restore], &format!("*raw\n:PREROUTING {default} [0:0]\n{rules}COMMIT\n"))
    }
}

pub(super) fn nft_family(family: Family) -> &'static str {
    if family == Family::V4 { "ip" } else { "ip6" }
}

/// A script that replaces the benchmark's table in one transaction.
pub(super) fn nft_table(family: Family, sets: &str, default_accepts: bool, rules: &str) -> String {
    let (table, default) = (format!("table {} bench", nft_family(family)), verdict(default_accepts));
    let chain =
        format!("chain rules {{\ntype filter hook prerouting priority raw; policy {default};\n{rules}}}");
    format!("{table}\ndelete {table}\n{table} {{\n{sets}{chain}\n}}\n")
}

/// One line for each rule, and for each protocol that it needs.
fn lines(set: &RuleSet, line: impl Fn(&Rule, Option<u8>) -> String) -> String {
    let rules =
        set.rules.iter().flat_map(|rule| rule.protocols().into_iter().map(move |protocol| (rule, protocol)));
    rules.map(|(rule, protocol)| line(rule, protocol) + "\n").collect()
}

pub fn nft_chain(set: &RuleSet) -> String {
    let [source, destination] = ["saddr", "daddr"].map(|side| format!("{} {side}", nft_family(set.family)));
    let keywords = [&source, &destination, "meta l4proto", "th sport", "th dport"];
    let rules = lines(set, |rule, protocol| {
        format!("{} {}", rule.spell(keywords, '-', protocol), verdict(rule.accepts))
    });
    nft_table(set.family, "", set.default_accepts, &rules)
}

fn iptables_chain(set: &RuleSet) -> String {
    lines(set, |rule, protocol| {
        let matches = rule.spell(["-s", "-d", "-p", "--sport", "--dport"], ':', protocol);
        format!("-A PREROUTING{matches} -j {}", verdict(rule.accepts).to_uppercase())
    })
}

/// Rules that only drop sources or services, so that their order does not matter and sets can hold them.
struct Blocked {
    sources: Vec<Prefix>,
    /// Protocol and destination port.
    services: Vec<(u8, u16)>,
}

impl Blocked {
    fn new(rules: &Rules) -> Result<Self> {
        match rules {
            Rules::List(list) => Ok(Self { sources: list.prefixes.clone(), services: Vec::new() }),
            Rules::Tuples(RuleSet { rules, .. }) => Ok(Self {
                sources: rules
                    .iter()
                    .filter(|rule| rule.protocol.is_none())
                    .map(|rule| rule.source)
                    .collect(),
                services: rules
                    .iter()
                    .filter_map(|rule| Some((rule.protocol?, *rule.ports[1].start())))
                    .collect(),
            }),
            Rules::Firewall(_) => bail!("sets cannot express these rules"),
        }
    }

    fn nft(&self, family: Family) -> String {
        let ip = nft_family(family);
        let sources: Vec<_> = self.sources.iter().map(Prefix::to_string).collect();
        let elements = sources.join(",\n");
        let set = format!(
            "set sources {{\ntypeof {ip} saddr; flags interval; auto-merge;\nelements = {{ {elements} }}\n}}\n"
        );
        let mut rules = format!("{ip} saddr @sources drop\n");
        if !self.services.is_empty() {
            let services: Vec<_> =
                self.services.iter().map(|(protocol, port)| format!("{protocol} . {port}")).collect();
            let _ = writeln!(rules, "meta l4proto . th dport {{ {} }} drop", services.join(", "));
        }
        nft_table(family, &set, true, &rules)
    }

    fn load_ipsets(&self, loader: &Loader) -> Result<()> {
        install(&[IPSET])?;
        let family = if loader.family == Family::V4 { "inet" } else { "inet6" };
        let size = self.sources.len().next_power_of_two().max(1024);
        let mut script = format!("create sources hash:net family {family} hashsize {size} maxelem {size}\n");
        script.extend(self.sources.iter().map(|prefix| format!("add sources {prefix}\n")));
        let mut rules = String::from("-A PREROUTING -m set --match-set sources src -j DROP\n");
        for services in self.services.chunk_by(|a, b| a.0 == b.0) {
            let protocol = services[0].0;
            let _ = writeln!(script, "create ports{protocol} bitmap:port range 0-65535");
            script.extend(services.iter().map(|(_, port)| format!("add ports{protocol} {port}\n")));
            let _ =
                writeln!(rules, "-A PREROUTING -p {protocol} -m set --match-set ports{protocol} dst -j DROP");
        }
        loader.run(&["ipset", "restore", "-file"], &script)?;
        loader.iptables(true, &rules)
    }
}
