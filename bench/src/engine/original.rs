//! A real firewall's own rules, in iptables or nftables.
//!
//! They judge real frames at the hook that the import stands for. A last chain there drops what they
//! accept, before conntrack keeps the flow, so every packet stays a stranger. Their verdicts are not checked:
//! the import is approximate, and `cargo xtask import-oracle` tests it.

use anyhow::{Result, ensure};
use inplay_common::field::Family;
use inplay_tests::repaired_dump;

use super::netfilter::{Loader, Netfilter};
use super::{Column, Engine, Samples};
use crate::tools::{Cpu, Scratch};
use crate::trace::Trace;
use crate::wire::{Wire, sunk};
use crate::work::{Firewall, Format, Work};

pub struct Original(Netfilter);

impl Original {
    pub fn new(firewall: &Firewall, work: &Work, scratch: &Scratch) -> Result<Self> {
        let wire = || Wire::to(firewall.chain.into(), &work.interfaces);
        let (filtered, bare) = (wire()?, wire()?);
        let loader = Loader { host: &filtered.host, family: work.family, scratch };
        let text = without_answers(&inplay_config::text::read(&firewall.path)?, firewall.format);
        match firewall.format {
            Format::Nft => loader.nft(&text)?,
            Format::Iptables => {
                let program = if work.family == Family::V4 { "iptables" } else { "ip6tables" };
                let (text, _) = repaired_dump(&text);
                // The legacy back end is the faster, but not every kernel has all of it.
                let restore = |back_end| loader.run(&[&format!("{program}-{back_end}-restore")], &text);
                restore("legacy").or_else(|_| restore("nft"))?;
            }
        }
        // The rules may have begun by flushing all others.
        filtered.end_traffic()?;
        Netfilter::beside(Column::Original, [filtered, bare], work.family, scratch).map(Self)
    }
}

/// Makes each rule that rejects drop instead, as the import's rules do here.
fn without_answers(rules: &str, format: Format) -> String {
    let mut text = String::new();
    for line in rules.lines() {
        let mut words = line.split_whitespace().peekable();
        while let Some(word) = words.next() {
            match word {
                "--reject-with" => _ = words.next(),
                "REJECT" if text.ends_with("-j ") => text += "DROP ",
                "reject" if matches!(format, Format::Nft) => {
                    if words.next_if_eq(&"with").is_some() {
                        while words.next_if(|word| !["comment", "}"].contains(word)).is_some() {}
                    }
                    text += "drop ";
                }
                _ => text.extend([word, " "]),
            }
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
    text
}

impl Engine for Original {
    fn load(&mut self, trace: &Trace) -> Result<()> {
        self.0.load(trace)
    }

    fn round(&mut self, cpu: Cpu) -> Result<Samples> {
        self.0.round(cpu)
    }

    fn check(&mut self) -> Result<()> {
        let passed: u64 = sunk(&self.0.filtered.host)?.iter().sum();
        ensure!(passed > 0, "the original rules accept nothing, so the test host does not suit them");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rules_that_reject_drop() {
        let rules = "-A reject -j REJECT --reject-with tcp-reset\n";
        assert_eq!(without_answers(rules, Format::Iptables), "-A reject -j DROP\n");
        let rules = "reject with icmpx type no-route comment \"x\"\njump do-reject\n";
        assert_eq!(without_answers(rules, Format::Nft), "drop comment \"x\"\njump do-reject\n");
    }
}
