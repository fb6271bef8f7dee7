//! The match modules of iptables.

use super::super::region::{Field, NO_MAC, proto};
use super::super::ruleset::{AddressType, Limit, Mark, Test, conntrack};
use super::super::values::{Span, Values};
use super::super::words;
use super::rule::{Argument, Context};
use crate::language::{Family, Per, Rate, names};

const PORTS: &str = "--sport --source-port --dport --destination-port";

/// The options that each module is known to take.
const OPTIONS: names::Table<&[&str]> = &[
    ("tcp", &[PORTS, "--tcp-flags --syn"]),
    ("udp", &[PORTS]),
    ("sctp", &[PORTS]),
    ("multiport", &["--sports --source-ports --dports --destination-ports --ports --port", PORTS]),
    ("icmp", &["--icmp-type"]),
    ("icmp6", &["--icmpv6-type"]),
    ("icmpv6", &["--icmpv6-type"]),
    ("iprange", &["--src-range --dst-range"]),
    ("mac", &["--mac-source"]),
    ("ttl", &["--ttl --ttl-eq --ttl-lt --ttl-gt"]),
    ("hl", &["--hl --hl-eq --hl-lt --hl-gt"]),
    ("dscp", &["--dscp --dscp-class"]),
    ("length", &["--length"]),
    ("state", &["--state"]),
    ("conntrack", &["--ctstate --ctproto --ctorigsrc --ctorigdst --ctorigsrcport --ctorigdstport"]),
    ("addrtype", &["--src-type --dst-type"]),
    ("set", &["--match-set --set"]),
    ("comment", &["--comment"]),
    ("mark", &["--mark"]),
    ("pkttype", &["--pkt-type"]),
    ("rpfilter", &["--loose --validmark --accept-local --invert"]),
    ("rt", &["--rt-type --rt-segsleft --rt-len --rt-0-res --rt-0-addrs --rt-0-not-strict"]),
    ("limit", &["--limit --limit-burst"]),
    (
        "hashlimit",
        &[
            "--hashlimit --hashlimit-upto --hashlimit-above --hashlimit-burst --hashlimit-mode --hashlimit-name",
            "--hashlimit-htable-size --hashlimit-htable-max --hashlimit-htable-expire",
            "--hashlimit-htable-gcinterval --hashlimit-srcmask --hashlimit-dstmask",
        ],
    ),
    (
        "recent",
        &[
            "--set --rcheck --update --remove --name --seconds --hitcount --reap --rttl --rsource --rdest --mask",
        ],
    ),
];

pub fn takes(module: &str, option: &str) -> bool {
    names::find(OPTIONS, module)
        .is_some_and(|lists| lists.iter().any(|list| list.split(' ').any(|own| own == option)))
}

pub fn is_known(option: &str) -> bool {
    OPTIONS.iter().any(|(module, _)| takes(module, option))
}

/// `value[/mask]`.
pub fn mark(text: &str) -> Option<Mark> {
    let (value, mask) = text.split_once('/').unwrap_or((text, "0xffffffff"));
    let number = |text| words::number(text, u32::MAX.into()).map(|number| number as u32);
    Some(Mark { value: number(value)?, mask: number(mask)? })
}

/// Whether the module is unknown anyway, so that its options need no mention of their own.
pub fn swallows(module: &str) -> bool {
    names::find(OPTIONS, module).is_none()
}

