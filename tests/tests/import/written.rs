//! Rule sets of the kinds that people keep.

use inplay_tests::{CommandExt, Netns, inplay};

use super::check;
use super::oracle::View;

const ALL_VIEWS: &[View] = &[View::Input, View::Forward, View::Bare, View::Router];

#[test]
fn a_nat_gateway_keeps_its_port_forward_and_its_replies() {
    let rules = "\
*nat
-A PREROUTING -i wan0 -d 198.18.0.1 -p tcp --dport 8080 -j DNAT --to-destination 10.1.0.5:80
-A POSTROUTING -s 10.1.0.0/16 -o wan0 -j MASQUERADE
COMMIT
*filter
:INPUT DROP [0:0]
:FORWARD DROP [0:0]
-A INPUT -i lan0 -s 10.1.0.0/16 -p tcp --dport 22 -j ACCEPT
-A FORWARD -i wan0 -o lan0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
-A FORWARD -i lan0 -s 10.1.0.0/16 -o wan0 -j ACCEPT
-A FORWARD -d 10.1.0.5 -p tcp --dport 80 -j ACCEPT
COMMIT
";
    // The host's own replies are dropped and the forwarded ones are not, though the two look alike.
    let result = check(&[("rules.v4", "iptables-restore", rules)], &[], 1);
    let blames_nat = |report: &String| report.contains("rules.v4:3: no equivalent: NAT gives the replies");
    assert!(result.inexact.as_ref().is_some_and(blames_nat), "{result:?}");
    let stateful =
        rules.replace("-A INPUT", "-A INPUT -m state --state RELATED,ESTABLISHED -j ACCEPT\n-A INPUT");
    let stateful = stateful.replace("-A FORWARD -d 10.1.0.5", "-A FORWARD -o lan0 -d 10.1.0.5");
    let result = check(&[("rules.v4", "iptables-restore", &stateful)], &[View::Bare, View::Router], 1);
    assert!(result.shed * 2 > result.dropped, "{result:?}");
    assert!(result.kept > 50, "{result:?}");
}

#[test]
fn ipsets_of_each_kind() {
    let sets = "\
create nets hash:net family inet
add nets 10.0.0.0/8
add nets 10.1.0.0/16 nomatch
add nets 10.1.1.0/24
create blocks hash:ip family inet netmask 28
add blocks 192.0.2.16
create services hash:net,port family inet
add services 10.1.0.0/16,tcp:22
add services 10.1.2.0/24,udp:53
create ports bitmap:port range 0-1024
add ports 80
add ports 443
create both list:set size 8
add both nets
add both blocks
";
    let rules = "\
*filter
:INPUT DROP [0:0]
:FORWARD DROP [0:0]
-A INPUT -m set --match-set nets src -j DROP
-A INPUT -m set ! --match-set ports dst -j DROP
-A INPUT -j ACCEPT
-A FORWARD -m set --match-set services dst,dst -j ACCEPT
-A FORWARD -m set --match-set services dst -j DROP
-A FORWARD -m set --match-set both src -j ACCEPT
COMMIT
";
    let result =
        check(&[("sets", "ipset restore -f", sets), ("rules.v4", "iptables-restore", rules)], ALL_VIEWS, 2);
    assert!(result.shed > 100 && result.kept > 100, "{result:?}");
}

