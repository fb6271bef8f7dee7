//! Every variant of the programs passes the verifier on all three hooks, and then judges packets.
//!
//! The daemon writes a generation's constants into the programs, and the verifier removes what they rule
//! out. So each choice of constants is a program of its own, which Linux 6.1 may refuse while it takes the
//! next one. A new feature is a new row of [`FEATURES`], and a new kind of table a new line of `tables!`.
//!
//! The optional fields only decide what is put in the key. So each set of them is loaded once, with a table and
//! features that change from one set to the next until each table has met every combination of features. That
//! is hundreds of programs, so there the two filters take turns. Outside `cargo xtask vm`, only the smallest and
//! the largest of each table are loaded.

use inplay::compile::{self, Compiled, Kind, compile};
use inplay::kernel::{DeviceInfo, FlowTable, Generation, Hook, Options, Verdict};
use inplay_common::field::{Family, Field, FieldSet};
use inplay_common::question::MAX_FLOOR;
use inplay_common::table::Repertoire;
use inplay_config::language::Policy;
use inplay_tests::Packet;

const HOOKS: &[Hook] = &[Hook::Xdp, Hook::Ingress, Hook::Egress];

/// A policy has one line of each row. The last of a row needs the most code.
const FEATURES: &[&[&str]] = &[
    &["", "accept dport 1 limit 1/s", "accept dport 1 limit 1/s per source"],
    &["", "drop dport 2 log"],
    &["", "reject dport 3"],
    &["", "accept state established"],
];

/// Each is tried with no feature and with all.
const QUESTIONS: &[&str] = &[
    "set a = live\ndrop from @a\n",
    "drop dport 6 over 1/s\n",
    "set a = live\ndrop dport 6 add @a for 1h\n",
    "set a = live\ndrop from @a\ndrop dport 6 over 3/min per source add @a for 1h\n",
    "drop dport 6 to local\n",
    "drop dport 6 out lan0\ndrop dport 7 reverse-path not ok\n",
];

/// Every live set in one rule, every other question, and more rules for one packet than the entry point settles.
fn most_questions() -> String {
    let each = |line: &str, count| (0..count).map(|n| line.replace('N', &format!("{n}"))).collect::<String>();
    let sets = each("set sN = live max 1N\n", 16) + &format!("set all = {{ {} }}\n", each("@sN ", 16));
    sets + &each("drop from @sN\n", 6)
        + "drop dport 5 from not @all to not @all over 1kB/s per source add @s0 for 1h\n"
        + "drop dport 6 to not self out { a, c } reverse-path other cast unicast extension none\ndrop dport 7 out b\n"
}

/// The fields that go in the key only if the policy examines them: one of each group that goes in together.
const OPTIONAL_FIELDS: &[Field] = &[
    Field::Interface,
    Field::IcmpType,
    Field::TcpFlags,
    Field::Vlan,
    Field::FirstFragment,
    Field::Ttl,
    Field::Mac,
];

/// Rules that give a policy one kind of table.
struct Table {
    kind: Kind,
    /// Is called with 0, 1, 2 and so on, until the table is of the kind.
    rules: fn(u32) -> String,
    is_of_kind: fn(&Compiled) -> bool,
}

macro_rules! tables {
    ($($name:ident: $kind:ident, $rules:expr, $is_of_kind:expr;)+) => {
        const TABLES: &[Table] = &[$($name::TABLE),+];
        $(mod $name {
            use super::*;

            pub const TABLE: Table = Table { kind: Kind::$kind, rules: $rules, is_of_kind: $is_of_kind };

            #[test]
            fn with_nothing_and_with_everything() {
                load(&mut compiled(&TABLE, 0, ""), FieldSet::default(), HOOKS);
                load(&mut compiled(&TABLE, combinations() - 1, &most_questions()), FieldSet::ALL, HOOKS);
            }

            #[test]
            #[ignore = "slow; `cargo xtask vm` runs it"]
            fn with_each_kind_of_question() {
                for (turn, questions) in QUESTIONS.iter().enumerate() {
                    load(&mut compiled(&TABLE, 0, questions), FieldSet::default(), one_filter(turn));
                    load(&mut compiled(&TABLE, combinations() - 1, questions), FieldSet::ALL, one_filter(turn + 1));
                }
            }

            #[test]
            #[ignore = "slow; `cargo xtask vm --test vm_variants` runs it"]
            fn every_combination_with_the_fewest_and_the_most_fields() {
                for combination in 0..combinations() {
                    let mut compiled = compiled(&TABLE, combination, "");
                    load(&mut compiled, FieldSet::default(), HOOKS);
                    load(&mut compiled, FieldSet::ALL, HOOKS);
                }
            }
        })+
    };
}

tables! {
    few_classes: Fastest, overlapping, |compiled| decided_by_classes(compiled) == [true; 2];
    classes_of_every_field: Fastest, |_| EVERY_FIELD.to_owned() + &sharing(1), |compiled| {
        decided_by_classes(compiled) == [true; 2] && compiled.fields.0.count_ones() >= 15
    };
    plain_split_diagrams: Split, |_| String::new(), |compiled| decided_by_classes(compiled) == [false; 2];
    split_diagrams_with_every_node_and_shared_lists: Split, |more| {
        overlapping(12) + &sharing(6) + &scattered(40 + 20 * more) + "drop ttl 1 length 99 dscp 3\n"
    }, |compiled| {
        compiled.table.split().repertoire() == Repertoire::ALL
            && [Family::V4, Family::V6].iter().all(|family| compiled.table.classes(*family).is_some())
    };
}

