//! Damaged input never panics, and whatever imports prints a policy that parses.

use fastrand::Rng;
use inplay_config::import::netfilter::{
    Error, Import, Input, Listing, Mode, Options, Routes, Rules, convert, from_nft,
};
use serde_json::{Value, json};

use super::nft::{listing, set, test};
use super::{import, options, rules};

const DUMP: &str = r#"create nets hash:net,port family inet
add nets 10.0.0.0/8,udp:53
*raw
-A PREROUTING -f -s 10.9.0.0/16 -j DROP
-A PREROUTING -p udp --dport 123 -j CT --notrack
COMMIT
*nat
-A PREROUTING -i eth0 -p tcp --dport 80 -j DNAT --to-destination 10.0.0.2-10.0.0.3:8080
-A POSTROUTING ! -o eth+ -j SNAT --to-source 192.0.2.1
COMMIT
*filter
:INPUT DROP [0:0]
:c - [0:0]
[1:2] -A INPUT -m conntrack --ctstate RELATED,ESTABLISHED -m comment --comment "é x" -j ACCEPT
-A INPUT -m set --match-set nets src,dst -g c
-A INPUT -p icmp ! --icmp-type 3/4 -m ttl --ttl-gt 255 -j LOG
-A FORWARD -o eth1 -p tcp --tcp-flags ALL SYN -m multiport --ports 0:9,65535 -j c
-A c -i eth+ -m mac --mac-source ff:ff:ff:ff:ff:ff -j RETURN
-A c -m iprange --src-range 0.0.0.0-255.255.255.255 -m limit --limit 1/s -j ACCEPT
-A c -m addrtype ! --dst-type LOCAL -j REJECT --reject-with tcp-reset
COMMIT
"#;

const ROUTES: &str = "default via 192.0.2.9 dev eth0 metric 5\n10.0.0.0/8\n nexthop dev eth1\nunreachable ::/0 dev lo pref medium\n";

fn mangled(text: &str, random: &mut Rng) -> String {
    let mut words: Vec<String> = text.split_inclusive([' ', '\n']).map(str::to_owned).collect();
    for _ in 0..random.u8(1..4) {
        let (at, other) = (random.usize(..words.len()), random.usize(..words.len()));
        match random.u8(..5) {
            0 => words[at].clear(),
            1 => words.insert(at, "! ".to_owned()),
            2 => words[at] = words[other].clone(),
            _ => {
                let mut chars: Vec<char> = words[at].chars().collect();
                chars.insert(
                    random.usize(..=chars.len()),
                    random.choice("09:-/,.\"\\+*{}#é\0\u{1b}".chars().collect::<Vec<_>>()).unwrap(),
                );
                words[at] = chars.into_iter().collect();
            }
        }
    }
    words.concat()
}

/// Whether it imported.
fn survives(result: Result<Import, Error>) -> bool {
    let report = match &result {
        Ok(import) => import.report.to_string(),
        Err(Error::Inexact(report)) => report.to_string(),
        Err(error) => error.to_string(),
    };
    assert!(!report.contains(['\u{1b}', '\0']), "{report:?}");
    result.is_ok() && !rules(result).iter().any(|rule| rule.contains('\u{1b}'))
}

/// The same in the whole language.
fn converts(rules: &Rules, options: &Options) {
    if let Ok(conversion) = convert(rules, options, None) {
        let text = conversion.to_string();
        inplay_config::language::Policy::parse(&text, "imported")
            .unwrap_or_else(|error| panic!("{error}\n{text}"));
    }
}

fn mode(random: &mut Rng) -> Mode {
    [Mode::Exact, Mode::Permissive, Mode::Strict][random.usize(..3)]
}

#[test]
fn damaged_dumps_and_routes() {
    let mut random = Rng::with_seed(1);
    let attempt = |_: &u32| {
        let mut routes = Routes::default();
        let _ = routes.read(&Input::new("routes", mangled(ROUTES, &mut random)));
        let local = mangled("10.0.0.1/24 ", &mut random).parse().into_iter().collect();
        let options = Options { routes, local, ..options(mode(&mut random)) };
        let text = mangled(DUMP, &mut random);
        let bare = Options { mode: options.mode, ..Options::default() };
        converts(
            &Rules::new(vec![vec![Input::new("a.v4", &text)]], Vec::new()),
            if random.bool() { &options } else { &bare },
        );
        survives(import(&text, &options))
    };
    assert!((0..600).filter(attempt).count() > 60);
}

fn parts<'a>(json: &'a Value, path: String, found: &mut Vec<(String, &'a Value)>) {
    match json {
        Value::Array(items) => {
            items.iter().enumerate().for_each(|(at, item)| parts(item, format!("{path}/{at}"), found))
        }
        Value::Object(members) => {
            members.iter().for_each(|(name, item)| parts(item, format!("{path}/{name}"), found))
        }
        _ => {}
    }
    found.push((path, json));
}

#[test]
fn damaged_listings() {
    let address = json!({"payload": {"protocol": "ip6", "field": "daddr"}});
    let key = json!({"concat": [address, {"meta": {"key": "iifname"}}]});
    let statements = [
        json!([test("ip", "saddr", "!=", json!("@office")), test("tcp", "flags", "in", json!(["syn", "ack"])), {"drop": null}]),
        json!([{"match": {"op": ">", "left": {"&": [address, "ffff::"]}, "right": "ffff::"}}, {"reject": {"type": "icmpv6"}}]),
        json!([{"vmap": {"key": key, "data": {"set": [[{"concat": ["::1", "eth*"]}, {"return": null}], ["*", {"accept": null}]]}}}]),
        json!([test("icmp", "type", "==", json!({"range": [0, 255]})), {"limit": {"rate": 5, "per": "second"}}, {"accept": null}]),
        json!([test("ip6", "length", "<=", json!(65535)), {"log": null}, {"dnat": {"addr": "10.0.0.1", "port": 1}}]),
    ];
    let whole = listing(json!(null), &[set(json!(null))], &statements);
    let text = "table inet t {\n set office { flags dynamic; }\n chain c { type filter hook input priority 0;\n ip saddr { 1 } drop # \"\n }\n}\nadd rule inet t c accept\n";
    let mut found = Vec::new();
    parts(&whole, String::new(), &mut found);
    let odd = [json!(null), json!(u64::MAX), json!(-1), json!(""), json!([]), json!("\u{1b}")];
    let mut random = Rng::with_seed(2);
    let attempt = |_: &u32| {
        let mut json = whole.clone();
        for _ in 0..random.u8(1..4) {
            let other = if random.bool() {
                found[random.usize(..found.len())].1
            } else {
                &odd[random.usize(..odd.len())]
            };
            if let Some(slot) = json.pointer_mut(&found[random.usize(..found.len())].0) {
                *slot = other.clone();
            }
        }
        let files = vec![Input::new("a.nft", mangled(text, &mut random))];
        let listing = Listing {
            json: Input::new("a.nft", json.to_string()),
            text: Some(mangled(text, &mut random)),
            files,
        };
        let options = options(mode(&mut random));
        converts(&Rules::new(Vec::new(), vec![listing.clone()]), &options);
        survives(from_nft(&[listing], &options))
    };
    assert!((0..1000).filter(attempt).count() > 100);
}
