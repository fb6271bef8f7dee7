//! Times an eBPF program in the kernel on a varied trace, through `c/driver.bpf.c`.
//!
//! A test run has one interface, so each chunk of the trace is a run of its own. Every chunk is timed
//! several times and keeps its median, which leaves out the scheduler's interruptions. The chunks are
//! then averaged, since those of one interface may rightly cost more than those of another.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{LazyLock, Mutex};

use anyhow::{Context, Result, bail};
use aya::maps::Array;
use aya::programs::{Program, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use inplay_common::field::Family;
use inplay_tests::Netns;

use super::bpf::{self, Hook, IfIndex};
use super::devices::Devices;
use super::{Column, Engine, Samples};
use crate::packet::{Macs, Packet, Record};
use crate::stats::{mean, median};
use crate::tools::{Cpu, Scratch};
use crate::trace::{CHUNK, PACKETS, Trace};

/// How often a round puts the trace through an engine. The first time only warms the caches.
pub const PASSES: usize = 4;
/// The bytes of trace in one map entry.
const BLOCK: usize = 4096;
/// Where the driver's cursor is in its frame: behind the longest packet.
const CURSOR: usize = 80;

/// Whom the driver calls.
#[derive(Clone, Copy)]
enum Target {
    Program,
    /// An empty program, whose time is the driver's own.
    Floor,
}

/// A program, with the driver that times it.
pub struct Driven {
    pub column: Column,
    hook: Hook,
    family: Family,
    devices: Devices,
    program: OwnedFd,
    object: Ebpf,
    drive: OwnedFd,
    frame: Vec<u8>,
    /// By chunk of the trace.
    interfaces: Vec<IfIndex>,
    /// The host of [`keep_dispatched`].
    _dispatched: Option<Netns>,
}

pub fn load_object(bytes: &[u8]) -> Result<Ebpf> {
    // Making a loader parses all of the kernel's type information.
    static LOADER: LazyLock<Mutex<EbpfLoader<'static>>> = LazyLock::new(|| Mutex::new(EbpfLoader::new()));
    Ok(LOADER.lock().expect("loading an object panicked").btf(None).load(bytes)?)
}

/// Loads one program of an object.
pub fn load_program(object: &mut Ebpf, name: &str) -> Result<OwnedFd> {
    let program = object.program_mut(name).context("the object lacks a program")?;
    match program {
        Program::Xdp(program) => program.load()?,
        Program::SchedClassifier(program) => program.load()?,
        _ => bail!("{name} is neither for XDP nor for TC"),
    }
    Ok(program.fd()?.as_fd().try_clone_to_owned()?)
}

fn driver_object(hook: Hook, family: Family, scratch: &Scratch) -> Result<Ebpf> {
    let record = Record::of(family);
    let (section, context) = match hook {
        Hook::Xdp => ("xdp", "xdp_md"),
        Hook::XdpFrags => ("xdp.frags", "xdp_md"),
        Hook::Tc => ("classifier", "__sk_buff"),
    };
    load_object(&scratch.bpf_object(
        include_str!("../../c/driver.bpf.c"),
        &[
            ("SECTION", &format!("{section:?}")),
            ("CONTEXT", &context),
            ("PACKETS", &PACKETS),
            ("CHUNK", &CHUNK),
            ("BLOCK", &BLOCK),
            ("CURSOR", &CURSOR),
            ("OFFSET", &record.offset),
            ("WORDS", &record.words),
            ("STRIDE", &record.stride),
        ],
    )?)
}

/// A repeated test run puts an XDP program in the kernel's dispatcher and takes it out again, waiting
/// milliseconds each time. A program that is attached somewhere is in there already.
fn keep_dispatched(object: &mut Ebpf) -> Result<Netns> {
    let host = Netns::quiet();
    host.ip("link add eth0 type veth peer name eth1");
    let drive: &mut Xdp = object.program_mut("drive").context("there is no driver")?.try_into()?;
    host.run(|| drive.attach("eth0", XdpMode::Driver))?;
    Ok(host)
}

impl Driven {
    pub fn new(
        column: Column,
        (hook, program): (Hook, BorrowedFd),
        family: Family,
        devices: &Devices,
        scratch: &Scratch,
    ) -> Result<Self> {
        let mut object = driver_object(hook, family, scratch)?;
        let (drive, empty) = (load_program(&mut object, "drive")?, load_program(&mut object, "empty")?);
        let targets = object.map("targets").context("the driver has no targets")?;
        bpf::set_target(targets, Target::Program as u32, program)?;
        bpf::set_target(targets, Target::Floor as u32, empty.as_fd())?;
        Ok(Self {
            _dispatched: (hook != Hook::Tc).then(|| keep_dispatched(&mut object)).transpose()?,
            column,
            hook,
            family,
            devices: devices.clone(),
            program: program.try_clone_to_owned()?,
            object,
            drive,
            frame: Vec::new(),
            interfaces: Vec::new(),
        })
    }

    /// Runs `work` where [`Self::passes`] finds the interfaces.
    pub fn inside<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.devices.host.run(work)
    }

    /// Runs the program on one packet, without the driver.
    pub fn passes(&self, packet: &Packet) -> Result<bool> {
        let frame = packet.frame(self.family, Macs::ANY);
        self.hook.passes(self.program.as_fd(), &frame, self.devices.indices[packet.interface])
    }

    /// Takes a trace to time, without checking its verdicts.
    pub fn store(&mut self, trace: &Trace) -> Result<()> {
        let map = self.object.map_mut("trace").context("the driver has no trace")?;
        let mut blocks = Array::<_, [u8; BLOCK]>::try_from(map)?;
        for (at, block) in (0..).zip(trace.records().as_chunks().0) {
            blocks.set(at, block, 0)?;
        }
        self.frame = trace.packets[0].frame(self.family, Macs::ANY);
        self.frame.resize(CURSOR, 0);
        let firsts = trace.packets.iter().step_by(CHUNK);
        self.interfaces = firsts.map(|packet| self.devices.indices[packet.interface]).collect();
        Ok(())
    }

    /// The program's time a packet, less the floor, and the floor.
    pub fn time(&self) -> Result<Samples> {
        self.inside(|| {
            let passes = (0..PASSES).map(|_| self.pass(Target::Program)).collect::<Result<Vec<_>>>()?;
            let floor = median(self.pass(Target::Floor)?).unwrap_or_default();
            let chunks =
                (0..self.interfaces.len()).filter_map(|at| median(passes[1..].iter().map(|pass| pass[at])));
            Ok(vec![(self.column, mean(chunks).unwrap_or_default() - floor), (Column::Floor, floor)])
        })
    }

    /// By chunk: the nanoseconds a packet.
    fn pass(&self, target: Target) -> Result<Vec<f64>> {
        let chunk = |(first, interface): (u32, &IfIndex)| {
            let cursor = [first, first, target as u32, 0].map(u32::to_ne_bytes);
            let frame = [&self.frame, cursor.as_flattened()].concat();
            let ns = self.hook.run(self.drive.as_fd(), &frame, *interface, CHUNK as u32 + 1)?;
            Ok(f64::from(ns) / CHUNK as f64)
        };
        (0..).step_by(CHUNK).zip(&self.interfaces).map(chunk).collect()
    }
}

impl Engine for Driven {
    fn load(&mut self, trace: &Trace) -> Result<()> {
        let checked = self.inside(|| trace.check(trace.packets.iter().map(|packet| self.passes(packet))));
        checked.with_context(|| self.column.title())?;
        self.store(trace)
    }

    fn round(&mut self, _: Cpu) -> Result<Samples> {
        self.time()
    }
}
