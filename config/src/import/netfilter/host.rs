//! What a rule set leaves to the host: which addresses are its own, and where it routes the others.

use std::collections::BTreeMap;
use std::str::FromStr;

use super::interfaces;
use super::values::{Span, Values};
use super::{Input, words};
use crate::Error;
use crate::policy::{Family, Interface};

/// An item of `--local`: an address, a range or prefix of addresses, or `address/length` as `ip address`
/// shows it, which is one address and its subnet's broadcast address, or in IPv6 its routers' anycast.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Local {
    family: Family,
    own: Span,
    shared: Option<u128>,
}

impl FromStr for Local {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let parsed = words::addresses(text).filter(|(_, (low, high))| low <= high);
        let (family, span) = parsed.ok_or("expected an address, such as 192.0.2.1 or 192.0.2.1/24")?;
        Ok(match text.split_once('/').and_then(|(address, _)| words::address(address)) {
            Some((_, address)) if address != span.0 => {
                let shared =
                    (span.1 - span.0 > 1).then_some(if family == Family::V4 { span.1 } else { span.0 });
                Self { family, own: (address, address), shared }
            }
            _ => Self { family, own: span, shared: None },
        })
    }
}

/// A routing table, as `ip route` and `ip -6 route` print it.
#[derive(Clone, Debug, Default)]
pub struct Routes(BTreeMap<(Family, Span), Vec<String>>);

impl Routes {
    /// Adds the routes of one file.
    pub fn read(&mut self, input: &Input) -> Result<(), Error> {
        let mut last = None;

        for line in input.text.lines() {
            let lower = line.to_ascii_lowercase();
            let words: Vec<&str> =
                line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
            let after = |key: &str| {
                words.windows(2).find(|pair| pair[0].eq_ignore_ascii_case(key)).map(|pair| pair[1])
            };
            let refuse = |message: &str, help: &str| {
                Error::new(message).with_help(help).at(&input.path, &input.text, line.trim())
            };
            let not_a_route = || refuse("this is not a route", "give the output of `ip route; ip -6 route`");
            let Some(first) = words.first().map(|word| word.to_ascii_lowercase()) else { continue };
            let typed = [
                "unicast",
                "blackhole",
                "unreachable",
                "prohibit",
                "local",
                "broadcast",
                "multicast",
                "anycast",
            ];
            let options = words.get(1 + usize::from(typed.contains(&first.as_str()))..).unwrap_or_default();
            crate::import::routes::check_options(options)
                .map_err(|(word, error)| error.at(&input.path, &input.text, word))?;
            let (leads_nowhere, destination) = match first.as_str() {
                "local" | "broadcast" | "multicast" | "anycast" => continue,
                "nexthop" => {
                    let (key, device) = last.zip(after("dev")).ok_or_else(not_a_route)?;
                    self.0.entry(key).or_default().push(device.to_owned());
                    continue;
                }
                "blackhole" | "unreachable" | "prohibit" => (true, words.get(1)),
                "unicast" => (false, words.get(1)),
                _ => (false, words.first()),
            };
            if after("table").is_some_and(|table| !["main", "local", "254"].contains(&table))
                || after("from").is_some()
            {
                return Err(refuse(
                    "with policy routing, the destination does not tell the outgoing interface",
                    "import without --routes",
                ));
            }
            let destination = destination.ok_or_else(not_a_route)?;
            let key = if destination.eq_ignore_ascii_case("default") {
                let by_gateway = after("via").and_then(words::address).map(|(family, _)| family);
                // `ip -6 route` gives every route a preference.
                let family =
                    by_gateway.unwrap_or(if lower.contains(" pref ") { Family::V6 } else { Family::V4 });
                (family, (0, words::host_bits(family, 0).unwrap_or_default()))
            } else {
                words::addresses(destination)
                    .filter(|_| !destination.contains('-'))
                    .ok_or_else(not_a_route)?
            };
            // Every link has a route for link-local addresses, to which nothing is forwarded.
            let is_link_local = key.0 == Family::V6 && key.1.0 >> 118 == 0xfe80 >> 6;
            let device = after("dev").filter(|_| !leads_nowhere && !is_link_local);
            self.0.entry(key).or_default().extend(device.map(str::to_owned));
            last = Some(key);
        }
        if last.is_none() {
            return Err(Error::new("there is no route in this file").in_file(&input.path));
        }
        Ok(())
    }
}

