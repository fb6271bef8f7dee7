//! What statements mean, how they print, and what is refused.

use inplay_config::policy::{
    Action, Addresses, Clause, Flags, IcmpType, Interface, Limit, Order, Range, Value,
};

use crate::{assert_says, load, parse, refusal};

pub const EVERY_CONSTRUCT: &str = r#"default via "192.0.2.1 eth0"
order best-match from

set office = { 198.51.100.0/24, 2001:db8:10::/48 }
set nothing = { }

accept proto tcp from @office dport 22 log
drop to not @nothing name "\u{1b}[2J\n\\"
reject in not { "log", "a\u{2a}", eth* } vlan 0-4095 mac { none, 02:00:00:00:00:01-02:00:00:00:00:09 }
accept proto icmpv6 icmp-type { 130-137, 143 } icmp-code not 0 limit 5/s
drop icmp-type { icmp:40, icmpv6:200-201, redirect } family ipv4
drop flags not { fin,syn/fin,syn, rst/rst } ttl 0-1 dscp 46 length 1500-65575 fragment not later
via "a" to { 10.0.0.1-10.0.0.6, ::ffff:1.2.3.4, 0.0.0.0/0 } state { new, related } proto { 7, 200-210 }

expect drop from not @office
"#;

#[test]
fn a_rule_becomes_numbers() {
    let policy = parse(
        "ACCEPT in { eth*, Wan0 } Proto TCP from not 10.0.0.0/8 dport { ssh, ftp-data-ftp,\n 8000-8099 } \
         flags { syn/syn,ack, none/all } limit 10/s burst 20 per source log name \"a \\\"b\\\" # c\"",
    )
    .unwrap();
    let rule = &policy.rules[0];
    let private = Addresses::V4(Range { low: [10, 0, 0, 0].into(), high: [10, 255, 255, 255].into() });
    let ports = [Range::point(22), Range { low: 20, high: 21 }, Range { low: 8000, high: 8099 }];
    let clauses = [
        Clause::In(Value::of([Interface::Prefixed("eth".into()), Interface::Named("Wan0".into())])),
        Clause::Proto(Value::of([Range::point(6)])),
        Clause::From(Value { negated: true, ..Value::of([private]) }),
        Clause::Dport(Value::of(ports)),
        Clause::Flags(Value::of([Flags { set: 0x02, examined: 0x12 }, Flags { set: 0, examined: 0xff }])),
    ];
    assert_eq!(rule.clauses, clauses);
    assert_eq!((&rule.action, rule.log, rule.origin.line), (&Action::Accept, true, 2));
    assert_eq!(rule.limit, Some(Limit { per_second: 10, burst: 20, per_source: true }));
    assert_eq!(rule.name.as_deref(), Some("a \"b\" # c"));
}

#[test]
fn icmp_names_resolve_per_family() {
    let policy = parse("accept icmp-type { echo-request, packet-too-big }").unwrap();
    let echo = IcmpType { icmp: Some(Range::point(8)), icmpv6: Some(Range::point(128)) };
    let too_big = IcmpType { icmp: None, icmpv6: Some(Range::point(2)) };
    assert_eq!(policy.rules[0].clauses, [Clause::IcmpType(Value::of([echo, too_big]))]);
}

#[test]
fn printed_text_is_what_was_parsed() {
    assert_eq!(load(&[("p", EVERY_CONSTRUCT)]).unwrap().to_string(), EVERY_CONSTRUCT);
}

#[test]
fn identity_ignores_spelling_and_order() {
    let policy =
        parse("ACCEPT dport {https,80 80} proto 6\naccept proto tcp dport { 80, 443 }\ndrop name \"x\"");
    let identities: Vec<_> = policy.unwrap().rules.iter().map(|rule| rule.identity()).collect();
    assert_eq!(identities, ["accept proto tcp dport { 80, 443 }", "accept proto tcp dport { 80, 443 }", "x"]);
}

#[test]
fn sets_nest_and_share_their_items() {
    let policy = parse("set a = 80\nset b={@a,\n# why\n443,}\ndrop sport @b dport not @b").unwrap();
    let [Clause::Sport(source), Clause::Dport(destination)] = &policy.rules[0].clauses[..] else { panic!() };
    assert_eq!(*source.items, [Range::point(80), Range::point(443)]);
    assert!(std::sync::Arc::ptr_eq(&source.items, &destination.items));
    assert_eq!(policy.rules[0].origin.line, 6);
}

#[test]
fn sets_that_a_program_named_alike_are_printed_apart() {
    let mut policy = parse("drop dport 1\ndrop dport 2\ndrop dport 1").unwrap();
    for rule in &mut policy.rules {
        let Clause::Dport(value) = &mut rule.clauses[0] else { panic!() };
        value.set = Some("my set".into());
    }
    assert_eq!(
        policy.annotated(|at| (at == 1).then(|| "two\nlines".to_owned())).to_string(),
        "default drop\n\nset my_set = { 1 }\nset my_set-2 = { 2 }\n\n\
         drop dport @my_set\ndrop dport @my_set-2  # two\\nlines\ndrop dport @my_set\n"
    );
}

#[test]
fn best_match_sorts_by_destination_unless_told() {
    assert_eq!(parse("order best-match\ndrop from not 10.0.0.1").unwrap().order, Order::BestMatchTo);
    assert_eq!(parse("order best-match FROM").unwrap().order, Order::BestMatchFrom);
}

