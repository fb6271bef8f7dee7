//! A policy loaded for trial runs, and everything that a run counts.

use std::collections::BTreeMap;
use std::mem::offset_of;

use inplay::compile::{Compiled, compile};
use inplay::kernel::{Count, DeviceInfo, FlowTable, Generation, Hook, Options, Run, Verdict};
use inplay::lower::RuleId;
use inplay_config::language::Policy;

pub const FILTERS: [Hook; 2] = [Hook::Xdp, Hook::Ingress];

/// Trial runs arrive on this device.
pub const LOOPBACK: u32 = 1;

/// A remote and a local address of each family.
pub const HOSTS: [(&str, &str); 2] = [("192.0.2.1", "192.0.2.9"), ("2001:db8::1", "2001:db8::9")];

pub fn at(host: &str, port: u16) -> std::net::SocketAddr {
    (host.parse::<std::net::IpAddr>().unwrap(), port).into()
}

pub struct Filter {
    pub compiled: Compiled,
    pub generation: Generation,
}

/// The counters that moved, by name: `rule N` from one, `default`, a fate, a drop reason or an event.
pub type Moved = BTreeMap<String, Count>;

impl Filter {
    pub fn new(policy: &str) -> Self {
        Self::with(policy, &Options::default(), None)
    }

    pub fn with(policy: &str, options: &Options, flows: Option<&FlowTable>) -> Self {
        let policy = Policy::parse(policy, "test.rules").unwrap();
        Self::of(compile(policy, &Default::default()).unwrap(), options, flows)
    }

    pub fn of(compiled: Compiled, options: &Options, flows: Option<&FlowTable>) -> Self {
        let generation =
            Generation::load(&compiled, options, flows).unwrap_or_else(|error| panic!("{error}"));
        let filter = Self { compiled, generation };
        filter.arrive_on(&DeviceInfo::ethernet("wan0"));
        filter
    }

    pub fn arrive_on(&self, attachment: &DeviceInfo) {
        self.generation.assign(LOOPBACK, attachment).unwrap();
    }

    pub fn run(&mut self, hook: Hook, frame: &[u8]) -> Run {
        self.generation.test_run(hook, frame).unwrap_or_else(|error| panic!("{error}\n{frame:02x?}"))
    }

    /// Runs the TC filter on a frame that GRO has made of `segments` with `size` bytes of payload each.
    pub fn run_merged(&mut self, frame: &[u8], size: u32, segments: u32) -> Verdict {
        /// The parts of `__sk_buff` that are set.
        #[repr(C)]
        struct Context([u32; 41], u32, [u32; 2], u32);
        let mut context = [0; size_of::<Context>()];
        context[offset_of!(Context, 1)..][..4].copy_from_slice(&segments.to_ne_bytes());
        context[offset_of!(Context, 3)..][..4].copy_from_slice(&size.to_ne_bytes());
        self.generation.test_run_with(Hook::Ingress, frame, Some(&context)).unwrap().verdict
    }

    /// Lets a frame leave.
    pub fn send(&mut self, frame: &[u8]) {
        assert_eq!(self.run(Hook::Egress, frame), Run { verdict: Verdict::Pass, frame: frame.to_vec() });
    }

    pub fn moved<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> (T, Moved) {
        let before = self.counters();
        let result = work(self);
        let mut after = self.counters();
        for (name, count) in &mut after {
            let old = before.get(name).copied().unwrap_or_default();
            *count = Count { packets: count.packets - old.packets, bytes: count.bytes - old.bytes };
        }
        after.retain(|_, count| *count != Count::default());
        (result, after)
    }

    /// Checks, in both filters, the verdict and that exactly the counters `names` count `bytes` once.
    #[track_caller]
    pub fn expect(&mut self, frame: &[u8], verdict: Verdict, names: &[&str], bytes: usize) {
        for hook in FILTERS {
            self.expect_at(hook, frame, verdict, names, bytes);
        }
    }

    #[track_caller]
    pub fn expect_at(&mut self, hook: Hook, frame: &[u8], verdict: Verdict, names: &[&str], bytes: usize) {
        let (run, moved) = self.moved(|filter| filter.run(hook, frame));
        let expected = names.iter().map(|name| (name.to_string(), Count::one(bytes as u32))).collect();
        assert_eq!((run.verdict, moved), (verdict, expected), "at {hook}: {frame:02x?}");
        assert!(verdict == Verdict::Reply || run.frame == frame, "{hook} changed the frame");
    }

    /// Every counter that is not zero.
    pub fn counters(&self) -> Moved {
        let counters = self.generation.counters();
        let rule = |rank: usize| match self.compiled.lowered.ranks[rank] {
            RuleId::Rule(index) => format!("rule {}", index + 1),
            RuleId::Default => "default".into(),
        };
        let mut all = Moved::new();
        let mut add = |name: &dyn Fn() -> String, count: Count| {
            if count != Count::default() {
                *all.entry(name()).or_default() += count;
            }
        };
        for (rank, count) in counters.ranks().into_iter().enumerate() {
            add(&|| rule(rank), count);
        }
        for (rank, count) in counters.over_limit() {
            add(&|| format!("{} over limit", rule(rank.0 as usize)), count);
        }
        for (_, link) in counters.links() {
            let fates = [
                ("accepted", link.accepted),
                ("dropped", link.dropped),
                ("rejected", link.rejected),
                ("not_ip", link.not_ip),
            ];
            fates.into_iter().for_each(|(name, count)| add(&|| name.into(), count));
        }
        counters.drops().into_iter().for_each(|(reason, count)| add(&|| reason.name().into(), count));
        counters.events().into_iter().for_each(|(event, count)| add(&|| event.name().into(), count));
        all
    }
}
