//! Imports in the whole language.

use inplay_config::import::netfilter::{
    Conversion, Error, Input, Listing, Mode, Options, Routes, Rules, convert,
};
use inplay_config::language::Policy;
use serde_json::{Value, json};

use super::nft::{listing, set, test};
use super::{dump, options};

fn iptables(text: &str, options: &Options) -> Result<Conversion, Error> {
    convert(&Rules::new(vec![vec![Input::new("a.v4", text)]], Vec::new()), options, None)
}

fn nft(others: &[Value], statements: &[Value], mode: Mode) -> Result<Conversion, Error> {
    let json = Input::new("a.json", listing(json!(null), others, statements).to_string());
    convert(&Rules::new(Vec::new(), vec![Listing::of_json(json)]), &options(mode), None)
}

/// The printed rules, without those for the other family and for DHCP.
#[track_caller]
fn rules(result: Result<Conversion, Error>) -> Vec<String> {
    let text = result.unwrap_or_else(|error| panic!("{error:?}")).to_string();
    let policy = Policy::parse(&text, "imported").unwrap_or_else(|error| panic!("{error}\n{text}"));
    let is_usual = |rule: &String| rule.ends_with(" family ipv6") || rule.contains("sport 67 dport 68");
    policy.rules.iter().map(ToString::to_string).filter(|rule| !is_usual(rule)).collect()
}

#[track_caller]
fn exactly(text: &str) -> Vec<String> {
    rules(iptables(text, &Options::default()))
}

const ROUTER: &str = "*filter\n:INPUT DROP\n:FORWARD DROP\n-A INPUT -p tcp --dport 22 -j ACCEPT\n\
    -A FORWARD -i lan0 -o wg0 -j ACCEPT\nCOMMIT\n";

#[test]
fn a_router_needs_no_options_and_keeps_an_interface_that_has_no_route() {
    assert_eq!(exactly(ROUTER), ["accept proto tcp to local dport 22", "accept in lan0 out wg0"]);
    let mut routes = Routes::default();
    routes.read(&Input::new("routes", "default via 192.0.2.254 dev eth0\n")).unwrap();
    let given = Options { local: vec!["192.0.2.1/24".parse().unwrap()], routes, ..Options::default() };
    assert_eq!(rules(iptables(ROUTER, &given)).last().unwrap(), "accept in lan0 out wg0");
}

#[test]
fn limits_become_over_where_their_excess_has_one_fate() {
    let flood = ":syn -\n-A INPUT -p tcp -j syn\n-A INPUT -p tcp --dport 22 -j ACCEPT\n\
        -A syn -m limit --limit 25/min -j RETURN\n-A syn -j REJECT";
    assert_eq!(exactly(&dump(flood)), ["reject proto tcp over 25/min burst 5", "accept proto tcp dport 22"]);
    let limited = |port| {
        let start = format!("-A INPUT -p tcp --dport {port}");
        format!(
            "{start} -m recent --set\n{start} -m recent --update --seconds 30 --hitcount 6 -j DROP\n{start} -j ACCEPT\n"
        )
    };
    // The two share one list.
    let both = limited(22) + &limited(2222);
    assert_eq!(exactly(&dump(&both))[0], "drop proto tcp dport { 22, 2222 } over 5/30s per address");
    let third_use = format!("-A INPUT -p udp -m recent --set\n{both}");
    assert!(matches!(iptables(&dump(&third_use), &Options::default()), Err(Error::Inexact(_))));
}

#[test]
fn a_set_that_times_out_is_live_only_where_it_bans() {
    let member = test("ip", "saddr", "==", json!("@office"));
    let timed = [set(json!(["timeout"]))];
    let bans = [json!([member, {"drop": null}]), json!([{"accept": null}])];
    assert_eq!(rules(nft(&timed, &bans, Mode::Exact)), ["drop from @office", "drop from @office-listed"]);
    assert_eq!(rules(nft(&timed, &bans, Mode::Permissive)), [""; 0]);
    assert!(matches!(nft(&timed, &[json!([member, {"accept": null}])], Mode::Exact), Err(Error::Inexact(_))));
}

#[test]
fn a_statement_can_end_its_rule() {
    let source = json!({"payload": {"protocol": "ip", "field": "saddr"}});
    let map = json!({"map": {"key": source, "data": {"set": [["192.0.2.7", 1]]}}});
    let mark = |value: &Value| json!({"mangle": {"key": {"meta": {"key": "mark"}}, "value": value}});
    for statement in [mark(&map), json!({"counter": map}), json!({"ct timeout": map})] {
        let accepted = rules(nft(&[], &[json!([statement, {"accept": null}])], Mode::Exact));
        assert_eq!(accepted, ["accept from 192.0.2.7"], "{statement}");
    }
    let index = json!({"match": {"op": "==", "left": {"meta": {"key": "iif"}}, "right": "7"}});
    for statement in [mark(&source), json!({"flow": {"op": "add", "flowtable": "@f"}}), index] {
        let result = nft(&[], &[json!([statement, {"accept": null}])], Mode::Exact);
        assert!(matches!(result, Err(Error::Inexact(_))), "{statement}");
    }
}

