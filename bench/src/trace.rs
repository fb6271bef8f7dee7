//! Traces: the packets that are timed, each with the verdict that every engine must give.

use anyhow::{Result, ensure};
use fastrand::Rng;
use inplay_common::field::Family;
use rayon::prelude::*;

use crate::engine::Inplay;
use crate::packet::{Macs, Packet, Record};
use crate::work::rule::Rule;
use crate::work::{Rules, Verdict, Work};

pub const PACKETS: usize = 1 << 16;
/// The packets that one sample times: few enough that most samples of even a slow engine fit in a
/// time slice, since otherwise a busy machine would favour the fast ones.
pub const CHUNK: usize = 1 << 9;
/// How many different packets the trace of the longest paths has.
const LONGEST: usize = 1 << 12;
/// The comparisons of rules with packets that a linear scan may make for one trace.
const SCAN_BUDGET: usize = if cfg!(debug_assertions) { 1 << 23 } else { 1 << 30 };

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    /// A random point in a random rule
    Uniform,
    /// The same packets, repeated with Zipf frequencies
    Skewed,
    /// Random sources and ports, towards the destinations of the rules
    Flood,
    /// The packets that take inplay the most steps
    Longest,
}

pub struct Trace {
    pub family: Family,
    /// Those of one chunk arrive on one interface.
    pub packets: Vec<Packet>,
    pub verdicts: Vec<Verdict>,
    /// The mean steps of inplay's walk.
    pub steps: f64,
}

impl Trace {
    /// Takes the verdicts from inplay's walk on the host, once they agree with the work's oracle.
    pub fn new(work: &Work, kind: Kind, inplay: &Inplay) -> Result<Self> {
        let packets = packets(work, kind, inplay);
        let (verdicts, steps): (Vec<_>, Vec<_>) = packets.iter().map(|packet| inplay.walk(packet)).unzip();
        let scanned = if matches!(work.rules, Rules::List(_)) { PACKETS } else { SCAN_BUDGET / work.size };
        packets.par_iter().zip(&verdicts).take(scanned).try_for_each(|(packet, walked)| {
            let scanned = work.oracle(packet);
            ensure!(*walked == scanned, "the walk gives {walked:?} and the scan {scanned:?} for {packet:x?}");
            Ok(())
        })?;
        let steps = steps.into_iter().map(f64::from).sum::<f64>() / PACKETS as f64;
        Ok(Self { family: work.family, packets, verdicts, steps })
    }

    /// A packet for each of as many `flows` as fit, in another order than theirs, all with one verdict.
    pub fn alike(family: Family, flows: &[Packet], packet: fn(Packet) -> Packet, verdict: Verdict) -> Self {
        let mut packets = flows.to_vec();
        Rng::with_seed(0).shuffle(&mut packets);
        let packets = packets.into_iter().take(PACKETS).map(packet).collect();
        Self { family, packets, verdicts: vec![verdict; PACKETS], steps: 0.0 }
    }

    /// Each packet's [`Record`], one after another.
    pub fn records(&self) -> Vec<u8> {
        let Record { offset, words, stride, .. } = Record::of(self.family);
        let mut records = vec![0; PACKETS * stride];
        for (record, packet) in records.chunks_mut(stride).zip(&self.packets) {
            let frame = packet.frame(self.family, Macs::ANY);
            record[..8 * words].copy_from_slice(&frame[offset..][..8 * words]);
        }
        records
    }

    /// Fails unless an engine accepted exactly the packets that it should have.
    pub fn check(&self, accepted: impl Iterator<Item = Result<bool>>) -> Result<()> {
        for ((packet, verdict), accepted) in self.packets.iter().zip(&self.verdicts).zip(accepted) {
            ensure!(accepted? == verdict.accepts, "{packet:x?} should get {verdict:?}, and does not");
        }
        Ok(())
    }
}

fn packets(work: &Work, kind: Kind, inplay: &Inplay) -> Vec<Packet> {
    let random = &mut Rng::with_seed(kind as u64);
    let flood = |random: &mut Rng| Packet {
        destination: work.point(0, random).destination,
        ..Rule::any(work.family).point(random)
    };
    match kind {
        Kind::Uniform => {
            let bursts: Vec<_> = (0..PACKETS / CHUNK).map(|_| work.interface(random)).collect();
            (0..PACKETS).map(|at| work.point(bursts[at / CHUNK], random)).collect()
        }
        Kind::Flood => (0..PACKETS).map(|_| flood(random)).collect(),
        Kind::Skewed => {
            let flows: Vec<_> = (0..PACKETS).map(|_| work.point(0, random)).collect();
            // A rank that is uniform in its logarithm has a frequency of 1/rank.
            (0..PACKETS).map(|_| flows[(PACKETS as f64).powf(random.f64()) as usize - 1]).collect()
        }
        Kind::Longest => {
            // A packet between two rules passes the first tests of both, and so tends to go far.
            let mut candidate = |at: usize| match at % 4 {
                0 => flood(random),
                1 => Packet { source: work.point(0, random).source, ..work.point(0, random) },
                _ => work.point(0, random),
            };
            let mut longest: Vec<_> = (0..4 * PACKETS).map(&mut candidate).collect();
            longest.sort_by_cached_key(|packet| std::cmp::Reverse(inplay.walk(packet).1));
            (0..PACKETS).map(|_| longest[random.usize(..LONGEST)]).collect()
        }
    }
}
