//! The comparisons of an nft rule: what is examined, and the values that it is compared with.

use serde_json::Value as Json;

use super::super::region::{Field, NO_MAC, fragment, proto};
use super::super::ruleset::{AddressType, Test, conntrack};
use super::super::values::{Span, Values};
use super::super::{interfaces, words};
use super::{Table, list, tagged};
use crate::language::{Family, Interface, Per};

/// What stands on the left of a comparison.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Key {
    Address(Field, Family),
    /// A port of any protocol, or of one.
    Port(Field, Option<u128>),
    Proto(Option<Family>),
    /// The IPv6 header's own next header, which may be an extension header.
    NextHeader,
    Icmp(Field, Family),
    Flags,
    Ttl(Family),
    Dscp(Family),
    /// A length that leaves out so many bytes.
    Length(Option<Family>, u128),
    FragmentOffset,
    Mac,
    Family,
    /// By name, or by an index that nft has printed as a name if it could.
    In {
        by_index: bool,
    },
    Out {
        by_index: bool,
    },
    Cast,
    State,
    Status,
    AddressType(Field),
}

/// A key with the mask that is applied to it.
#[derive(Clone, Copy, Debug)]
struct Operand {
    key: Key,
    mask: Option<u128>,
    /// Of the connection's first packet.
    original: bool,
}

pub struct Scope<'a> {
    pub table: &'a Table<'a>,
    /// The table's family, as nft names it.
    pub family: &'a str,
    /// The family of the packets that get this far, if there is only one.
    pub packets: Option<Family>,
}

pub(super) fn word(json: &Json) -> Option<String> {
    json.as_str().map(str::to_owned).or_else(|| json.as_u64().map(|number| number.to_string()))
}

/// An element without its comment or counter. `None` if it has a timeout or a statement that decides.
fn bare(element: &Json) -> Option<&Json> {
    let Some(inner) = element.get("elem").and_then(Json::as_object) else { return Some(element) };
    inner
        .keys()
        .all(|member| ["val", "comment", "counter"].contains(&member.as_str()))
        .then(|| inner.get("val"))?
}

impl Key {
    fn payload(protocol: &str, field: &str) -> Option<Self> {
        let family = if protocol.ends_with('6') { Family::V6 } else { Family::V4 };
        Some(match (protocol, field) {
            ("ip" | "ip6", "saddr") => Self::Address(Field::From, family),
            ("ip" | "ip6", "daddr") => Self::Address(Field::To, family),
            ("ip", "protocol") => Self::Proto(Some(family)),
            ("ip6", "nexthdr") => Self::NextHeader,
            ("ip", "ttl") | ("ip6", "hoplimit") => Self::Ttl(family),
            ("ip" | "ip6", "dscp") => Self::Dscp(family),
            ("ip", "length") => Self::Length(Some(family), 0),
            ("ip6", "length") => Self::Length(Some(family), 40),
            ("ip", "frag-off") => Self::FragmentOffset,
            ("tcp" | "udp" | "sctp" | "th" | "udplite" | "dccp", "sport" | "dport") => Self::Port(
                if field == "sport" { Field::Sport } else { Field::Dport },
                words::protocol(protocol),
            ),
            ("tcp", "flags") => Self::Flags,
            ("icmp" | "icmpv6", "type") => Self::Icmp(Field::IcmpType, family),
            ("icmp" | "icmpv6", "code") => Self::Icmp(Field::IcmpCode, family),
            ("ether", "saddr") => Self::Mac,
            ("ether", "type") => Self::Family,
            _ => return None,
        })
    }

