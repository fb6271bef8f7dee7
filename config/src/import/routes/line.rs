//! One line of a routing table: as `ip route` prints it, or in columns, as `show ip cef` does.

use std::net::IpAddr;

use crate::Error;
use crate::policy::names::{self, Table};
use crate::policy::{Action, Addresses, Family, Spelling};

pub enum Line {
    /// Blank, a comment or a heading.
    Nothing,
    Route(Route),
    /// Further next hops of the route before.
    MoreHops(Route),
}

pub struct Route {
    /// `None` for `default`.
    pub destination: Option<Addresses>,
    /// What the rest of the line tells of the family of a `default`.
    pub family: Option<Family>,
    pub source: Option<Addresses>,
    /// The action of a route that forwards nothing.
    pub refusal: Option<Action>,
    /// Each is an address, `attached` or the like, and then its interface.
    pub hops: Vec<String>,
    pub has_dead_hop: bool,
    pub preference: Preference,
    pub metric: u32,
    pub in_main_table: bool,
}

/// Where a route was learnt, the most trusted first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Preference {
    Connected,
    Static,
    Eigrp,
    Ospf,
    Isis,
    Rip,
    OtherProtocol,
    Default,
}

/// What a host configures by itself counts as static, so that the metric decides there as it does in Linux.
const PROTOCOLS: Table<Preference> = &[
    ("connected", Preference::Connected),
    ("static", Preference::Static),
    ("kernel", Preference::Static),
    ("boot", Preference::Static),
    ("dhcp", Preference::Static),
    ("ra", Preference::Static),
    ("eigrp", Preference::Eigrp),
    ("ospf", Preference::Ospf),
    ("isis", Preference::Isis),
    ("is-is", Preference::Isis),
    ("rip", Preference::Rip),
    ("bgp", Preference::OtherProtocol),
    ("default", Preference::Default),
];

/// The types that may stand before a prefix, with the action of those that forward nothing.
const TYPES: Table<Option<Action>> = &[
    ("unicast", None),
    ("local", None),
    ("broadcast", None),
    ("anycast", None),
    ("multicast", None),
    ("blackhole", Some(Action::Drop)),
    ("throw", Some(Action::Drop)),
    ("unreachable", Some(Action::Reject)),
    ("prohibit", Some(Action::Reject)),
];

/// Words that only `ip route` puts after a prefix.
const IP_ROUTE_WORDS: [&str; 13] = [
    "via", "dev", "proto", "metric", "scope", "table", "from", "src", "pref", "tos", "nhid", "nexthop",
    "encap",
];

type Fault<'a> = (&'a str, Error);

fn is_any(word: &str, choices: &[&str]) -> bool {
    choices.iter().any(|choice| choice.eq_ignore_ascii_case(word))
}

/// Refuses what `ip route` never prints after a prefix. It may be a typing error, or a second route.
pub fn check_options<'a>(words: &[&'a str]) -> Result<(), Fault<'a>> {
    const WITH_VALUE: &str = "via dev proto metric scope table from src pref tos dsfield nhid weight mtu advmss rtt \
        rttvar reordering window cwnd initcwnd initrwnd ssthresh realm realms rto_min hoplimit features quickack \
        congctl expires error fastopen_no_cookie ttl-propagate uid mark iif";
    const ALONE: &str = "onlink pervasive linkdown dead offload trap rt_offload rt_trap rt_offload_failed notify cache unresolved \\";
    let is_among = |word: &str, list: &str| list.split(' ').any(|own| own.eq_ignore_ascii_case(word));
    for part in words.split(|word| is_any(word, &["nexthop"])) {
        let mut seen: Vec<&str> = Vec::new();
        // An encapsulation has words of its own.
        let mut words = part.iter().copied().take_while(|word| !is_any(word, &["encap"]));
        while let Some(word) = words.next() {
            if is_among(word, ALONE) {
                continue;
            }
            if !is_among(word, WITH_VALUE) {
                let help = "each route has a line of its own, as `ip route` prints it";
                return Err((word, Error::about(word, "is not a part of a route").with_help(help)));
            }
            if is_any(word, &seen) {
                return Err((word, Error::about(word, "comes twice in one route")));
            }
            seen.push(word);
            let value = words.find(|value| !is_any(value, &["lock", "inet", "inet6"]));
            let value = value.ok_or_else(|| (word, Error::about(word, "has no value")))?;
            if is_any(word, &["via", "src"]) && value.parse::<IpAddr>().is_err() {
                return Err((value, Error::about(value, "is not an IP address")));
            }
        }
    }
    Ok(())
}

