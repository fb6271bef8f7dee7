//! Reads the rules that this machine has in force: in legacy iptables, in iptables-nft and in nftables.
//!
//! Listing a legacy table that is not loaded would load it, so the kernel is asked first which there are.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::net::IpAddr;
use std::process::{Command, Stdio};

use anyhow::{Context, anyhow};
use inplay_config::import::netfilter::{Input, Listing, Machine, Rules, Whereabouts};
use inplay_config::text;
use miette::miette;
use serde_json::Value as Json;

use super::scratch::search_path;
use crate::cli::outcome::Failure;
use crate::dataplane::{Destination, Router, count_nft_tables};

/// For each family: nft's name for it, the start of its programs' names, and the kernel's list of legacy tables.
const FAMILIES: [(&str, &str, &str); 2] =
    [("ip", "iptables", "/proc/net/ip_tables_names"), ("ip6", "ip6tables", "/proc/net/ip6_tables_names")];
const IPTABLES_TABLES: [&str; 5] = ["filter", "nat", "mangle", "raw", "security"];

/// What `program` prints, under the name of the command. `None` if it is not installed.
fn output(program: &str, arguments: &[&str]) -> anyhow::Result<Option<Input>> {
    let mut command = Command::new(program);
    command.args(arguments).env("PATH", search_path()).env("LC_ALL", "C").stdin(Stdio::null());
    let name = [&[program], arguments].concat().join(" ");
    match command.output() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot run `{name}`")),
        Ok(output) if output.status.success() => {
            Ok(Some(Input::new(name, String::from_utf8_lossy(&output.stdout))))
        }
        Ok(output) => Err(anyhow!(
            "`{name}` failed: {}",
            text::abridged(String::from_utf8_lossy(&output.stderr).trim(), 300)
        )),
    }
}

fn required(program: &str, arguments: &[&str], why: &str) -> anyhow::Result<Input> {
    output(program, arguments)?
        .ok_or_else(|| anyhow!("this machine has {why}, and reading them needs `{program}`"))
}

pub(super) fn rules() -> Result<Rules, Failure> {
    let nft_tables =
        count_nft_tables().context("cannot ask the kernel for its rules, which only root may")?;
    let (mut legacy, mut compatible, mut nft) = (Vec::new(), Vec::new(), Vec::new());
    for (_, program, names) in FAMILIES {
        match std::fs::read_to_string(names) {
            Ok(names) if !names.trim().is_empty() => {
                legacy.push(match output(&format!("{program}-legacy-save"), &[])? {
                    Some(input) => input,
                    None => old_style(program)?,
                })
            }
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(error).context(format!("cannot read {names}"))?
            }
            _ => {}
        }
    }
    if nft_tables > 0 {
        match output("nft", &["-j", "list", "ruleset"])? {
            Some(listed) => (compatible, nft) = divided(listed)?,
            None => compatible = without_nft(nft_tables)?,
        }
    }
    let mut iptables: Vec<Vec<Input>> =
        [legacy, compatible].into_iter().filter(|it| !it.is_empty()).collect();
    for inputs in &mut iptables {
        if inputs.iter().any(|input| input.text.contains("--match-set")) {
            inputs.push(required("ipset", &["save"], "rules that use ipsets")?);
        }
    }
    if iptables.is_empty() && nft.is_empty() {
        return Err(Failure::Refused(miette!("this machine has no rules, in iptables or in nftables")));
    }
    Ok(Rules::new(iptables, nft))
}

/// Before version 1.8 there was one back end, without a name.
fn old_style(program: &str) -> anyhow::Result<Input> {
    let input = required(&format!("{program}-save"), &[], "legacy iptables rules")?;
    anyhow::ensure!(
        !input.text.contains("(nf_tables)"),
        "reading this machine's legacy rules needs `{program}-legacy-save`"
    );
    Ok(input)
}

/// Without nft, all is well if iptables-nft can show every table.
fn without_nft(tables: usize) -> anyhow::Result<Vec<Input>> {
    let mut inputs = Vec::new();
    for (_, program, _) in FAMILIES {
        inputs.extend(output(&format!("{program}-nft-save"), &[])?);
    }
    let shown =
        inputs.iter().flat_map(|input| input.text.lines()).filter(|line| line.starts_with('*')).count();
    anyhow::ensure!(shown == tables, "this machine has nftables rules, and reading them needs `nft`");
    inputs.retain(|input| input.text.contains("\n*"));
    Ok(inputs)
}

fn has_extension(json: &Json) -> bool {
    json["rule"]["expr"]
        .as_array()
        .is_some_and(|statements| statements.iter().any(|it| it.get("xt").is_some()))
}

/// nft cannot show iptables' extensions, so a table that has one is read through iptables, and only so.
fn divided(listed: Input) -> anyhow::Result<(Vec<Input>, Vec<Listing>)> {
    let mut json: Json = serde_json::from_str(&listed.text).context("nft's listing is not JSON")?;
    let items = json["nftables"].as_array_mut().context("nft's listing has no items")?;
    let table_of = |item: &Json| {
        let (kind, body) = item.as_object()?.iter().next()?;
        let name = body[if kind == "table" { "name" } else { "table" }].as_str()?;
        Some((body["family"].as_str()?.to_owned(), name.to_owned()))
    };
    let mut theirs: BTreeSet<_> =
        items.iter().filter(|item| has_extension(item)).filter_map(table_of).collect();
    theirs.retain(|(family, name)| family.starts_with("ip") && IPTABLES_TABLES.contains(&name.as_str()));
    items.retain(|item| table_of(item).is_none_or(|table| !theirs.contains(&table)));
    let has_chains = items.iter().any(|item| item.get("chain").is_some());

    let mut inputs = Vec::new();
    for (family, program, _) in FAMILIES {
        for (_, table) in theirs.iter().filter(|(own, _)| own == family) {
            inputs.push(required(&format!("{program}-nft-save"), &["-t", table], "iptables-nft rules")?);
        }
    }
    // The note about legacy tables is for those who have not read them.
    for input in &mut inputs {
        input.text = input.text.replace("tables-legacy tables present", "tables-legacy");
    }
    let mut listings = Vec::new();
    if has_chains {
        let text = output("nft", &["list", "ruleset"])?.map(|input| input.text);
        listings.push(Listing { json: Input { text: json.to_string(), ..listed }, text, files: Vec::new() });
    }
    Ok((inputs, listings))
}

/// This machine's routes.
pub(super) struct Kernel {
    router: Router,
    minds_marks: bool,
}

impl Kernel {
    pub(super) fn open() -> anyhow::Result<Self> {
        let open =
            || std::io::Result::Ok(Self { router: Router::new()?, minds_marks: Router::minds_marks()? });
        open().context("cannot ask the kernel for its routes")
    }
}

impl Machine for Kernel {
    fn forwards(&self) -> bool {
        Router::forwards()
    }

    fn routes_by_marks(&self) -> bool {
        self.minds_marks
    }

    fn destination(&self, address: IpAddr) -> Whereabouts {
        match self.router.destination(address) {
            Destination::ThisMachine => Whereabouts::ThisMachine,
            Destination::Behind(names) => Whereabouts::Behind(names),
            Destination::Nowhere => Whereabouts::Unknown,
        }
    }
}
