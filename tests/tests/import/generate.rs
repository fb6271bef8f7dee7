//! Seeded rule sets. Their values come from small pools, so that rules overlap.

use std::fmt::Write;

use fastrand::Rng;

const CHAINS: usize = 4;

/// What may stand before a verdict. Many can end a rule. The last five need conntrack.
const STATEMENTS: [&str; 24] = [
    "meta mark set meta l4proto map { tcp : 1, icmp : 2 }",
    "meta mark set @th,160,32",
    "meta mark set numgen inc mod 2",
    "meta mark set meta mark | 2",
    "meta priority set 1:2",
    "meta nftrace set 0",
    "counter name meta l4proto map { udp : \"named\" }",
    "counter name \"named\"",
    "quota until 20 kbytes",
    "quota over 1 kbytes",
    "limit rate over 10/minute",
    "limit rate 9 kbytes/second",
    "limit name \"slow\"",
    "add @noted { meta l4proto }",
    "update @noted { meta l4proto }",
    "IP dscp set cs1",
    "meta hour \"00:00\"-\"12:00\"",
    "@nh,0,4 4",
    "log group 9",
    "ct mark set 1",
    "ct mark set meta l4proto map { udp : 1 }",
    "ct count over 5",
    "ct direction original",
    "ct event set new",
];

struct Dice {
    random: Rng,
    v6: bool,
    /// Whether to keep to what carries over exactly.
    exact: bool,
}

