//! Makes packets at the edges of rules.
//!
//! Half are aimed by the words of the original, which are read here without the importer's help, so that a
//! rule which it lost is still tried. The others are aimed by the imported rules.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use inplay_common::field::State;
use inplay_config::language::{self, Addresses, Clause, Interface, Range, Rule, names};

use super::probe::{HOST_MAC, ICMP, ICMPV6, Probe, SCTP, TCP, UDP};

/// A link that no rule names.
pub const SPARE_LINK: &str = "spare0";
/// The addresses that the host has on every link, since REDIRECT needs one there.
pub const OWN: [&str; 2] = ["198.18.0.1", "2001:db8:fe::1"];

/// The test host's links, addresses and routes, made to fit a rule set.
#[derive(Debug, Default)]
pub struct Layout {
    pub links: Vec<String>,
    /// As `ip address` takes them.
    pub addresses: Vec<String>,
    /// From a prefix to its link.
    pub routes: BTreeMap<String, String>,
}

/// The values that follow each keyword of a line.
struct Line<'a> {
    text: &'a str,
    values: Vec<(&'static str, Vec<&'a str>)>,
}

pub struct Aim<'a> {
    lines: Vec<Line<'a>>,
    /// From an iptables chain to the lines that jump to it.
    callers: BTreeMap<&'a str, Vec<usize>>,
    translates: bool,
    /// Whether the rules have conntrack reassemble, as the chains that watch them do.
    tracks: bool,
}

fn keyword(word: &str) -> Option<&'static str> {
    Some(match word {
        "-s" | "--src" | "--src-range" | "saddr" => "from",
        "-d" | "--dst" | "--dst-range" | "--ctorigdst" | "daddr" => "to",
        "-i" | "iif" | "iifname" | "device" | "devices" => "in",
        "-o" | "oif" | "oifname" => "out",
        "-p" | "--ctproto" | "l4proto" | "protocol" | "nexthdr" => "proto",
        "--sport" | "--sports" | "--ctorigsrcport" | "sport" => "sport",
        "--dport" | "--dports" | "--ports" | "--ctorigdstport" | "dport" => "dport",
        "--icmp-type" | "--icmpv6-type" | "type" => "icmp",
        "--mac-source" => "mac",
        "--ttl-eq" | "--ttl-lt" | "--ttl-gt" | "--hl-eq" | "--hl-lt" | "--hl-gt" | "ttl" | "hoplimit" => {
            "ttl"
        }
        "--to-source" | "snat" => "own",
        "-j" | "-g" => "jump",
        "add" | "elements" => "any",
        _ if word.starts_with('-') => "",
        _ => return None,
    })
}

fn addresses(word: &str) -> Option<Addresses> {
    let (address, length) = word.split_once('/').unwrap_or((word, ""));
    length
        .parse()
        .ok()
        .map_or_else(|| word.parse().ok(), |length| Addresses::prefix(address.parse().ok()?, length))
}

fn numbers(word: &str) -> Option<Range<u128>> {
    let (low, high) = word.split_once([':', '-']).unwrap_or((word, word));
    Some(Range { low: low.parse().ok()?, high: high.parse().ok()? })
}

/// Mostly an end of `range`; sometimes just outside it, or anywhere in it.
fn edge<T: Copy + Into<u128>>(range: Range<T>, random: &mut Rng) -> u128 {
    let (low, high) = (range.low.into(), range.high.into());
    match random.u8(..16) {
        0 => low.wrapping_sub(1),
        1 => high.wrapping_add(1),
        2..=5 if low < high => random.u128(low..=high),
        6..=10 => high,
        _ => low,
    }
}

fn address_at_edge(item: &Addresses, random: &mut Rng) -> IpAddr {
    let value = edge(item.bits(), random);
    if item.family() == language::Family::V4 {
        Ipv4Addr::from(value as u32).into()
    } else {
        Ipv6Addr::from(value).into()
    }
}

