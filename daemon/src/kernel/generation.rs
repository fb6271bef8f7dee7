//! One policy in the kernel: its table and counters, and programs that are specialised for it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, Mutex};

use aya::Ebpf;
use aya::maps::{MapData, MapType};
use aya::programs::{Program, ProgramError};
use inplay_common::field::Field;
use inplay_common::flow::table::Memory;
use inplay_common::generation::{self, Feature, Shared, Station};
use inplay_common::limit::Rate;
use inplay_common::reject::Answer;
use inplay_config::language::Action;

use super::devices::{DeviceInfo, DeviceTable};
use super::limits::Limits;
use super::live::{self, LiveTable};
use super::map::{self, Array};
use super::object::{self, Value};
use super::tables::Tables;
use super::{Counters, Error, FlowTable, HostTables, LinkCounts, Log, Options, root_cause};
use crate::compile::Compiled;
use crate::support::hold;

/// Where a program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Hook {
    Xdp,
    /// The same filter at TC ingress.
    Ingress,
    /// At TC ingress of a filtered bridge's or bond's port, judges the frames that never reach the master.
    Port,
    /// Records flows at TC egress.
    Egress,
    /// The same after the programs of others.
    LastEgress,
}

impl Hook {
    fn program(self) -> &'static str {
        match self {
            Self::Xdp => "inplay_xdp",
            Self::Ingress => "inplay_ingress",
            Self::Port => "inplay_port",
            Self::Egress | Self::LastEgress => "inplay_egress",
        }
    }
}

impl fmt::Display for Hook {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Xdp => "XDP",
            Self::Ingress => "TC ingress",
            Self::Port => "port",
            Self::Egress | Self::LastEgress => "TC egress",
        })
    }
}

/// Dropping it leaves alone the programs that are attached or pinned, and their maps.
pub struct Generation {
    programs: Ebpf,
    counters: Arc<Counters>,
    devices: Mutex<DeviceTable>,
    log: Option<Log>,
    rejects: bool,
    sets: Vec<Arc<LiveTable>>,
    host: Arc<HostTables>,
    /// The maps that programs which are not verified yet name by descriptor.
    _maps: Vec<OwnedFd>,
    _tables: Tables,
}

impl Generation {
    /// With `flows`, the egress program records flows even if the policy has no `state`. Its live sets are empty.
    pub fn load(compiled: &Compiled, options: &Options, flows: Option<&FlowTable>) -> Result<Self, Error> {
        let sets = compiled.policy.live_sets.iter().map(|set| LiveTable::create(set.max).map(Arc::new));
        Self::load_with(compiled, options, flows, sets.collect::<Result<_, _>>()?, None)
    }

