//! Rates, live sets and the words that came with them.

use inplay_config::Error;
use inplay_config::language::{Clause, Interface, LiveSet, Policy, Rate, Seconds, Unit};
use inplay_config::policy as released;

use crate::{assert_says, refusal};

fn parse(statements: &str) -> Result<Policy, Error> {
    Policy::parse(&format!("default drop\n{statements}"), "test.rules")
}

pub const EVERY_QUESTION: &str = "default drop log

set banned = live
set unused = live max 2000000
set blocked = { @banned, @unused, 203.0.113.0/24 }

drop from @banned
drop from not @blocked to @banned
drop proto tcp dport 22 over 3/min per source add @banned for 1h log
accept over 2MB/s burst 64KiB limit 6/30s burst 1 add @unused for 2days

expect drop from @blocked over 3/min per source
";

#[test]
fn printed_text_is_what_was_parsed() {
    assert_eq!(Policy::parse(EVERY_QUESTION, "p").unwrap().to_string(), EVERY_QUESTION);
}

#[test]
fn a_rate_has_any_period_and_counts_packets_or_bytes() {
    for (text, amount, unit, period, burst, printed) in [
        ("10/SECOND", 10, Unit::Packets, 1, 10, "10/s"),
        ("0x1B/sec", 27, Unit::Packets, 1, 27, "27/s"),
        ("3/60s burst 5", 3, Unit::Packets, 60, 5, "3/min burst 5"),
        ("3/M", 3, Unit::Packets, 60, 3, "3/min"),
        ("100/hour", 100, Unit::Packets, 3600, 100, "100/h"),
        ("1000/day", 1000, Unit::Packets, 86_400, 1000, "1000/day"),
        ("6/1h30m", 6, Unit::Packets, 5400, 6, "6/90min"),
        ("2mb/s burst 1500B", 2_000_000, Unit::Bytes, 1, 1500, "2MB/s burst 1500B"),
        ("1024KiB/week", 1 << 20, Unit::Bytes, 604_800, 1 << 20, "1MiB/7days"),
    ] {
        let rule = parse(&format!("accept over {text} limit {text}")).unwrap().rules.remove(0);
        let rate =
            Rate { amount, unit, period: Seconds(period), burst, per: inplay_config::language::Per::Rule };
        assert_eq!([rule.over(), rule.limit], [Some(rate); 2]);
        assert_eq!(rule.to_string(), format!("accept over {printed} limit {printed}"));
    }
}

#[test]
fn the_released_types_refuse_what_they_cannot_hold() {
    for (text, place) in [
        ("default drop log", "p:1"),
        ("default drop\nset b = live\ndrop from @b", "p:3"),
        ("default drop\nset b = live\nexpect drop to @b", "p:3"),
        ("default drop\nset b = live\ndrop add @b for 1h", "p:3"),
        ("default drop\ndrop over 1/s", "p:2"),
        ("default drop\naccept limit 1/min", "p:2"),
        ("default drop\naccept limit 1kB/s", "p:2"),
    ] {
        let refusal = refusal(released::Policy::parse(text, "p"));
        assert_says(&refusal, place);
        assert_says(&refusal, "inplay_config::language");
    }
    let text = "default drop\naccept dport 22 limit 5/s burst 9 per source log\nexpect drop dport 23";
    assert_eq!(Policy::from(released::Policy::parse(text, "p").unwrap()), Policy::parse(text, "p").unwrap());
}

#[test]
fn a_join_keeps_its_live_sets_apart_from_its_addresses() {
    let policy = parse(
        "set b = live\nset a = LIVE MAX 5\nset j = { @b, ::1 }\nset k = { @j, @a, @b }\ndrop to not @k",
    );
    let policy = policy.unwrap();
    let declared: Vec<_> =
        policy.live_sets.iter().map(|set| (&*set.name, set.max, set.origin.line)).collect();
    assert_eq!(declared, [("b", LiveSet::DEFAULT_MAX, 2), ("a", 5, 3)]);
    let [Clause::ToLive(live)] = &policy.rules[0].clauses[..] else { panic!() };
    assert_eq!(*live.sets, ["a".into(), "b".into()]);
    assert_eq!((live.fixed.negated, &*live.fixed.items), (true, &["::1".parse().unwrap()][..]));
}

#[test]
fn the_new_words_still_name_interfaces_and_sets() {
    let policy =
        parse("set live = live\nset over = { @live, add, max }\ndrop in @over\ndrop in over").unwrap();
    let names = |at: usize| match &policy.rules[at].clauses[..] {
        [Clause::In(value)] => value.items.to_vec(),
        other => panic!("{other:?}"),
    };
    assert_eq!(names(0), ["live", "add", "max"].map(|name| Interface::Named(name.into())));
    assert_eq!(names(1), [Interface::Named("over".into())]);
    assert_eq!(policy.live_sets, []);
}

#[test]
fn mistakes_are_named_with_a_remedy() {
    let many = |line: &str, count| (0..count).map(|n| line.replace('N', &format!("{n}"))).collect::<String>();
    for (statements, expected) in [
        ("accept limit 0/s", "expected a rate"),
        ("drop over", "expected a rate, but the line ends"),
        ("drop over 3", "`3/min`"),
        ("drop over 3/500ms", "expected a rate"),
        ("drop over 3/0s", "expected a rate"),
        ("drop over 3/367days", "366days"),
        ("drop over 1000000001/s", "1 to 1000000000 packets"),
        ("drop over 99999999999999999999TB/s", "1000TB"),
        ("drop over 8Mbit/s", "sizes are in bytes"),
        ("drop over 1MB/s burst 5", "expected a size"),
        ("drop over 1/s burst 5kB", "expected a number of packets"),
        ("drop over 1/s per host", "expected `source`"),
        ("drop over 1/s over 2/s", "comes twice"),
        ("accept limit 1/min limit 2/s", "comes twice"),
        ("drop from @b from not @b", "comes twice"),
        ("drop add b for 1h", "expected a live set"),
        ("drop add @b 1h", "expected `for`"),
        ("drop add @b for 10", "expected a length of time"),
        ("set j = { @b }\ndrop add @j for 1h", "is not a live set"),
        ("expect drop add @b for 1h", "clauses only"),
        ("drop dport @b", "holds addresses"),
        ("set c = live max 9\ndrop in @c", "holds addresses"),
        ("drop from @b\ndrop in @b", "one kind"),
        ("set c = live max 0", "from 1 to"),
        ("order best-match\ndrop to @b", "test.rules:4: a live set cannot be used"),
        (&many("set sN = live\n", 16), "more than 16 live sets"),
        (&many("drop dport N from @b over 1/s\n", 48), "test.rules:50: the policy asks more than 48"),
    ] {
        assert_says(&refusal(parse(&format!("set b = live\n{statements}"))), expected);
    }
}
