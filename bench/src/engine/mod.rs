//! The classifiers that are timed: inplay and its peers, behind one interface.

mod acl;
mod banning;
mod bpf;
mod devices;
mod driver;
mod inplay;
pub mod netfilter;
mod original;
mod release;
mod routed;
mod xdp_peers;

use anyhow::Result;

pub use self::banning::Banning;
pub use self::driver::Driven;
pub use self::inplay::{Inplay, Programs, Setup};
pub use self::original::Original;
pub use self::release::Release;
pub use self::routed::Routed;
use crate::stats::median;
use crate::tools::{Cpu, Scratch};
use crate::trace::Trace;
use crate::work::{Group, Rules, Work, magnitude};

/// Whose time a sample is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Column {
    Inplay,
    /// inplay on the IPv4 rules that an IPv6 set was made from.
    Ipv4,
    /// inplay on the same rules without their question.
    Unasked,
    Release,
    Original,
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
            Self::Ipv4 => "in IPv4",
            Self::Unasked => "Without it",
            Self::Release => "Release",
            Self::Original => "Original",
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

/// What is left of a cheap engine once its floor is subtracted can be lost in the noise.
const LEAST_NS: f64 = 0.1;

pub fn cost(costs: &Samples, column: Column) -> Option<f64> {
    costs.iter().find(|cost| cost.0 == column).map(|cost| cost.1.max(LEAST_NS))
}

/// inplay's time as a share of a peer's.
pub fn share(costs: &Samples, peer: Column) -> Option<f64> {
    Some(cost(costs, Column::Inplay)? / cost(costs, peer)?)
}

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
    /// The last release of inplay, whose binary INPLAY_RELEASE_BIN names
    Release,
    /// A real firewall's own rules, in iptables or nftables
    Original,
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
            (Self::None | Self::Original, _) => false,
            (Self::Release, _) => true,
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
            (Self::Release, _) => Box::new(Release::find()?.programs(Setup::of(work), scratch)?.xdp),
            (Self::XdpFilter, Rules::Tuples(set)) => Box::new(xdp_peers::xdp_filter(set, scratch)?),
            (Self::Lpm, Rules::List(list)) => Box::new(xdp_peers::lpm(list, work.family, scratch)?),
            _ => Box::new(netfilter::Netfilter::new(self, work, scratch)?),
        };
        Ok((engine, None))
    }
}

/// Times the engines on one trace.
pub fn race(engines: &mut [&mut dyn Engine], trace: &Trace, rounds: u32, cpu: Cpu) -> Result<Samples> {
    engines.iter_mut().try_for_each(|engine| engine.load(trace))?;
    take_turns(engines, rounds, cpu)
}

/// Gives the engines a round each in turn, and returns a time for each column.
///
/// The machine's speed drifts, and neighbouring rounds share it. So the first column gets its median, and
/// every other column the median of its ratios to the first.
pub fn take_turns(engines: &mut [&mut dyn Engine], rounds: u32, cpu: Cpu) -> Result<Samples> {
    let mut round = || {
        let samples = engines.iter_mut().map(|engine| engine.round(cpu)).collect::<Result<Vec<_>>>()?;
        Ok(medians(samples.concat()))
    };
    let rounds: Vec<Samples> = cpu.run(|| (0..rounds).map(|_| round()).collect())?;
    engines.iter_mut().try_for_each(|engine| engine.check())?;
    let first = |round: &Samples| round[0].1.max(LEAST_NS);
    let scale = median(rounds.iter().map(first)).unwrap_or_default();
    let scaled =
        rounds.iter().flat_map(|round| round.iter().map(|(column, ns)| (*column, ns * scale / first(round))));
    Ok(medians(scaled.collect()))
}

/// In the order of the columns.
fn medians(mut samples: Samples) -> Samples {
    samples.sort_by_key(|sample| sample.0);
    let columns = samples.chunk_by(|a, b| a.0 == b.0);
    columns.filter_map(|column| Some((column[0].0, median(column.iter().map(|sample| sample.1))?))).collect()
}
