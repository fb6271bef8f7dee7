use std::fmt::Write;

use inplay_config::import::netfilter::{Chain, Error, Input, Mode, Options, Routes, Topic, from_iptables};

use super::{dump, import, inexact, options, rules};

#[track_caller]
fn exactly(text: &str) -> Vec<String> {
    rules(import(&dump(text), &options(Mode::Exact)))
}

#[test]
fn every_spelling_of_a_rule_means_the_same() {
    for spelling in [
        "-A INPUT ! -s 10.0.0.0/8 -p tcp -m tcp ! --dport 22 -j ACCEPT",
        "-A INPUT -s ! 10.0.0.0/255.0.0.0 -p tcp --dport ! ssh -j ACCEPT",
        "[12:3456] -A INPUT ! --src 10.1.2.3/8 -p 6 ! --destination-port=22 --jump ACCEPT # a remark",
        "-I input 1\t! -s 10.0.0.0/8 -p TCP -m TCP ! --DPORT 22 -c 1 2 -j accept",
    ] {
        assert_eq!(exactly(spelling), ["accept proto tcp from not 10.0.0.0/8 dport not 22"], "{spelling}");
    }
    let listed = import(
        "-P INPUT DROP\n-N web\n-A INPUT -j web\n-A web -p tcp --dport 80 -j ACCEPT\n",
        &Options::default(),
    );
    assert_eq!(rules(listed), ["accept proto tcp dport 80"]);
}

#[test]
fn what_is_not_understood_is_never_ignored() {
    for test in [
        "-m recent --rcheck",
        "-m mark --mark 1",
        "-m novel --dport 80",
        "-m conntrack --ctexpire 5",
        "-m conntrack --ctstate SOMETIMES",
        "-p tcp --dpo 80",
        "-p tcp --tcp-option 2",
        "-p tcp --dport 080",
        "-p tcp --dport 90:80",
        "-p udplite -m multiport --dports 80",
        "-s <redacted>/32",
        "-s example.org",
        "-s 10.0.0.1/255.0.255.0",
        "-m mac --mac-source XX:XX:XX:XX:XX:XX",
        "-m set --match-set absent src",
        "-m limit --limit 3/min",
        "-m length --length 100",
        "-m string --string \"-j\" --algo bm",
    ] {
        let text = dump(&format!("-A INPUT {test} -j ACCEPT"));
        assert_eq!(inexact(import(&text, &options(Mode::Exact))), [Some(3)], "{test}");
        let strict = rules(import(&text, &options(Mode::Strict)));
        assert!(strict.is_empty() || strict == ["accept length 100 fragment none"], "{test}: {strict:?}");
        let permissive = import(&text, &options(Mode::Permissive)).unwrap().to_string();
        assert!(permissive.contains("a.v4:3"), "{test}: {permissive}");
    }
    let queued = "*filter\n:INPUT ACCEPT [0:0]\n-A INPUT -j NFQUEUE\nCOMMIT\n";
    assert_eq!(inexact(import(queued, &Options::default())), [Some(3)]);
    for target in ["NFQUEUE --queue-num 1", "undeclared", "ACCEPT --unheard-of"] {
        assert_eq!(inexact(import(&dump(&format!("-A INPUT -j {target}")), &Options::default())), [Some(3)]);
    }
}

#[test]
fn a_doubt_that_changes_nothing_is_no_obstacle() {
    let text = "-A INPUT -m recent --set -p udp -j ACCEPT\n-A INPUT -m mark --mark 1 -j LOG\n-A INPUT -m state --state INVALID -j DROP";
    assert_eq!(exactly(text), ["accept proto udp"]);
}

#[test]
fn a_limit_carries_over_only_if_its_excess_is_dropped() {
    let ping = "-A INPUT -p icmp -m limit --limit 120/min --limit-burst 9 -j ACCEPT";
    assert_eq!(exactly(ping), ["accept proto icmp limit 2/s burst 9"]);
    assert_eq!(rules(import(&dump(ping), &options(Mode::Permissive))), ["accept proto icmp"]);
    let per_source = "-A INPUT -p udp -m hashlimit --hashlimit-upto 5/sec --hashlimit-mode srcip --hashlimit-name a -j ACCEPT";
    assert_eq!(exactly(per_source), ["accept proto udp limit 5/s per source"]);
    for text in [
        format!("{ping}\n-A INPUT -s 10.0.0.0/8 -j ACCEPT"),
        format!("{ping}\n-A INPUT -m limit --limit 1/s -j ACCEPT"),
        // The packets to other ports use up the tokens too.
        "-A INPUT -p tcp -m limit --limit 1/s --dport 22 -j ACCEPT".to_owned(),
        // Two rules would be two buckets.
        "-A c -m limit --limit 1/s -j ACCEPT\n:c -\n-A INPUT -p udp -j c\n-A INPUT -s 10.0.0.1 -j c"
            .to_owned(),
    ] {
        assert_eq!(inexact(import(&dump(&text), &Options::default()))[0], Some(3), "{text}");
    }
}

