//! Notices that the flow table is full, and keeps it quick.
//!
//! The programs count each flow that finds no free place. The table is full while those counts rise, and for a
//! minute after, so that whoever comes to look is told.

use std::sync::{Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use super::reporter::Reporter;
use crate::dataplane::Snapshot;
use crate::kernel::Event;
use crate::support::hold;

const LASTING: Duration = Duration::from_secs(60);
const LOOK_EVERY: Duration = Duration::from_secs(2);
const LOOKS_PER_SWEEP: u32 = 15;

/// What the status says.
#[derive(Clone, Debug, Default)]
pub(super) struct Complaints {
    pub problem: Option<String>,
    pub warning: Option<String>,
}

#[derive(Default)]
pub(super) struct Crowding(Mutex<Option<Sight>>);

/// What is known of a table of one size.
struct Sight {
    slots: u32,
    refused: Rise,
    evicted: Rise,
    complaints: Complaints,
}

/// A count, and when it was last seen to have risen.
struct Rise {
    count: u64,
    at: Option<Instant>,
}

impl Rise {
    fn is_recent(&mut self, count: u64, now: Instant) -> bool {
        if count > self.count {
            *self = Self { count, at: Some(now) };
        }
        self.at.is_some_and(|at| now < at + LASTING)
    }
}

impl Sight {
    /// Earlier counts are those of another table, or of another daemon's time.
    fn new(slots: u32, counts: [u64; 2]) -> Self {
        let [refused, evicted] = counts.map(|count| Rise { count, at: None });
        Self { slots, refused, evicted, complaints: Complaints::default() }
    }

    fn update(&mut self, [refused, evicted]: [u64; 2], now: Instant) -> Complaints {
        let (refuses, evicts) = (self.refused.is_recent(refused, now), self.evicted.is_recent(evicted, now));
        let full =
            |result| format!("the flow table of {} places is full{result}; raise flows.capacity", self.slots);
        let complaints = Complaints {
            problem: refuses.then(|| full(" of open connections, so the answers to new ones count as `new`")),
            warning: (evicts && !refuses)
                .then(|| full(", so new flows replace those that are not protected")),
        };
        match (&complaints.problem, &self.complaints.problem) {
            (Some(problem), None) => tracing::error!("{problem}"),
            (None, Some(_)) => tracing::info!("the flow table has had room for every new flow for a minute"),
            _ => {}
        }
        if let (Some(warning), None) = (&complaints.warning, &self.complaints.warning) {
            tracing::warn!("{warning}");
        }
        self.complaints = complaints.clone();
        complaints
    }
}

impl Crowding {
    /// Logs what is news.
    pub(super) fn look(&self, filter: &Snapshot) -> Complaints {
        let mut sight = hold(&self.0);
        let slots = filter.flows.as_ref().map(|table| table.slots());
        sight.take_if(|sight| Some(sight.slots) != slots);
        let Some(slots) = slots else { return Complaints::default() };
        let counts = [Event::FlowTableFull, Event::FlowEvicted].map(|event| filter.packets_with(event));
        sight.get_or_insert_with(|| Sight::new(slots, counts)).update(counts, Instant::now())
    }
}

/// Goes on for as long as there is a reporter.
pub(super) fn watch(reporter: &Weak<Reporter>) {
    for look in (1..=LOOKS_PER_SWEEP).cycle() {
        thread::sleep(LOOK_EVERY);
        let Some(reporter) = reporter.upgrade() else { return };
        reporter.crowding();
        if look == LOOKS_PER_SWEEP {
            reporter.sweep_flows();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_complaint_lasts_a_minute_from_the_last_rise() {
        let (mut sight, start) = (Sight::new(64, [5, 5]), Instant::now());
        let mut at = |seconds, counts| {
            let Complaints { problem, warning } = sight.update(counts, start + Duration::from_secs(seconds));
            (problem.is_some(), warning.is_some())
        };
        assert_eq!(at(0, [5, 5]), (false, false));
        assert_eq!(at(1, [5, 6]), (false, true));
        assert_eq!(at(2, [6, 6]), (true, false));
        assert_eq!(at(61, [6, 7]), (true, false));
        assert_eq!(at(62, [6, 7]), (false, true));
        assert_eq!(at(121, [6, 7]), (false, false));
    }
}