impl Line {
    /// `is_indented` is whether the line starts further in than the last route did.
    pub fn parse(line: &str, is_indented: bool) -> Result<Self, Fault<'_>> {
        let content = line.split('#').next().unwrap_or_default();
        let words = content.split([' ', '\t', ',', '\\']).map(|word| word.trim_matches('"'));
        let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
        let Some((&first, rest)) = words.split_first() else { return Ok(Self::Nothing) };
        // A terminal's log has the command, after a prompt such as `router#`.
        let is_command =
            rest.is_empty() && line[content.len()..].trim_start_matches(['#', ' ']).starts_with("sh");
        if is_any(first, &["prefix"]) || first.starts_with(['!', ';']) || (is_command && !first.contains('/'))
        {
            return Ok(Self::Nothing);
        }

        let mut route = Route::new();
        let is_ip_route = rest.iter().any(|word| is_any(word, &IP_ROUTE_WORDS));
        if is_any(first, &["nexthop"]) {
            return route.read_ip_route(rest, "attached").map(|()| Self::MoreHops(route));
        }
        if let (Some(refusal), [destination, rest @ ..]) = (names::find(TYPES, first), rest) {
            let kind = if is_any(first, &["unicast"]) { "attached".to_owned() } else { first.to_lowercase() };
            (route.destination, route.refusal) = (prefix(destination)?, refusal);
            return route.read_ip_route(rest, &kind).map(|()| Self::Route(route));
        }
        if is_indented && !is_ip_route && !first.contains('/') && !is_any(first, &["default"]) {
            return route.read_columns(&words).map(|()| Self::MoreHops(route));
        }
        route.destination = prefix(first)?;
        if let [second, _, ..] = rest
            && first.parse::<IpAddr>().is_ok()
            && Addresses::parse(&format!("{first}/{second}"), Spelling::Published).is_ok()
        {
            let error = Error::about(second, "could be the prefix's length or its next hop");
            return Err((second, error.with_help("join a prefix and its length or mask with a slash")));
        }
        if is_ip_route { route.read_ip_route(rest, "attached") } else { route.read_columns(rest) }?;
        Ok(Self::Route(route))
    }
}

fn prefix(word: &str) -> Result<Option<Addresses>, Fault<'_>> {
    if is_any(word, &["default"]) {
        return Ok(None);
    }
    let help = "a route is a line of `ip route`, or a prefix and its next hop";
    Addresses::parse(word, Spelling::Published).map(Some).map_err(|error| (word, error.with_help(help)))
}

impl Route {
    fn new() -> Self {
        Self {
            destination: None,
            family: None,
            source: None,
            refusal: None,
            hops: Vec::new(),
            has_dead_hop: false,
            preference: Preference::Static,
            metric: 0,
            in_main_table: true,
        }
    }

    pub fn add_hops(&mut self, more: Self) {
        self.hops.extend(more.hops);
        self.has_dead_hop |= more.has_dead_hop;
        self.family = self.family.or(more.family);
        self.refusal = self.refusal.take().or(more.refusal);
    }

    /// `word` in its usual spelling if it is an address, which then tells the family.
    fn gateway(&mut self, word: &str) -> String {
        let Ok(address) = word.parse::<IpAddr>() else {
            return if is_any(word, &["attached", "receive"]) {
                word.to_lowercase()
            } else {
                word.to_owned()
            };
        };
        self.family.get_or_insert(Addresses::from(address).family());
        address.to_string()
    }