impl Dice {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.random.usize(..choices.len())]
    }

    fn one_in(&mut self, count: u8) -> bool {
        self.random.u8(..count) == 0
    }

    fn not(&mut self, word: &'static str) -> &'static str {
        if self.one_in(4) { word } else { "" }
    }

    fn network(&mut self) -> &'static str {
        if self.v6 {
            self.pick(&[
                "2001:db8:1::/48",
                "2001:db8:1:1::/64",
                "2001:db8:1:1::5",
                "2001:db8:2::/47",
                "2001:db8:fe::1",
            ])
        } else {
            self.pick(&[
                "10.0.0.0/8",
                "10.1.0.0/16",
                "10.1.1.0/24",
                "10.1.1.5",
                "192.0.2.128/25",
                "198.18.0.1",
            ])
        }
    }

    fn range(&mut self) -> &'static str {
        if self.v6 {
            "2001:db8:1::9-2001:db8:2::77"
        } else {
            self.pick(&["10.0.255.3-10.1.1.9", "10.1.1.5-192.0.2.130"])
        }
    }

    fn link(&mut self, wildcard: &str) -> String {
        self.pick(&["eth0", "eth1", "eth*", "eth1*", "eth10", "wan0"]).replace('*', wildcard)
    }

    fn ports(&mut self, through: &str) -> String {
        self.pick(&["22", "53", "80", "20-80", "53-1023", "1024-65535"]).replace('-', through)
    }

    /// A later chain than `from`, so that there are no loops.
    fn callee(&mut self, from: Option<usize>) -> Option<usize> {
        self.random.choice(from.map_or(0, |from| from + 1)..CHAINS)
    }

    fn iptables_tests(&mut self, forward: bool, tracked: bool) -> String {
        let mut tests = Vec::new();
        for option in ["-s", "-d"] {
            if self.one_in(3) {
                tests.push(format!("{}{option} {}", self.not("! "), self.network()));
            }
        }
        for option in ["-i", "-o"] {
            if self.one_in(4) && (forward || option == "-i") {
                tests.push(format!("{}{option} {}", self.not("! "), self.link("+")));
            }
        }
        let (not, protocol) = (self.not("! "), self.pick(&["tcp", "udp", "tcp", "sctp"]));
        tests.push(match self.random.u8(..12) {
            0 => format!("{not}-p {protocol}"),
            1 | 2 => format!("-p {protocol} {not}--dport {}", self.ports(":")),
            3 => format!("-p {protocol} {not}--sport {} --dport {}", self.ports(":"), self.ports(":")),
            4 => format!(
                "-p {protocol} -m multiport {not}{} 25,443,8000:8080",
                self.pick(&["--dports", "--sports", "--ports"])
            ),
            5 => format!(
                "-p tcp {not}{}",
                self.pick(&[
                    "--syn",
                    "--tcp-flags ALL NONE",
                    "--tcp-flags SYN,RST RST",
                    "--tcp-flags ACK ACK"
                ])
            ),
            6 if self.v6 => {
                format!("-p icmpv6 {not}--icmpv6-type {}", self.pick(&["128", "1/4", "135", "echo-reply"]))
            }
            6 => format!(
                "-p icmp {not}--icmp-type {}",
                self.pick(&["8", "3/4", "port-unreachable", "echo-reply"])
            ),
            _ => String::new(),
        });
        let (not, hops) = (self.not("! "), if self.v6 { "hl" } else { "ttl" });
        tests.push(match self.random.u8(..18) {
            0 => format!("-m iprange {not}{} {}", self.pick(&["--src-range", "--dst-range"]), self.range()),
            1 => format!("-m mac {not}--mac-source 02:00:00:00:00:0{}", self.random.u8(1..4)),
            2 => format!("-m {hops} --{hops}-{} 64", self.pick(&["eq", "lt", "gt"])),
            3 => format!("-m dscp {not}--dscp 10"),
            4 | 5 if tracked => format!(
                "-m conntrack --ctstate {}",
                self.pick(&["NEW", "RELATED,ESTABLISHED", "NEW,ESTABLISHED", "NEW,INVALID"])
            ),
            6 if tracked => "-m state ! --state ESTABLISHED".to_owned(),
            12 if tracked => format!("-m state {not}--state INVALID"),
            13 => format!("-m pkttype {not}--pkt-type {}", self.pick(&["unicast", "broadcast", "multicast"])),
            14 if self.v6 => "-m rt --rt-type 0".to_owned(),
            15 if !tracked => format!("-m rpfilter {}", self.pick(&["", "--invert", "--loose --invert"])),
            16 => format!("-m addrtype {not}--dst-type LOCAL"),
            7..=11 if !self.exact => self
                .pick(&[
                    "-m statistic --mode random --probability 0.5",
                    "-m statistic --mode random --probability 0.5",
                    "-m limit --limit 3/s",
                    "-m mark --mark 1",
                    "-m hashlimit --hashlimit-above 9/min --hashlimit-mode srcip --hashlimit-name h",
                    "-m state --state UNTRACKED",
                    "-m conntrack --ctstate DNAT",
                    "-m conntrack --ctorigdstport 80",
                    "-m addrtype --src-type LOCAL",
                    "-m addrtype ! --dst-type MULTICAST",
                    "-m length --length 0:60",
                ])
                .to_owned(),
            _ => String::new(),
        });
        tests.retain(|test| !test.is_empty());
        if tests.is_empty() { format!("-s {}", self.network()) } else { tests.join(" ") }
    }

    fn nft_tests(&mut self, forward: bool, tracked: bool) -> String {
        self.v6 = self.one_in(3);
        let (ip, icmp) = if self.v6 { ("ip6", "icmpv6") } else { ("ip", "icmp") };
        let mut tests = Vec::new();
        for _ in 0..self.random.u8(1..=2) {
            let (not, side) = (self.not("!= "), self.pick(&["saddr", "daddr"]));
            tests.push(match self.random.u8(..18) {
                0 | 1 => format!("{ip} {side} {not}{}", self.network()),
                2 => format!("{ip} {side} {not}{}", self.range()),
                3 => format!("{ip} {side} {not}@{ip}_hosts"),
                4 | 5 => format!(
                    "{} {not}\"{}\"",
                    if forward && self.one_in(2) { "oifname" } else { "iifname" },
                    self.link("*")
                ),
                6 => format!("iifname {not}{{ \"eth0\", \"wan0\" }}"),
                7 => format!(
                    "{ip} {} {} 64",
                    if self.v6 { "hoplimit" } else { "ttl" },
                    self.pick(&["<", ">=", "!=", "=="])
                ),
                8 if tracked => format!(
                    "ct state {}",
                    self.pick(&["new", "established,related", "!= established", "{ new, related }"])
                ),
                9 => format!("meta nfproto {}", if self.v6 { "ipv6" } else { "ipv4" }),
                13 if tracked => format!("ct state {not}invalid"),
                14 => format!("meta pkttype {not}{}", self.pick(&["host", "broadcast", "multicast"])),
                15 if self.v6 => self.pick(&["rt type 0", "ip6 nexthdr != gre"]).to_owned(),
                16 if !tracked => format!(
                    "fib saddr{} oif {}",
                    self.pick(&["", " . iif"]),
                    self.pick(&["exists", "missing"])
                ),
                17 => format!("fib daddr type {not}local"),
                10..=12 if !self.exact => {
                    let doubts = [
                        "numgen random mod 2 == 0",
                        "meta mark 1",
                        "meta iiftype ether",
                        "ct state untracked",
                        "ct status dnat",
                        "fib saddr type local",
                        "meta length < 61",
                    ];
                    self.pick(&doubts[..if tracked { 7 } else { 2 }]).to_owned()
                }
                _ => format!("{ip} dscp {not}cs0"),
            });
        }
        let (not, protocol) = (self.not("!= "), self.pick(&["tcp", "udp"]));
        tests.push(match self.random.u8(..12) {
            0 => format!("meta l4proto {not}{{ {protocol}, gre }}"),
            1 | 2 => format!("{protocol} dport {not}{}", self.ports("-")),
            3 => format!("meta l4proto {{ tcp, udp }} th sport {not}{{ 53, 1024-40000 }}"),
            4 => format!(
                "tcp flags {}",
                self.pick(&[
                    "syn",
                    "!= syn",
                    "& (syn|ack) == syn",
                    "& (fin|rst) != 0",
                    "! syn,ack",
                    "{ syn, syn|ack }"
                ])
            ),
            5 => format!("{icmp} type {not}{{ echo-request, destination-unreachable }}"),
            6 => format!(
                "{ip} saddr . {protocol} dport {{ {} . 22, {} . 80-443 }}",
                self.network(),
                self.network()
            ),
            _ => String::new(),
        });
        tests.join(" ")
    }
}

