//! The clock that flows and the entries of live sets expire by.
//!
//! It is the kernel's own monotonic clock, which stands still during a suspend, as conntrack's does. A
//! process in a time namespace sees it shifted, so the daemon asks a program what the time is.

use std::sync::LazyLock;
use std::time::Duration;

use inplay_common::flow::Tick;
use nix::time::{ClockId, clock_gettime};

use super::bpf::ClockProgram;

pub fn now() -> Tick {
    static CLOCK: LazyLock<Option<ClockProgram>> = LazyLock::new(|| {
        let clock = ClockProgram::load(Tick::SHIFT);
        clock.inspect_err(|error| tracing::warn!("cannot read the kernel's clock: {error}")).ok()
    });
    CLOCK.as_ref().and_then(|clock| clock.read().ok()).map_or_else(ours, |ticks| Tick(ticks.into()))
}

fn ours() -> Tick {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).expect("Linux has this clock");
    Tick::at(Duration::from(time).as_nanos() as u64)
}
