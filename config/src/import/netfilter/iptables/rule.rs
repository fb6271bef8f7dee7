//! Splits an iptables rule into its built-in tests, its match modules and its target.

use rustc_hash::{FxHashMap, FxHashSet};

use super::super::region::{Field, fragment, proto};
use super::super::ruleset::{ChainId, Destination, Mark, Target, Test};
use super::super::values::Values;
use super::super::{interfaces, words};
use super::ipset::Ipsets;
use super::tokens::Token;
use super::{matches, refusals};
use crate::policy::Family;

pub struct Context<'a> {
    pub family: Family,
    pub chains: &'a FxHashMap<String, ChainId>,
    pub ipsets: &'a Ipsets,
    /// The names that more than one `hashlimit` uses, or the `recent` of more than one table.
    pub shared_buckets: &'a FxHashSet<&'a str>,
}

pub struct Parsed {
    pub tests: Vec<Test>,
    pub target: Target,
    pub comment: Option<String>,
    /// Whether it has `-o`.
    pub names_way_out: bool,
}

/// An option with its values.
pub struct Argument<'a> {
    pub name: &'a str,
    pub negated: bool,
    pub values: Vec<&'a str>,
}

impl Argument<'_> {
    /// The value, if there is just one.
    pub fn value(&self) -> Option<&str> {
        if let [value] = self.values[..] { Some(value) } else { None }
    }

    pub fn unreadable(&self) -> Test {
        let text = [&[self.name], &self.values[..]].concat().join(" ");
        Test::unknown(format!("`{text}` has no equivalent, or its value is redacted or unreadable"))
    }
}

/// The starts of the options of known targets.
#[rustfmt::skip]
const TARGET_OPTIONS: [&str; 34] = [
    "--log-", "--nflog-", "--ulog-", "--reject-with", "--to", "--random", "--persistent", "--set-",
    "--and-", "--or-", "--xor-", "--save", "--restore", "--nfmask", "--ctmask", "--mask", "--clamp-mss",
    "--checksum-fill", "--notrack", "--helper", "--ctevents", "--expevents", "--timeout", "--ttl-", "--hl-",
    "--add-set", "--del-set", "--exist", "--gateway", "--oif", "--selctx", "--type", "--strip-options",
    "--ecn-tcp-remove",
];

fn arguments(tokens: &[Token]) -> Result<Vec<Argument<'_>>, &'static str> {
    let mut arguments = Vec::new();
    let mut tokens = tokens.iter().peekable();
    while let Some(mut token) = tokens.next() {
        let mut negated = token.is("!");
        if negated {
            token = tokens.next().ok_or("nothing follows the `!`")?;
        }
        let name = token.option().ok_or("expected an option that starts with `-`")?;
        let mut values = Vec::new();
        if ["--comment", "--log-prefix", "--nflog-prefix", "--string", "--name"].contains(&name) {
            values.extend(tokens.next().map(|token| token.text.as_str()));
        }
        // The old spelling of negation stands before the value, and the new one before the next option.
        let mut ahead = tokens.clone();
        if ahead.next().is_some_and(|next| next.is("!"))
            && ahead.next().is_some_and(|next| next.option().is_none())
        {
            if negated {
                return Err("an option is negated twice");
            }
            negated = tokens.next().is_some();
        }
        while let Some(value) = tokens.next_if(|next| next.option().is_none() && !next.is("!")) {
            values.push(&value.text);
        }
        arguments.push(Argument { name, negated, values });
    }
    Ok(arguments)
}