pub fn iptables(seed: u64, v6: bool, exact: bool) -> String {
    let mut dice = Dice { random: Rng::with_seed(seed * 2 + u64::from(v6)), v6, exact };
    let mut text = String::new();
    for (table, hooks, size) in [
        ("raw", &["PREROUTING"][..], 2),
        ("mangle", &["PREROUTING", "FORWARD"], 2),
        ("filter", &["INPUT", "FORWARD"], 6),
    ] {
        let is_filter = table == "filter";
        writeln!(text, "*{table}").unwrap();
        for hook in hooks {
            writeln!(text, ":{hook} {} [0:0]", if is_filter && dice.one_in(2) { "DROP" } else { "ACCEPT" })
                .unwrap();
        }
        let users = if is_filter { 0..CHAINS } else { 0..0 };
        users.clone().for_each(|chain| writeln!(text, ":c{chain} - [0:0]").unwrap());
        for (name, number) in hooks
            .iter()
            .map(|hook| ((*hook).to_owned(), None))
            .chain(users.map(|n| (format!("c{n}"), Some(n))))
        {
            for _ in 0..dice.random.usize(size / 2..=size) {
                let target = match (dice.random.u8(..10), dice.callee(number).filter(|_| is_filter)) {
                    (0..=2, Some(callee)) => format!("-j c{callee}"),
                    (3, Some(callee)) => format!("-g c{callee}"),
                    (4, _) if !exact && table == "raw" => "-j CT --notrack".to_owned(),
                    (4, _) if !exact => "-j MARK --set-mark 1".to_owned(),
                    (5, _) if is_filter => dice.pick(&["-j REJECT", "-j LOG"]).to_owned(),
                    _ => dice.pick(&["-j ACCEPT", "-j ACCEPT", "-j DROP", "-j DROP", "-j RETURN"]).to_owned(),
                };
                let forward = name == "FORWARD" || number.is_some();
                writeln!(text, "-A {name} {} {target}", dice.iptables_tests(forward, table != "raw"))
                    .unwrap();
            }
        }
        text += "COMMIT\n";
    }
    if !exact {
        let (server, port) =
            if v6 { ("2001:db8:1:1::5", "[2001:db8:1::8]:22") } else { ("10.1.1.5", "10.2.0.8:22") };
        writeln!(
            text,
            "*nat\n-A PREROUTING -s {} -p udp -j {}",
            dice.network(),
            dice.pick(&["ACCEPT", "RETURN"])
        )
        .unwrap();
        writeln!(
            text,
            "-A PREROUTING -i {} -p tcp --dport 80 -j DNAT --to-destination {port}",
            dice.link("+")
        )
        .unwrap();
        writeln!(text, "-A PREROUTING -d {} -p udp -j DNAT --to-destination {server}", dice.network())
            .unwrap();
        writeln!(text, "-A PREROUTING -p tcp --dport 53 -j REDIRECT --to-ports 443").unwrap();
        writeln!(text, "-A POSTROUTING -s {} -j MASQUERADE\nCOMMIT", dice.network()).unwrap();
    }
    text
}

