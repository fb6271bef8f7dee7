//! The tools that ban sources for a time: inplay's live sets, nftables sets and ipset. Each is filled by its
//! own command.

use std::os::fd::AsFd;
use std::time::Instant;

use anyhow::{Result, ensure};
use inplay_common::field::Family;
use inplay_tests::{Daemon, Netns};

use super::bpf::{self, Hook};
use super::devices::Devices;
use super::netfilter::{IPSET, Loader, Netfilter, nft_family, nft_table};
use super::release::PINS;
use super::{Column, Driven, Engine};
use crate::tools::{Scratch, install, output};
use crate::wire::Wire;
use crate::work::bans::{Bans, Shape};
use crate::work::only_interface;
use crate::work::rule::Prefix;

const SECONDS: u32 = 3600;

enum Tool {
    Inplay(Devices, Daemon),
    Nftables(Wire),
    Ipset(Wire),
}

/// A sealed host that drops the sources in a set.
pub struct Banning<'a> {
    tool: Tool,
    family: Family,
    scratch: &'a Scratch,
}

impl<'a> Banning<'a> {
    /// With an empty set, of the simplest kind that can hold `bans` and a few more.
    pub fn new(column: Column, bans: &Bans, scratch: &'a Scratch) -> Result<Self> {
        let (family, has_prefixes) = (bans.family, bans.shape == Shape::WithPrefixes);
        let max = bans.entries.len().max(200_000);
        if column == Column::Inplay {
            let devices = Devices::new(&only_interface(), scratch)?;
            let policy = format!("default accept\nset banned = live max {max}\ndrop from @banned\n");
            let daemon = Daemon::start(&devices.host, &policy, &["--iface", "eth0", "--mode", "native"]);
            return Ok(Self { tool: Tool::Inplay(devices, daemon), family, scratch });
        }
        let wire = Wire::new()?;
        let loader = Loader { host: &wire.host, family, scratch };
        if column == Column::NftSet {
            let (ip, flags) =
                (nft_family(family), if has_prefixes { "interval, timeout" } else { "timeout" });
            let set = format!("set banned {{ typeof {ip} saddr; flags {flags}; size {}; }}\n", 2 * max);
            loader.nft(&nft_table(family, &set, true, &format!("{ip} saddr @banned drop\n")))?;
            return Ok(Self { tool: Tool::Nftables(wire), family, scratch });
        }
        install(&[IPSET])?;
        let kind = if has_prefixes { "hash:net" } else { "hash:ip" };
        let (name, size) = (if family == Family::V4 { "inet" } else { "inet6" }, max.next_power_of_two() / 4);
        let create = format!("create banned {kind} family {name} hashsize {size} maxelem {max} timeout 0\n");
        loader.run(&["ipset", "restore", "-file"], &create)?;
        loader.iptables(true, "-A PREROUTING -m set --match-set banned src -j DROP\n")?;
        Ok(Self { tool: Tool::Ipset(wire), family, scratch })
    }

    fn host(&self) -> &Netns {
        match &self.tool {
            Tool::Inplay(devices, _) => &devices.host,
            Tool::Nftables(wire) | Tool::Ipset(wire) => &wire.host,
        }
    }

    /// The seconds that a script takes, whose `$0` is the binary of inplay.
    fn timed(&self, script: &str) -> Result<f64> {
        let mut shell = self.host().command("sh");
        shell.args(["-ec", script]).arg(inplay_tests::binary());
        let started = Instant::now();
        output(&mut shell).map(|_| started.elapsed().as_secs_f64())
    }

    fn nft_addition(&self, entries: &[Prefix]) -> String {
        // A set without intervals takes no length, not even that of one address.
        let bare = |entry: &Prefix| entry.to_string().replace("/32", "").replace("/128", "");
        let elements: Vec<_> = entries.iter().map(|it| format!("{} timeout {SECONDS}s", bare(it))).collect();
        format!("add element {} bench banned {{ {} }}", nft_family(self.family), elements.join(",\n"))
    }

    /// Adds `entries` with one command, and returns its seconds.
    pub fn add_all(&self, entries: &[Prefix]) -> Result<f64> {
        let lines = |line: &dyn Fn(&Prefix) -> String| entries.iter().map(line).collect::<String>();
        let (command, input) = match &self.tool {
            Tool::Inplay(..) => {
                (format!("\"$0\" set add banned - --for {SECONDS}s <"), lines(&|entry| format!("{entry}\n")))
            }
            Tool::Nftables(_) => ("nft -f".into(), self.nft_addition(entries)),
            Tool::Ipset(_) => {
                ("ipset restore <".into(), lines(&|entry| format!("add banned {entry} timeout {SECONDS}\n")))
            }
        };
        let seconds = self.timed(&format!("{command} '{}'", self.scratch.write("bans", input)?.display()))?;
        if let Tool::Inplay(_, daemon) = &self.tool {
            let held = daemon.stats()["sets"][0]["entries"].as_u64();
            ensure!(held == Some(entries.len() as u64), "the set holds {held:?} of {}", entries.len());
        }
        Ok(seconds)
    }

    /// Adds `entries` with a command for each, and returns the mean seconds from its start to its exit.
    pub fn add_each(&self, entries: &[Prefix]) -> Result<f64> {
        let command = |entry: &Prefix| match &self.tool {
            Tool::Inplay(..) => format!("\"$0\" set add banned {entry} --for {SECONDS}s\n"),
            Tool::Nftables(_) => format!("nft '{}'\n", self.nft_addition(&[*entry])),
            Tool::Ipset(_) => format!("ipset add banned {entry} timeout {SECONDS}\n"),
        };
        Ok(self.timed(&entries.iter().map(command).collect::<String>())? / entries.len() as f64)
    }

    /// The process of inplay's daemon.
    pub fn pid(&self) -> Option<u32> {
        if let Tool::Inplay(_, daemon) = &self.tool { Some(daemon.pid()) } else { None }
    }

    /// What times its packets.
    pub fn into_engine(self) -> Result<Box<dyn Engine>> {
        let Self { tool, family, scratch } = self;
        let (column, wire) = match tool {
            Tool::Inplay(devices, mut daemon) => {
                // Its filter outlives it, and its tidying would disturb the timing.
                daemon.kill();
                let program = devices.host.run(|| bpf::open_pinned(&format!("{PINS}/xdp")))?;
                let program = (Hook::XdpFrags, program.as_fd());
                return Ok(Box::new(Driven::new(Column::Inplay, program, family, &devices, scratch)?));
            }
            Tool::Nftables(wire) => (Column::NftSet, wire),
            Tool::Ipset(wire) => (Column::Ipset, wire),
        };
        Ok(Box::new(Netfilter::beside(column, [wire, Wire::new()?], family, scratch)?))
    }
}
