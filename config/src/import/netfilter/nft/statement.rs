//! The statements of an nft rule. A rule with several actions, or a map, becomes several rules.
//!
//! Not only a comparison ends a rule: so does any statement that reads what the packet lacks, or looks up a key
//! that its map does not have. So whatever is not a constant is a test for the statements after it.

use serde_json::Value as Json;

use super::super::region::{Field, proto};
use super::super::ruleset::{Destination, Limit, Target, Test};
use super::super::values::Values;
use super::super::words;
use super::test::{self, Scope};
use super::{Table, host, tagged};
use crate::language::{Family, Per};

const MAY_END: &str = "an earlier statement of this rule ends it for some packets";

/// The most statements in a rule, which is more than the kernel takes.
const MAX_STATEMENTS: usize = 256;

pub fn steps(statements: &[Json], table: &Table, family: &str) -> Result<Vec<(Vec<Test>, Target)>, String> {
    if statements.len() > MAX_STATEMENTS {
        return Err(format!("a rule has more than {MAX_STATEMENTS} statements"));
    }
    let (mut tests, mut steps) = (Vec::new(), Vec::new());
    for statement in statements {
        let scope = Scope { table, family, packets: only_family(family, &tests) };
        let (tag, body) = tagged(statement).unwrap_or(("", statement));
        let target = match tag {
            "match" => {
                tests.extend(scope.comparison(body));
                continue;
            }
            "counter" | "last" => {
                tests.extend(body.get("map").map(|_| needs(body, &scope)));
                continue;
            }
            "limit" => {
                tests.push(limit(body, Per::Rule));
                continue;
            }
            "meter" | "set" | "map" => {
                let inner = body.get("stmt").map(super::list).unwrap_or_default();
                let key = &body[if tag == "meter" { "key" } else { "elem" }];
                let key = key["elem"].get("val").unwrap_or(key);
                let adders = body["set"].as_str().and_then(|name| table.adders.get(name.strip_prefix('@')?));
                let is_alone = tag == "meter" || (adders == Some(&1) && body["op"] != "delete");
                match (inner, scope.source_key(key)) {
                    ([only], Some((family, per))) if is_alone && only.get("limit").is_some() => {
                        tests.extend([Test::Family(family), limit(&only["limit"], per)]);
                    }
                    // Even with nothing to test, adding fails when the set is full.
                    _ => tests
                        .push(Test::unknown("adds to a set as packets pass, which depends on those before")),
                }
                continue;
            }
            "quota" | "ct count" => {
                tests.push(Test::unknown(format!("`{tag}` depends on the packets that came before")));
                continue;
            }
            "xt" if body["type"] == "match" => {
                tests.push(Test::unknown("nft does not show this iptables match; use `--from iptables`"));
                continue;
            }
            "vmap" => {
                for (key, verdict) in scope.verdict_map(body) {
                    let (tag, body) = tagged(verdict).unwrap_or(("", verdict));
                    steps.push(([&tests[..], &key].concat(), self::verdict(tag, body, table)?));
                }
                tests.push(Test::unknown(
                    "a statement after a verdict map runs only where the map says `continue`",
                ));
                continue;
            }
            "log" => Target::Log,
            "notrack" => Target::Notrack,
            "ct helper" | "ct timeout" | "secmark" => {
                tests.extend(body.is_object().then(|| needs(body, &scope)));
                if tag == "ct helper" { Target::Helper } else { Target::Effect }
            }
            "flow" | "dup" => {
                tests.push(Test::unknown(MAY_END));
                Target::Effect
            }
            "mangle" => {
                let (key, value) = (&body["key"], &body["value"]);
                if key.get("payload").is_some() {
                    tests.extend(scope.guard(key));
                } else if key.get("meta").or(key.get("ct")).is_none() {
                    tests.push(Test::unknown(MAY_END));
                }
                if host::new_mark(value).is_none() && value.is_object() {
                    tests.push(needs(value, &scope));
                }
                mangle(key, value)
            }
            "reject" | "snat" | "dnat" | "redirect" | "masquerade" => {
                // nft leaves out the test of the family or the protocol that these imply.
                match (body["type"].as_str().or(body["family"].as_str()), tag) {
                    (Some("icmp" | "ip"), _) => tests.push(Test::Family(Family::V4)),
                    (Some("icmpv6" | "ip6"), _) => tests.push(Test::Family(Family::V6)),
                    (Some("tcp reset"), _) => tests.push(Test::Is(Field::Proto, Values::one(proto::TCP))),
                    _ => {}
                }
                if tag != "reject" {
                    steps.extend(translations(tag, body, &scope, &tests)?);
                    continue;
                }
                Target::Reject
            }
            _ => verdict(tag, body, table)?,
        };
        steps.push((tests.clone(), target));
    }
    Ok(steps)
}

/// The family of the packets that pass `tests` in a table of `family`, if that is plain.
fn only_family(family: &str, tests: &[Test]) -> Option<Family> {
    let named = |test: &Test| match test {
        Test::Family(family) => Some(*family),
        Test::Any(alternatives) => match &alternatives[..] {
            [only] => only_family("", only),
            _ => None,
        },
        _ => None,
    };
    let of_table = [("ip", Family::V4), ("ip6", Family::V6)].into_iter().find(|(name, _)| *name == family);
    of_table.map(|(_, family)| family).or_else(|| tests.iter().find_map(named))
}