    /// What a packet must be for the key to exist.
    fn guard(self) -> Vec<Test> {
        let protocol = |number| Test::Is(Field::Proto, Values::one(number));
        match self {
            Self::Address(_, family) | Self::Ttl(family) | Self::Dscp(family) => vec![Test::Family(family)],
            Self::Proto(Some(family)) | Self::Length(Some(family), _) => vec![Test::Family(family)],
            Self::NextHeader => vec![Test::Family(Family::V6)],
            Self::FragmentOffset => vec![Test::Family(Family::V4)],
            Self::Port(_, Some(number)) => vec![protocol(number)],
            Self::Flags => vec![protocol(proto::TCP)],
            Self::Icmp(_, Family::V4) => vec![Test::Family(Family::V4), protocol(proto::ICMP)],
            Self::Icmp(_, Family::V6) => vec![Test::Family(Family::V6), protocol(proto::ICMPV6)],
            Self::Mac => vec![Test::Is(Field::Mac, Values::span(0, NO_MAC - 1))],
            _ => Vec::new(),
        }
    }

    fn max(self) -> u128 {
        match self {
            Self::Address(field, family) => field.max(family),
            Self::Port(..) | Self::FragmentOffset | Self::Family => 0xffff,
            Self::Length(..) => u32::MAX.into(),
            Self::Mac => NO_MAC - 1,
            Self::Dscp(_) => 0x3f,
            _ => 0xff,
        }
    }

    /// A constant; a list of flags stands for all of them together.
    fn number(self, json: &Json) -> Option<u128> {
        if let Some(flags) = json.as_array().or_else(|| json.get("|")?.as_array()) {
            matches!(self, Self::Flags | Self::State).then_some(())?;
            return flags.iter().try_fold(0, |bits, flag| Some(bits | self.number(flag)?));
        }
        let word = word(json)?;
        match self {
            Self::Address(_, family) => {
                words::address(&word).filter(|(own, _)| *own == family).map(|(_, value)| value)
            }
            Self::Port(..) => words::port(&word),
            Self::Proto(_) | Self::NextHeader => words::protocol(&word),
            Self::Icmp(Field::IcmpType, family) => words::icmp(&word, family).map(|(kind, _)| kind),
            Self::Icmp(_, family) => words::icmp_code(&word, family),
            Self::Flags => words::tcp_flag(&word),
            Self::Dscp(_) => words::dscp(&word),
            Self::Mac => words::mac(&word),
            Self::Cast => words::cast(&word),
            Self::State => conntrack::named(&word).map(Into::into).or_else(|| words::number(&word, 0xff)),
            Self::Family => match word.as_str() {
                "ip" | "ipv4" | "2" | "2048" => Some(4),
                "ip6" | "ipv6" | "10" | "34525" => Some(6),
                // inplay judges the IP packet inside a tag, which such a test does not look at.
                "vlan" | "8021q" | "8021ad" | "33024" | "34984" => None,
                _ => Some(0),
            },
            _ => words::number(&word, self.max()),
        }
    }

    fn span(self, json: &Json) -> Option<Span> {
        match (tagged(json), self) {
            (Some(("prefix", prefix)), Self::Address(_, family)) => {
                let (value, free) = (
                    self.number(&prefix["addr"])?,
                    words::host_bits(family, prefix["len"].as_u64()?.into())?,
                );
                Some((value & !free, value | free))
            }
            (Some(("range", _)), Self::Family | Self::Cast) => None,
            (Some(("range", ends)), _) => Some((self.number(&ends[0])?, self.number(&ends[1])?)),
            _ if json == "*" => Some((0, self.max())),
            _ => self.number(json).map(|value| (value, value)),
        }
    }
}

impl Operand {
    fn values(self, elements: &[&Json]) -> Option<Values> {
        elements.iter().map(|element| self.key.span(element)).collect()
    }

