//! Random lives of a set, beside a plain list. After every step, real packets show what the kernel drops.
//!
//! The clock is the real one, so the list knows of each expiry only a span of time in which it falls. An address
//! that depends on such an entry is not judged during that span.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::*;

const STEPS: usize = 150;
/// An entry may last two ticks of the kernel's clock too long, and a reboot may move its end as far either way.
const SLACK: Duration = Duration::from_millis(560);
const BRIEFLY: Duration = Duration::from_secs(1);
const FOR_LONG: Duration = Duration::from_secs(3600);
const OWNERS: [Option<&str>; 3] = [None, Some("a"), Some("b")];
/// Enough for all that a life adds, and too few.
const MAXES: [usize; 3] = [1000, 2000, 12];

type Span = RangeInclusive<IpAddr>;

#[derive(Clone, Debug)]
struct Entry {
    span: Span,
    owner: Option<String>,
    /// It ends within this time, or never.
    end: Option<RangeInclusive<Instant>>,
}

impl Entry {
    fn surely_lasts(&self, until: Instant) -> bool {
        self.end.as_ref().is_none_or(|end| until < *end.start())
    }

    fn may_last(&self, until: Instant) -> bool {
        self.end.as_ref().is_none_or(|end| until < *end.end())
    }

    fn is_a_rules(&self) -> bool {
        self.owner.as_deref() == Some("kernel")
    }
}

/// Sixty-four addresses of each family, in order. Those of IPv6 differ at the /32, the /64 and the very end.
fn universe(is_ipv4: bool) -> Vec<IpAddr> {
    let address = |number: u8| -> IpAddr {
        let [first, second, third] = [4, 2, 0].map(|shift| u16::from(number >> shift & 3));
        match is_ipv4 {
            true => Ipv4Addr::new(10, 1 + first as u8, 63 + second as u8, 127 + third as u8).into(),
            false => Ipv6Addr::new(0xfd00, first, 0, 0xff + second, 0, 0, 0, 7 + third).into(),
        }
    };
    (0..64).map(address).collect()
}

/// What shares all but the last `free` bits with `address`.
fn around(address: IpAddr, free: u32) -> Span {
    let mask = (1_u128 << free) - 1;
    match address {
        IpAddr::V4(it) => {
            (it & Ipv4Addr::from(!mask as u32)).into()..=(it | Ipv4Addr::from(mask as u32)).into()
        }
        IpAddr::V6(it) => (it & Ipv6Addr::from(!mask)).into()..=(it | Ipv6Addr::from(mask)).into(),
    }
}

fn spelt(spans: &[Span]) -> String {
    spans.iter().map(|span| format!("{}-{} ", span.start(), span.end())).collect()
}

/// An entry of `set list`.
fn read(entry: &Value) -> (Span, Option<String>) {
    let text = entry["address"].as_str().unwrap();
    let span = match (text.split_once('/'), text.split_once('-').unwrap_or((text, text))) {
        (Some((address, length)), _) => {
            let width = if address.contains(':') { 128 } else { 32 };
            around(address.parse().unwrap(), width - length.parse::<u32>().unwrap())
        }
        (None, (first, last)) => first.parse().unwrap()..=last.parse().unwrap(),
    };
    (span, entry["by"].as_str().map(String::from))
}

fn by(owner: Option<&str>) -> String {
    owner.map(|owner| format!("--by {owner}")).unwrap_or_default()
}

struct Life {
    gateway: Gateway,
    random: Rng,
    list: Vec<Entry>,
    max: usize,
    /// How many verdicts were drops, passes, and passes that only an expiry explains.
    judged: [usize; 3],
}

impl Life {
    fn address(&mut self) -> IpAddr {
        universe(self.random.bool())[self.random.usize(..64)]
    }

