//! The questions about the host, through the commands that need no kernel.

use inplay_config::language::Policy;
use inplay_tests::CommandExt;

use super::{directory, inplay_in};

const GATEWAY: &str = "default drop
drop reverse-path not ok
drop state invalid
drop extension source-route
accept proto tcp to local dport 22
accept proto udp to not self cast multicast
accept in lan0 out not lan0
reject out none
";

#[test]
fn resolve_takes_each_answer() {
    let files = directory(&[("p.rules", GATEWAY.as_bytes())]);
    let ssh = "tcp 192.0.2.7 > 192.0.2.1:22";
    for (packet, line) in [
        (format!("{ssh} to local"), 5),
        (format!("{ssh} to local reverse-path other"), 2),
        (format!("{ssh} to local state invalid"), 3),
        (format!("{ssh} in lan0 out wan0"), 7),
        (format!("{ssh} in lan0 out lan0"), 1),
        (format!("{ssh} in lan0"), 8),
        ("udp 192.0.2.7 > 224.0.0.251:5353 cast multicast".to_owned(), 6),
        ("udp 192.0.2.7:67 > 192.0.2.1:68 reverse-path none".to_owned(), 8),
        ("udp [2001:db8::7] > [2001:db8::1]:53 extension source-route".to_owned(), 4),
    ] {
        let resolved = inplay_in(&files, &["resolve", "--json", "p.rules", &packet]).json();
        assert_eq!(resolved["rule"]["line"], line, "{packet}: {resolved}");
    }
}

#[test]
fn the_clauses_print_as_they_were_written() {
    let printed = Policy::parse(GATEWAY, "p.rules").unwrap().to_string();
    assert_eq!(printed.replace("\n\n", "\n"), GATEWAY);
}

#[test]
fn an_expectation_holds_for_every_answer_or_fails() {
    let check = |expectation: &str| {
        let files = directory(&[("p.rules", format!("{GATEWAY}expect {expectation}\n").as_bytes())]);
        inplay_in(&files, &["check", "p.rules"]).finish().code
    };
    assert_eq!(check("drop in wan0 proto tcp out lan0"), Some(0));
    assert_eq!(check("drop in wan0 proto tcp"), Some(1));
    assert_eq!(
        check("accept family ipv4 proto tcp to self dport 22 state established reverse-path ok"),
        Some(0)
    );
    assert_eq!(check("accept family ipv4 proto tcp to self dport 22 state established"), Some(1));
}

#[test]
fn check_warns_of_a_gateways_port_that_is_open_behind_it_too() {
    let warns = |rule: &str| {
        let files =
            directory(&[("p.rules", format!("default drop\n{rule}\naccept in lan0 out wan0\n").as_bytes())]);
        let warnings = inplay_in(&files, &["check", "--json", "p.rules"]).json()["warnings"].to_string();
        warnings.contains("p.rules:2: this rule opens its port on this machine and on every host")
    };
    assert!(warns("accept proto tcp dport 22"));
    assert!(!warns("accept proto tcp to local dport 22"));
    assert!(!warns("accept proto tcp dport 22 out lan0"));
}
