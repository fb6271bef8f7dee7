//! The peers that are XDP programs, timed by the same driver as inplay.

use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result};
use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::{Ebpf, Pod};
use inplay_common::field::Family;
use inplay_common::packet::protocol::TCP;
use inplay_tests::Netns;

use super::Column;
use super::bpf::Hook;
use super::devices::Devices;
use super::driver::{Driven, load_object, load_program};
use crate::packet::{Record, address_bits, ether_type, ip};
use crate::tools::{Package, Scratch, install, output};
use crate::work::rule::RuleSet;
use crate::work::{List, only_interface};

fn driven(column: Column, program: &OwnedFd, family: Family, scratch: &Scratch) -> Result<Driven> {
    let devices = Devices::new(&only_interface(), scratch)?;
    Driven::new(column, (Hook::Xdp, program.as_fd()), family, &devices, scratch)
}

/// Sets up xdp-filter with its own command, for rules that each drop one host or one port.
pub fn xdp_filter(set: &RuleSet, scratch: &Scratch) -> Result<Driven> {
    install(&[Package("xdp-tools", "/usr/sbin/xdp-filter")])?;
    let host = Netns::quiet();
    host.ip("link add eth0 type veth peer name eth1");
    // Behind libxdp's dispatcher it would be an extension, which cannot be the target of a tail call.
    let run = |arguments: &str| {
        output(host.command("xdp-filter").args(arguments.split(' ')).env("LIBXDP_SKIP_DISPATCHER", "1"))
    };
    run("load --features ipv4,tcp,udp eth0")?;
    for rule in &set.rules {
        run(&match rule.protocol {
            None => format!("ip --mode src {}", ip(set.family, rule.source.first)),
            Some(TCP) => format!("port --proto tcp {}", rule.ports[1].start()),
            Some(_) => format!("port --proto udp {}", rule.ports[1].start()),
        })?;
    }
    let link: serde_json::Value = serde_json::from_str(&host.ip("-json link show eth0"))?;
    let id = link[0]["xdp"]["prog"]["id"].as_u64().context("xdp-filter attached nothing")?;
    let program = aya::programs::loaded_programs().flatten().find(|program| u64::from(program.id()) == id);
    let program = program.context("xdp-filter's program is gone")?.fd()?.as_fd().try_clone_to_owned()?;
    driven(Column::XdpFilter, &program, set.family, scratch)
}

pub fn lpm(list: &List, family: Family, scratch: &Scratch) -> Result<Driven> {
    fn fill<A: Pod>(object: &mut Ebpf, list: &List, bytes: impl Fn(u128) -> A) -> Result<()> {
        let mut trie = LpmTrie::<_, A, u8>::try_from(object.map_mut("listed").context("there is no trie")?)?;
        for prefix in &list.prefixes {
            trie.insert(&Key::new(prefix.length.into(), bytes(prefix.first)), 1, 0)?;
        }
        Ok(())
    }
    let record = Record::of(family);
    let mut object = load_object(&scratch.bpf_object(
        include_str!("../../c/lpm.bpf.c"),
        &[
            ("ETHERTYPE", &ether_type(family)),
            ("OFFSET", &(record.offset + record.source)),
            ("BYTES", &(address_bits(family) / 8)),
        ],
    )?)?;
    match family {
        Family::V4 => fill(&mut object, list, |address| (address as u32).to_be_bytes())?,
        Family::V6 => fill(&mut object, list, u128::to_be_bytes)?,
    }
    driven(Column::Lpm, &load_program(&mut object, "filter")?, family, scratch)
}