    /// `NEXT-HOP [INTERFACE] [PROTOCOL [METRIC]]`.
    fn read_columns<'a>(&mut self, words: &[&'a str]) -> Result<(), Fault<'a>> {
        let protocol = (1..words.len()).find_map(|at| Some((at, names::find(PROTOCOLS, words[at])?)));
        let (hop, metric) = protocol.map_or((words, &[][..]), |(at, _)| (&words[..at], &words[at + 1..]));
        self.preference = protocol.map_or(Preference::Static, |(_, preference)| preference);
        if let Some(extra) = hop.get(2).or(metric.get(1)) {
            let help = "the columns are PREFIX NEXT-HOP [INTERFACE] [PROTOCOL [METRIC]]";
            return Err((extra, Error::about(extra, "is one column too many").with_help(help)));
        }
        if let [metric] = metric {
            self.read_metric(metric)?;
        }
        match hop {
            [] => {}
            [no, route] if is_any(no, &["no"]) && is_any(route, &["route"]) => {
                self.refusal = Some(Action::Drop)
            }
            _ if hop.iter().any(|word| is_any(word, &["drop", "discard", "blackhole", "null0"])) => {
                self.refusal = Some(Action::Drop);
            }
            [only] if is_any(only, &["reject", "unreachable", "prohibit"]) => {
                self.refusal = Some(Action::Reject)
            }
            [gateway, interface @ ..] => {
                let gateway = self.gateway(gateway);
                self.hops.push(interface.iter().fold(gateway, |hop, name| format!("{hop} {name}")));
            }
        }
        Ok(())
    }

    fn read_metric<'a>(&mut self, word: &'a str) -> Result<(), Fault<'a>> {
        self.metric = word.parse().map_err(|_| (word, Error::about(word, "is not a metric")))?;
        Ok(())
    }

    /// Keywords and values. `direct` stands for the gateway of a next hop that has only a device.
    fn read_ip_route<'a>(&mut self, words: &[&'a str], direct: &str) -> Result<(), Fault<'a>> {
        check_options(words)?;
        // `ip -oneline` has all next hops on the route's line.
        for part in words.split(|word| is_any(word, &["nexthop"])) {
            let (mut gateway, mut device, mut weight, mut is_dead) = (None, None, "1", false);
            let mut words = part.iter().copied();
            while let Some(word) = words.next() {
                let mut value = || words.next().ok_or_else(|| (word, Error::about(word, "has no value")));
                match word.to_ascii_lowercase().as_str() {
                    "via" => {
                        let mut address = value()?;
                        // The family is named only when it is not the route's.
                        if is_any(address, &["inet6"]) {
                            (self.family, address) = (Some(Family::V4), value()?);
                        } else if is_any(address, &["inet"]) {
                            address = value()?;
                        }
                        gateway = Some(self.gateway(address));
                    }
                    "dev" => device = Some(value()?),
                    "weight" => weight = value()?,
                    "dead" => is_dead = true,
                    "metric" => self.read_metric(value()?)?,
                    "proto" => {
                        self.preference =
                            names::find(PROTOCOLS, value()?).unwrap_or(Preference::OtherProtocol);
                    }
                    "table" => self.in_main_table = is_any(value()?, &["main", "254"]),
                    "from" => self.read_source(value()?)?,
                    "src" => _ = self.gateway(value()?),
                    "pref" => self.family = Some(Family::V6),
                    "tos" | "dsfield" | "encap" => {
                        return Err((
                            word,
                            Error::about(word, "is a part of a route that cannot be imported"),
                        ));
                    }
                    // The rest, such as `scope`, `mtu` and `linkdown`, does not choose the next hop.
                    _ => {}
                }
            }
            self.has_dead_hop |= is_dead;
            if !is_dead && (gateway.is_some() || device.is_some()) {
                let mut hop = gateway.unwrap_or_else(|| direct.to_owned());
                hop.extend(device.map(|device| format!(" {device}")));
                hop.extend((weight != "1").then(|| format!(" weight {weight}")));
                self.hops.push(hop);
            }
        }
        Ok(())
    }

    fn read_source<'a>(&mut self, word: &'a str) -> Result<(), Fault<'a>> {
        self.source = prefix(word)?;
        match self.source.zip(self.destination) {
            Some((from, to)) if from.family() != to.family() => {
                Err((word, Error::new("this route mixes IPv4 and IPv6")))
            }
            _ => Ok(()),
        }
    }
}