/// The host, for one family.
#[derive(Debug)]
pub struct Host {
    pub family: Family,
    /// `None` if it was not given.
    pub own: Option<Values>,
    /// Complete only if `own` is known.
    pub broadcast: Values,
    pub multicast: Values,
    /// Never forwarded, so a packet to one of these is for this host.
    pub link_local: Values,
    anycast: Values,
    /// The destinations behind each choice of devices. `None` if no routes were given.
    egress: Option<BTreeMap<Vec<String>, Values>>,
}

impl Host {
    pub fn new(family: Family, local: &[Local], routes: &Routes) -> Self {
        let local = || local.iter().filter(|item| item.family == family);
        let prefix = |text| words::addresses(text).map(|(_, span)| span).into_iter().collect::<Values>();
        let (everyone, multicast, link_local) = match family {
            Family::V4 => {
                (vec![0, 0x7fff_ffff, u32::MAX.into()], prefix("224.0.0.0/4"), prefix("127.0.0.0/8"))
            }
            Family::V6 => (Vec::new(), prefix("ff00::/8"), prefix("fe80::/64")),
        };
        let own = Some(local().map(|item| item.own).collect::<Values>()).filter(|own| !own.is_empty());
        let shared = Values::of(local().filter_map(|item| item.shared).chain(everyone));
        let (broadcast, anycast) =
            if family == Family::V4 { (shared, Values::default()) } else { (Values::default(), shared) };
        Self { family, own, broadcast, multicast, link_local, anycast, egress: egress(family, routes) }
    }

    /// The destinations that go to the input hook, if that is known.
    pub fn delivered(&self) -> Option<Values> {
        Some(Values::union_of([
            self.own.as_ref()?,
            &self.broadcast,
            &self.multicast,
            &self.link_local,
            &self.anycast,
        ]))
    }

    /// The destinations behind each choice of devices, if routes were given.
    pub fn routes(&self) -> Option<impl Iterator<Item = (&Vec<String>, &Values)>> {
        self.egress.as_ref().map(BTreeMap::iter)
    }

    /// Whether some given route leaves by `item`.
    pub fn routes_by(&self, item: &Interface) -> bool {
        self.routes()
            .into_iter()
            .flatten()
            .flat_map(|(names, _)| names)
            .any(|name| interfaces::matches(item, name))
    }

    /// The destinations that surely leave by one of `items`, and those that may.
    pub fn behind(&self, items: &[Interface]) -> Option<(Values, Values)> {
        let listed = |device: &String| items.iter().any(|item| interfaces::matches(item, device));
        let (surely, maybe): (Vec<_>, Vec<_>) = (self.egress.as_ref()?.iter())
            .filter(|(devices, _)| devices.iter().any(listed))
            .partition(|(devices, _)| devices.iter().all(listed));
        let union =
            |routes: Vec<(_, &Values)>| Values::union_of(routes.into_iter().map(|(_, values)| values));
        Some((union(surely), union(maybe)))
    }
}

/// Longest-prefix match, by one sweep over the nested prefixes.
fn egress(family: Family, routes: &Routes) -> Option<BTreeMap<Vec<String>, Values>> {
    let ours = routes.0.iter().filter(|((own, _), _)| *own == family);
    let mut routes: Vec<(Span, &Vec<String>)> = ours.map(|((_, span), devices)| (*span, devices)).collect();
    routes.sort_by_key(|((low, high), _)| (*low, std::cmp::Reverse(*high)));
    let mut holes = vec![Vec::new(); routes.len()];
    let mut around: Vec<usize> = Vec::new();
    for (at, (span, _)) in routes.iter().enumerate() {
        while around.pop_if(|outer| routes[*outer].0.1 < span.0).is_some() {}
        if let Some(outer) = around.last() {
            holes[*outer].push(*span);
        }
        around.push(at);
    }
    let mut spans: BTreeMap<Vec<String>, Vec<Span>> = BTreeMap::new();
    for (((low, high), devices), holes) in routes.iter().zip(holes) {
        let own = Values::span(*low, *high).without(&holes.into_iter().collect());
        spans.entry((*devices).clone()).or_default().extend(own.spans());
    }
    let by_devices = spans.into_iter().map(|(devices, spans)| (devices, spans.into_iter().collect()));
    (!routes.is_empty()).then(|| by_devices.collect())
}