    /// `sets` has a table for each of the policy's live sets. `predecessor` is the generation that this one will
    /// [take over](Self::take_over) from.
    pub fn load_with(
        compiled: &Compiled,
        options: &Options,
        flows: Option<&FlowTable>,
        sets: Vec<Arc<LiveTable>>,
        predecessor: Option<&Counters>,
    ) -> Result<Self, Error> {
        if compiled.fields.contains(Field::State) && flows.is_none() {
            return Err(Error::NoFlowTable);
        }
        let policy = &compiled.policy;
        let ranks = compiled.lowered.ranks.len() as u32;
        let rejects =
            policy.default == Action::Reject || policy.rules.iter().any(|rule| rule.action == Action::Reject);
        let logs = policy.default_log || policy.rules.iter().any(|rule| rule.log);

        let tables = Tables::create(&compiled.table, &compiled.script)?;
        let Limits { count: limiter_count, allowances, operands } =
            Limits::create(compiled, predecessor.map(|it| &it.allowances))?;
        let shared = create_shared(ranks, limiter_count, options, flows)?;
        let counters = Arc::new(Counters::create(shared, allowances, ranks, limiter_count)?);
        let devices = DeviceTable::create(counters.clone(), compiled.lowered.interfaces.clone(), rejects)?;
        let host = Arc::new(HostTables::create(compiled.script.topics(), rejects)?);
        let ring = logs.then(|| map::create("log", MapType::RingBuf, 0, 0, Log::BYTES)).transpose()?;
        let answers = rejects
            .then(|| map::create("answers", MapType::PerCpuArray, 4, size_of::<Answer>(), 1))
            .transpose()?;
        let features = [
            (Feature::Limit, limiter_count > 0),
            (Feature::LimitPerSource, counters.allowances.sources.is_some()),
            (Feature::Log, logs),
            (Feature::Reject, rejects),
        ];
        let features = features.iter().map(|(feature, used)| if *used { *feature as u64 } else { 0 }).sum();

        let keep = |fd: Option<BorrowedFd>| {
            fd.map(|fd| fd.try_clone_to_owned())
                .transpose()
                .map_err(|cause| Error::System { verb: "keep a map open", cause })
        };
        let fd = |map: Option<&MapData>| keep(map.map(|map| map.fd().as_fd()));
        let maps = [
            ("OPERANDS", fd(Some(&operands))?),
            ("SOURCES", fd(counters.allowances.sources.as_ref())?),
            ("LOG", fd(ring.as_ref())?),
            ("ANSWERS", fd(answers.as_ref())?),
        ];
        let flow_table = keep(flows.map(FlowTable::fd))?;
        let mut symbols = vec![
            ("MAX_STEPS", Value::Constant(compiled.table.split().max_steps().into())),
            ("REPERTOIRE", Value::Constant(compiled.table.split().repertoire().0)),
            ("FIELDS", Value::Constant(compiled.fields.0.into())),
            ("FEATURES", Value::Constant(features)),
            ("RANKS", Value::Constant(ranks.into())),
            ("ROUNDS", Value::Constant(compiled.script.rounds.into())),
            ("TERMS", Value::Constant(compiled.script.terms.into())),
            ("TOPICS", Value::Constant(compiled.script.topics())),
            ("RATES", Value::Constant(compiled.script.rates.len() as u64)),
            (
                "ADDITIONS",
                Value::Constant(policy.rules.iter().filter(|rule| rule.add.is_some()).count() as u64),
            ),
            ("LIMITER_COUNT", Value::Constant(limiter_count.into())),
            ("FLOW_BUCKETS", Value::Constant(flows.map_or(0, |flows| flows.buckets()))),
            ("FLOWS", flow_table.as_ref().map_or(Value::Constant(0), |fd| Value::Contents(fd.as_fd()))),
            ("SHARED", Value::Contents(counters.shared.as_fd())),
            ("SLOTS", Value::Map(Some(devices.slot_map()))),
            ("STATIONS", Value::Map(devices.station_map())),
            ("COUNTERS", Value::Map(Some(counters.rows.as_fd()))),
            ("LIMITERS", Value::Map(Some(counters.allowances.limiters.as_fd()))),
        ];
        symbols.extend(tables.symbols());
        symbols.extend(host.symbols());
        symbols.extend(live::symbols(&sets));
        symbols.extend(maps.iter().map(|(name, map)| (*name, Value::Map(map.as_ref().map(AsFd::as_fd)))));
        let programs = object::link(&symbols)?;
        drop(symbols);

        Ok(Self {
            programs,
            counters,
            devices: Mutex::new(devices),
            log: ring.map(Log::new).transpose()?,
            rejects,
            sets,
            host,
            _tables: tables,
            _maps: maps.into_iter().filter_map(|(_, map)| map).chain(flow_table).collect(),
        })
    }

