//! The statements of an nft rule. A rule with several actions, or a verdict map, becomes several rules.

use serde_json::Value as Json;

use super::super::region::{Field, proto};
use super::super::ruleset::{Destination, Target, Test};
use super::super::values::Values;
use super::super::words;
use super::test::{self, Scope};
use super::{Table, tagged};
use crate::policy::Family;

/// The most statements in a rule, which is more than the kernel takes.
const MAX_STATEMENTS: usize = 256;

pub fn steps(statements: &[Json], table: &Table, family: &str) -> Result<Vec<(Vec<Test>, Target)>, String> {
    if statements.len() > MAX_STATEMENTS {
        return Err(format!("a rule has more than {MAX_STATEMENTS} statements"));
    }
    let scope = Scope { table, family };
    let (mut tests, mut steps) = (Vec::new(), Vec::new());
    for statement in statements {
        let (tag, body) = tagged(statement).unwrap_or(("", statement));
        let target = match tag {
            "match" => {
                tests.extend(scope.comparison(body));
                continue;
            }
            "counter" | "last" => continue,
            "limit" => {
                tests.push(limit(body, false));
                continue;
            }
            "meter" | "set" | "map" => {
                let inner = body.get("stmt").map(super::list).unwrap_or_default();
                let key = &body[if tag == "meter" { "key" } else { "elem" }];
                match (inner, scope.source_family(key)) {
                    ([only], Some(family)) if tag == "meter" && only.get("limit").is_some() => {
                        tests.extend([Test::Family(family), limit(&only["limit"], true)]);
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
            "ct helper" => Target::Helper,
            "ct timeout" | "flow" | "dup" | "secmark" => Target::Effect,
            "mangle" => mangle(&body["key"]),
            "reject" | "snat" | "dnat" => {
                // nft leaves out the test of the family or the protocol that these imply.
                match (body["type"].as_str().or(body["family"].as_str()), tag) {
                    (Some("icmp" | "ip"), _) => tests.push(Test::Family(Family::V4)),
                    (Some("icmpv6" | "ip6"), _) => tests.push(Test::Family(Family::V6)),
                    (Some("tcp reset"), _) => tests.push(Test::Is(Field::Proto, Values::one(proto::TCP))),
                    _ => {}
                }
                if tag == "reject" { Target::Reject } else { translation(tag, body) }
            }
            "masquerade" => Target::Snat(None),
            "redirect" => translation(tag, body),
            _ => verdict(tag, body, table)?,
        };
        steps.push((tests.clone(), target));
    }
    Ok(steps)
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

fn limit(body: &Json, per_source: bool) -> Test {
    let read = || {
        let is_packets = body["rate_unit"].as_str().is_none_or(|unit| unit == "packets");
        (is_packets && body["inv"] != true).then_some(())?;
        let burst = body["burst"].as_u64().filter(|burst| *burst > 0).unwrap_or(5);
        let seconds = words::seconds(body["per"].as_str()?)?;
        Some(words::limit(body["rate"].as_u64()?.into(), seconds, burst.into(), per_source))
    };
    read().map_or_else(|| Test::unknown("only a limit of up to so many packets carries over"), Test::Limit)
}

fn mangle(key: &Json) -> Target {
    let inner = |kind: &str, member: &str| key[kind][member].as_str().unwrap_or_default();
    match (inner("payload", "field"), inner("meta", "key"), inner("ct", "key")) {
        ("ttl" | "hoplimit", ..) => Target::Write(Field::Ttl),
        ("dscp", ..) => Target::Write(Field::Dscp),
        ("ecn" | "flowlabel", ..) | (_, "mark" | "priority" | "nftrace" | "secmark", _) => Target::Effect,
        (.., "mark" | "label" | "event" | "secmark") => Target::Effect,
        (.., "helper") => Target::Helper,
        _ if key.get("tcp option").is_some() => Target::Effect,
        _ => Target::Unknown("rewrites the packet, or how it is tracked, before other rules see it".into()),
    }
}

/// A part of the new address that comes from a map may be anything.
fn translation(tag: &str, body: &Json) -> Target {
    let anything = || Values::span(0, u128::MAX);
    let hosts = body.get("addr").map(test::new_addresses);
    let mut port =
        body.get("port").map(|port| test::new_ports(port).unwrap_or_else(|| Values::span(0, 0xffff)));
    if hosts == Some(None) {
        port = Some(Values::span(0, 0xffff));
    }
    match (tag, hosts) {
        ("snat", hosts) => Target::Snat(Some(hosts.flatten().unwrap_or_else(anything))),
        ("redirect", _) => Target::Dnat { to: Destination::ThisHost, port },
        (_, None) => Target::Dnat { to: Destination::Unchanged, port },
        (_, Some(hosts)) => Target::Dnat { to: Destination::OneOf(hosts.unwrap_or_else(anything)), port },
    }
}