    fn span(&mut self) -> Span {
        let (address, random) = (self.address(), &mut self.random);
        match random.u8(..6) {
            0 | 1 if !self.list.is_empty() => self.list[random.usize(..self.list.len())].span.clone(),
            2 => around(address, random.u32(..if address.is_ipv4() { 17 } else { 97 })),
            3 => {
                let later = universe(address.is_ipv4()).into_iter().skip_while(|other| *other < address);
                address..=later.take(random.usize(1..8)).last().unwrap()
            }
            _ => address..=address,
        }
    }

    fn spans(&mut self) -> Vec<Span> {
        (0..self.random.usize(1..4)).map(|_| self.span()).collect()
    }

    fn put(&mut self, spans: &[Span], owner: Option<&str>, started: Instant, time: Option<Duration>) {
        for span in spans {
            self.remove(|entry| entry.span == *span && entry.owner.as_deref() == owner);
            let end = time.map(|time| started + time..=Instant::now() + time + SLACK);
            self.list.push(Entry { span: span.clone(), owner: owner.map(String::from), end });
        }
    }

    fn remove(&mut self, is_removed: impl Fn(&Entry) -> bool) {
        self.list.retain(|entry| !is_removed(entry));
    }

    fn add(&mut self) {
        let (spans, owner) = (self.spans(), self.random.choice(OWNERS).unwrap());
        let time = self.random.choice([None, Some(FOR_LONG), Some(BRIEFLY), Some(BRIEFLY)]).unwrap();
        let lasting = time.map(|time| format!("--for {}s", time.as_secs())).unwrap_or_default();
        let (before, started) = (self.list.clone(), Instant::now());
        let added = self
            .gateway
            .command(&format!("set add banned {} {} {lasting}", spelt(&spans), by(owner)))
            .finish();
        let finished = Instant::now();
        self.put(&spans, owner, started, time);
        let size = |lasts: &dyn Fn(&Entry) -> bool| {
            self.list.iter().filter(|it| !it.is_a_rules() && lasts(it)).count()
        };
        if added.code == Some(0) {
            let grew = self.list.len() > before.len();
            assert!(!grew || size(&|entry| entry.surely_lasts(finished)) <= self.max, "it is over its max");
        } else {
            assert!(size(&|entry| entry.may_last(started)) > self.max, "{}", added.stderr);
            self.list = before;
        }
    }

    fn delete(&mut self, is_flush: bool) {
        let owner = self.random.choice([None, Some("a"), Some("b"), Some("kernel")]).unwrap();
        let spans = self.spans();
        let what = if is_flush { "flush banned".into() } else { format!("del banned {}", spelt(&spans)) };
        self.gateway.inplay(&format!("set {what} {}", by(owner)), 0);
        self.remove(|entry| {
            (is_flush || spans.contains(&entry.span)) && (owner.is_none() || entry.owner.as_deref() == owner)
        });
    }

    /// Only a source that is not yet banned gets as far as the trap.
    fn trap(&mut self) {
        let (source, started) = (self.address(), Instant::now());
        if !self.list.iter().any(|entry| entry.span.contains(&source) && entry.may_last(started)) {
            self.gateway.trap(&[source]);
            let span = around(source, if source.is_ipv4() { 0 } else { 64 });
            self.put(&[span], Some("kernel"), started, Some(2 * BRIEFLY));
        }
    }

    fn reload(&mut self) {
        let (max, is_reverted) = (self.random.choice(MAXES).unwrap(), self.random.bool());
        let flags = if is_reverted { "--confirm-within 1h" } else { "" };
        self.gateway.reload(&Self::policy(max), flags);
        if is_reverted {
            self.judge();
            self.gateway.inplay("rollback", 0);
            self.gateway.daemon.write_policy(&Self::policy(self.max));
        } else {
            self.max = max;
        }
    }

    fn policy(max: usize) -> String {
        policy(&format!("live max {max}"), "2s")
    }