fn link_name(word: &str) -> String {
    word.replace(['+', '*'], "77")
}

impl<'a> Line<'a> {
    fn new(text: &'a str) -> Self {
        let mut values = vec![("", Vec::new())];
        for word in text
            .split([' ', '\t', ',', '{', '}', '"', ';'])
            .filter(|word| !["", "!", "!=", "="].contains(word))
        {
            match (keyword(word), values.last_mut()) {
                (None, Some((_, words))) => words.push(word),
                (key, _) => values.push((key.unwrap_or_default(), Vec::new())),
            }
        }
        Self { text, values }
    }

    fn after(&self, key: &str) -> impl Iterator<Item = &'a str> {
        self.values.iter().filter(move |(own, _)| *own == key).flat_map(|(_, words)| words.iter().copied())
    }

    fn link(&self, key: &str) -> Option<String> {
        let is_name =
            |word: &&str| !["lo", "vmap", "."].contains(word) && !word.starts_with('@') && word.len() < 14;
        self.after(key).next().filter(is_name).map(link_name)
    }
}

impl<'a> Aim<'a> {
    pub fn new(texts: &[&'a str]) -> Self {
        let lines = texts
            .iter()
            .flat_map(|text| text.lines())
            .map(str::trim)
            .filter(|line| !line.starts_with(['#', ':']));
        let lines: Vec<Line> = lines.map(Line::new).filter(|line| line.values.len() > 1).collect();
        let mut callers: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (at, line) in lines.iter().enumerate() {
            line.after("jump").for_each(|chain| callers.entry(chain).or_default().push(at));
        }
        let translates = texts
            .iter()
            .any(|text| ["dnat", "redirect"].iter().any(|word| text.to_lowercase().contains(word)));
        let tracks =
            texts.iter().any(|text| ["ct state", "--ctstate", "--state"].iter().any(|it| text.contains(it)));
        Self { lines, callers, translates, tracks }
    }

    /// A host that has the links which the rules name, owns the addresses that they take for its own, and
    /// routes each network by the link that it is named with.
    pub fn layout(&self, rules: &[Rule]) -> Layout {
        let mut links = BTreeSet::from([SPARE_LINK.to_owned()]);
        let (mut own, mut routes) = (BTreeSet::new(), BTreeMap::new());
        let mut uplink = SPARE_LINK.to_owned();
        for line in &self.lines {
            for (link, side) in [(line.link("out"), "to"), (line.link("in"), "from")] {
                let Some(link) = link else { continue };
                let others = if side == "to" { ["! -i", "! -s"] } else { ["! -o", "! -d"] };
                let is_negated =
                    others.iter().fold(line.text.to_owned(), |text, it| text.replace(it, "")).contains('!');
                let prefix = line.after(side).next().and_then(addresses).filter(|_| !is_negated);
                let is_unicast = |prefix: &String| {
                    !prefix.contains('-')
                        && !["0.", "127.", "22", "24", "25", "f", ":"]
                            .iter()
                            .any(|start| prefix.starts_with(start))
                };
                if let Some(prefix) = prefix.map(|prefix| prefix.to_string()).filter(is_unicast) {
                    routes.entry(prefix).or_insert(link.clone());
                }
                if side == "to" && line.text.to_lowercase().contains("masquerade") && !line.text.contains('!')
                {
                    uplink = link.clone();
                }
                links.insert(link);
            }
            let is_for_host = ["INPUT", "DNAT", "dnat"].iter().any(|word| line.text.contains(word));
            let candidates = line.after("to").take(usize::from(is_for_host)).chain(line.after("own"));
            let single =
                |word: &str| word.trim_end_matches("/32").trim_end_matches("/128").parse::<IpAddr>().ok();
            own.extend(
                candidates
                    .filter_map(single)
                    .filter(|address| !address.is_multicast() && !address.is_loopback()),
            );
        }
        for clause in rules.iter().flat_map(|rule| &rule.clauses) {
            if let Clause::In(value) | Clause::Out(value) = clause {
                links.extend(value.items.iter().map(Self::link).filter(|name| name != "77"));
            }
        }
        for (at, link) in links.iter().enumerate() {
            routes.insert(format!("100.64.{at}.0/24"), link.clone());
            routes.insert(format!("2001:db8:ff:{at:x}::/64"), link.clone());
        }
        routes.extend(["0.0.0.0/0", "::/0"].map(|prefix| (prefix.to_owned(), uplink.clone())));
        let own =
            own.iter().map(IpAddr::to_string).filter(|address| !OWN.contains(&address.as_str())).take(8);
        let addresses = [format!("{}/24", OWN[0]), format!("{}/64", OWN[1])].into_iter().chain(own).collect();
        Layout { links: links.into_iter().collect(), addresses, routes }
    }

    fn link(item: &Interface) -> String {
        match item {
            Interface::Named(name) => name.to_string(),
            Interface::Prefixed(prefix) => format!("{prefix}77"),
        }
    }

    pub fn probe(&self, layout: &Layout, rules: &[Rule], v6: bool, random: &mut Rng) -> Probe {
        let mut probe = anywhere(layout, v6, random);
        if random.bool() && !rules.is_empty() {
            for _ in 0..random.usize(1..=2) {
                rules[random.usize(..rules.len())]
                    .clauses
                    .iter()
                    .for_each(|clause| at_clause(&mut probe, clause, layout, random));
            }
        } else if !self.lines.is_empty() {
            let mut path = vec![&self.lines[random.usize(..self.lines.len())]];
            while let Some(callers) = (path.last().filter(|_| path.len() < 8))
                .and_then(|line| self.callers.get(line.text.split("-A ").nth(1)?.split(' ').next()?))
            {
                path.push(&self.lines[callers[random.usize(..callers.len())]]);
            }
            // Some other line first, so that rules which only meet in a packet are tried together.
            path.push(&self.lines[random.usize(..self.lines.len())]);
            path.iter().rev().for_each(|line| at_line(&mut probe, line, layout, random));
        }
        // A packet that cannot reach where DNAT sends it is lost, but not by a rule.
        probe.ttl = probe.ttl.max(1 + u8::from(self.translates));
        if self.translates {
            probe.station = HOST_MAC;
            if matches!(probe.from, IpAddr::V6(from) if from.segments()[0] >> 13 != 1) {
                probe.from = "2001:db8:9::9".parse().expect("it is an address");
            }
        }
        if self.translates && probe.to.is_ipv6() && probe.to.is_multicast() {
            probe.to = OWN[1].parse().expect("it is an address");
        }
        if !layout.links.contains(&probe.link) {
            probe.link = SPARE_LINK.to_owned();
        }
        probe.is_split &= self.tracks;
        plausible(probe, random)
    }
}

fn destination(layout: &Layout, link: Option<&str>, v6: bool, random: &mut Rng) -> Option<IpAddr> {
    let routes = layout
        .routes
        .iter()
        .filter(|(prefix, own)| prefix.contains(':') == v6 && link.is_none_or(|link| link == *own));
    let (prefix, _) = random.choice(routes.collect::<Vec<_>>())?;
    let prefix =
        if prefix.ends_with("/0") { if v6 { "2001:db8:9::/48" } else { "203.0.113.0/24" } } else { prefix };
    Some(address_at_edge(&addresses(prefix)?, random))
}

fn anywhere(layout: &Layout, v6: bool, random: &mut Rng) -> Probe {
    let own = layout.addresses.iter().filter_map(|address| address.split('/').next()?.parse::<IpAddr>().ok());
    let own: Vec<IpAddr> = own.filter(|address| address.is_ipv6() == v6).collect();
    let everyone: &[&str] = if v6 { &["ff02::1"] } else { &["224.0.0.1", "255.255.255.255", "198.18.0.255"] };
    let far = |random: &mut Rng| destination(layout, None, v6, random).expect("there is a default route");
    Probe {
        link: layout.links[random.usize(..layout.links.len())].clone(),
        mac: 0x0200_0000_0001,
        from: far(random),
        to: match random.u8(..20) {
            0 => everyone[random.usize(..everyone.len())].parse().expect("it is an address"),
            1..=10 => own[random.usize(..own.len())],
            _ => far(random),
        },
        protocol: [TCP, TCP, TCP, TCP, UDP, UDP, UDP, if v6 { ICMPV6 } else { ICMP }, SCTP, 47, 50, 253]
            [random.usize(..12)],
        sport: random.u16(1024..),
        dport: random.u16(1..),
        icmp: (
            if v6 { [128, 129, 1, 133, 135, 139, 143, 200] } else { [8, 8, 0, 3, 5, 11, 13, 40] }
                [random.usize(..8)],
            0,
        ),
        flags: match random.u8(..10) {
            0 => random.u8(..),
            1 | 2 => [0x10, 0x12, 0x04, 0x11, 0x18, 0][random.usize(..6)],
            _ => 0x02,
        },
        ttl: [64, 64, 255][random.usize(..3)],
        dscp: 0,
        padding: 0,
        state: [State::Established, State::Established, State::Related]
            .get(random.usize(..16))
            .copied()
            .unwrap_or(State::New),
        station: [[0xff; 6], [1, 0, 0x5e, 0, 0, 1]].get(random.usize(..24)).copied().unwrap_or(HOST_MAC),
        extension: [0, 43, 60].get(random.usize(..16)).copied(),
        is_split: random.u8(..10) == 0,
    }
}

fn set_address(slot: &mut IpAddr, item: Option<Addresses>, random: &mut Rng) {
    if let Some(address) =
        item.map(|item| address_at_edge(&item, random)).filter(|new| new.is_ipv4() == slot.is_ipv4())
    {
        *slot = address;
    }
}

fn at_line(probe: &mut Probe, line: &Line, layout: &Layout, random: &mut Rng) {
    let pick =
        |key: &str, random: &mut Rng| random.choice(line.after(key).filter_map(numbers).collect::<Vec<_>>());
    if let Some(link) = line.link("out") {
        probe.to = destination(layout, Some(&link), probe.to.is_ipv6(), random).unwrap_or(probe.to);
    }
    let any = if random.bool() { "from" } else { "to" };
    for (key, slot) in [("from", &mut probe.from), ("to", &mut probe.to)] {
        let words = line.after(key).chain(line.after("any").filter(|_| key == any));
        let item = random.choice(words.filter_map(addresses).collect::<Vec<_>>());
        set_address(slot, item, random);
    }
    probe.link = line.link("in").unwrap_or(probe.link.clone());
    let named =
        line.after("proto").chain(line.after("")).find_map(|word| names::find(names::PROTOCOLS, word));
    probe.protocol =
        named.or(line.after("proto").next().and_then(|word| word.parse().ok())).unwrap_or(probe.protocol);
    probe.sport = pick("sport", random).map_or(probe.sport, |range| edge(range, random) as u16);
    probe.dport = pick("dport", random).map_or(probe.dport, |range| edge(range, random) as u16);
    probe.ttl =
        pick("ttl", random).map_or(probe.ttl, |range| (range.low + random.u128(..3)).wrapping_sub(1) as u8);
    if let Some((kind, code)) =
        line.after("icmp").next().map(|word| word.split_once('/').unwrap_or((word, "0")))
    {
        probe.icmp =
            (kind.parse().unwrap_or(probe.icmp.0), code.parse().unwrap_or(0) + u8::from(random.u8(..8) == 0));
    }
    let mac = line.after("mac").chain(line.after("from")).find(|word| word.len() == 17);
    probe.mac = mac.and_then(|mac| u64::from_str_radix(&mac.replace(':', ""), 16).ok()).unwrap_or(probe.mac);
}

fn at_clause(probe: &mut Probe, clause: &Clause, layout: &Layout, random: &mut Rng) {
    fn one<T: Copy + Into<u128>>(items: &[Range<T>], random: &mut Rng) -> u128 {
        random.choice(items).map_or(0, |range| edge(*range, random))
    }
    match clause {
        Clause::In(value) => probe.link = random.choice(&*value.items).map_or(probe.link.clone(), Aim::link),
        Clause::Mac(value) => probe.mac = one(&value.items, random) as u64 & 0xffff_ffff_ffff,
        Clause::Proto(value) => probe.protocol = one(&value.items, random) as u8,
        Clause::From(value) => set_address(&mut probe.from, random.choice(&*value.items).copied(), random),
        Clause::To(value) => set_address(&mut probe.to, random.choice(&*value.items).copied(), random),
        Clause::Sport(value) => probe.sport = one(&value.items, random) as u16,
        Clause::Dport(value) => probe.dport = one(&value.items, random) as u16,
        Clause::IcmpType(value) => {
            let ours = value
                .items
                .iter()
                .filter_map(|item| if probe.to.is_ipv4() { item.icmp } else { item.icmpv6 });
            probe.icmp.0 = one(&ours.collect::<Vec<_>>(), random) as u8;
        }
        Clause::IcmpCode(value) => probe.icmp.1 = one(&value.items, random) as u8,
        Clause::Flags(value) => {
            if let Some(flags) = random.choice(&*value.items) {
                probe.flags = flags.set | (random.u8(..) & random.u8(..) & random.u8(..) & !flags.examined);
            }
        }
        Clause::Ttl(value) => probe.ttl = one(&value.items, random) as u8,
        Clause::Dscp(value) => probe.dscp = one(&value.items, random) as u8 & 0x3f,
        Clause::Length(value) => {
            let bare = Probe { padding: 0, ..probe.clone() }.length();
            probe.padding = (one(&value.items, random) as usize).saturating_sub(bare).min(1200);
        }
        Clause::State(value) => match random.choice(&*value.items) {
            Some(language::State::Established) => probe.state = State::Established,
            Some(language::State::Related) => probe.state = State::Related,
            _ => probe.state = State::New,
        },
        Clause::Out(value) => {
            let link = random.choice(&*value.items).map(Aim::link);
            probe.to = destination(layout, link.as_deref(), probe.to.is_ipv6(), random).unwrap_or(probe.to);
        }
        Clause::ToHost { .. } if probe.to.is_ipv6() || random.bool() => {
            probe.to = OWN[usize::from(probe.to.is_ipv6())].parse().expect("it is an address");
        }
        Clause::Extension(_) => probe.extension = Some(43),
        // Chance meets the others often enough.
        _ => {}
    }
}

/// Makes a packet one that can have its state, and that both sides parse to the same fields.
fn plausible(mut probe: Probe, random: &mut Rng) -> Probe {
    let v6 = probe.to.is_ipv6();
    // Extension headers, and protocols whose own headers conntrack would find wanting.
    if [0, 33, 43, 44, 51, 59, 60, 136].contains(&probe.protocol) {
        probe.protocol = 253;
    }
    probe.extension = probe.extension.filter(|_| v6);
    if probe.is_split {
        probe.padding = probe.padding.max(100);
    }
    match probe.state {
        State::Related => {
            probe.protocol = if v6 { ICMPV6 } else { ICMP };
            probe.icmp.0 = if v6 { [1, 2, 3, 4] } else { [3, 3, 11, 12] }[random.usize(..4)];
        }
        State::Established if probe.is_icmp() => probe.icmp = (if v6 { 129 } else { 0 }, 0),
        State::Established if [TCP, UDP].contains(&probe.protocol) => probe.flags = 0x10 | probe.flags & 0x08,
        _ => probe.state = State::New,
    }
    probe
}
