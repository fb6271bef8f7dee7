//! A real firewall's own rules, in iptables or nftables.
//!
//! They judge real frames at the hook that the import stands for. A last chain there drops what they
//! accept, before conntrack keeps the flow, so every packet stays a stranger. The same frames to a host
//! with only that chain give the cost to subtract.

use anyhow::Result;
use inplay_common::field::Family;
use inplay_tests::repaired_dump;

use super::netfilter::Loader;
use super::{Column, Engine, Samples};
use crate::tools::{Cpu, Scratch};
use crate::trace::Trace;
use crate::wire::{Wire, round, sunk};
use crate::work::{Firewall, Format, Work};

pub struct Original {
    filtered: Wire,
    bare: Wire,
}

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
        Ok(Self { filtered, bare })
    }

    /// Rules that check the way back to a source drop everything on this host, which has no such routes.
    pub fn accepted_some(&self) -> Result<bool> {
        Ok(sunk(&self.filtered.host)?.iter().any(|packets| *packets > 0))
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
        self.filtered.load(trace);
        self.bare.load(trace);
        Ok(())
    }

    fn round(&mut self, _: Cpu) -> Result<Samples> {
        round(|| Ok((Column::Original, self.filtered.batch()?.ns - self.bare.batch()?.ns)))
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
