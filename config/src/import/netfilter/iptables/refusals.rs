//! The rules that `iptables-restore` refuses. Read as far as they can be, they might lose their target.

use super::super::region::proto;
use super::super::ruleset::{Hook, Target};
use super::matches;
use super::rule::{Argument, Parsed};

/// Why an option cannot be, whatever else the rule has.
pub fn malformed(argument: &Argument) -> Option<String> {
    let (name, values) = (argument.name, &argument.values);
    let (least, most) = match name {
        "-f" | "--fragment" | "--syn" | "-4" | "-6" | "--ipv4" | "--ipv6" => (0, 0),
        "-c" | "--set-counters" => (1, 2),
        "--tcp-flags" | "--match-set" => (2, 2),
        "--set" => (0, 2),
        "-s" | "-d" | "-i" | "-o" | "-p" | "-m" | "-j" | "-g" | "--source" | "--destination" | "--src"
        | "--dst" | "--in-interface" | "--out-interface" | "--protocol" | "--match" | "--jump" | "--goto" => {
            (1, 1)
        }
        _ if !name.starts_with("--") => return Some(format!("iptables has no option `{name}` in a rule")),
        "--reject-with" | "--log-prefix" | "--log-level" | "--to-destination" | "--to-source" => (1, 1),
        _ if matches::is_known(name) => (0, 1),
        _ => return None,
    };
    if let Some(stray) = values.get(most) {
        let is_target =
            ["ACCEPT", "DROP", "REJECT", "RETURN", "LOG"].contains(&stray.to_ascii_uppercase().as_str());
        return Some(format!(
            "`{stray}` belongs to no option{}",
            if is_target { "; a target needs `-j`" } else { "" }
        ));
    }
    if values.len() < least {
        return Some(format!("`{name}` lacks a value"));
    }
    let exceeds = |text: &str, most: u32| {
        !text.is_empty()
            && text.bytes().all(|it| it.is_ascii_digit())
            && !text.parse().is_ok_and(|it: u32| it <= most)
    };
    let value = values.first()?;
    let is_beyond = match name {
        "-s" | "-d" | "--source" | "--destination" | "--src" | "--dst" if value.contains('.') => {
            value.split(',').any(|item| {
                let (address, length) = item.split_once('/').unwrap_or((item, ""));
                let is_numeric = address.bytes().all(|it| it.is_ascii_digit() || it == b'.');
                is_numeric && (address.split('.').any(|part| exceeds(part, 255)) || exceeds(length, 32))
            })
        }
        _ => matches::takes("multiport", name) && value.split([',', ':']).any(|part| exceeds(part, 0xffff)),
    };
    is_beyond.then(|| format!("`{value}` is out of range for `{name}`"))
}

/// Why a match module cannot be used with `protocol`, which is `None` unless `-p` names one.
pub fn without_protocol(module: &str, protocol: Option<u128>) -> Option<String> {
    let (fits, needed) = match module {
        "tcp" => (protocol == Some(proto::TCP), "tcp"),
        "udp" => (protocol == Some(proto::UDP), "udp"),
        "sctp" => (protocol == Some(proto::SCTP), "sctp"),
        "icmp" => (protocol == Some(proto::ICMP), "icmp"),
        "icmp6" | "icmpv6" => (protocol == Some(proto::ICMPV6), "icmpv6"),
        "multiport" => (protocol.is_some_and(|number| number != 0), "tcp` or `-p udp"),
        _ => return None,
    };
    (!fits).then(|| format!("`-m {module}` needs `-p {needed}`"))
}

/// Why a rule cannot be in `table`, or on the built-in chain of `hook`.
pub fn misplaced(rule: &Parsed, table: &str, hook: Option<Hook>) -> Option<String> {
    let cause = match (&rule.target, hook) {
        (Target::Dnat { .. } | Target::Snat(_), _) if table != "nat" => {
            "this target is only for the nat table"
        }
        (Target::Drop, _) if table == "nat" => "the nat table cannot drop",
        (_, Some(Hook::Prerouting | Hook::Input)) if rule.names_way_out => {
            "this chain has no outgoing interface for `-o`"
        }
        _ => return None,
    };
    Some(cause.to_owned())
}