#[test]
fn mistakes_are_named_with_their_line_and_a_remedy() {
    for (statements, expected) in [
        (
            "acept",
            "test.rules:2: expected a rule or another statement, found `acept` | did you mean `accept`?",
        ),
        ("allow", "did you mean `accept`?"),
        ("\n\naccept dprot 22", "test.rules:4:"),
        ("accept dprot 22", "did you mean `dport`?"),
        ("accept proto tpc", "did you mean `tcp`?"),
        ("accept tcp", "did you mean `proto tcp`?"),
        ("accept dport htps", "did you mean `https`?"),
        ("accept icmp-type echo-reqest", "did you mean `echo-request`?"),
        ("accept state untracked", "the choices are new, established, related"),
        ("accept dport 65536", "0 to 65535"),
        ("accept dport 99999999999999999999999", "too large"),
        ("accept vlan 4096", "0 to 4095"),
        ("accept dport 90-80", "runs backwards"),
        ("accept dport 80:90", "LOW-HIGH"),
        ("accept dport 80,443", "in braces"),
        ("accept dport", "expected a port, but the line ends"),
        ("accept dport 1 dport 2", "comes twice"),
        ("accept log log", "comes twice"),
        ("accept dport { }", "is empty"),
        ("accept dport { 1\ndrop dport 2", "test.rules:2: this `{` has no `}`"),
        ("accept from 10.1.2.3/8", "write `10.0.0.0/8` for the network, or `10.1.2.3` for the host"),
        ("accept from 010.0.0.1", "octal"),
        ("accept from 10.0.0.0/33", "0 to 32"),
        ("accept from 10.0.0.0/255.0.255.0", "no valid prefix length"),
        ("accept from 10.0.0.1-::1", "mixes IPv4 and IPv6"),
        ("accept from 10.0.0.1-9", "both ends"),
        ("accept from my-host.example", "`my-host.example` is not an IP address"),
        ("accept from !10.0.0.1", "write `not`"),
        ("accept in eth+", "`eth*`"),
        ("accept in log", "is a keyword"),
        ("accept mac 02:00:00:00:00", "not a MAC address"),
        ("accept flags syn", "SET/EXAMINED"),
        ("accept flags syn/ack", "without examining"),
        ("accept flags { syn/syn,ack/ack }", "more than one"),
        ("accept icmp-type 8", "needs `proto icmp`"),
        ("accept proto { icmp, icmpv6 } icmp-type 8", "needs `proto icmp`"),
        ("drop limit 1/s", "only with `accept`"),
        ("accept limit 0/s", "packets a second"),
        ("accept limit 3/min", "packets a second"),
        ("accept name “x”", "plain \" quotes"),
        ("accept name \"x", "no closing quote"),
        (
            "accept name \"x\"\ndrop name \"x\"",
            "test.rules:3: `x` is already the name of the rule at test.rules:2",
        ),
        ("expect accept log", "clauses only"),
        ("default accept", "already given at test.rules:1"),
        ("set web = { 80 }\naccept dport @wbe", "did you mean `@web`?"),
        ("set web = { 80 }\naccept dport web", "did you mean `@web`?"),
        ("set web = { 80 }\naccept dport @web ttl @web", "one kind"),
        ("set web = { 80 }\nset web = { 81 }", "already defined at test.rules:2"),
        ("set web = { 80,\n8o }\naccept dport @web", "test.rules:3: `8o` is not a port"),
        ("set a = { @a }", "not defined"),
        ("drop to not 10.0.0.0/8\norder best-match", "test.rules:2: `not` cannot be used"),
        ("*filter", "inplay import --from iptables"),
        ("accept \u{1b}[2J", "found `\\u{1b}[2J`"),
    ] {
        assert_says(&refusal(parse(statements)), expected);
    }
    assert_says(&refusal(load(&[("p", "accept")])), "p: the policy has no `default`");
}

#[test]
fn contradictions_are_refused() {
    for clauses in [
        "proto icmp dport 22",
        "dport 22 proto not { tcp, udp, sctp }",
        "proto udp flags syn/syn",
        "sport 1 icmp-code 0",
        "proto icmp icmp-type packet-too-big",
        "proto icmpv6 icmp-type echo-request from 10.0.0.1",
        "from 10.0.0.1 to ::1",
        "family ipv6 to 10.0.0.1",
        "family ipv4 from not { 0.0.0.0/1, 128.0.0.0/1 }",
        "fragment later dport 53",
        "fragment not { none, first } state new",
        "fragment later proto udp family ipv6",
    ] {
        assert_says(&refusal(parse(&format!("drop {clauses}"))), "contradicts itself");
    }
    for clauses in
        ["dport not 0-65535", "in not *", "family not { ipv4, ipv6 }", "flags not { syn/syn, none/syn }"]
    {
        assert_says(&refusal(parse(&format!("drop {clauses}"))), "matches nothing");
    }
}

#[test]
fn what_can_match_or_depends_on_a_set_is_no_contradiction() {
    for statements in [
        "drop proto { icmp, tcp } dport 22",
        "drop proto not tcp dport 22",
        "drop from not 0.0.0.0/0 to ::1",
        "drop from { 10.0.0.1, ::1 } to ::2",
        "drop fragment later proto udp",
        "set v4 = { 10.0.0.1 }\ndrop family ipv6 from @v4",
        "set none = { }\ndrop proto @none dport 1",
    ] {
        parse(statements).unwrap();
    }
}