    /// The program for `hook`, which the kernel verifies when it is first asked for.
    pub fn program(&mut self, hook: Hook) -> Result<BorrowedFd<'_>, Error> {
        let program: &Program = self.verified(hook)?;
        program.fd().map(AsFd::as_fd).map_err(|error| refusal(hook, &error))
    }

    /// Has the kernel verify the program for `hook` once more, which makes it another program.
    pub fn twin(&mut self, hook: Hook) -> Result<BorrowedFd<'_>, Error> {
        let unloaded = match self.verified(hook)? {
            Program::Xdp(program) => program.unload(),
            Program::SchedClassifier(program) => program.unload(),
            _ => return Err(Error::Object(format!("the {hook} program is of another type"))),
        };
        unloaded.map_err(|error| refusal(hook, &error))?;
        self.program(hook)
    }

    pub(super) fn verified(&mut self, hook: Hook) -> Result<&mut Program, Error> {
        let missing = || Error::Object(format!("it has no {hook} program"));
        let program = self.programs.program_mut(hook.program()).ok_or_else(missing)?;
        if program.fd().is_err() {
            let loaded = match program {
                Program::Xdp(program) => program.load(),
                Program::SchedClassifier(program) => program.load(),
                _ => return Err(missing()),
            };
            loaded.map_err(|error| refusal(hook, &error))?;
        }
        Ok(program)
    }

    /// Tells the programs about a device, before they are attached to it, or that it has changed.
    pub fn assign(&self, ifindex: u32, info: &DeviceInfo) -> Result<(), Error> {
        hold(&self.devices).assign(ifindex, info)
    }

    /// Forgets a device, and returns what was counted for it.
    pub fn release(&self, ifindex: u32) -> LinkCounts {
        hold(&self.devices).release(ifindex)
    }

    /// Tells the [port program](Hook::Port) the master of every port, by their indices.
    pub fn set_ports(&self, masters: &BTreeMap<u32, u32>) -> Result<(), Error> {
        hold(&self.devices).set_ports(masters)
    }

    /// Tells `reject` all the addresses that it may answer for on devices that overhear others.
    pub fn set_stations(&self, stations: &BTreeSet<Station>) -> Result<(), Error> {
        hold(&self.devices).set_stations(stations)
    }

    /// Gives each rate what it has left in the generation that has these counters, if that has the same rule.
    pub fn take_over(&self, predecessor: &Counters) {
        self.counters.allowances.inherit(&predecessor.allowances);
    }

    pub fn counters(&self) -> Arc<Counters> {
        self.counters.clone()
    }

    /// They are empty at first.
    pub fn host_tables(&self) -> &Arc<HostTables> {
        &self.host
    }

    /// In the order of the policy's live sets.
    pub fn live_tables(&self) -> &[Arc<LiveTable>] {
        &self.sets
    }

    /// Pins the counters in `directory`, on a BPF file system, for [`Counters::open`].
    pub fn pin(&self, directory: &Path) -> Result<(), Error> {
        self.counters.pin(directory)
    }

    /// The log, once, if some rule has `log`.
    pub fn take_log(&mut self) -> Option<Log> {
        self.log.take()
    }

    /// Whether the programs may send answers.
    pub fn rejects(&self) -> bool {
        self.rejects
    }
}

fn create_shared(
    ranks: u32,
    limiters: u32,
    options: &Options,
    flows: Option<&FlowTable>,
) -> Result<Array, Error> {
    let mut array = Array::create("shared", size_of::<Shared>(), 1)?;
    // SAFETY: it consists of integers, and the map is new.
    let shared = unsafe { &mut array.view_mut::<Shared>()[0] };
    (shared.version, shared.ranks, shared.limiters) = (generation::VERSION, ranks, limiters);
    shared.hasher = flows.map(FlowTable::hasher).unwrap_or_default();
    shared.timers = options.timers();
    let a_second_of = |rate| Rate::new(rate, rate);
    shared.rule_log_rate = a_second_of(options.log_rate);
    shared.total_log_rate = a_second_of(options.log_rate.saturating_mul(10));
    shared.reject_rate = a_second_of(options.reject_rate);
    Ok(array)
}

/// Keeps the end of the verifier's log, which says what it objects to.
fn refusal(hook: Hook, error: &ProgramError) -> Error {
    const LINES: usize = 40;
    let cause = match error {
        ProgramError::LoadError { io_error, .. } if io_error.raw_os_error() == Some(libc::EPERM) => {
            return Error::NotPermitted;
        }
        ProgramError::LoadError { io_error, verifier_log } => {
            let log = verifier_log.to_string();
            let lines: Vec<_> = log.lines().collect();
            format!("{io_error}\n{}", lines[lines.len().saturating_sub(LINES)..].join("\n"))
        }
        other => root_cause(other).to_string(),
    };
    Error::Refused { hook, cause }
}
