//! Sends rules that would multiply each other to different diagrams.
//!
//! A rule that is wide in a field is in play below every narrow interval that it spans there. Once it has
//! been copied too often it is evicted: the rest of this diagram is built without it, and the next diagram
//! gets it. The copies that exist by then are harmless, since the lowest leaf wins.

use super::rules::{InPlay, Rules};

const WORST: usize = 5;

pub struct Split {
    /// By rule, into how many more children it was put than it has intervals for.
    copies: Vec<u32>,
    limit: u32,
}

impl Split {
    /// A rule is evicted when it has more than `limit` copies.
    pub fn new(rules: &Rules, limit: u32) -> Self {
        Self { copies: vec![0; rules.all.len()], limit }
    }

    pub fn copy(&mut self, rule: InPlay, times: usize) {
        let copies = &mut self.copies[rule.rule as usize];
        *copies = copies.saturating_add(times as u32);
    }

    pub fn would_evict(&self, rule: InPlay, times: usize) -> bool {
        self.copies[rule.rule as usize].saturating_add(times as u32) > self.limit
    }

    pub fn is_evicted(&self, rule: InPlay) -> bool {
        self.copies[rule.rule as usize] > self.limit
    }

    /// The few most copied of `in_play`, worst first.
    pub fn worst(&self, in_play: &[InPlay]) -> Vec<InPlay> {
        let by_copies = |rule: &InPlay| (std::cmp::Reverse(self.copies[rule.rule as usize]), rule.rule);
        let mut worst = in_play.to_vec();
        if worst.len() > WORST {
            worst.select_nth_unstable_by_key(WORST, by_copies);
        }
        let mut worst = worst[..worst.len().min(WORST)].to_vec();
        worst.sort_by_key(by_copies);
        worst
    }
}