pub fn tests(module: &str, options: &[&Argument], context: &Context) -> Vec<Test> {
    let find = |name: &str| options.iter().find(|option| option.name == name);
    match module {
        _ if swallows(module) => {
            let why = match module {
                "connmark" => "marks are set inside the host, and are not on the wire",
                "connlimit" | "connbytes" | "quota" | "statistic" => {
                    "it depends on the packets that came before"
                }
                "policy" => "it depends on IPsec processing inside the host",
                _ => "inplay has no such test",
            };
            vec![Test::unknown(format!("`-m {module}`: {why}"))]
        }
        "recent" => {
            let name = find("--name").and_then(|name| name.value()).unwrap_or("DEFAULT");
            let noting = Test::Recent { name: name.into(), rate: None };
            let is_set = find("--set").is_some_and(|set| !set.negated);
            match recent(options, context.family).filter(|_| !context.shared_buckets.contains(name)) {
                Some(rate) => vec![Test::Recent { name: name.into(), rate }],
                // A second use that no pair accounts for.
                None if is_set => vec![noting.clone(), noting],
                None => {
                    vec![noting, Test::unknown("`-m recent`: it depends on the packets that came before")]
                }
            }
        }
        "rpfilter" => {
            let passing = Values::span(0, find("--loose").is_some().into());
            vec![Test::Is(Field::Reverse, passing).negated_if(find("--invert").is_some())]
        }
        "rt" => {
            let is_plain = |option: &&Argument| !option.negated && option.value() == Some("0");
            let mut tests = Vec::new();
            if find("--rt-type").is_some_and(is_plain) {
                tests.push(Test::Is(Field::Extension, Values::one(2)));
            }
            const WHY: &str = "`-m rt`: only `--rt-type 0` carries over";
            // Linux discards a source route that has segments left.
            if !tests.is_empty() && find("--rt-segsleft").is_some_and(is_plain) {
                tests.push(Test::OnDelivery(WHY.into()));
            }
            if tests.len() != options.len() || tests.is_empty() {
                tests.push(Test::unknown(WHY));
            }
            tests
        }
        "limit" | "hashlimit" => {
            let reason =
                "only a limit of packets, for all or for each source, in a bucket of its own, carries over";
            vec![limit(module, options, context).unwrap_or_else(|| Test::unknown(reason))]
        }
        _ => {
            let protocols: &[u128] = match module {
                "tcp" => &[proto::TCP],
                "udp" => &[proto::UDP],
                "sctp" => &[proto::SCTP],
                "icmp" if context.family == Family::V4 => &[proto::ICMP],
                "icmp6" | "icmpv6" if context.family == Family::V6 => &[proto::ICMPV6],
                "icmp" | "icmp6" | "icmpv6" => {
                    return vec![Test::unknown("this ICMP test is for the other family")];
                }
                _ => &[],
            };
            // Negated or not, a test matches no packet that lacks its header.
            let mut tests = Vec::new();
            if !protocols.is_empty() {
                tests.push(Test::Is(Field::Proto, Values::of(protocols.iter().copied())));
            } else if module == "mac" {
                tests.push(Test::Is(Field::Mac, Values::span(0, NO_MAC - 1)));
            }
            tests.extend(
                options.iter().map(|option| test(option, context).unwrap_or_else(|| option.unreadable())),
            );
            tests
        }
    }
}

/// `low:high`, where either may be left out.
fn span(text: &str, max: u128, number: impl Fn(&str) -> Option<u128>) -> Option<Span> {
    let (low, high) = text.split_once(':').unwrap_or((text, text));
    let end = |text: &str, otherwise| if text.is_empty() { Some(otherwise) } else { number(text) };
    Some((end(low, 0)?, end(high, max)?)).filter(|(low, high)| low <= high && !text.is_empty())
}

