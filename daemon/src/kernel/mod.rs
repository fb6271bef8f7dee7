//! The kernel objects of the filter: programs, tables, counters and flows.
//!
//! A [`Generation`] is everything that one policy needs, and never changes but for the devices that it
//! knows. The [`FlowTable`] outlives generations. Attaching programs is the dataplane's job.

pub(crate) mod bpf;
mod clock;
mod counters;
mod devices;
mod flows;
mod generation;
mod host;
mod limits;
mod live;
mod log;
mod map;
mod object;
mod specialise;
mod tables;
mod test_run;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::PathBuf;

pub use clock::now;
pub use counters::{Counters, LinkCounts};
pub use devices::DeviceInfo;
pub(crate) use devices::Scoping;
pub use flows::{Flow, FlowTable, KeptFlows, Usage};
pub use generation::{Generation, Hook};
pub use host::{HostTables, MOST_ENTRIES, Network};
pub use inplay_common::counters::{Count, DropReason, Event};
use inplay_common::flow::{Hasher, Timer, Timers};
pub use inplay_common::flow::{Phase, Zone};
pub use inplay_common::generation::{AnswersFor, Station};
use inplay_config::settings::{Settings, Timeouts};
pub use live::{BanCounts, LiveTable};
pub use log::{Log, LogEvent};
pub use test_run::{Run, Verdict};

/// The settings that the programs follow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    /// Packets logged a second for one rule. All rules together log at most ten times that.
    pub log_rate: u32,
    /// Answers to rejected packets a second.
    pub reject_rate: u32,
    pub timeouts: Timeouts,
}

impl Default for Options {
    fn default() -> Self {
        Self::from(&Settings::default())
    }
}

impl From<&Settings> for Options {
    fn from(settings: &Settings) -> Self {
        Self {
            log_rate: settings.log.rate.get(),
            reject_rate: settings.reject.rate.get(),
            timeouts: settings.flows.timeouts.clone(),
        }
    }
}

impl Options {
    fn timers(&self) -> Timers {
        const AFTER_RESET: std::time::Duration = std::time::Duration::from_secs(10);
        let mut timers = Timers::default();
        for (timer, timeout) in [
            (Timer::TcpHalfOpen, self.timeouts.tcp_half_open.get()),
            (Timer::TcpOpen, self.timeouts.tcp_open.get()),
            (Timer::TcpClosing, self.timeouts.tcp_closing.get()),
            (Timer::TcpReset, self.timeouts.tcp_closing.get().min(AFTER_RESET)),
            (Timer::Udp, self.timeouts.udp_one_way.get()),
            (Timer::UdpStream, self.timeouts.udp.get()),
            (Timer::Sctp, self.timeouts.sctp.get()),
            (Timer::Icmp, self.timeouts.echo.get()),
            (Timer::Other, self.timeouts.other.get()),
        ] {
            timers.set(timer, timeout);
        }
        timers
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("not permitted to use eBPF: run as root, or with CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN")]
    NotPermitted,
    #[error("the kernel cannot make the {name} map of {bytes} bytes: {cause}")]
    Map { name: &'static str, bytes: u64, cause: io::Error },
    #[error("the kernel refuses the {hook} program (inplay needs Linux 6.1 or later): {cause}")]
    Refused { hook: Hook, cause: String },
    #[error("the embedded eBPF object cannot be loaded: {0}")]
    Object(String),
    #[error("cannot {verb} {}: {cause}", path.display())]
    Pin { verb: &'static str, path: PathBuf, cause: io::Error },
    #[error("{} was pinned by a version of inplay with another format", .0.display())]
    Format(PathBuf),
    #[error("no room for interface {0}: one daemon filters at most 1,024")]
    TooManyInterfaces(String),
    #[error("a policy that uses `state` needs a flow table")]
    NoFlowTable,
    #[error("cannot {verb}: {cause}")]
    System { verb: &'static str, cause: io::Error },
}

fn secret_hasher() -> Hasher {
    // The standard library keys this from the kernel's random numbers.
    let random = RandomState::new();
    Hasher(std::array::from_fn(|index| random.hash_one(index) as u32))
}

/// The operating system's error at the root of one of aya's.
fn root_cause(error: &(dyn std::error::Error + 'static)) -> io::Error {
    let mut causes = std::iter::successors(Some(error), |error| error.source());
    let code = causes.find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(|| io::Error::other(error.to_string()), io::Error::from_raw_os_error)
}