const EVERY_FIELD: &str = "drop in lan0 vlan 7 mac 02:00:00:00:00:09 ttl 1 dscp 3 length 99 fragment first
drop icmp-type echo-request icmp-code 3
drop proto tcp sport 7 flags syn/syn
";

#[test]
#[ignore = "slow; `cargo xtask vm` runs it"]
fn every_set_of_optional_fields_and_every_combination_of_features() {
    for set in 0..(1 << OPTIONAL_FIELDS.len()).max(TABLES.len() * combinations()) {
        let chosen = OPTIONAL_FIELDS.iter().enumerate().filter(|(bit, _)| set >> bit & 1 == 1);
        let fields = chosen.fold(FieldSet::default(), |fields, (_, field)| fields.with(*field));
        let table = &TABLES[set / combinations() % TABLES.len()];
        load(&mut compiled(table, set % combinations(), ""), fields, one_filter(set.count_ones() as usize));
    }
}

/// As many rules as may ask about one packet, all of which do.
#[test]
fn the_longest_inquiry() {
    let rule = |n| format!("drop from @s{} dport 1-{}\n", n % 2, 100 + n);
    let rules: String = (0..MAX_FLOOR).map(rule).collect();
    let text = format!("default drop\nset s0 = live\nset s1 = live max 2000000\n{rules}accept dport 4");
    let mut compiled = compile(Policy::parse(&text, "variant.rules").unwrap(), &Default::default()).unwrap();
    assert_eq!(compiled.script.rounds, MAX_FLOOR);
    load(&mut compiled, FieldSet::default(), HOOKS);
}

/// Rules whose ranges overlap in every field of the five-tuple.
fn overlapping(rules: u32) -> String {
    let rule = |n: u32| {
        let addresses = format!("from 10.{n}.0.1-10.{}.0.9 to 10.0.{n}.1-10.0.{}.9", n + 9, n + 7);
        let action = ["accept", "drop"][n as usize % 2];
        format!("{action} proto tcp {addresses} sport {}-{} dport {}-{}\n", 99 + n, 999 - n, 77 + n, 777 + n)
    };
    (0..rules).map(rule).collect()
}

/// Rules that share one list, whose addresses lie so that finding one takes the longest search.
fn sharing(rules: u32) -> String {
    let near = |n: u32| format!("10.9.9.{}, 2001:db8::{:x}, 2001:db8:0:0:{n:x}::", n % 128 * 2, 2 * n);
    let far = |n: u32| std::net::Ipv4Addr::from(0xe000_0000 | n.wrapping_mul(0x9e37_79b9) >> 4);
    let list: Vec<_> = (0..1024).map(|n| format!("{}, {}", near(n), far(n))).collect();
    let rule = |n| format!("drop from @list to @list dport {}\n", 1000 + 2 * n);
    format!("set list = {{ {} }}\n{}", list.join(",\n"), (0..rules).map(rule).collect::<String>())
}

/// Rules on IPv6 prefixes that differ in few bits, far apart.
fn scattered(rules: u32) -> String {
    let rule =
        |n: u32| format!("drop from 2001:db9:{:x}::{:x}:0/112 to 2001:db8:{:x}::/64\n", n % 3, n, n % 7);
    (0..rules).map(rule).collect()
}

fn decided_by_classes(compiled: &Compiled) -> [bool; 2] {
    [Family::V4, Family::V6].map(|family| compiled.table.classes(family).is_some_and(|table| table.decides()))
}

fn combinations() -> usize {
    FEATURES.iter().map(|row| row.len()).product()
}

/// A policy that accepts UDP port 4 and not port 5. The digits of `combination` choose its features.
fn compiled(table: &Table, mut combination: usize, questions: &str) -> Compiled {
    let mut features = String::from(questions);
    for row in FEATURES {
        features += &format!("{}\n", row[combination % row.len()]);
        combination /= row.len();
    }
    let attempt = |attempt| {
        let text = format!("default drop\naccept dport 4\n{}{features}", (table.rules)(attempt));
        let options = compile::Options { kind: table.kind, ..Default::default() };
        compile(Policy::parse(&text, "variant.rules").unwrap(), &options).unwrap()
    };
    let found = (0..12).map(attempt).find(table.is_of_kind);
    found.unwrap_or_else(|| panic!("the rules do not make their kind of table beside:\n{features}"))
}

fn one_filter(turn: usize) -> &'static [Hook] {
    &HOOKS[turn % 2..][..1]
}

/// Loads the programs for `hooks` as if the policy examined `fields` too, and runs each.
fn load(compiled: &mut Compiled, fields: FieldSet, hooks: &[Hook]) {
    compiled.fields.0 |= fields.0;
    let flows = compiled.fields.contains(Field::State).then(|| FlowTable::create(16).unwrap());
    let variant = format!("fields {:#x} of\n{}", compiled.fields.0, compiled.policy);
    let mut generation = Generation::load(compiled, &Options::default(), flows.as_ref()).unwrap();
    // Trial runs arrive on the loopback device.
    generation.assign(1, &DeviceInfo::ethernet("wan0")).unwrap();
    for &hook in hooks {
        let at_a_closed_port = if hook == Hook::Egress { Verdict::Pass } else { Verdict::Drop };
        for (port, expected) in [(4, Verdict::Pass), (5, at_a_closed_port)] {
            let frame = Packet::udp("192.0.2.1:9", format!("192.0.2.2:{port}")).frame();
            let run = generation.test_run(hook, &frame).unwrap_or_else(|error| panic!("{error}\n{variant}"));
            assert_eq!(run.verdict, expected, "port {port} at {hook}, {variant}");
        }
    }
}