    /// That the operand is one of `elements`.
    fn among(self, elements: &[&Json]) -> Option<Test> {
        let names = || elements.iter().map(|element| element.as_str());
        let links = || {
            let link = |name: Option<&str>| interfaces::parse(name?, '*');
            let is_all = names().any(|name| name == Some("*"));
            if is_all {
                Some(vec![Interface::Prefixed("".into())])
            } else {
                names().map(link).collect::<Option<Vec<_>>>()
            }
        };
        match self.key {
            Key::In { .. } | Key::Out { .. } | Key::Cast | Key::AddressType(_) | Key::Status
                if self.mask.is_some() =>
            {
                None
            }
            // An index means another interface after the next boot.
            Key::In { by_index: true } | Key::Out { by_index: true }
                if names()
                    .any(|name| name.is_none_or(|name| name.bytes().all(|byte| byte.is_ascii_digit()))) =>
            {
                None
            }
            Key::In { .. } => links().map(Test::In),
            Key::Out { .. } => links().map(Test::Out),
            Key::Status => None,
            Key::AddressType(field) => {
                let kind = |name| match name? {
                    "local" => Some(vec![Test::AddressType(field, AddressType::Local)]),
                    "broadcast" => Some(vec![Test::AddressType(field, AddressType::Broadcast)]),
                    "multicast" => Some(vec![Test::AddressType(field, AddressType::Multicast)]),
                    _ => None,
                };
                names().map(kind).collect::<Option<_>>().map(Test::Any)
            }
            _ => self.within(&self.values(elements)?),
        }
    }

    /// That the operand, after its mask, is one of `values`.
    fn within(self, values: &Values) -> Option<Test> {
        let max = self.key.max();
        let values = match self.mask {
            None => values.clone(),
            Some(_) if self.key == Key::Family => return None,
            Some(mask) if max <= 0xffff => words::values_where(max, |value| values.contains(value & mask)),
            Some(mask) => {
                let free = words::free_bits(mask, max)?;
                let widened = |&(low, high): &Span| Some((low.checked_add(free)? & !free, high | free));
                values.spans().iter().filter_map(widened).collect()
            }
        };
        Some(match self.key {
            Key::Address(field, _) | Key::Port(field, _) | Key::Icmp(field, _) => Test::Is(field, values),
            Key::Proto(_) => Test::Is(Field::Proto, values),
            Key::Flags => Test::Is(Field::Flags, values),
            Key::Ttl(_) => Test::Is(Field::Ttl, values),
            Key::Dscp(_) => Test::Is(Field::Dscp, values),
            Key::Mac => Test::Is(Field::Mac, values),
            Key::Cast => Test::Is(Field::Cast, values),
            Key::Length(_, left_out) => Test::Is(
                Field::Length,
                values.spans().iter().map(|(low, high)| (low + left_out, high + left_out)).collect(),
            ),
            Key::NextHeader => {
                let is_first = |field| Test::Is(field, Values::one(0));
                Test::Any(vec![if values.meets(&Values::of([0, 43, 44, 60])) {
                    vec![Test::unknown(
                        "`ip6 nexthdr` names an extension header; `meta l4proto` carries over",
                    )]
                } else {
                    vec![
                        Test::Is(Field::Proto, values),
                        is_first(Field::Extension),
                        is_first(Field::Fragment),
                    ]
                }])
            }
            Key::Family => {
                let families =
                    [(4, Family::V4), (6, Family::V6)].into_iter().filter(|(own, _)| values.contains(*own));
                Test::Any(families.map(|(_, family)| vec![Test::Family(family)]).collect())
            }
            Key::State => {
                let states = (0..8).map(|bit| 1u8 << bit).filter(|state| values.contains((*state).into()));
                Test::State(states.sum::<u8>() & conntrack::ANY)
            }
            Key::FragmentOffset => fragments(&values)?,
            Key::In { .. } | Key::Out { .. } | Key::Status | Key::AddressType(_) => return None,
        })
    }

    fn compared(self, operator: &str, right: &Json, elements: &[&Json]) -> Option<Test> {
        let (max, is_flags) = (self.key.max(), matches!(self.key, Key::Flags | Key::State));
        let is_ordered = !matches!(self.key, Key::Family | Key::Cast);
        let number = || self.key.number(right).filter(|_| is_ordered);
        let test = match operator {
            "in" | "!" if self.key == Key::Status && right == "dnat" && self.mask.is_none() => {
                Test::Translated.negated_if(operator == "!")
            }
            "in" | "!" if is_flags && right.get("set").is_none() => {
                let bits = number()?;
                self.within(&words::values_where(max, |value| (value & bits != 0) == (operator == "in")))?
            }
            "==" | "in" => self.among(elements)?,
            "!=" => self.among(elements)?.negated_if(true),
            "<" => self.within(&Values::span(0, max).without(&Values::span(number()?, max)))?,
            "<=" => self.within(&Values::span(0, number()?))?,
            ">" => self.within(&Values::span(0, max).without(&Values::span(0, number()?)))?,
            ">=" => self.within(&Values::span(number()?, max))?,
            _ => return None,
        };
        Some(test)
    }
}