fn test(option: &Argument, context: &Context) -> Option<Test> {
    let family = context.family;
    let ports = |field| {
        let spans = option.value()?.split(',').map(|item| span(item, 0xffff, words::port));
        Some(Test::Is(field, spans.collect::<Option<_>>()?))
    };
    let hosts = |field| {
        let (_, (low, high)) = words::addresses(option.value()?).filter(|(own, _)| *own == family)?;
        Some(Test::Is(field, Values::span(low, high)))
    };
    let byte = || words::number(option.value()?, 0xff);
    let original = |test: Test| Some(Test::Original(Box::new(test.negated_if(option.negated))));
    let test = match option.name {
        "--sport" | "--source-port" | "--sports" | "--source-ports" => ports(Field::Sport)?,
        "--dport" | "--destination-port" | "--dports" | "--destination-ports" => ports(Field::Dport)?,
        "--ports" | "--port" => Test::Any(vec![vec![ports(Field::Dport)?], vec![ports(Field::Sport)?]]),
        "--syn" if option.values.is_empty() => flags("FIN,SYN,RST,ACK", "SYN")?,
        "--tcp-flags" if option.values.len() == 2 => flags(option.values[0], option.values[1])?,
        "--icmp-type" | "--icmpv6-type" => icmp(option.value()?, family)?,
        "--src-range" => hosts(Field::From)?,
        "--dst-range" => hosts(Field::To)?,
        "--mac-source" => Test::Is(Field::Mac, Values::one(words::mac(option.value()?)?)),
        "--ttl" | "--ttl-eq" | "--hl" | "--hl-eq" => Test::Is(Field::Ttl, Values::one(byte()?)),
        "--ttl-lt" | "--hl-lt" => Test::Is(Field::Ttl, Values::of(0..byte()?)),
        "--ttl-gt" | "--hl-gt" => Test::Is(Field::Ttl, Values::span(byte()? + 1, 0xff)),
        "--dscp" | "--dscp-class" => Test::Is(Field::Dscp, Values::one(words::dscp(option.value()?)?)),
        "--length" => {
            let (low, high) = span(option.value()?, 0xffff, |text| words::number(text, 0xffff))?;
            Test::Is(Field::Length, Values::span(low, high))
        }
        "--mark" => Test::Mark(mark(option.value()?)?),
        "--pkt-type" => Test::Is(Field::Cast, Values::one(words::cast(option.value()?)?)),
        "--state" | "--ctstate" => states(option.value()?)?,
        "--ctproto" => {
            let number = words::protocol(option.value()?).filter(|number| *number != 0)?;
            return original(Test::Is(Field::Proto, Values::one(number)));
        }
        "--ctorigsrc" => return original(hosts(Field::From)?),
        "--ctorigdst" => return original(hosts(Field::To)?),
        "--ctorigsrcport" => return original(ports(Field::Sport)?),
        "--ctorigdstport" => return original(ports(Field::Dport)?),
        "--src-type" => address_types(option.value()?, Field::From, family)?,
        "--dst-type" => address_types(option.value()?, Field::To, family)?,
        "--match-set" | "--set" if option.values.len() == 2 => {
            context.ipsets.test(option.values[0], option.values[1], family)
        }
        _ => return None,
    };
    Some(test.negated_if(option.negated))
}

fn flags(examined: &str, set: &str) -> Option<Test> {
    let bit = |name: &str| match name.to_ascii_lowercase().as_str() {
        "all" => Some(0x3f),
        "none" => Some(0),
        name => words::tcp_flag(name),
    };
    let bits = |list: &str| list.split(',').try_fold(0, |bits, name| Some(bits | bit(name)?));
    let (examined, set) = (bits(examined)?, bits(set)?);
    Some(Test::Is(Field::Flags, words::values_where(0xff, |flags| flags & examined == set)))
}

fn icmp(text: &str, family: Family) -> Option<Test> {
    let (kind, code) = match text.split_once('/') {
        _ if text.eq_ignore_ascii_case("any") && family == Family::V4 => (255, None),
        Some((kind, code)) => (words::number(kind, 0xff)?, Some(words::number(code, 0xff)?)),
        None => words::icmp(text, family)?,
    };
    if (kind, family) == (255, Family::V4) {
        return Some(Test::Is(Field::IcmpType, Values::span(0, 0xff)));
    }
    let code = code.map(|code| Test::Is(Field::IcmpCode, Values::one(code)));
    Some(Test::Any(vec![[Test::Is(Field::IcmpType, Values::one(kind))].into_iter().chain(code).collect()]))
}

