//! The classifiers that are timed: inplay and its peers, behind one interface.

mod acl;
mod bpf;
mod driver;
mod inplay;
pub mod netfilter;
mod xdp_peers;

use anyhow::Result;

pub use self::inplay::Inplay;
use crate::stats::median;
use crate::tools::{Cpu, Scratch};
use crate::trace::Trace;
use crate::work::{Group, Rules, Work, magnitude};

/// Whose time a sample is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Column {
    Inplay,
    Acl,
    AclBatched,
    XdpFilter,
    Lpm,
    NftChain,
    IptablesChain,
    NftSet,
    Ipset,
    /// The driver with an empty program, which is subtracted from every XDP program.
    Floor,
}

impl Column {
    pub fn title(self) -> &'static str {
        match self {
            Self::Inplay => "inplay",
            Self::Acl => "rte_acl",
            Self::AclBatched => "rte_acl, 64 a call",
            Self::XdpFilter => "xdp-filter",
            Self::Lpm => "LPM trie",
            Self::NftChain => "nftables chain",
            Self::IptablesChain => "iptables chain",
            Self::NftSet => "nftables sets",
            Self::Ipset => "ipset",
            Self::Floor => "empty XDP",
        }
    }
}

/// Nanoseconds a packet.
pub type Samples = Vec<(Column, f64)>;

pub trait Engine: Send {
    /// Takes a trace to time. An engine that can tell each packet's verdict checks them all here.
    fn load(&mut self, trace: &Trace) -> Result<()>;

    /// Times the trace briefly, from a thread that stays on `cpu`.
    fn round(&mut self, cpu: Cpu) -> Result<Samples>;

    /// Checks the verdicts of the packets that were timed.
    fn check(&mut self) -> Result<()> {
        Ok(())
    }
}

/// What it took an engine to get ready.
#[derive(Clone, Copy, Debug)]
pub struct Build {
    pub seconds: f64,
    pub bytes: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Peer {
    /// DPDK's rte_acl, one packet a call and batched
    Acl,
    XdpFilter,
    /// The kernel's LPM trie map
    Lpm,
    /// nftables, a rule for each rule
    NftChain,
    /// iptables-legacy, a rule for each rule
    IptablesChain,
    /// nftables with interval sets
    NftSet,
    /// iptables with ipset
    Ipset,
    /// Only inplay
    None,
}

impl Peer {
    /// Whether it can express the work, and is meant to be measured on it.
    pub fn suits(self, work: &Work) -> bool {
        let is_large = magnitude(work.size) > 10_000;
        match (self, work.group) {
            (Self::None, _) => false,
            (Self::Lpm, group) => group == Group::Lists,
            (_, Group::Small)
            | (Self::NftSet | Self::Ipset, Group::Lists)
            | (Self::Acl, Group::ClassBench) => true,
            (Self::NftChain | Self::IptablesChain, Group::ClassBench) => self == Self::NftChain || !is_large,
            (Self::Acl, Group::Ipv6) => !is_large,
            _ => false,
        }
    }

    pub fn start(self, work: &Work, cpu: Cpu, scratch: &Scratch) -> Result<(Box<dyn Engine>, Option<Build>)> {
        let engine: Box<dyn Engine> = match (self, &work.rules) {
            (Self::Acl, Rules::Tuples(set)) => {
                let (acl, build) = acl::Acl::new(set, cpu, scratch)?;
                return Ok((Box::new(acl), Some(build)));
            }
            (Self::XdpFilter, Rules::Tuples(set)) => Box::new(xdp_peers::xdp_filter(set, scratch)?),
            (Self::Lpm, Rules::List(list)) => Box::new(xdp_peers::lpm(list, work.family, scratch)?),
            _ => Box::new(netfilter::Netfilter::new(self, work, scratch)?),
        };
        Ok((engine, None))
    }
}

/// Gives the engines a round each in turn, so that a slow spell of the machine falls on all alike, and
/// returns the median of each column.
pub fn race(engines: &mut [&mut dyn Engine], trace: &Trace, rounds: u32, cpu: Cpu) -> Result<Samples> {
    engines.iter_mut().try_for_each(|engine| engine.load(trace))?;
    let mut samples = Samples::new();
    cpu.run(|| {
        for _ in 0..rounds {
            for engine in engines.iter_mut() {
                samples.extend(engine.round(cpu)?);
            }
        }
        Ok(())
    })?;
    engines.iter_mut().try_for_each(|engine| engine.check())?;
    samples.sort_by_key(|sample| sample.0);
    let columns = samples.chunk_by(|a, b| a.0 == b.0);
    Ok(columns
        .filter_map(|column| Some((column[0].0, median(column.iter().map(|sample| sample.1))?)))
        .collect())
}
