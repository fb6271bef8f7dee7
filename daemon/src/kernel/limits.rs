//! The maps behind `limit`, `over` and `add`.
//!
//! A rule's allowance outlasts a reload that leaves the rule as it is. Each limiter has a key for that, made from
//! its rule. The map of sources goes by these keys, and is handed from one generation to the next. The one word
//! of a limiter for all sources is copied.

use std::hash::{BuildHasher, RandomState};
use std::os::fd::AsFd;
use std::path::Path;

use aya::maps::{MapData, MapType};
use inplay_common::decision::Operands;
use inplay_common::limit::{Allowance, Source};
use inplay_config::language::{Per, Policy, Rate, Rule, Unit};
use rustc_hash::FxHashMap;
use sha2::{Digest, Sha256};

use super::map::{self, Array};
use super::{Error, root_cause};
use crate::compile::Compiled;
use crate::lower::RuleId;

/// How many sources the per-source rates of a policy remember together. The least recent are forgotten.
const SOURCES: u32 = 1 << 16;

/// The names of the pins.
const LIMITERS_PIN: &str = "limiters";
const SOURCES_PIN: &str = "sources";

#[derive(Debug)]
pub(super) struct Limits {
    /// How many rules have a limit.
    pub count: u32,
    pub allowances: Allowances,
    /// By rank. Under best match a rule has several, which share its limit.
    pub operands: MapData,
}

/// How much each rate has left.
#[derive(Debug)]
pub(super) struct Allowances {
    /// Those of `limit`, and then those of `over`.
    pub limiters: Array,
    pub sources: Option<MapData>,
}

impl Limits {
    pub(super) fn create(compiled: &Compiled, predecessor: Option<&Allowances>) -> Result<Self, Error> {
        let (policy, mut keys) = (&compiled.policy, Keys::default());
        let (mut limiters, mut by_rank, mut numbers) = (Vec::new(), Vec::new(), FxHashMap::default());
        for (rank, id) in compiled.lowered.ranks.iter().enumerate() {
            let RuleId::Rule(at) = *id else { continue };
            let rule = &policy.rules[at];
            let limiter = rule.limit.map(|rate| {
                *numbers.entry(at).or_insert_with(|| {
                    let mut limiter = keys.limiter("limit", rule, rate);
                    limiter.rank = rank as u32;
                    limiters.push(limiter);
                    limiters.len() as u32 - 1
                })
            });
            if limiter.is_some() || rule.add.is_some() {
                by_rank.resize(rank, Operands::default());
                by_rank.push(Operands { limiter: limiter.unwrap_or(0), ..addition(policy, rule) });
            }
        }
        let count = limiters.len() as u32;
        let with_over = compiled.script.rates.iter().map(|at| &policy.rules[*at]);
        limiters.extend(with_over.filter_map(|rule| Some(keys.limiter("over", rule, rule.over()?))));

        // The states of its sources are found by it.
        let old = predecessor.iter().flat_map(|it| it.limiters()).map(|it| (it.key, it.secret));
        let secrets: FxHashMap<_, _> = old.filter(|(_, secret)| *secret != 0).collect();
        limiters.iter_mut().for_each(|it| it.secret = secrets.get(&it.key).copied().unwrap_or(it.secret));

        let is_per_source = limiters.iter().any(|limiter| limiter.per_source != 0);
        let sources = is_per_source.then(|| sources(predecessor)).transpose()?;
        let allowances = Allowances { limiters: filled("limiters", limiters)?, sources };
        Ok(Self { count, allowances, operands: filled("operands", by_rank)?.freeze()? })
    }
}

fn addition(policy: &Policy, rule: &Rule) -> Operands {
    let known = rule.add.as_ref().and_then(|add| Some((policy.live_set_number(&add.set)?, add.time)));
    known.map_or_else(Operands::default, |(set, time)| Operands {
        set: set as u32,
        seconds: time.0,
        ..Operands::default()
    })
}

/// An array of `values`, which must consist of integers.
fn filled<T>(name: &'static str, values: Vec<T>) -> Result<Array, Error> {
    let mut array = Array::create(name, size_of::<T>(), values.len().max(1) as u32)?;
    // SAFETY: both types that come here consist of integers, and the map is new.
    unsafe { array.view_mut() }.iter_mut().zip(values).for_each(|(place, value)| *place = value);
    Ok(array)
}

fn sources(predecessor: Option<&Allowances>) -> Result<MapData, Error> {
    let Some(inherited) = predecessor.and_then(|allowances| allowances.sources.as_ref()) else {
        return map::create("sources", MapType::LruHash, size_of::<Source>(), size_of::<u64>(), SOURCES);
    };
    let failed = |cause| Error::System { verb: "keep a map open", cause };
    let fd = inherited.fd().as_fd().try_clone_to_owned().map_err(failed)?;
    MapData::from_fd(fd).map_err(|error| failed(root_cause(&error)))
}

/// How often each text has been made a key, since rules that say the same have an allowance each.
#[derive(Default)]
struct Keys(FxHashMap<String, u32>);

impl Keys {
    fn limiter(&mut self, keyword: &str, rule: &Rule, rate: Rate) -> Allowance {
        let mut quiet = rule.clone();
        quiet.log = false;
        let text = format!("{keyword} {rate} {}", quiet.identity());
        let digest = Sha256::new_with_prefix(&text);
        let repeats = self.0.entry(text).and_modify(|repeats| *repeats += 1).or_default();
        let digest = digest.chain_update(repeats.to_le_bytes()).finalize();
        let mut limiter = Allowance::new(rate.amount, rate.period.0, rate.burst);
        limiter.key = digest[..8].iter().fold(0, |key, byte| key << 8 | u64::from(*byte));
        limiter.per_source =
            if rate.per == Per::Address { Allowance::PER_ADDRESS } else { (rate.per != Per::Rule).into() };
        limiter.secret = RandomState::new().hash_one(limiter.key);
        limiter.counts_bytes = (rate.unit == Unit::Bytes).into();
        limiter
    }
}

impl Allowances {
    pub(super) fn open(directory: &Path) -> Result<Self, Error> {
        let sources = MapData::from_pin(directory.join(SOURCES_PIN)).ok();
        Ok(Self { limiters: Array::open(&directory.join(LIMITERS_PIN))?, sources })
    }

    pub(super) fn pin(&self, directory: &Path) -> Result<(), Error> {
        self.limiters.pin(&directory.join(LIMITERS_PIN))?;
        let path = directory.join(SOURCES_PIN);
        let pinned = self.sources.iter().try_for_each(|sources| sources.pin(&path));
        pinned.map_err(|error| Error::Pin { verb: "pin", path, cause: root_cause(&error) })
    }

    pub(super) fn limiters(&self) -> &[Allowance] {
        // SAFETY: a limiter consists of integers, and the kernel changes only its atomic word.
        unsafe { self.limiters.view() }
    }

    /// Gives each limiter what the one with its key has left in `predecessor`.
    pub(super) fn inherit(&self, predecessor: &Self) {
        let paid = predecessor.limiters().iter().map(|limiter| (limiter.key, limiter.paid_until.get()));
        let paid: FxHashMap<_, _> = paid.collect();
        for limiter in self.limiters() {
            paid.get(&limiter.key).inspect(|until| limiter.paid_until.set(**until));
        }
    }
}