/// The kinds of fragment that some values of the IPv4 flags and offset stand for, if they treat all of
/// a kind alike.
fn fragments(values: &Values) -> Option<Test> {
    let mut kinds = [(false, false); 3];
    for value in 0..=0xffff {
        let first = if value & 0x2000 == 0 { fragment::NONE } else { fragment::FIRST };
        let kind = &mut kinds[if value & 0x1fff == 0 { first } else { fragment::LATER } as usize];
        *if values.contains(value) { &mut kind.0 } else { &mut kind.1 } = true;
    }
    let matching = (0..).zip(kinds).filter(|(_, (is_in, _))| *is_in).map(|(kind, _)| kind);
    (!kinds.contains(&(true, true))).then(|| Test::Is(Field::Fragment, Values::of(matching)))
}

fn describe(left: &Json) -> String {
    let Some((tag, body)) = tagged(left) else { return "this test".to_owned() };
    let parts = ["protocol", "name", "key", "field"].iter().filter_map(|member| body[member].as_str());
    let start = (tag != "payload").then_some(tag);
    format!("this test of `{}`", start.into_iter().chain(parts).collect::<Vec<_>>().join(" "))
}

impl Scope<'_> {
    fn operand(&self, json: &Json) -> Option<Operand> {
        let (tag, body) = tagged(json)?;
        let member = |name: &str| body[name].as_str().unwrap_or_default();
        let mut original = false;
        let key = match (tag, member("key")) {
            ("&", _) => {
                let inner = self.operand(&body[0]).filter(|inner| inner.mask.is_none())?;
                return Some(Operand { mask: Some(inner.key.number(&body[1])?), ..inner });
            }
            ("payload", _) if body.get("tunnel").is_none() => {
                Key::payload(member("protocol"), member("field"))?
            }
            ("meta", "l4proto") => Key::Proto(None),
            ("meta", "nfproto" | "protocol") => Key::Family,
            // At ingress the length still has the link's padding.
            ("meta", "length") if self.family != "netdev" => Key::Length(None, 0),
            ("meta", key @ ("iif" | "iifname")) if self.family != "bridge" => {
                Key::In { by_index: key == "iif" }
            }
            ("meta", key @ ("oif" | "oifname")) if self.family != "bridge" => {
                Key::Out { by_index: key == "oif" }
            }
            ("meta", "pkttype") => Key::Cast,
            ("ct", "state") => Key::State,
            ("ct", "status") => Key::Status,
            ("ct", key) if member("dir") == "original" => {
                original = true;
                match key {
                    "proto-src" => Key::Port(Field::Sport, None),
                    "proto-dst" => Key::Port(Field::Dport, None),
                    _ => key.split_once(' ').and_then(|(protocol, field)| Key::payload(protocol, field))?,
                }
            }
            ("fib", _) if member("result") == "type" => match list(&body["flags"]) {
                [only] if only == "daddr" => Key::AddressType(Field::To),
                [only] if only == "saddr" => Key::AddressType(Field::From),
                _ => return None,
            },
            _ => return None,
        };
        // The kernel reads the other family's ICMP too, where inplay sees only a protocol.
        let is_foreign = matches!(key, Key::Icmp(_, family) if self.packets.is_some_and(|own| own != family));
        (!is_foreign).then_some(Operand { key, mask: None, original })
    }

    /// The family of a source address that is the key of a meter, and who has a rate to themselves by it.
    pub fn source_key(&self, json: &Json) -> Option<(Family, Per)> {
        let Operand { key: Key::Address(Field::From, family), mask, original: false } = self.operand(json)?
        else {
            return None;
        };
        match mask {
            None => Some((family, Per::Address)),
            Some(mask) => (family == Family::V6 && mask == u128::MAX << 64).then_some((family, Per::Source)),
        }
    }

    /// A test of an address against a set whose entries time out.
    fn live(&self, body: &Json) -> Option<Test> {
        let name = body["right"].as_str()?.strip_prefix('@').filter(|_| body["op"] == "==")?;
        let Operand { key: Key::Address(field, _), mask: None, original: false } =
            self.operand(&body["left"])?
        else {
            return None;
        };
        Some(Test::Live { field, name: name.into(), members: self.table.timed.get(name)?.clone() })
    }

    /// The elements of a set, or a single value by itself.
    fn elements<'j>(&'j self, right: &'j Json) -> Result<&'j [Json], Test> {
        match right.as_str().and_then(|name| name.strip_prefix('@')) {
            Some(name) if self.table.changing.contains(name) => {
                Err(Test::unknown(format!("the set {name} changes as packets pass, or with time")))
            }
            Some(name) => self
                .table
                .sets
                .get(name)
                .copied()
                .ok_or_else(|| Test::unknown(format!("the set {name} is not listed"))),
            None => Ok(right.get("set").map_or(std::slice::from_ref(right), list)),
        }
    }

    /// What must hold for `left` to exist, as far as that is known.
    pub fn guard(&self, left: &Json) -> Vec<Test> {
        let parts = left.get("concat").map_or(std::slice::from_ref(left), list);
        let guard = |part: &Json| match self.operand(part) {
            Some(operand) => operand.key.guard(),
            None => match part["payload"]["protocol"].as_str() {
                Some("ip") => vec![Test::Family(Family::V4)],
                Some("ip6") => vec![Test::Family(Family::V6)],
                Some("icmpv6") => vec![Test::Is(Field::Proto, Values::one(proto::ICMPV6))],
                Some("arp") => vec![Test::Any(Vec::new())],
                Some(name) => Vec::from_iter(
                    words::protocol(name).map(|number| Test::Is(Field::Proto, Values::one(number))),
                ),
                None => Vec::new(),
            },
        };
        parts.iter().flat_map(guard).collect()
    }

    fn test(&self, left: &Json, operator: &str, right: &Json, elements: &[&Json]) -> Option<Test> {
        let of_first =
            |operand: Operand, test| if operand.original { Test::Original(Box::new(test)) } else { test };
        let Some(parts) = left.get("concat") else {
            let operand = self.operand(left)?;
            return Some(of_first(operand, operand.compared(operator, right, elements)?));
        };
        let operands: Vec<Operand> =
            list(parts).iter().map(|part| self.operand(part)).collect::<Option<_>>()?;
        let alternative = |element: &&Json| {
            if **element == "*" {
                return Some(Vec::new());
            }
            let values = element["concat"].as_array().filter(|values| values.len() == operands.len())?;
            let part = |(operand, value): (&Operand, _)| Some(of_first(*operand, operand.among(&[value])?));
            operands.iter().zip(values).map(part).collect::<Option<Vec<Test>>>()
        };
        let is_plain = !operands.iter().any(|operand| operand.original);
        (["==", "in"].contains(&operator) || (operator == "!=" && is_plain)).then_some(())?;
        Some(Test::Any(elements.iter().map(alternative).collect::<Option<_>>()?).negated_if(operator == "!="))
    }

    pub fn comparison(&self, body: &Json) -> Vec<Test> {
        let (left, right) = (&body["left"], &body["right"]);
        let read = |elements: &[Json]| {
            self.test(
                left,
                body["op"].as_str()?,
                right,
                &elements.iter().map(bare).collect::<Option<Vec<_>>>()?,
            )
        };
        let mut tests = self.guard(left);
        if let Some(test) = self.live(body).or_else(|| super::host::comparison(body)) {
            tests.push(test);
            return tests;
        }
        tests.push(match self.elements(right).map(read) {
            Ok(Some(test)) | Err(test) => test,
            Ok(None) => Test::unknown(format!("{} has no equivalent on the wire", describe(left))),
        });
        tests
    }

    /// The tests that lead to each verdict of a map. No packet passes two of them.
    pub fn verdict_map<'j>(&'j self, body: &'j Json) -> Vec<(Vec<Test>, &'j Json)> {
        let left = &body["key"];
        let guarded = |tests: Vec<Test>| [self.guard(left), tests].concat();
        let Ok(pairs) = self.elements(&body["data"]) else {
            // A verdict that is not known is read as a statement that may do anything.
            return vec![(guarded(vec![Test::unknown("the map changes, or is not listed")]), &Json::Null)];
        };
        let among = |keys: &[&Json]| {
            let test = keys.iter().map(|key| bare(key)).collect::<Option<Vec<_>>>();
            (test.and_then(|keys| self.test(left, "==", &Json::Null, &keys)))
                .unwrap_or_else(|| Test::unknown(format!("{} has no equivalent on the wire", describe(left))))
        };
        let (others, pairs): (Vec<&Json>, Vec<&Json>) =
            pairs.iter().partition(|pair| bare(&pair[0]).is_some_and(|key| key == "*"));
        let mut places = rustc_hash::FxHashMap::default();
        let mut groups: Vec<(&Json, Vec<&Json>)> = Vec::new();
        for pair in &pairs {
            let place = *places.entry(pair[1].to_string()).or_insert(groups.len());
            if place == groups.len() {
                groups.push((&pair[1], Vec::new()));
            }
            groups[place].1.push(&pair[0]);
        }
        let mut branches: Vec<_> =
            groups.iter().map(|(verdict, keys)| (guarded(vec![among(keys)]), *verdict)).collect();
        if let Some(pair) = others.first() {
            let keys: Vec<&Json> = pairs.iter().map(|pair| &pair[0]).collect();
            branches.push((guarded(vec![among(&keys).negated_if(true)]), &pair[1]));
        }
        branches
    }
}

