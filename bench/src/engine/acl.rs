//! DPDK's rte_acl, in the process that `c/acl.c` builds. It reads the same records as the XDP driver.

use std::io::{Read, Write};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::driver::PASSES;
use super::{Build, Column, Engine, Samples};
use crate::packet::{Record, address_bits};
use crate::tools::{Cpu, Package, Scratch, install, output};
use crate::trace::{CHUNK, PACKETS, Trace};
use crate::work::rule::{Prefix, RuleSet};

/// How long a build may take.
const SECONDS: u32 = 60;
const BATCH: u32 = 64;

pub struct Acl {
    process: Child,
    /// The rank of the default.
    rules: u32,
}

impl Acl {
    pub fn new(set: &RuleSet, cpu: Cpu, scratch: &Scratch) -> Result<(Self, Build)> {
        install(&[
            Package("libdpdk-dev", "/usr/include/dpdk/rte_acl.h"),
            Package("pkgconf", "/usr/bin/pkg-config"),
            Package("gcc", "/usr/bin/cc"),
        ])?;
        let flags = output(Command::new("pkg-config").args(["--cflags", "--libs", "libdpdk"]))?;
        let record = Record::of(set.family);
        let program = scratch.compile(
            "cc",
            include_str!("../../c/acl.c"),
            &[
                ("PACKETS", &PACKETS),
                ("CHUNK", &CHUNK),
                ("PASSES", &PASSES),
                ("SECONDS", &SECONDS),
                ("STRIDE", &record.stride),
                ("PROTOCOL", &record.protocol),
                ("SOURCE", &record.source),
                ("ADDRESS_WORDS", &(address_bits(set.family) / 32)),
            ],
            &flags.split_whitespace().collect::<Vec<_>>(),
        )?;
        let process = Command::new(&program)
            .args("--no-huge -m 4096 --no-pci --no-shconf --no-telemetry --log-level 4 --lcores".split(' '))
            .arg(format!("0@{}", cpu.0))
            .env("RUNTIME_DIRECTORY", program.with_file_name(""))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let mut acl = Self { process, rules: set.rules.len() as u32 };
        let built = acl
            .ask(&encode(set), 2, f64::from_ne_bytes)
            .with_context(|| format!("it failed to build, or took more than {SECONDS} s"))?;
        Ok((acl, Build { seconds: built[0], bytes: built[1] }))
    }

    fn ask<const N: usize, T>(
        &mut self,
        question: &[u8],
        count: usize,
        read: fn([u8; N]) -> T,
    ) -> Result<Vec<T>> {
        self.process.stdin.as_mut().context("no pipe")?.write_all(question)?;
        let mut answer = vec![[0; N]; count];
        self.process.stdout.as_mut().context("no pipe")?.read_exact(answer.as_flattened_mut())?;
        Ok(answer.into_iter().map(read).collect())
    }
}

fn encode(set: &RuleSet) -> Vec<u8> {
    let bits = address_bits(set.family);
    let address = |prefix: Prefix| {
        (0..bits).step_by(32).flat_map(move |above| {
            [(prefix.first >> (bits - above - 32)) as u32, prefix.length.saturating_sub(above).min(32).into()]
        })
    };
    let mut words = vec![0];
    for (result, rule) in (1..).zip(&set.rules) {
        for protocol in rule.protocols() {
            words[0] += 1;
            words.extend([result, protocol.unwrap_or(0).into(), protocol.map_or(0, |_| 0xff)]);
            words.extend(address(rule.source).chain(address(rule.destination)));
            words.extend(rule.ports.iter().flat_map(|ports| [*ports.start(), *ports.end()].map(u32::from)));
        }
    }
    words.into_iter().flat_map(u32::to_ne_bytes).collect()
}

impl Engine for Acl {
    fn load(&mut self, trace: &Trace) -> Result<()> {
        let results = self.ask(&[&[0; 4], &trace.records()[..]].concat(), PACKETS, u32::from_ne_bytes)?;
        for ((packet, verdict), result) in trace.packets.iter().zip(&trace.verdicts).zip(results) {
            let rank = result.checked_sub(1).unwrap_or(self.rules);
            ensure!(rank == verdict.rank.0, "rte_acl gives rank {rank}, not {verdict:?}, for {packet:x?}");
        }
        Ok(())
    }

    fn round(&mut self, _: Cpu) -> Result<Samples> {
        let mut samples = Samples::new();
        for (column, batch) in [(Column::Acl, 1), (Column::AclBatched, BATCH)] {
            let chunks = self.ask(&batch.to_ne_bytes(), PASSES * PACKETS / CHUNK, f64::from_ne_bytes)?;
            samples.extend(chunks[PACKETS / CHUNK..].iter().map(|time| (column, *time)));
        }
        Ok(samples)
    }
}

impl Drop for Acl {
    fn drop(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