pub fn parse(tokens: &[Token], context: &Context) -> Result<Parsed, String> {
    let arguments = arguments(tokens)?;
    if let Some(cause) = arguments.iter().find_map(refusals::malformed) {
        return Err(cause);
    }
    // An option that is not understood may be an abbreviation of `--jump`.
    let mut may_have_target = false;
    let mut knows_protocol = true;
    let mut tests = Vec::new();
    let mut modules: Vec<(String, Vec<&Argument>)> = Vec::new();
    let mut target: Option<(&Argument, Vec<&Argument>)> = None;
    let mut protocol = None;
    for argument in &arguments {
        let one = |test: Option<Test>| {
            test.map_or_else(|| argument.unreadable(), |test| test.negated_if(argument.negated))
        };
        let link = || Some(vec![interfaces::parse(argument.value()?, '+')?]);
        match argument.name {
            "-s" | "--source" | "--src" => tests.push(one(addresses(argument, Field::From, context.family)?)),
            "-d" | "--destination" | "--dst" => {
                tests.push(one(addresses(argument, Field::To, context.family)?))
            }
            "-i" | "--in-interface" => tests.push(one(link().map(Test::In))),
            "-o" | "--out-interface" => tests.push(one(link().map(Test::Out))),
            "-f" | "--fragment" => {
                tests.push(one(Some(Test::Is(Field::Fragment, Values::one(fragment::LATER)))))
            }
            "-p" | "--protocol" | "--proto" => {
                let number = argument.value().and_then(|name| {
                    if name.eq_ignore_ascii_case("all") { Some(0) } else { words::protocol(name) }
                });
                knows_protocol = number.is_some();
                protocol = number.filter(|_| !argument.negated);
                // ip6tables looks past an authentication header, and inplay takes it for the protocol.
                let number = number.filter(|number| context.family == Family::V4 || *number != 51);
                let values = |number| if number == 0 { Values::span(0, 0xff) } else { Values::one(number) };
                tests.push(one(number.map(|number| Test::Is(Field::Proto, values(number)))));
            }
            "-m" | "--match" => {
                modules.push((argument.value().ok_or("-m needs one name")?.to_ascii_lowercase(), Vec::new()));
            }
            "-j" | "--jump" | "-g" | "--goto" => {
                if argument.negated || target.replace((argument, Vec::new())).is_some() {
                    return Err("a rule has one target, which cannot be negated".into());
                }
            }
            "-c" | "--set-counters" => {}
            "-4" | "--ipv4" => tests.push(Test::Family(Family::V4)),
            "-6" | "--ipv6" => tests.push(Test::Family(Family::V6)),
            name => {
                let implied = match protocol {
                    Some(proto::TCP) => "tcp",
                    Some(proto::UDP) => "udp",
                    Some(proto::SCTP) => "sctp",
                    Some(proto::ICMP) => "icmp",
                    Some(proto::ICMPV6) => "icmp6",
                    _ => "",
                };
                if let Some((_, options)) = modules.iter_mut().rfind(|(module, _)| {
                    matches::takes(module, name) || (module == "connmark" && name == "--mark")
                }) {
                    options.push(argument);
                } else if matches::takes(implied, name) {
                    modules.push((implied.to_owned(), vec![argument]));
                } else if ["tcp", "icmp", "icmp6"].iter().any(|module| matches::takes(module, name))
                    && knows_protocol
                    && protocol.is_none_or(|number| ![33, 136].contains(&number))
                    && !modules.iter().any(|(module, _)| matches::swallows(module))
                {
                    return Err(format!("`{name}` needs `-p` with its protocol before it"));
                } else if let Some((_, options)) = &mut target {
                    options.push(argument);
                } else {
                    may_have_target |= "--jump".starts_with(name) || "--goto".starts_with(name);
                    if !modules.last().is_some_and(|(module, _)| matches::swallows(module)) {
                        may_have_target = true;
                        tests.push(argument.unreadable());
                    }
                }
            }
        }
    }
    let mut comment = None;
    for (module, options) in &modules {
        if let Some(cause) = refusals::without_protocol(module, protocol).filter(|_| knows_protocol) {
            return Err(cause);
        }
        if module == "comment" {
            comment = options.first().map(|option| option.values.join(" "));
        } else {
            tests.extend(matches::tests(module, options, context));
        }
    }
    let target = match target {
        None if may_have_target => {
            Target::Unknown("this rule has no target, unless an unknown option is one".into())
        }
        None => {
            match arguments.last().and_then(|last| last.values.last().filter(|_| last.name != "--comment")) {
                Some(&word @ ("ACCEPT" | "DROP" | "REJECT"))
                    if !arguments.iter().any(|it| it.name == "--name") =>
                {
                    return Err(format!("`{word}` belongs to no option; a target needs `-j`"));
                }
                _ => Target::Nothing,
            }
        }
        Some((jump, options)) => {
            let target = self::target(jump, &options, context)?;
            let is_foreign =
                |option: &&&Argument| !TARGET_OPTIONS.iter().any(|start| option.name.starts_with(start));
            let is_plain = matches!(
                target,
                Target::Accept | Target::Drop | Target::Return | Target::Jump(_) | Target::Goto(_)
            );
            if !matches!(target, Target::Unknown(_)) {
                tests.extend(
                    options
                        .iter()
                        .filter(|option| is_plain || is_foreign(option))
                        .map(|option| option.unreadable()),
                );
            }
            target
        }
    };
    let names_way_out = arguments.iter().any(|argument| matches!(argument.name, "-o" | "--out-interface"));
    Ok(Parsed { tests, target, comment, names_way_out })
}

