//! Times an XDP program in the kernel on a varied trace, through `c/driver.bpf.c`.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::{Array, PerCpuArray};
use aya::programs::Xdp;
use inplay_common::field::Family;

use super::{Column, Samples, bpf};
use crate::packet::Record;
use crate::stats::median;
use crate::tools::{Cpu, Scratch};
use crate::trace::{CHUNK, PACKETS, Trace};

/// How often a round puts the trace through an engine. The first time only warms the caches.
pub const PASSES: usize = 3;
const CHUNKS: usize = PACKETS / CHUNK;
/// The bytes of trace in one map entry.
const BLOCK: usize = 4096;

/// The cursor, then the time at the start of each chunk and at the end.
type Run = [u64; (PASSES + 1) * CHUNKS + 2];

/// Whether a program takes frames in several buffers. A tail call must be between two of a kind.
#[derive(Clone, Copy)]
pub enum Buffers {
    One,
    Many,
}

pub struct Driver {
    object: Ebpf,
    drive: OwnedFd,
    frame: Vec<u8>,
}

/// Loads one XDP program of an object.
pub fn load_xdp(object: &mut Ebpf, name: &str) -> Result<OwnedFd> {
    let program: &mut Xdp = object.program_mut(name).context("the object lacks a program")?.try_into()?;
    program.load()?;
    Ok(program.fd()?.as_fd().try_clone_to_owned()?)
}

impl Driver {
    pub fn new(target: BorrowedFd, buffers: Buffers, family: Family, scratch: &Scratch) -> Result<Self> {
        let record = Record::of(family);
        let section = match buffers {
            Buffers::One => "\"xdp\"",
            Buffers::Many => "\"xdp.frags\"",
        };
        let mut object = Ebpf::load(&scratch.bpf_object(
            include_str!("../../c/driver.bpf.c"),
            &[
                ("SECTION", &section),
                ("PACKETS", &PACKETS),
                ("CHUNK", &CHUNK),
                ("PASSES", &format!("({PASSES} + 1)")),
                ("BLOCK", &BLOCK),
                ("OFFSET", &record.offset),
                ("WORDS", &record.words),
                ("STRIDE", &record.stride),
            ],
        )?)?;
        let (drive, empty) = (load_xdp(&mut object, "drive")?, load_xdp(&mut object, "empty")?);
        let targets = object.map("targets").context("the driver has no targets")?;
        bpf::set_target(targets, 0, target)?;
        bpf::set_target(targets, 1, empty.as_fd())?;
        Ok(Self { object, drive, frame: Vec::new() })
    }

    pub fn load(&mut self, trace: &Trace) -> Result<()> {
        let map = self.object.map_mut("trace").context("the driver has no trace")?;
        let mut blocks = Array::<_, [u8; BLOCK]>::try_from(map)?;
        for (at, block) in (0..).zip(trace.records().as_chunks().0) {
            blocks.set(at, block, 0)?;
        }
        self.frame = trace.frames().next().unwrap_or_default();
        Ok(())
    }

    /// The target's time in each chunk, less the floor, and the floor. The thread must stay on `cpu`.
    pub fn round(&self, column: Column, cpu: Cpu) -> Result<Samples> {
        ensure!(bpf::passes(self.drive.as_fd(), &self.frame, ((PASSES + 1) * PACKETS + 1) as u32)?);
        let runs =
            PerCpuArray::<_, Run>::try_from(self.object.map("runs").context("the driver has no runs")?)?;
        let run = runs.get(&0, 0)?[cpu.0];
        let chunks: Vec<_> =
            run[1..].windows(2).map(|marks| (marks[1] - marks[0]) as f64 / CHUNK as f64).collect();
        let (timed, empty) = chunks[CHUNKS..].split_at((PASSES - 1) * CHUNKS);
        let floor = median(empty.iter().copied()).unwrap_or_default();
        Ok(timed.iter().map(|time| (column, time - floor)).chain([(Column::Floor, floor)]).collect())
    }
}