fn states(list: &str) -> Option<Test> {
    let (mut states, mut others) = (0, Vec::new());
    for name in list.split(',') {
        match name.to_ascii_uppercase().as_str() {
            "DNAT" => others.push(vec![Test::Translated]),
            "SNAT" => others.push(vec![Test::unknown("inplay's flows do not record whether NAT applies")]),
            name => states |= conntrack::named(name)?,
        }
    }
    if others.is_empty() {
        return Some(Test::State(states));
    }
    others.push(vec![Test::State(states)]);
    Some(Test::Any(others))
}

fn address_types(list: &str, field: Field, family: Family) -> Option<Test> {
    let kind = |name: &str| {
        let is = |kind| vec![Test::AddressType(field, kind)];
        Some(match name.to_ascii_uppercase().as_str() {
            "LOCAL" => is(AddressType::Local),
            "BROADCAST" => is(AddressType::Broadcast),
            "MULTICAST" => is(AddressType::Multicast),
            // No IPv4 address has this type.
            "ANYCAST" if family == Family::V4 => vec![Test::Any(Vec::new())],
            _ => return None,
        })
    };
    // For IPv6 the kernel does not take a list as alternatives.
    (family == Family::V4 || !list.contains(',')).then_some(())?;
    Some(Test::Any(list.split(',').map(kind).collect::<Option<_>>()?))
}

/// `Some(None)` notes the source. With a rate, it tests whether the source was noted more often.
fn recent(options: &[&Argument], family: Family) -> Option<Option<Rate>> {
    let (mut seconds, mut hits, mut checks) = (None, None, None);
    for option in options {
        let number = || words::number(option.value()?, u32::MAX.into());
        match option.name {
            _ if option.negated => return None,
            "--set" => checks = Some(false),
            "--update" | "--rcheck" => checks = Some(true),
            "--seconds" => seconds = number(),
            "--hitcount" => hits = number(),
            "--mask" if words::address(option.value()?) == Some((family, Field::From.max(family))) => {}
            "--name" | "--rsource" | "--reap" => {}
            _ => return None,
        }
    }
    if !checks? {
        return Some(None);
    }
    // The packet at hand has been noted, and is one of the hits.
    let allowed = hits?.checked_sub(1)?;
    words::rate(allowed, seconds?, allowed, Per::Address).map(Some)
}

fn limit(module: &str, options: &[&Argument], context: &Context) -> Option<Test> {
    let (mut rate, mut burst, mut is_excess) = ("3/hour", 5, false);
    let (mut by_source, mut per) = (false, Per::Address);
    for option in options {
        let value = option.value().filter(|_| !option.negated)?;
        match (option.name, value, context.family) {
            ("--limit" | "--hashlimit" | "--hashlimit-upto", ..) => rate = value,
            ("--hashlimit-above", ..) => (rate, is_excess) = (value, true),
            ("--limit-burst" | "--hashlimit-burst", ..) => burst = words::number(value, u32::MAX.into())?,
            ("--hashlimit-mode", ..) if value.eq_ignore_ascii_case("srcip") => by_source = true,
            ("--hashlimit-srcmask", "32", Family::V4) | ("--hashlimit-srcmask", "128", Family::V6) => {}
            ("--hashlimit-srcmask", "64", Family::V6) => per = Per::Source,
            ("--hashlimit-name", ..) if !context.shared_buckets.contains(value) => {}
            (name, ..) if module == "hashlimit" && name.starts_with("--hashlimit-htable") => {}
            _ => return None,
        }
    }
    let (count, unit) = rate.split_once('/').unwrap_or((rate, "second"));
    let per = if by_source { per } else { Per::Rule };
    let rate = words::rate(words::number(count, u32::MAX.into())?, words::seconds(unit)?, burst, per)?;
    Some(Test::Limit(Limit { rate, is_excess, bucket: None }))
}