#[test]
fn returning_leaves_exceptions_that_the_language_can_say() {
    let chain = |rules: &str| exactly(&format!(":c -\n-A INPUT -j c\n-A INPUT -p udp -j ACCEPT\n{rules}"));
    assert_eq!(
        chain("-A c -m mac --mac-source 02:00:00:00:00:01 -j RETURN\n-A c -j REJECT"),
        ["reject mac not 02:00:00:00:00:01", "reject mac none", "accept proto udp"]
    );
    assert_eq!(
        chain("-A c -i eth0 -j RETURN\n-A c -i eth+ -j REJECT"),
        ["accept in eth0 proto udp", "drop in eth0", "reject in eth*", "accept proto udp"]
    );
}

#[test]
fn fragments_are_tested_only_where_netfilter_sees_them() {
    let text = "*filter\n-A INPUT -f -j DROP\n-A FORWARD -f -j DROP\nCOMMIT\n";
    let by = |chain| rules(import(text, &Options { chain: Some(chain), ..Options::default() }));
    assert_eq!(by(Chain::Input), [""; 0]);
    assert_eq!(by(Chain::Forward), ["drop fragment later"]);
}

#[test]
fn comments_become_unique_names_and_logs_follow_their_packets() {
    let text = "-A INPUT -p tcp -m limit --limit 3/min -j LOG\n\
        -A INPUT -p tcp -m comment --comment \"say \\\"hi\\\"\" -j ACCEPT\n\
        -A INPUT -p udp -m comment --comment \"say \\\"hi\\\"\" -j ACCEPT\n-A INPUT -j LOG";
    assert_eq!(
        exactly(text),
        [
            r#"accept proto tcp log name "say \"hi\"""#,
            r#"accept proto udp name "say \"hi\" (2)""#,
            "drop log"
        ]
    );
}

#[test]
fn both_families_make_one_policy_that_names_its_lines() {
    let files = [
        Input::new("one", dump("-A INPUT -s 2001:db8::/32 -j ACCEPT\n-A INPUT -p tcp --dport 22 -j ACCEPT")),
        Input::new(
            "two",
            dump(
                ":c -\n-A INPUT -p tcp -j c\n-A c -p tcp --dport 22 -j ACCEPT\n-A c ! -s 10.0.0.0/8 -j ACCEPT",
            ),
        ),
    ];
    let text = from_iptables(&files, &Options::default()).unwrap().to_string();
    assert_eq!(
        text.lines().skip(2).collect::<Vec<_>>(),
        [
            "default drop",
            "",
            "accept from 2001:db8::/32  # one:3",
            "accept proto tcp dport 22  # two:5 via 4; one:4",
            "accept family ipv4 proto tcp from not 10.0.0.0/8  # two:6 via 4",
        ]
    );
}

#[test]
fn a_router_must_say_which_packets_are_its_own() {
    let text = dump(":FORWARD DROP\n-A INPUT -p udp -j ACCEPT\n-A FORWARD -o lan0 -p tcp -j ACCEPT");
    assert_eq!(inexact(import(&text, &Options::default())), [Some(3), Some(5)]);
    assert_eq!(rules(import(&text, &options(Mode::Permissive))).len(), 2);
    assert_eq!(
        rules(import(&text, &options(Mode::Strict))).iter().filter(|rule| rule.starts_with("accept")).count(),
        0
    );

    let mut routes = Routes::default();
    routes
        .read(&Input::new(
            "routes",
            "default via 192.0.2.1 dev wan0\n10.0.0.0/8 dev lan0\nblackhole 10.128.0.0/9\n",
        ))
        .unwrap();
    let router = Options { local: vec!["10.0.0.1/24".parse().unwrap()], routes, ..Options::default() };
    assert_eq!(
        rules(import(&text, &router)),
        ["accept proto udp to @local", "drop to @local", "accept proto tcp to 10.0.0.0/9"]
    );
    assert!(Routes::default().read(&Input::new("routes", "default dev tun0 table 7\n")).is_err());
}