pub fn nft(seed: u64, exact: bool) -> String {
    let mut dice = Dice { random: Rng::with_seed(seed), v6: false, exact };
    let mut text = "table inet t {\n\
        counter named {}\nlimit slow { rate 1/hour; }\nset noted { type inet_proto; flags dynamic; size 2; }\n\
        set ip_hosts { type ipv4_addr; flags interval; elements = { 10.1.0.0/16, 192.0.2.7, 198.18.0.0-198.18.0.9 } }\n\
        set ip6_hosts { type ipv6_addr; flags interval; elements = { 2001:db8:1::/48, 2001:db8:fe::1 } }\n"
        .to_owned();
    let users = (0..CHAINS).rev().map(|number| (format!("c{number}"), None, Some(number)));
    let hooks = [("prerouting", -300), ("input", 10), ("input", 0), ("forward", 0), ("forward", -5)];
    let bases = (0..).zip(hooks).map(|(at, hook)| (format!("base{at}"), Some(hook), None));
    for (name, hook, number) in users.chain(bases) {
        writeln!(text, "chain {name} {{").unwrap();
        let is_main = hook.is_none_or(|(_, priority)| priority == 0);
        if let Some((hook, priority)) = hook {
            let policy = if is_main && dice.one_in(2) { "drop" } else { "accept" };
            writeln!(text, "type filter hook {hook} priority {priority}; policy {policy};").unwrap();
        }
        for _ in 0..dice.random.u8(if is_main { 3..7 } else { 1..4 }) {
            let mut verdict = || match (dice.random.u8(..8), dice.callee(number).filter(|_| is_main)) {
                (0 | 1, Some(callee)) => format!("jump c{callee}"),
                (2, Some(callee)) => format!("goto c{callee}"),
                _ => dice.pick(&["accept", "accept", "drop", "drop", "return"]).to_owned(),
            };
            let [a, b] = [verdict(), verdict()];
            let tracked = hook.is_none_or(|(hook, _)| hook != "prerouting");
            let tests = dice.nft_tests(hook.is_none_or(|(hook, _)| hook == "forward"), tracked);
            let action = match dice.random.u8(..10) {
                0 => format!("iifname vmap {{ \"eth0\" : {a}, \"eth1\" : {b}, \"wan0\" : continue }}"),
                1 => format!("meta l4proto vmap {{ udp : {a}, * : {b} }}"),
                2 => format!("log counter {a}"),
                3 if !exact => if tracked { "meta mark set 1" } else { "notrack" }.to_owned(),
                4 if !exact => format!("limit rate 3/second {a}"),
                5..=7 if !exact => {
                    let statement = dice.pick(&STATEMENTS[..if tracked { 24 } else { 19 }]);
                    format!("{} {a}", statement.replace("IP", if dice.v6 { "ip6" } else { "ip" }))
                }
                _ => a,
            };
            writeln!(text, "{tests} {action}").unwrap();
        }
        text += "}\n";
    }
    if !exact {
        text += "chain pre {\ntype nat hook prerouting priority dstnat;\n\
            iifname \"eth0\" tcp dport 80 dnat ip to 10.1.1.5:22\n\
            iifname \"wan0\" dnat ip to tcp dport map { 22 : 10.1.1.5, 53-60 : 192.0.2.130 }\n\
            udp dport 53 dnat ip6 to 2001:db8:1:1::5\n}\n\
            chain post {\ntype nat hook postrouting priority srcnat;\noifname \"wan0\" masquerade\n}\n";
    }
    text + "}\n"
}