/// Whether a statement singles out frames that are not IP, in a table that sees them.
pub fn may_match_other_frames(statement: &Json, family: &str) -> bool {
    let (left, right) = (&statement["match"]["left"], &statement["match"]["right"]);
    let is_type = left["meta"]["key"] == "protocol"
        || (left["payload"]["protocol"] == "ether" && left["payload"]["field"] == "type");
    let only_ip = statement["match"]["op"] == "=="
        && right.get("set").map_or(list(right), list).iter().all(|kind| kind == "ip" || kind == "ip6");
    ["netdev", "bridge"].contains(&family) && (left["payload"]["protocol"] == "arp" || (is_type && !only_ip))
}

/// The elements of a set whose type is an address.
pub fn addresses<'a>(kind: &Json, elements: &'a [Json]) -> Option<Values> {
    let family =
        [("ipv4_addr", Family::V4), ("ipv6_addr", Family::V6)].into_iter().find(|(name, _)| kind == name)?.1;
    let timed = |element: &'a Json| {
        let inner = element["elem"].as_object()?;
        let is_inert =
            |member: &String| ["val", "comment", "counter", "timeout", "expires"].contains(&member.as_str());
        inner.get("val").filter(|_| inner.keys().all(is_inert))
    };
    let span = |element| Key::Address(Field::To, family).span(bare(element).or_else(|| timed(element))?);
    elements.iter().map(span).collect()
}

/// What NAT may make an address.
pub fn new_addresses(json: &Json) -> Option<Values> {
    let span =
        [Family::V4, Family::V6].into_iter().find_map(|family| Key::Address(Field::To, family).span(json))?;
    Some([span].into_iter().collect())
}

pub fn new_ports(json: &Json) -> Option<Values> {
    Some([Key::Port(Field::Dport, None).span(json)?].into_iter().collect())
}