#[test]
fn a_mark_that_one_rule_sets_stands_for_that_rule() {
    let marked =
        "-A INPUT -i vpn0 -j MARK --set-xmark 0x40/0xf0\n-A INPUT -m mark --mark 0x40/0xf0 -j ACCEPT";
    assert_eq!(exactly(&dump(marked)), ["accept in vpn0"]);
    let of_connection = marked.replace("-j ACCEPT", "-m connmark --mark 0 -j ACCEPT");
    assert!(matches!(iptables(&dump(&of_connection), &Options::default()), Err(Error::Inexact(_))));
    let restored = format!("-A INPUT -j CONNMARK --restore-mark\n{marked}");
    assert!(matches!(iptables(&dump(&restored), &Options::default()), Err(Error::Inexact(_))));
}

#[test]
fn a_strict_import_says_first_which_ports_it_shuts() {
    let text = dump(
        "-A INPUT -p tcp --dport 22 -m geoip --src-cc SE -j ACCEPT\n-A INPUT -p tcp --dport 80 -j ACCEPT\n\
         -A INPUT -p udp --dport 53 -s 10.0.0.1 -j ACCEPT\n-A INPUT -p udp --dport 53 -m time --weekdays Mon -j ACCEPT",
    );
    let printed = iptables(&text, &options(Mode::Strict)).unwrap().to_string();
    assert_eq!(
        printed.lines().take(2).collect::<Vec<_>>(),
        [
            "# Warning: this policy shuts TCP port 22 (SSH), which the original opens or may open.",
            "# Warning: this policy shuts UDP port 53 for some connections, which the original opens or may open.",
        ]
    );
    assert!(iptables(ROUTER, &options(Mode::Strict)).unwrap().shut.is_empty());
}

#[test]
fn what_iptables_refuses_is_refused_with_its_cause() {
    for (rule, cause) in [
        ("-s 192.0.2.0/24 –j DROP", "long dash"),
        ("-s 192.0.2.0/24 -J DROP", "no option `-J`"),
        ("-p tcp --dport 21 DROP", "a target needs `-j`"),
        ("-m novel --size 1 DROP", "a target needs `-j`"),
        ("-m comment --comment “see #12” -j DROP", "curly quotation mark"),
        ("--dport 22 -j DROP", "needs `-p`"),
        ("-p udp -m tcp --dport 22 -j DROP", "needs `-p tcp`"),
        ("-p tcp --dport 65536 -j DROP", "out of range"),
        ("-s 192.0.2.300 -j DROP", "out of range"),
        ("-o eth0 -j DROP", "no outgoing interface"),
        ("-j MASQUERADE", "only for the nat table"),
    ] {
        let error = iptables(&dump(&format!("-A INPUT {rule}")), &options(Mode::Permissive))
            .expect_err(rule)
            .to_string();
        assert!(error.starts_with("a.v4:3: ") && error.contains(cause), "{rule}: {error}");
    }
    assert!(matches!(iptables(&dump("-A INPUT --jum DROP"), &Options::default()), Err(Error::Inexact(_))));
    for line in [
        "default via 192.0.2.1 dev a 10.0.0.0/8 dev b",
        "10.0.0.0/8 vai 192.0.2.1 dev a",
        "default via 1.2.3.400",
    ] {
        assert!(Routes::default().read(&Input::new("routes", line)).is_err(), "{line}");
        assert!(inplay_config::import::routes::parse([("routes".as_ref(), line)]).is_err(), "{line}");
    }
}

#[test]
fn a_terminals_log_reads_as_the_dump_in_it() {
    let plain = dump("-A INPUT -p tcp --dport 22 -j ACCEPT");
    let listed = "-P INPUT DROP\n-P FORWARD ACCEPT\n-P OUTPUT ACCEPT\n-A INPUT -p tcp --dport 22 -j ACCEPT\n\
        -P PREROUTING ACCEPT\n-P INPUT ACCEPT\n-P OUTPUT ACCEPT\n-P POSTROUTING ACCEPT\n";
    for text in [
        format!("root@gw:~# iptables-save\n{plain}root@gw:~#\n"),
        format!("# The IPv6 rules are generated by ip6tables-save\n{plain}"),
        listed.to_owned(),
    ] {
        let printed = iptables(&text, &Options::default()).unwrap().to_string();
        assert!(printed.contains("default drop\n\naccept family ipv6 "), "{text}\n{printed}");
        assert_eq!(exactly(&text), ["accept proto tcp dport 22"]);
    }
}