/// What must hold for an expression that is no constant to have a value.
fn needs(value: &Json, scope: &Scope) -> Test {
    match value.get("map") {
        Some(map) => Test::Any(scope.verdict_map(map).into_iter().map(|(tests, _)| tests).collect()),
        None => Test::unknown(MAY_END),
    }
}

fn verdict(tag: &str, body: &Json, table: &Table) -> Result<Target, String> {
    let chain = || {
        let name = body["target"].as_str().unwrap_or_default();
        table
            .chains
            .get(name)
            .copied()
            .ok_or_else(|| format!("a rule jumps to the chain {name}, which is not listed"))
    };
    Ok(match tag {
        "accept" => Target::Accept,
        "drop" => Target::Drop,
        "return" => Target::Return,
        "continue" => Target::Nothing,
        "jump" => Target::Jump(chain()?),
        "goto" => Target::Goto(chain()?),
        "xt" => Target::Unknown("nft does not show this iptables extension; use `--from iptables`".into()),
        "" => Target::Unknown("nft's JSON does not spell out this statement, which may do anything".into()),
        _ => Target::Unknown(format!("`{tag}` may do anything to a packet").into()),
    })
}

fn limit(body: &Json, per: Per) -> Test {
    let read = || {
        body["rate_unit"].as_str().is_none_or(|unit| unit == "packets").then_some(())?;
        let burst = body["burst"].as_u64().filter(|burst| *burst > 0).unwrap_or(5);
        let seconds = words::seconds(body["per"].as_str()?)?;
        let rate = words::rate(body["rate"].as_u64()?.into(), seconds, burst.into(), per)?;
        Some(Limit { rate, is_excess: body["inv"] == true, bucket: None })
    };
    read().map_or_else(
        || Test::unknown("only a limit of packets that is written in its rule carries over"),
        Test::Limit,
    )
}

fn mangle(key: &Json, value: &Json) -> Target {
    let inner = |kind: &str, member: &str| key[kind][member].as_str().unwrap_or_default();
    match (inner("payload", "field"), inner("meta", "key"), inner("ct", "key")) {
        ("ttl" | "hoplimit", ..) => Target::Write(Field::Ttl),
        ("dscp", ..) => Target::Write(Field::Dscp),
        (_, "mark", _) => Target::Mark(host::new_mark(value)),
        ("ecn" | "flowlabel", ..) | (_, "priority" | "nftrace" | "secmark", _) => Target::Effect,
        (.., "mark" | "label" | "event" | "secmark") => Target::Effect,
        (.., "helper") => Target::Helper,
        _ if key.get("tcp option").is_some() => Target::Effect,
        _ => Target::Unknown("rewrites the packet, or how it is tracked, before other rules see it".into()),
    }
}

/// The values that a part of a NAT statement can have, each with the tests that lead to it.
fn choices<'j>(part: &'j Json, scope: &'j Scope) -> Vec<(Vec<Test>, &'j Json)> {
    let is_constant = tagged(part).is_none_or(|(tag, _)| ["prefix", "range"].contains(&tag));
    match part.get("map") {
        Some(map) => scope.verdict_map(map),
        None => vec![(Vec::from_iter((!is_constant).then(|| Test::unknown(MAY_END))), part)],
    }
}

/// A rule for each address and port that a NAT statement can give. What is not a constant may be anything.
fn translations(
    tag: &str,
    body: &Json,
    scope: &Scope,
    tests: &[Test],
) -> Result<Vec<(Vec<Test>, Target)>, String> {
    const MOST_PAIRS: usize = 1_000_000;
    let (hosts, ports) = (choices(&body["addr"], scope), choices(&body["port"], scope));
    if hosts.len().saturating_mul(ports.len()) > MOST_PAIRS {
        return Err("the two maps of a NAT statement have too many combinations".to_owned());
    }
    let any_port = || Values::span(0, 0xffff);
    let mut rules = Vec::new();
    for ((by_host, host), (by_port, port)) in
        hosts.iter().flat_map(|it| ports.iter().map(move |port| (it, port)))
    {
        let (host, port) = match host["concat"].as_array().map(Vec::as_slice) {
            Some([host, port]) => (host, Some(port)),
            _ => (*host, body.get("port").map(|_| *port)),
        };
        let hosts = body.get("addr").map(|_| test::new_addresses(host));
        let mut port = port.map(|port| test::new_ports(port).unwrap_or_else(any_port));
        if hosts == Some(None) {
            port = Some(any_port());
        }
        let hosts = hosts.map(|hosts| hosts.unwrap_or_else(|| Values::span(0, u128::MAX)));
        let target = match tag {
            "masquerade" => Target::Snat(None),
            "snat" => Target::Snat(Some(hosts.unwrap_or_else(|| Values::span(0, u128::MAX)))),
            "redirect" => Target::Dnat { to: Destination::ThisHost, port },
            _ => Target::Dnat { to: hosts.map_or(Destination::Unchanged, Destination::OneOf), port },
        };
        rules.push(([tests, by_host, by_port].concat(), target));
    }
    Ok(rules)
}
