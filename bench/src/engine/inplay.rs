//! inplay itself: the programs that the daemon would load, counters and all.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use inplay::compile::{self, Compiled, compile};
use inplay::kernel::{self, DeviceInfo, FlowTable, Generation};
use inplay_common::decision::Action;
use inplay_common::field::{Family, Field, State};
use inplay_common::frame::{Captured, Link, parse};
use inplay_config::language::Policy;
use inplay_config::settings::Settings;

use super::bpf::Hook;
use super::devices::Devices;
use super::driver::{Driven, PASSES};
use super::{Build, Column, Engine, Samples};
use crate::packet::{Macs, Packet};
use crate::tools::{Cpu, Scratch};
use crate::trace::Trace;
use crate::work::{Verdict, Work};

/// What inplay and its release are both started with.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub policy: &'a Path,
    /// The text of a settings file.
    pub settings: &'a str,
    pub family: Family,
    pub interfaces: &'a [String],
}

impl<'a> Setup<'a> {
    pub const DEFAULTS: &'static str = "version = 1";

    pub fn of(work: &'a Work) -> Self {
        Self {
            policy: &work.policy,
            settings: Self::DEFAULTS,
            family: work.family,
            interfaces: &work.interfaces,
        }
    }
}

/// The programs of one loaded policy.
pub struct Programs {
    pub xdp: Driven,
    /// There if the policy has `state`.
    pub egress: Option<Driven>,
}

impl Programs {
    /// Shows the programs how each flow begins, so that its later packets are `established`.
    pub fn open(&self, flows: &[Packet]) -> Result<()> {
        let Some(egress) = &self.egress else { return Ok(()) };
        egress.inside(|| {
            flows.iter().flat_map(Packet::opening).try_for_each(|(is_outgoing, packet)| {
                if is_outgoing { egress.passes(&packet) } else { self.xdp.passes(&packet) }.map(drop)
            })
        })
    }
}

pub struct Inplay {
    pub compiled: Compiled,
    /// Its seconds include reading the policy.
    pub build: Build,
    pub programs: Programs,
    generation: Generation,
    family: Family,
    /// By interface: its number in the policy.
    interfaces: Vec<u16>,
    /// By rank: the packets of one pass over the trace.
    pass: Vec<u64>,
    /// By rank: the counters before any timed packet.
    before: Vec<u64>,
    rounds: u64,
}

impl Inplay {
    pub fn of(work: &Work, scratch: &Scratch) -> Result<Self> {
        Self::new(Setup::of(work), scratch)
    }

    pub fn new(setup: Setup, scratch: &Scratch) -> Result<Self> {
        let settings = Settings::parse(setup.settings, Path::new("inplay.toml"))?;
        let started = Instant::now();
        let compiled = compile(Policy::load(setup.policy)?, &compile::Options::from(&settings))?;
        let build = Build { seconds: started.elapsed().as_secs_f64(), bytes: compiled.table.bytes() as f64 };
        let stateful = compiled.fields.contains(Field::State);
        let flows = stateful.then(|| FlowTable::create(settings.flows.capacity.get())).transpose()?;
        let mut generation = Generation::load(&compiled, &kernel::Options::from(&settings), flows.as_ref())?;
        let devices = Devices::new(setup.interfaces, scratch)?;
        for (name, index) in setup.interfaces.iter().zip(&devices.indices) {
            generation.assign(index.0, &DeviceInfo::ethernet(name))?;
        }
        let mut drive = |hook, site| {
            Driven::new(Column::Inplay, (hook, generation.program(site)?), setup.family, &devices, scratch)
        };
        let programs = Programs {
            xdp: drive(Hook::XdpFrags, kernel::Hook::Xdp)?,
            egress: stateful.then(|| drive(Hook::Tc, kernel::Hook::Egress)).transpose()?,
        };
        let interfaces = setup.interfaces.iter().map(|name| compiled.lowered.interfaces.id(name).0).collect();
        let (family, pass, before) = (setup.family, Vec::new(), Vec::new());
        Ok(Self { compiled, build, programs, generation, family, interfaces, pass, before, rounds: 0 })
    }

    /// The verdict of the walk on the host, for a packet of no known flow, and its steps.
    pub fn walk(&self, packet: &Packet) -> (Verdict, u32) {
        let frame = packet.frame(self.family, Macs::ANY);
        let parsed =
            parse(&Captured::whole(&frame), Link::Ethernet, None).expect("trace frames are well formed");
        let key = parsed.key(self.compiled.fields, self.interfaces[packet.interface], State::New);
        let (decision, steps) = self.compiled.lookup(parsed.class(), &key);
        (Verdict { rank: decision.rank(), accepts: decision.action() == Action::Accept }, steps)
    }

    fn counted(&self) -> Vec<u64> {
        self.generation.counters().ranks().iter().map(|count| count.packets).collect()
    }
}

impl Engine for Inplay {
    fn load(&mut self, trace: &Trace) -> Result<()> {
        let (counters, xdp) = (self.generation.counters(), &self.programs.xdp);
        let judge = |(packet, verdict): (&Packet, &Verdict)| {
            let before = counters.rank(verdict.rank).packets;
            let passed = xdp.passes(packet)?;
            let won = counters.rank(verdict.rank).packets == before + 1;
            ensure!(won, "in the kernel, {:?} does not win {packet:x?}", verdict.rank);
            Ok(passed)
        };
        xdp.inside(|| trace.check(trace.packets.iter().zip(&trace.verdicts).map(judge)))?;
        self.pass = vec![0; self.compiled.lowered.ranks.len()];
        trace.verdicts.iter().for_each(|verdict| self.pass[verdict.rank.0 as usize] += 1);
        (self.before, self.rounds) = (self.counted(), 0);
        self.programs.xdp.store(trace)
    }

    fn round(&mut self, _: Cpu) -> Result<Samples> {
        self.rounds += 1;
        self.programs.xdp.time()
    }

    fn check(&mut self) -> Result<()> {
        let passes = self.rounds * PASSES as u64;
        let expected = self.before.iter().zip(&self.pass).map(|(before, pass)| before + passes * pass);
        ensure!(expected.eq(self.counted()), "inplay's counters do not match the packets that were timed");
        Ok(())
    }
}