    fn crash(&mut self) {
        self.gateway.daemon.kill();
        sleep(BRIEFLY.mul_f64(self.random.f64()));
        self.judge();
        self.gateway.daemon.restart();
    }

    /// The change must be there whole if it was answered, and otherwise whole or not at all.
    fn crash_while_adding(&mut self) {
        let (spans, owner) = (self.spans(), format!("c{}", self.random.u32(..)));
        let started = Instant::now();
        self.gateway.inplay("set del banned 192.0.2.1", 0);
        let usual = started.elapsed();
        let mut add = self.gateway.command(&format!("set add banned {} --by {owner}", spelt(&spans))).start();
        sleep(usual.mul_f64(0.4 + 0.6 * self.random.f64()));
        self.gateway.daemon.kill();
        let is_answered = add.wait().success();
        self.gateway.daemon.restart();
        if is_answered || self.gateway.entries().iter().any(|entry| entry["by"] == *owner) {
            self.put(&spans, Some(&owner), started, None);
        }
    }

    fn reboot(&mut self) {
        self.gateway.shut_down();
        self.gateway.daemon.restart();
        for end in self.list.iter_mut().filter_map(|entry| entry.end.as_mut()) {
            *end = *end.start() - SLACK..=*end.end() + SLACK;
        }
    }

    fn judge(&mut self) {
        let (sources, started) = ([universe(true), universe(false)].concat(), Instant::now());
        let (drops, finished) = (self.gateway.drops(&sources), Instant::now());
        for (source, is_dropped) in sources.iter().zip(drops) {
            let covering: Vec<_> = self.list.iter().filter(|entry| entry.span.contains(source)).collect();
            if covering.iter().any(|entry| entry.surely_lasts(finished)) {
                assert!(is_dropped, "{source} passes in spite of {covering:?}");
                self.judged[0] += 1;
            } else if !covering.iter().any(|entry| entry.may_last(started)) {
                assert!(!is_dropped, "{source} is dropped after the end of {covering:?}");
                self.judged[if covering.is_empty() { 1 } else { 2 }] += 1;
            }
        }
    }

    fn judge_listing(&self) {
        let started = Instant::now();
        let (listed, finished): (Vec<_>, _) =
            (self.gateway.entries().iter().map(read).collect(), Instant::now());
        let key = |entry: &Entry| (entry.span.clone(), entry.owner.clone());
        for entry in self.list.iter().filter(|entry| entry.surely_lasts(finished)) {
            assert_eq!(listed.iter().filter(|it| **it == key(entry)).count(), 1, "{entry:?} in {listed:?}");
        }
        for found in listed {
            assert!(
                self.list.iter().any(|it| key(it) == found && it.may_last(started)),
                "{found:?} is listed"
            );
        }
    }
}

fn live(seed: u64) {
    let (gateway, random) = (Gateway::start(&Life::policy(MAXES[0])), Rng::with_seed(seed));
    let mut life = Life { gateway, random, list: Vec::new(), max: MAXES[0], judged: [0; 3] };
    for step in 0..STEPS {
        let kind = life.random.u8(..100);
        println!("seed {seed}, step {step}: {kind}");
        match kind {
            0..42 => life.add(),
            42..65 => life.delete(false),
            65..69 => life.delete(true),
            69..83 => life.trap(),
            83..88 => sleep(BRIEFLY / 2),
            88..93 => life.reload(),
            93..95 => life.crash(),
            95..98 => life.crash_while_adding(),
            _ => life.reboot(),
        }
        life.judge();
        life.judge_listing();
    }
    assert!(life.judged.iter().all(|count| *count > 100), "too few of some kind: {:?}", life.judged);
}

/// One life, or `INPLAY_TEST_SET_LIVES`.
#[test]
fn the_kernel_drops_what_a_plain_list_covers() {
    let lives = std::env::var("INPLAY_TEST_SET_LIVES").map_or(1, |text| text.parse().expect("a number"));
    (1..=lives).for_each(live);
}
