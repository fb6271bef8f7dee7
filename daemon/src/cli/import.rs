//! `inplay import`: prints another program's rules as a policy.

mod netfilter;

use std::path::{Path, PathBuf};

use inplay_config::import::{Imported, classbench, routes};
use inplay_config::{Error, text};

use super::outcome::{Failure, Outcome, print, print_json};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Print another program's rules as a policy
    Import(Args),
}

#[derive(clap::Args)]
pub(super) struct Args {
    /// The format of the files
    #[arg(long, value_name = "FORMAT", ignore_case = true)]
    from: Format,
    /// Plain or gzip; - is standard input
    #[arg(value_name = "FILE", required_if_eq_any = ["iptables", "nft", "classbench", "routes"].map(|it| ("from", it)))]
    files: Vec<PathBuf>,
    /// Print JSON, with the policy as a string
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    netfilter: netfilter::Args,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// The rules that this machine has in force, in iptables and nftables. It takes no file
    Host,
    /// The output of iptables-save, ip6tables-save and `ipset save`
    Iptables,
    /// The output of `nft -j list ruleset` or `nft list ruleset`, or nftables.conf
    Nft,
    /// ClassBench rule sets
    Classbench,
    /// Routing tables: `ip route` output, `prefix next-hop` lines, or `show ip cef`
    Routes,
}

impl Command {
    pub(super) fn run(self) -> Outcome {
        let Self::Import(args) = self;
        match args.from {
            Format::Host if !args.files.is_empty() => Err(Failure::refused(Error::new(
                "`--from host` reads the running machine, and takes no file",
            ))),
            Format::Host => netfilter::host(&args.netfilter, args.json),
            Format::Iptables => netfilter::iptables(&args.files, &args.netfilter, args.json),
            Format::Nft => netfilter::nft(&args.files, &args.netfilter, args.json),
            _ if args.netfilter.is_given() => Err(Failure::refused(Error::new(
                "--chain, --local, --routes and --approximate go only with `--from iptables`, `nft` and `host`",
            ))),
            Format::Classbench => args.convert(|files| classbench::parse(files.iter().copied())),
            Format::Routes => args.convert(|files| routes::parse(files.iter().copied())),
        }
    }
}

impl Args {
    fn convert(&self, parse: impl Fn(&[(&Path, &str)]) -> Result<Imported, Error>) -> Outcome {
        let texts: Result<Vec<_>, _> = self.files.iter().map(|path| text::read(path)).collect();
        let texts = texts.map_err(Failure::refused)?;
        let files: Vec<_> = self.files.iter().zip(&texts).map(|(path, text)| (&**path, &**text)).collect();
        let Imported { policy, notes } = parse(&files).map_err(Failure::refused)?;

        let comments: String = notes.iter().map(|note| format!("# {note}\n")).collect();
        if self.json {
            let text = format!("{comments}{policy}");
            return print_json(
                &serde_json::json!({ "policy": text, "rules": policy.rules.len(), "warnings": notes }),
            );
        }
        for note in &notes {
            eprintln!("warning: {note}");
        }
        print(|out| write!(out, "{comments}{policy}"))
    }
}
