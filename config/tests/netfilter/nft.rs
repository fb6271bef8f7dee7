use inplay_config::import::netfilter::{Error, Import, Input, Listing, Mode, from_nft};
use serde_json::{Value, json};

use super::{inexact, options, rules};

/// One input chain that drops by default, with a rule for each list of statements.
pub fn listing(table: Value, others: &[Value], statements: &[Value]) -> Value {
    let chain = json!({"chain": {"family": "inet", "table": "t", "name": "c", "type": "filter", "hook": "input", "prio": 0, "policy": "drop"}});
    let rule =
        |expr| json!({"rule": {"family": "inet", "table": "t", "chain": "c", "handle": 2, "expr": expr}});
    let mut items = vec![json!({"table": {"family": "inet", "name": "t", "flags": table}}), chain];
    items.extend(others.iter().cloned().chain(statements.iter().map(rule)));
    json!({"nftables": items})
}

pub fn import(listing: &Value, mode: Mode) -> Result<Import, Error> {
    from_nft(&[Listing::of_json(Input::new("a.json", listing.to_string()))], &options(mode))
}

pub fn test(protocol: &str, field: &str, op: &str, right: Value) -> Value {
    json!({"match": {"op": op, "left": {"payload": {"protocol": protocol, "field": field}}, "right": right}})
}

pub fn set(flags: Value) -> Value {
    json!({"set": {"family": "inet", "table": "t", "name": "office", "type": "ipv4_addr", "flags": flags,
        "elem": ["192.0.2.7", {"prefix": {"addr": "10.0.0.0", "len": 8}}]}})
}

#[test]
fn a_named_set_keeps_its_name() {
    let statements = json!([test("ip", "saddr", "==", json!("@office")), {"accept": null}]);
    let import = import(&listing(json!(null), &[set(json!(["interval"]))], &[statements]), Mode::Exact);
    assert_eq!(rules(import), ["drop family ipv6", "accept from @office"]);
}

#[test]
fn what_is_not_understood_is_never_ignored() {
    for statement in [
        test("ip", "saddr", "==", json!("@office")),
        test("ip", "saddr", "==", json!("@absent")),
        test("ip6", "nexthdr", "==", json!("icmpv6")),
        test("tcp", "window", "==", json!(0)),
        test("tcp", "dport", "~", json!(22)),
        test("tcp", "dport", "==", json!({"set": [{"elem": {"val": 22, "timeout": 5}}]})),
        json!({"limit": {"rate": 1, "per": "second", "inv": true}}),
        json!({"xt": null}),
        json!({"queue": {"num": 1}}),
        json!({"vmap": {"key": {"meta": {"key": "l4proto"}}, "data": "@absent"}}),
        json!("jump { accept }"),
    ] {
        let listing =
            listing(json!(null), &[set(json!(["timeout"]))], &[json!([statement, {"accept": null}])]);
        assert_eq!(inexact(import(&listing, Mode::Exact)).len(), 1, "{statement}");
        assert!(
            !rules(import(&listing, Mode::Strict)).iter().any(|rule| rule.starts_with("accept")),
            "{statement}"
        );
    }
}

#[test]
fn a_table_that_may_be_dormant_is_in_doubt() {
    assert_eq!(inexact(import(&listing(json!("garbled"), &[], &[]), Mode::Exact)).len(), 1);
    let dormant = import(&listing(json!("dormant"), &[], &[]), Mode::Exact).unwrap();
    assert!(dormant.to_string().contains("default accept"), "{dormant}");
}

#[test]
fn other_json_is_refused() {
    let astray = json!([{"jump": {"target": "absent"}}]);
    for text in [
        json!({}),
        json!({"nftables": []}),
        json!({"nftables": [{"add": {}}]}),
        listing(json!(null), &[], &[astray]),
    ] {
        assert!(matches!(import(&text, Mode::Permissive), Err(Error::Input(_))), "{text}");
    }
}
