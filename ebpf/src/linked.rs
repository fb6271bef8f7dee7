//! The constants and maps of a generation, which the daemon writes into the instructions as it loads them.
//!
//! Each is an undefined symbol of the object. The verifier knows a constant's value and removes the code
//! that it rules out, and the table is reached by its address, without a lookup. A map that the policy
//! does not need is zero, and may be used only behind the constant that says so.

use core::ffi::c_void;
use core::ptr::from_ref;

use aya_ebpf::helpers::bpf_map_lookup_elem;
use inplay_common::classes::{self, Contents};
use inplay_common::field::{Family, FieldSet};
use inplay_common::generation::{Feature, Shared};
use inplay_common::host::Addresses;
use inplay_common::question::Topic;
use inplay_common::table::Repertoire;
use inplay_common::walk::Memory;
use inplay_common::{flow, live};

macro_rules! symbol {
    ($name:literal as $kind:ty) => {{
        let value: $kind;
        // SAFETY: this only loads an immediate. It is not `pure`, so that it is repeated where it is
        // needed instead of taking up a register.
        unsafe { core::arch::asm!(concat!("{} = ", $name, " ll"), out(reg) value, options(nomem, nostack)) };
        value
    }};
}

macro_rules! symbols {
    ($($(#[$doc:meta])* $function:ident: $kind:ty = $name:literal;)+) => {
        $($(#[$doc])* #[inline(always)] pub fn $function() -> $kind { symbol!($name as $kind) })+
    };
}

/// A map, as helpers take it.
pub type Map = *mut c_void;

symbols! {
    max_steps: u64 = "MAX_STEPS";
    ranks: u64 = "RANKS";
    /// A row of counters for each CPU.
    counters: Map = "COUNTERS";
    /// By interface index, the slot of each device that is not in its home slot, and of each port's master.
    slots: Map = "SLOTS";

    /// Zero if flows are not recorded.
    flow_buckets: u64 = "FLOW_BUCKETS";

    /// The most rules whose questions one packet is asked, and the most terms of one. Zero without questions.
    rounds: u64 = "ROUNDS";
    terms: u64 = "TERMS";

    /// How many rules have `over`, and how many have `add`.
    rates: u64 = "RATES";
    additions: u64 = "ADDITIONS";

    /// How many of the limiters are those of `limit`. Those of `over` follow.
    limiter_count: u64 = "LIMITER_COUNT";
    limiters: Map = "LIMITERS";
    /// By rank.
    operands: Map = "OPERANDS";
    /// The state of per-source limits.
    sources: Map = "SOURCES";
    log: Map = "LOG";
    /// Room for each CPU to compose an answer in.
    answers: Map = "ANSWERS";
    /// The set of stations that `reject` may answer for.
    stations: Map = "STATIONS";

    /// The daemon's copy of the machine's addresses, links and routes.
    address_trie: Map = "ADDRESS_TRIE";
    link_map: Map = "LINKS";
    route_trie: Map = "ROUTE_TRIE";
}

/// Whether some rule asks about `topic`.
#[inline(always)]
pub fn asks(topic: Topic) -> bool {
    symbol!("TOPICS" as u64) & topic.bit() != 0
}

#[inline(always)]
pub fn asks_the_host() -> bool {
    const ALL: u64 = Topic::LOCAL.bit() | Topic::OUT.bit() | Topic::REVERSE_PATH.bit() | Topic::CAST.bit();
    symbol!("TOPICS" as u64) & ALL != 0
}

/// May be used only if some rule [`asks`] about [`Topic::LOCAL`].
#[inline(always)]
pub fn addresses() -> &'static Addresses {
    let addresses = symbol!("ADDRESSES" as *const Addresses);
    // SAFETY: the daemon links a map value of this type, and later changes only its atomic words.
    unsafe { &*addresses }
}

/// Whether some rule needs `feature`.
#[inline(always)]
pub fn uses(feature: Feature) -> bool {
    symbol!("FEATURES" as u64) & feature as u64 != 0
}

/// The fields that the policy examines.
#[inline(always)]
pub fn fields() -> FieldSet {
    FieldSet(symbol!("FIELDS" as u64) as u32)
}

/// The class table of a family, which must be a constant. The programs are specialised for its header.
#[derive(Clone, Copy)]
pub struct Classes(pub Family);

impl Classes {
    /// Whether the family's packets are looked up here, or else in the [`Table`].
    #[inline(always)]
    pub fn decides(self) -> bool {
        classes::holds(self, Contents::Diagram)
    }
}

// SAFETY: the daemon links frozen map values of those sizes, which start on a page.
unsafe impl Memory for Classes {
    #[inline(always)]
    fn base(self) -> *const u8 {
        match self.0 {
            Family::V4 => symbol!("CLASSES4" as *const u8),
            Family::V6 => symbol!("CLASSES6" as *const u8),
        }
    }

    #[inline(always)]
    fn bytes(self) -> u64 {
        match self.0 {
            Family::V4 => symbol!("CLASSES4_BYTES" as u64),
            Family::V6 => symbol!("CLASSES6_BYTES" as u64),
        }
    }
}

/// The split diagrams.
#[derive(Clone, Copy)]
pub struct Table;

// SAFETY: the daemon links a frozen map value of that size, which starts on a page.
unsafe impl Memory for Table {
    #[inline(always)]
    fn base(self) -> *const u8 {
        symbol!("TABLE" as *const u8)
    }

    #[inline(always)]
    fn bytes(self) -> u64 {
        symbol!("TABLE_BYTES" as u64)
    }

    #[inline(always)]
    fn repertoire(self) -> Repertoire {
        Repertoire(symbol!("REPERTOIRE" as u64))
    }
}

/// What each rule asks.
#[derive(Clone, Copy)]
pub struct Script;

// SAFETY: the daemon links a frozen map value of that size, which starts on a page.
unsafe impl Memory for Script {
    #[inline(always)]
    fn base(self) -> *const u8 {
        symbol!("SCRIPT" as *const u8)
    }

    #[inline(always)]
    fn bytes(self) -> u64 {
        symbol!("SCRIPT_BYTES" as u64)
    }
}

/// May be used only if there are [`flow_buckets`].
#[derive(Clone, Copy)]
pub struct Flows;

// SAFETY: the daemon links a flow table with that many buckets, which starts on a page.
unsafe impl flow::table::Memory for Flows {
    #[inline(always)]
    fn base(self) -> *const u8 {
        symbol!("FLOWS" as *const u8)
    }

    #[inline(always)]
    fn buckets(self) -> u64 {
        flow_buckets()
    }
}

/// The table of the live set with this number, if the policy has it.
#[inline(always)]
pub fn live_set(number: u32) -> Option<live::Table<'static>> {
    macro_rules! choose {
        ($($number:literal: $table:literal $capacity:literal,)+) => {
            $(
                let capacity = symbol!($capacity as u64);
                if capacity != 0 && number == $number {
                    let base = symbol!($table as *const u8);
                    // SAFETY: the daemon links a table of that capacity, which starts on a page.
                    return Some(unsafe { live::Table::at(base, capacity) });
                }
            )+
            const _: () = assert!([$($number),+].len() == live::MAX_SETS);
        };
    }
    choose! {
        0: "LIVE0" "LIVE0_CAPACITY",
        1: "LIVE1" "LIVE1_CAPACITY",
        2: "LIVE2" "LIVE2_CAPACITY",
        3: "LIVE3" "LIVE3_CAPACITY",
        4: "LIVE4" "LIVE4_CAPACITY",
        5: "LIVE5" "LIVE5_CAPACITY",
        6: "LIVE6" "LIVE6_CAPACITY",
        7: "LIVE7" "LIVE7_CAPACITY",
        8: "LIVE8" "LIVE8_CAPACITY",
        9: "LIVE9" "LIVE9_CAPACITY",
        10: "LIVE10" "LIVE10_CAPACITY",
        11: "LIVE11" "LIVE11_CAPACITY",
        12: "LIVE12" "LIVE12_CAPACITY",
        13: "LIVE13" "LIVE13_CAPACITY",
        14: "LIVE14" "LIVE14_CAPACITY",
        15: "LIVE15" "LIVE15_CAPACITY",
    }
    None
}

#[inline(always)]
pub fn shared() -> &'static Shared {
    let shared = symbol!("SHARED" as *const Shared);
    // SAFETY: the daemon links a map value of this type, and later changes only its atomic words.
    unsafe { &*shared }
}

/// The value at `key`, or null.
#[inline(always)]
pub fn lookup<K, V>(map: Map, key: &K) -> *mut V {
    // SAFETY: the verifier checks the map and the size of the key.
    unsafe { bpf_map_lookup_elem(map, from_ref(key).cast()) }.cast()
}
