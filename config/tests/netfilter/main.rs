//! The iptables and nftables importers, as far as they can be checked without a kernel.

mod hostile;
mod iptables;
mod nft;
mod whole;

use inplay_config::import::netfilter::{Error, Import, Input, Mode, Options, from_iptables};
use inplay_config::policy::Policy;

fn options(mode: Mode) -> Options {
    Options { mode, ..Options::default() }
}

/// A dump whose input chain drops by default. The first of `rules` is on line 3.
fn dump(rules: &str) -> String {
    format!("*filter\n:INPUT DROP [0:0]\n{rules}\nCOMMIT\n")
}

fn import(text: &str, options: &Options) -> Result<Import, Error> {
    from_iptables(&[Input::new("a.v4", text)], options)
}

/// The printed rules, without those that every import has. The text must parse.
#[track_caller]
fn rules(result: Result<Import, Error>) -> Vec<String> {
    let import = result.unwrap_or_else(|error| panic!("{error:?}"));
    let policy =
        Policy::parse(&import.to_string(), "imported").unwrap_or_else(|error| panic!("{error}\n{import}"));
    let is_usual = |rule: &String| rule == "accept family ipv6" || rule.contains("sport 67 dport 68");
    policy.rules.iter().map(ToString::to_string).filter(|rule| !is_usual(rule)).collect()
}

/// The lines that refuse an exact import.
#[track_caller]
fn inexact(result: Result<Import, Error>) -> Vec<Option<u32>> {
    match result {
        Err(Error::Inexact(report)) => report.inexact.iter().map(|inexact| inexact.place.line).collect(),
        Ok(import) => panic!("imported exactly:\n{import}"),
        Err(error) => panic!("{error}"),
    }
}
