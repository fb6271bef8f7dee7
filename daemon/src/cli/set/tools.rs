//! The lines that other programs write to their firewall back ends.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use inplay_config::language::Addresses;
use inplay_config::list;
use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Tool {
    /// The custom bouncer with `feed_via_stdin`: a decision in JSON on each line
    Crowdsec,
    /// `block` and `release` with an address, its family and a length; `flush`; `flushonexit`
    Sshguard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Order {
    Ban(Addresses, Option<Duration>),
    Unban(Addresses),
    Flush,
    FlushOnExit,
}

impl Tool {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Crowdsec => "crowdsec",
            Self::Sshguard => "sshguard",
        }
    }

    /// Nothing for a line that is not about bans.
    pub(super) fn read(self, line: &str) -> Result<Option<Order>> {
        match self {
            _ if line.trim().is_empty() => Ok(None),
            Self::Crowdsec => decision(line),
            Self::Sshguard => command(line).map(Some),
        }
    }
}

fn decision(line: &str) -> Result<Option<Order>> {
    #[derive(Deserialize)]
    struct Decision {
        action: String,
        r#type: String,
        scope: String,
        value: String,
        duration: String,
        #[serde(default)]
        simulated: bool,
    }
    let decision: Decision = serde_json::from_str(line).context("this is not a decision")?;
    if !decision.r#type.eq_ignore_ascii_case("ban") || decision.simulated {
        return Ok(None);
    }
    if !["ip", "range"].iter().any(|scope| decision.scope.eq_ignore_ascii_case(scope)) {
        bail!("a ban of the scope {:?} names no addresses", decision.scope);
    }
    let addresses = match decision.value.split_once('/') {
        Some((address, length)) => network(address, length)?,
        None => entry(&decision.value)?,
    };
    match &*decision.action {
        "del" => Ok(Some(Order::Unban(addresses))),
        // It has run out on its way here.
        "add" if decision.duration.starts_with('-') => Ok(None),
        "add" => {
            let time =
                humantime::parse_duration(&decision.duration).context("the duration cannot be read")?;
            Ok(Some(Order::Ban(addresses, Some(time))))
        }
        action => bail!("{action:?} is neither `add` nor `del`"),
    }
}

fn command(line: &str) -> Result<Order> {
    match line.split_ascii_whitespace().collect::<Vec<_>>()[..] {
        ["block", address, "4" | "6", length] => Ok(Order::Ban(network(address, length)?, None)),
        ["release", address, "4" | "6", length] => network(address, length).map(Order::Unban),
        ["flush"] => Ok(Order::Flush),
        ["flushonexit"] => Ok(Order::FlushOnExit),
        _ => bail!("this is not a command of sshguard"),
    }
}

/// Both tools may name a network by any address in it. An IPv4 client of a dual-stack server is banned alone,
/// since a length for IPv6 says nothing about its neighbours.
fn network(address: &str, length: &str) -> Result<Addresses> {
    let parsed: IpAddr = address.parse().with_context(|| format!("{address:?} is not an address"))?;
    let prefix = length.parse().ok().and_then(|length| Addresses::prefix(parsed, length));
    let prefix = prefix.with_context(|| format!("{length:?} is not the length of a prefix"))?;
    Ok(if parsed.to_canonical() == parsed { prefix } else { parsed.to_canonical().into() })
}

fn entry(text: &str) -> Result<Addresses> {
    list::entry(text).map_err(|error| anyhow!("{error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ban(addresses: &str, milliseconds: Option<u64>) -> Option<Order> {
        Some(Order::Ban(addresses.parse().unwrap(), milliseconds.map(Duration::from_millis)))
    }

    #[test]
    fn only_decisions_that_ban_addresses_count() {
        let read = |action, kind, scope, value, duration| {
            let decision = serde_json::json!({
                "action": action, "type": kind, "scope": scope, "value": value, "duration": duration, "id": 7,
            });
            Tool::Crowdsec.read(&decision.to_string()).ok()
        };
        assert_eq!(
            read("add", "ban", "Ip", "192.0.2.1", "1h0m1.5s"),
            Some(ban("192.0.2.1", Some(3_601_500)))
        );
        assert_eq!(read("add", "Ban", "range", "192.0.2.9/24", "20ms"), Some(ban("192.0.2.0/24", Some(20))));
        assert_eq!(read("add", "ban", "Ip", "::ffff:192.0.2.1", "1s"), Some(ban("192.0.2.1", Some(1000))));
        let unban = Order::Unban("2001:db8::1".parse().unwrap());
        assert_eq!(read("del", "ban", "Ip", "2001:db8::1", "-3.2s"), Some(Some(unban)));
        assert_eq!(read("add", "ban", "Ip", "192.0.2.1", "-3.2s"), Some(None));
        assert_eq!(read("del", "captcha", "Ip", "192.0.2.1", "1h"), Some(None));
        assert_eq!(read("add", "ban", "Country", "AQ", "1h"), None);
        assert_eq!(read("add", "ban", "Ip", "192.0.2.1", "soon"), None);
    }

    #[test]
    fn sshguard_names_a_network_by_its_attacker() {
        let read = |line| Tool::Sshguard.read(line).ok();
        assert_eq!(read("block 192.0.2.9 4 32"), Some(ban("192.0.2.9", None)));
        assert_eq!(read("block 2001:db8::9 6 64"), Some(ban("2001:db8::/64", None)));
        assert_eq!(read("block ::ffff:192.0.2.9 6 64"), Some(ban("192.0.2.9", None)));
        assert_eq!(read("block 192.0.2.9 4 33"), None);
        assert_eq!(read("block 192.0.2.9"), None);
    }
}