fn addresses(argument: &Argument, field: Field, family: Family) -> Result<Option<Test>, &'static str> {
    let Some(list) = argument.value().filter(|list| !list.contains('-')) else { return Ok(None) };
    let Some(items) = list.split(',').map(words::addresses).collect::<Option<Vec<_>>>() else {
        return Ok(None);
    };
    if items.iter().any(|(own, _)| *own != family) {
        return Err("this address is not of the dump's family");
    }
    Ok(Some(Test::Is(field, items.into_iter().map(|(_, span)| span).collect())))
}

fn target(jump: &Argument, options: &[&Argument], context: &Context) -> Result<Target, &'static str> {
    let name = jump.value().ok_or("a target is one word")?;
    let is_goto = matches!(jump.name, "-g" | "--goto");
    match context.chains.get(name) {
        Some(_) if super::hook(name).is_some_and(|(own, _)| own == name) => {
            return Err("a rule cannot jump to a built-in chain");
        }
        Some(chain) => return Ok(if is_goto { Target::Goto(*chain) } else { Target::Jump(*chain) }),
        None if is_goto => return Err("the chain to go to is not declared"),
        None => {}
    }
    let has = |start: &str| options.iter().any(|option| option.name.starts_with(start));
    let to = options.iter().find(|option| option.name.starts_with("--to")).and_then(|option| option.value());
    let unknown = || Target::Unknown(format!("the target {name} may do anything to a packet").into());
    Ok(match name.to_ascii_uppercase().as_str() {
        "ACCEPT" => Target::Accept,
        "DROP" => Target::Drop,
        "REJECT" => Target::Reject,
        "RETURN" => Target::Return,
        "LOG" | "NFLOG" | "ULOG" => Target::Log,
        "NOTRACK" => Target::Notrack,
        "CT" if has("--notrack") => Target::Notrack,
        "CT" if has("--zone") => unknown(),
        "CT" => Target::Helper,
        "TTL" | "HL" => Target::Write(Field::Ttl),
        "DSCP" | "TOS" => Target::Write(Field::Dscp),
        "ECN" => Target::Write(Field::Flags),
        "MARK" => Target::Mark(match options {
            [option] if option.name == "--set-mark" => option
                .value()
                .and_then(matches::mark)
                .map(|mark| Mark { mask: mark.mask | mark.value, ..mark }),
            [option] if option.name == "--set-xmark" => {
                option.value().and_then(matches::mark).filter(|mark| mark.value & !mark.mask == 0)
            }
            _ => None,
        }),
        "CONNMARK" if has("--restore") => Target::Mark(None),
        "CONNMARK" | "SECMARK" | "CONNSECMARK" | "CLASSIFY" | "CHECKSUM" | "TCPMSS" | "TCPOPTSTRIP"
        | "TRACE" | "AUDIT" | "SET" | "TEE" => Target::Effect,
        "MASQUERADE" => Target::Snat(None),
        "SNAT" => match to.and_then(|to| translation(to, context.family)) {
            Some((Some(addresses), _)) => Target::Snat(Some(addresses)),
            _ => Target::Snat(Some(Values::span(0, Field::From.max(context.family)))),
        },
        "DNAT" => match to.and_then(|to| translation(to, context.family)) {
            Some((addresses, port)) => {
                Target::Dnat { to: addresses.map_or(Destination::Unchanged, Destination::OneOf), port }
            }
            None => unknown(),
        },
        "REDIRECT" => match to.map(ports) {
            Some(None) => unknown(),
            port => Target::Dnat { to: Destination::ThisHost, port: port.flatten() },
        },
        _ => unknown(),
    })
}

fn ports(text: &str) -> Option<Values> {
    let (low, high) = text.split_once('-').unwrap_or((text, text));
    Some(Values::span(words::port(low)?, words::port(high)?)).filter(|ports| !ports.is_empty())
}

/// `address[-address][:port[-port]]`, where either part may be missing.
fn translation(text: &str, family: Family) -> Option<(Option<Values>, Option<Values>)> {
    let has_port = family == Family::V4 || text.contains("]:") || text.matches(':').count() == 1;
    let (hosts, port) = match text.rsplit_once(':').filter(|_| has_port) {
        Some((hosts, port)) => (hosts, Some(ports(port)?)),
        None => (text, None),
    };
    if hosts.is_empty() {
        return Some((None, port));
    }
    let (_, (low, high)) =
        words::addresses(&hosts.replace(['[', ']'], "")).filter(|(own, _)| *own == family)?;
    Some((Some(Values::span(low, high)), port))
}
