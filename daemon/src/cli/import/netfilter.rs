//! `inplay import --from iptables`, `--from nft` and `--from host`.

mod host;
mod scratch;

use std::io::{self, Write};
use std::path::PathBuf;

use inplay_config::import::netfilter::{
    self, Conversion, Error, Input, Listing, Local, Mode, Options, Report, Rules,
};
use miette::miette;
use serde_json::json;

use crate::cli::outcome::{Failure, Outcome, print, print_json};

#[derive(clap::Args)]
#[command(next_help_heading = "For iptables, nft and host")]
#[group(id = "netfilter")]
pub(super) struct Args {
    /// Judge every packet by this chain
    #[arg(long, ignore_case = true)]
    chain: Option<Chain>,
    /// Name this host's addresses, as `ip address` shows them, in place of `to local`
    #[arg(long, value_name = "ADDRS", value_delimiter = ',')]
    local: Vec<Local>,
    /// The output of `ip route; ip -6 route`, to name destinations in place of `out`
    #[arg(long, value_name = "FILE")]
    routes: Vec<PathBuf>,
    /// Import what has no exact equivalent, erring on one side
    #[arg(long, value_name = "SIDE", ignore_case = true)]
    approximate: Option<Side>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
#[value(rename_all = "UPPER")]
enum Chain {
    Input,
    Forward,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Side {
    /// Never drop what the original accepts
    Permissive,
    /// Never accept what the original drops
    Strict,
}

impl Args {
    pub(super) fn is_given(&self) -> bool {
        self.chain.is_some()
            || self.approximate.is_some()
            || !self.local.is_empty()
            || !self.routes.is_empty()
    }

    fn options(&self) -> Result<Options, Failure> {
        let mut routes = netfilter::Routes::default();
        read(&self.routes)?.iter().try_for_each(|input| routes.read(input)).map_err(Failure::refused)?;
        Ok(Options {
            mode: match self.approximate {
                None => Mode::Exact,
                Some(Side::Permissive) => Mode::Permissive,
                Some(Side::Strict) => Mode::Strict,
            },
            chain: self.chain.map(|chain| match chain {
                Chain::Input => netfilter::Chain::Input,
                Chain::Forward => netfilter::Chain::Forward,
            }),
            local: self.local.clone(),
            routes,
        })
    }
}

fn read(files: &[PathBuf]) -> Result<Vec<Input>, Failure> {
    files.iter().map(|path| Input::read(path).map_err(Failure::refused)).collect()
}

pub(super) fn iptables(files: &[PathBuf], args: &Args, json: bool) -> Outcome {
    let options = args.options()?;
    finish(netfilter::convert(&Rules::new(vec![read(files)?], Vec::new()), &options, None), json)
}

pub(super) fn nft(files: &[PathBuf], args: &Args, json: bool) -> Outcome {
    let options = args.options()?;
    let (listed, written): (Vec<_>, Vec<_>) =
        read(files)?.into_iter().partition(|input| input.text.trim_start().starts_with('{'));
    let mut listings: Vec<Listing> = listed.into_iter().map(Listing::of_json).collect();
    if !written.is_empty() {
        listings.push(scratch::list(written)?);
    }
    finish(netfilter::convert(&Rules::new(Vec::new(), listings), &options, None), json)
}

pub(super) fn host(args: &Args, json: bool) -> Outcome {
    let options = args.options()?;
    finish(netfilter::convert(&host::rules()?, &options, Some(&host::Kernel::open()?)), json)
}

fn finish(result: Result<Conversion, Error>, json: bool) -> Outcome {
    let tell = |report: &Report, import: Option<&Conversion>| {
        let shut: Vec<String> =
            import.iter().flat_map(|import| &import.shut).map(ToString::to_string).collect();
        let warnings = report.notes.iter().filter(|note| note.is_warning()).map(|note| &note.text);
        if json {
            return print_json(&json!({
                "policy": import.map(Conversion::to_string),
                "rules": import.map(|import| import.policy.rules.len()),
                "mode": report.mode,
                "exact": report.inexact.is_empty(),
                "inexact": report.inexact,
                "notes": report.notes,
                "warnings": shut.iter().chain(warnings).collect::<Vec<_>>(),
                "shut": shut,
            }));
        }
        // With stderr closed the exit code still tells whether the import was refused.
        let first: String = shut.iter().map(|shut| format!("warning: {shut}\n")).collect();
        let _ = io::stderr().write_all(format!("{first}{report}").as_bytes());
        import.map_or(Ok(()), |import| print(|out| write!(out, "{import}")))
    };
    match result {
        Ok(import) => tell(&import.report, Some(&import)),
        Err(Error::Input(error)) => Err(Failure::refused(error)),
        Err(error @ Error::TooLarge) => Err(Failure::Refused(miette!("{error}"))),
        Err(ref error @ Error::Inexact(ref report)) => {
            tell(report, None)?;
            let help = "`--approximate permissive` never drops what the original accepts, to run in front of \
                it; `--approximate strict` never accepts what it drops";
            Err(Failure::Refused(miette!(help = help, "{error}")))
        }
    }
}
