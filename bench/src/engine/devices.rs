//! The interfaces that a test run's frames appear to cross.

use anyhow::Result;
use inplay_tests::Netns;

use super::bpf::IfIndex;
use crate::tools::{Scratch, output};

/// A sealed host with a veth for each name. They stay down, so no frame really crosses one.
#[derive(Clone)]
pub struct Devices {
    pub host: Netns,
    /// In the order of the names.
    pub indices: Vec<IfIndex>,
}

impl Devices {
    pub fn new(names: &[String], scratch: &Scratch) -> Result<Self> {
        let host = Netns::quiet();
        let add = |(at, name)| format!("link add name {name} type veth peer name far-end{at}\n");
        let script = scratch.write("links", names.iter().enumerate().map(add).collect::<String>())?;
        output(host.command("ip").arg("-batch").arg(script))?;
        Ok(Self { indices: names.iter().map(|name| IfIndex(host.ifindex(name))).collect(), host })
    }
}