#[test]
fn tables_of_every_family_and_a_dormant_one() {
    let rules = r#"
table netdev edge {
    chain early {
        type filter hook ingress devices = { wan0, wan1 } priority -500;
        ip saddr { 10.0.0.0/8, 192.0.2.0/25 } drop
        tcp flags & (fin|syn) == fin|syn drop
    }
}
table ip asleep {
    flags dormant
    chain input { type filter hook input priority 0; policy drop; }
}
table ip four {
    map services { type inet_proto . inet_service : verdict; elements = { tcp . 22 : accept, udp . 53 : accept, tcp . 23 : drop } }
    chain input {
        type filter hook input priority 5; policy drop;
        iif "lan0" ip protocol . th dport vmap @services
        ip saddr & 255.255.0.0 == 100.64.0.0 tcp dport < 1024 accept
        icmp type echo-request limit rate 5/second accept
    }
}
table ip6 six {
    chain forward {
        type filter hook forward priority 0;
        ether saddr 02:00:00:00:00:07 accept
        ip6 hoplimit 63 udp dport > 30000 drop
    }
}
table inet both {
    chain forward {
        type filter hook forward priority -5;
        iifname "wan*" reject with icmp type host-prohibited
        iifname "lan0" reject with tcp reset
    }
}
"#;
    let result = check(&[("rules.nft", "nft -f", rules)], ALL_VIEWS, 3);
    assert!(result.shed > 100 && result.kept > 100, "{result:?}");
}

#[test]
fn the_comparison_notices_a_wrong_policy() {
    let rules =
        |port| format!("*filter\n:INPUT DROP [0:0]\n-A INPUT -p tcp --dport 20:{port} -j ACCEPT\nCOMMIT\n");
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, rules(81)).unwrap();
    let loads = vec![(vec!["iptables-restore"], rules(80))];
    let original =
        super::Original { format: "iptables", files: vec![file.path().into()], loads, v6: vec![false] };
    let broken = original.compare(500, 4).unwrap().remove(0).broken_promises;
    assert!(!broken.is_empty() && broken.iter().all(|promise| promise.contains("dport: 81")), "{broken:?}");
}

#[test]
fn nft_syntax_gives_lines_and_leaves_the_hosts_rules_alone() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name| directory.path().join(name);
    let main = "\u{feff}flush ruleset\r\ndefine web = { 80,\r\n 443 }\r\ntable inet t {\r\n chain input {\r\n  \
        type filter hook input priority 0; policy drop;\r\n  # the } web\r\n  iif absent0 tcp dport $web accept\r\n }\r\n}\r\n\
        include \"more-*.nft\"\r\n";
    std::fs::write(path("main.nft"), main).unwrap();
    std::fs::write(path("more-1.nft"), "\nadd rule inet t input udp dport 53 accept comment \"dns\"\n")
        .unwrap();
    let host = Netns::new();
    host.sh("nft add table inet mine");
    let policy = host.inplay(["import", "--from", "nft"]).arg(path("main.nft")).succeed();
    let rules: Vec<String> =
        policy.lines().skip(4).map(|line| line.replace(&*directory.path().to_string_lossy(), "")).collect();
    assert_eq!(
        rules,
        [
            "accept in absent0 proto tcp dport { 80, 443 }  # /main.nft:8",
            "accept proto udp dport 53 name \"dns\"  # /more-1.nft:2"
        ]
    );
    assert_eq!(host.sh("nft list tables").trim(), "table inet mine");

    std::fs::write(path("broken.nft"), "table inet t {\n chain c { tcp dprot 1 accept; }\n}\n").unwrap();
    let refusal = inplay(["import", "--from", "nft"]).arg(path("broken.nft")).exits(2).stderr;
    assert!(refusal.replace(['\n', ' ', '│'], "").contains("broken.nft:2:"), "{refusal}");
}

#[test]
fn a_running_hosts_json_names_rules_by_their_handles() {
    let host = Netns::new();
    let file = tempfile::NamedTempFile::new().unwrap();
    let listed = host
        .sh("nft 'table inet t { chain input { type filter hook input priority 0; meta mark 1 drop; }; }'
         nft -j list ruleset");
    std::fs::write(&file, listed).unwrap();
    let report = inplay(["import", "--from", "nft", "--json"]).arg(file.path()).exits(2).json();
    assert_eq!(report["inexact"][0]["text"], "inet t input handle 2");
    assert_eq!((&report["exact"], &report["policy"]), (&false.into(), &serde_json::Value::Null));
}
