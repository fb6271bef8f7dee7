//! The maps behind `limit`.

use aya::maps::{MapData, MapType};
use inplay_common::limit::{Limiter, Rate, Source};

use super::Error;
use super::map::{self, Array};
use crate::compile::Compiled;
use crate::lower::RuleId;

/// How many sources the per-source limits of a policy remember together. The least recent are forgotten.
const SOURCES: u32 = 1 << 16;

#[derive(Debug)]
pub(super) struct Limits {
    /// How many rules have a limit.
    pub count: u32,
    pub limiters: Array,
    /// Under best match a rule has several ranks, which share its limit.
    pub limiter_of_rank: MapData,
    pub sources: Option<MapData>,
}

impl Limits {
    pub(super) fn create(compiled: &Compiled) -> Result<Self, Error> {
        let mut numbers = rustc_hash::FxHashMap::default();
        let (mut all, mut by_rank) = (Vec::new(), Vec::new());
        for (rank, id) in compiled.lowered.ranks.iter().enumerate() {
            let RuleId::Rule(rule) = *id else { continue };
            let Some(limit) = compiled.policy.rules[rule].limit else { continue };
            let number = *numbers.entry(rule).or_insert_with(|| {
                let rate = Rate::new(limit.per_second, limit.burst);
                all.push(Limiter {
                    rate,
                    per_source: limit.per_source.into(),
                    rank: rank as u32,
                    ..Limiter::default()
                });
                all.len() as u64 - 1
            });
            by_rank.resize(rank, 0);
            by_rank.push(number);
        }

        let count = all.len() as u32;
        let sources = all.iter().any(|limiter| limiter.per_source != 0).then(|| {
            map::create("sources", MapType::LruHash, size_of::<Source>(), size_of::<u64>(), SOURCES)
        });
        let mut limiters = Array::create("limiters", size_of::<Limiter>(), count.max(1))?;
        let mut limiter_of_rank = Array::create("limited", size_of::<u64>(), by_rank.len().max(1) as u32)?;
        // SAFETY: both types consist of integers, and the maps are new.
        unsafe {
            limiters.view_mut().iter_mut().zip(all).for_each(|(place, limiter)| *place = limiter);
            limiter_of_rank.view_mut::<u64>()[..by_rank.len()].copy_from_slice(&by_rank);
        }
        Ok(Self {
            count,
            limiters,
            limiter_of_rank: limiter_of_rank.freeze()?,
            sources: sources.transpose()?,
        })
    }
}