#[test]
fn every_rule_that_is_left_behind_is_listed() {
    let text = dump(
        "-A INPUT -i lo -j ACCEPT\n-A OUTPUT -j DROP\n:idle -\n-A idle -j DROP\n-A INPUT -j MARK --set-mark 1\n-A FORWARD -j LOG",
    );
    let notes = import(&text, &Options::default()).unwrap().report.notes;
    let lines = |topic| -> Vec<u32> {
        notes
            .iter()
            .filter(|note| note.topic == topic)
            .flat_map(|note| &note.places)
            .filter_map(|place| place.line)
            .collect()
    };
    let topics = [Topic::Loopback, Topic::Outbound, Topic::Unused, Topic::Effects, Topic::Chain];
    assert_eq!(topics.map(lines), [[3], [4], [6], [7], [8]]);
    for topic in [Topic::Dhcp, Topic::Unfiltered, Topic::Incomplete] {
        assert!(notes.iter().any(|note| note.topic == topic && note.is_warning()), "{topic:?}");
    }
    let permissive = import(&text, &options(Mode::Permissive)).unwrap().to_string();
    assert!(permissive.contains("accept proto udp sport 67 dport 68"), "{permissive}");
}

#[test]
fn broken_input_is_refused_in_every_mode() {
    for (text, message) in [
        (String::new(), "no iptables table"),
        ("<html>\n".to_owned(), "a.v4:1: this is neither"),
        ("*filter\n-A INPUT -j DROP\n".to_owned(), "a.v4:1: this table has no COMMIT"),
        (dump("") + "-A INPUT -j DROP\n", "a.v4:5: this rule is not inside a table"),
        (dump("") + &dump(""), "a.v4:5: this is a second filter table"),
        (dump("-D INPUT 1"), "a.v4:3: expected"),
        (dump("-A nowhere -j DROP"), "a.v4:3: this rule's chain is not declared"),
        (dump("-A INPUT -m comment --comment \"open"), "a.v4:3: a quotation mark"),
        (dump("-A INPUT -s 10.0.0.1 -d ::1 -j DROP"), "a.v4:3: this address is not of the dump's family"),
        (dump(":c -\n-A INPUT -j c\n-A c -j c"), "a.v4:5: this jump closes a loop"),
    ] {
        let error = import(&text, &options(Mode::Permissive)).expect_err(&text).to_string();
        assert!(error.contains(message), "{text}: {error}");
    }
    assert_eq!(inexact(import(&format!("My rules:\n{}", dump("")), &Options::default())), [Some(1)]);
}

#[test]
fn long_lists_and_many_returns_stay_small() {
    let mut text =
        ":c -\n:logged -\n-A INPUT -j c\n-A INPUT -p udp -j ACCEPT\n-A logged -j LOG\n-A logged -j REJECT\n"
            .to_owned();
    for host in 0..5000 {
        writeln!(text, "-A c -s 10.{}.{}.1 -j RETURN", host / 250, host % 250).unwrap();
    }
    for host in 0..5000 {
        writeln!(text, "-A c -d 10.{}.{}.2 -j logged", host / 250, host % 250).unwrap();
    }
    assert_eq!(exactly(&text), ["reject from not @hosts-1 to @hosts-2 log", "accept proto udp"]);
}

#[test]
fn chains_that_each_call_the_next_twice_do_not_double() {
    let mut text = ":c60 -\n-A INPUT -j c0\n-A c60 -p udp -j ACCEPT\n".to_owned();
    for level in 0..60 {
        writeln!(text, ":c{level} -\n-A c{level} -j c{0}\n-A c{level} -j c{0}", level + 1).unwrap();
    }
    assert_eq!(exactly(&text), ["accept proto udp"]);
}

#[test]
fn chains_nested_too_deep_are_refused() {
    let mut text = ":c999 -\n-A INPUT -j c0\n".to_owned();
    (0..999).for_each(|level| writeln!(text, ":c{level} -\n-A c{level} -j c{}", level + 1).unwrap());
    assert!(
        matches!(import(&dump(&text), &Options::default()), Err(Error::Input(error)) if error.to_string().contains("nest"))
    );
}

#[test]
fn a_product_of_chains_that_is_too_large_is_refused() {
    let mut text = ":c3 -\n-A INPUT -j c0\n-A c3 -m dscp --dscp 1 -j DROP\n-A c3 -j ACCEPT\n".to_owned();
    for (level, test) in ["-s 10.0.0.", "-d 10.0.0.", "-p udp --dport "].iter().enumerate() {
        writeln!(text, ":c{level} -").unwrap();
        (1..=60).for_each(|value| writeln!(text, "-A c{level} {test}{value} -j c{}", level + 1).unwrap());
    }
    assert!(matches!(import(&dump(&text), &Options::default()), Err(Error::TooLarge)));
}
