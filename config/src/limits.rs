//! How much input is taken. Each limit is far above real use, and is checked before the work it guards.

/// The size of one file, before and after unpacking.
pub const FILE_BYTES: usize = 256 << 20;

/// The text of a policy with all that it includes and lists.
pub const POLICY_BYTES: usize = 512 << 20;

/// How many times one policy may use `include` and `file`.
pub const FILES: usize = 10_000;

/// How deep includes may nest, and sets within sets.
pub const DEPTH: usize = 16;

/// Rules and expectations together.
pub const RULES: usize = 4_000_000;

/// The items of all sets, a set within a set counting each time; and the items that `order best-match`
/// ranks. Every rank must fit the 23 bits that a decision has for it.
pub const ITEMS: usize = 8_000_000;

/// The live sets of one policy.
pub const LIVE_SETS: usize = 16;

/// The largest `max` of a live set.
pub const LIVE_ENTRIES: u32 = 4_000_000;

/// The rules with `over`, and the live sets that `from` and `to` each use. Every one is a field to the analyses.
pub const QUESTIONS: usize = 48;
