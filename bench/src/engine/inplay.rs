//! inplay itself: the XDP program that the daemon would load, counters and all.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use inplay::compile::{self, Compiled, compile};
use inplay::kernel::{self, DeviceInfo, FlowTable, Generation, Hook};
use inplay_common::decision::Action;
use inplay_common::field::{Family, Field, State};
use inplay_common::frame::{Captured, Link, parse};
use inplay_config::policy::Policy;
use inplay_config::settings::Flows;

use super::driver::{Buffers, Driver, PASSES};
use super::{Build, Column, Engine, Samples, bpf};
use crate::packet::{Macs, Packet};
use crate::tools::{Cpu, Scratch};
use crate::trace::Trace;
use crate::work::{Verdict, Work};

/// Test runs arrive on the loopback device.
const IFINDEX: u32 = 1;

pub struct Inplay {
    pub compiled: Compiled,
    /// Its seconds include reading the policy.
    pub build: Build,
    generation: Generation,
    driver: Driver,
    family: Family,
    interface: u16,
    /// By rank: the packets of one pass over the trace.
    pass: Vec<u64>,
    /// By rank: the counters before any timed packet.
    before: Vec<u64>,
    rounds: u64,
}

impl Inplay {
    pub fn of(work: &Work, scratch: &Scratch) -> Result<Self> {
        Self::new(&work.policy, work.family, work.interface(), scratch)
    }

    pub fn new(policy: &Path, family: Family, interface: &str, scratch: &Scratch) -> Result<Self> {
        let started = Instant::now();
        let compiled = compile(Policy::load(policy)?, &compile::Options::default())?;
        let build = Build { seconds: started.elapsed().as_secs_f64(), bytes: compiled.table.bytes() as f64 };
        let stateful = compiled.fields.contains(Field::State);
        let flows = stateful.then(|| FlowTable::create(Flows::default().capacity.get())).transpose()?;
        let mut generation = Generation::load(&compiled, &kernel::Options::default(), flows.as_ref())?;
        generation.assign(IFINDEX, &DeviceInfo::ethernet(interface))?;
        let driver = Driver::new(generation.program(Hook::Xdp)?, Buffers::Many, family, scratch)?;
        let interface = compiled.lowered.interfaces.id(interface).0;
        let (pass, before) = (Vec::new(), Vec::new());
        Ok(Self { compiled, build, generation, driver, family, interface, pass, before, rounds: 0 })
    }

    /// The verdict of the walk on the host, for a packet of no known flow, and its steps.
    pub fn walk(&self, packet: &Packet) -> (Verdict, u32) {
        let frame = packet.frame(self.family, Macs::ANY);
        let parsed =
            parse(&Captured::whole(&frame), Link::Ethernet, None).expect("trace frames are well formed");
        let key = parsed.key(self.compiled.fields, self.interface, State::New);
        let (decision, steps) = self.compiled.lookup(parsed.class(), &key);
        (Verdict { rank: decision.rank(), accepts: decision.action() == Action::Accept }, steps)
    }

    /// Shows the egress program a packet on its way out, which opens a flow.
    pub fn record(&mut self, packet: &Packet) -> Result<()> {
        self.generation.test_run(Hook::Egress, &packet.frame(self.family, Macs::ANY))?;
        Ok(())
    }

    /// A round on each of `cpus` at the same time.
    pub fn rounds_together(&mut self, cpus: &[Cpu]) -> Result<Vec<Samples>> {
        self.rounds += cpus.len() as u64;
        let driver = &self.driver;
        std::thread::scope(|scope| {
            let start = |cpu: Cpu| scope.spawn(move || cpu.run(|| driver.round(Column::Inplay, cpu)));
            let threads: Vec<_> = cpus.iter().copied().map(start).collect();
            threads.into_iter().map(|thread| thread.join().expect("a timing thread panicked")).collect()
        })
    }

    fn counted(&self) -> Vec<u64> {
        self.generation.counters().ranks().iter().map(|count| count.packets).collect()
    }
}

impl Engine for Inplay {
    fn load(&mut self, trace: &Trace) -> Result<()> {
        let counters = self.generation.counters();
        self.pass = vec![0; self.compiled.lowered.ranks.len()];
        let program = self.generation.program(Hook::Xdp)?;
        trace.check(trace.frames().zip(&trace.verdicts).map(|(frame, verdict)| {
            let before = counters.rank(verdict.rank).packets;
            let passed = bpf::passes(program, &frame, 1)?;
            let won = counters.rank(verdict.rank).packets == before + 1;
            ensure!(won, "in the kernel, {:?} does not win the frame {frame:02x?}", verdict.rank);
            self.pass[verdict.rank.0 as usize] += 1;
            Ok(passed)
        }))?;
        (self.before, self.rounds) = (self.counted(), 0);
        self.driver.load(trace)
    }

    fn round(&mut self, cpu: Cpu) -> Result<Samples> {
        self.rounds += 1;
        self.driver.round(Column::Inplay, cpu)
    }

    fn check(&mut self) -> Result<()> {
        let passes = self.rounds * PASSES as u64;
        let expected = self.before.iter().zip(&self.pass).map(|(before, pass)| before + passes * pass);
        ensure!(expected.eq(self.counted()), "inplay's counters do not match the packets that were timed");
        Ok(())
    }
}
