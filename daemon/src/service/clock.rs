//! The two clocks: one for deadlines, and one for dates.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

/// A time that setting the clock does not move, and that means nothing after a reboot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Moment {
    pub boot: String,
    pub since_boot_ms: u64,
}

impl Moment {
    pub(super) fn now() -> Self {
        // Without it a trial is still not resumed after a reboot, which leaves nothing pinned.
        static BOOT: LazyLock<String> =
            LazyLock::new(|| std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default());
        let since_boot =
            nix::time::ClockId::CLOCK_BOOTTIME.now().expect("every supported kernel has this clock");
        Self { boot: BOOT.trim().into(), since_boot_ms: 0 }.plus(since_boot.into())
    }

    pub(super) fn plus(self, time: Duration) -> Self {
        let milliseconds = u64::try_from(time.as_millis()).unwrap_or(u64::MAX);
        Self { since_boot_ms: self.since_boot_ms.saturating_add(milliseconds), ..self }
    }

    /// Zero once it has passed.
    pub(super) fn time_left(&self, now: &Self) -> Duration {
        let left = self.since_boot_ms.saturating_sub(now.since_boot_ms);
        Duration::from_millis(if self.boot == now.boot { left } else { 0 })
    }

    pub(super) fn has_passed(&self, now: &Self) -> bool {
        self.time_left(now).is_zero()
    }
}

/// Seconds since 1970.
pub(super) fn unix_time(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |time| time.as_secs())
}
