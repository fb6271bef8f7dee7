//! Compares imported policies with the kernel's own netfilter, on the same packets.

pub mod aim;
pub mod kernel;
pub mod probe;

use std::collections::HashSet;
use std::fs;
use std::net::IpAddr;
use std::path::PathBuf;

use inplay::compile::{Compiled, Options, compile};
use inplay::lower::RuleId;
use inplay_common::field::State;
use inplay_config::language::{Policy, Rule};
use inplay_tests::{CommandExt, inplay, tcp_flags};

use self::aim::Aim;
use self::kernel::{LET_THROUGH, Router};
use self::probe::{Probe, Routing, TCP, UDP};

/// How many flows are opened through the rule set, so that their replies can be tried.
const FLOWS: usize = 200;

/// A rule set, as files for the importer and as commands for the kernel.
pub struct Original {
    /// `iptables` or `nft`.
    pub format: &'static str,
    pub files: Vec<PathBuf>,
    /// Each command is given a file with the text.
    pub loads: Vec<(Vec<&'static str>, String)>,
    /// Whether to send IPv6, for each family that is tried.
    pub v6: Vec<bool>,
}

/// What the importer is told about the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    Input,
    Forward,
    /// Nothing.
    Bare,
    /// `--local` and `--routes`.
    Router,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    Exact,
    Permissive,
    Strict,
}

#[derive(Debug)]
pub struct Comparison {
    pub view: View,
    /// Why the exact import was refused, if it was.
    pub inexact: Option<String>,
    pub packets: usize,
    /// By the kernel.
    pub dropped: usize,
    /// Of those, by the permissive policy too.
    pub shed: usize,
    /// Of the others, by the strict policy.
    pub kept: usize,
    pub broken_promises: Vec<String>,
}

/// A packet with the kernel's verdict.
struct Trial {
    probe: Probe,
    /// The view, besides that of a router, that is about it.
    view: View,
    passed: bool,
    routing: Routing,
}

/// A policy with its report.
struct Import {
    compiled: Compiled,
    report: String,
}

struct Imports {
    exact: Result<Import, String>,
    permissive: Import,
    strict: Import,
}

impl Original {
    fn import(&self, mode: Mode, options: &[String]) -> Result<Import, String> {
        let mut command = inplay(["import", "--from", self.format]);
        command.args(&self.files).args(options);
        if mode != Mode::Exact {
            command.args(["--approximate", if mode == Mode::Strict { "strict" } else { "permissive" }]);
        }
        let finished = command.finish();
        match finished.code {
            Some(0) => {}
            Some(2) => return Err(finished.stderr),
            _ => panic!("the importer failed: {}", finished.stderr),
        }
        let policy = Policy::parse(&finished.stdout, "imported")
            .unwrap_or_else(|error| panic!("{error}\n{}", finished.stdout));
        let compiled = compile(policy, &Options::default()).map_err(|error| error.to_string())?;
        Ok(Import { compiled, report: finished.stderr })
    }

    fn imports(&self, options: &[String]) -> Result<Imports, String> {
        Ok(Imports {
            permissive: self.import(Mode::Permissive, options)?,
            strict: self.import(Mode::Strict, options)?,
            exact: self.import(Mode::Exact, options),
        })
    }

    /// Offers about `count` packets to both sides. Fails if either refuses the rule set.
    pub fn compare(&self, count: u16, seed: u64) -> Result<Vec<Comparison>, String> {
        let chain = |name: &str| self.imports(&["--chain".to_owned(), name.to_owned()]);
        let (input, forward, bare) = (chain("INPUT")?, chain("FORWARD")?, self.imports(&[])?);
        let sides = [&input, &forward, &bare].into_iter().flat_map(|it| [&it.permissive, &it.strict]);
        let mut rules: Vec<Rule> = sides.flat_map(|side| side.compiled.policy.rules.clone()).collect();

        let aim = Aim::new(&self.loads.iter().map(|(_, text)| text.as_str()).collect::<Vec<_>>());
        let layout = aim.layout(&rules);
        let router = Router::new(&layout);
        let routes = tempfile::NamedTempFile::new().expect("cannot make a temporary file");
        fs::write(&routes, router.host.sh("ip route; ip -6 route")).expect("cannot write a temporary file");
        let options = ["--local", &layout.addresses.join(","), "--routes", &routes.path().to_string_lossy()]
            .map(str::to_owned);
        let whole = self.imports(&options)?;
        rules.extend_from_slice(&whole.permissive.compiled.policy.rules);

        let mut random = fastrand::Rng::with_seed(seed);
        let probe =
            |at: u16| aim.probe(&layout, &rules, self.v6[usize::from(at) % self.v6.len()], &mut random);
        // Two packets of one flow would change each other's state.
        let mut flows = HashSet::new();
        let probes = (0..count.min(LET_THROUGH - 1)).map(probe).filter(|probe| flows.insert(probe.flow()));
        let trials = self.trials(&router, probes.collect())?;
        let views =
            [(View::Input, input), (View::Forward, forward), (View::Bare, bare), (View::Router, whole)];
        Ok(views.iter().map(|(view, imports)| imports.compare(*view, &trials)).collect())
    }

    fn trials(&self, router: &Router, probes: Vec<Probe>) -> Result<Vec<Trial>, String> {
        let offer = || {
            router.watch();
            probes.iter().zip(1..).for_each(|(probe, id)| router.send(probe, id));
            router.seen()
        };
        router.watch();
        probes.iter().filter_map(Probe::cause).for_each(|cause| router.send(&cause, 0));
        // A packet that the host does not pass without rules, or that lacks its state, says nothing about them.
        let without_rules = offer();
        for (command, text) in &self.loads {
            router.feed(command, text).map_err(|error| format!("{} refuses it: {error}", command[0]))?;
        }
        let with_rules = offer();
        let mut trials = Vec::new();
        for (probe, id) in probes.iter().zip(1..) {
            // The importer takes every link-local address for the host's own, as no neighbour sends it others.
            let is_link_local = matches!(probe.to, IpAddr::V6(to) if to.is_unicast_link_local());
            if !is_link_local && without_rules.passed(id) && without_rules.state(id) == probe.state {
                let view = if without_rules.delivered(id) { View::Input } else { View::Forward };
                trials.push(Trial {
                    probe: probe.clone(),
                    view,
                    passed: with_rules.passed(id),
                    routing: without_rules.routing(id),
                });
            }
        }
        let replies = replies(router, &trials);
        trials.extend(replies);
        Ok(trials)
    }
}

/// Lets some flows through, NAT and all, and answers what comes out.
fn replies(router: &Router, trials: &[Trial]) -> Vec<Trial> {
    let opens = |probe: &Probe| {
        let is_answerable = |address: IpAddr| !address.is_unspecified() && !address.is_multicast();
        is_answerable(probe.from)
            && is_answerable(probe.to)
            && (probe.protocol == UDP || (probe.protocol == TCP && probe.flags == tcp_flags::SYN))
    };
    // An import takes a reply to go back the way that its flow came.
    let openers = trials.iter().filter(|trial| trial.passed && trial.routing.reverse_path == 0);
    let openers = openers.filter(|it| it.probe.state == State::New && !it.probe.is_split && opens(&it.probe));
    router.sent();
    let mut replies = Vec::new();
    for (trial, id) in openers.take(FLOWS).zip(LET_THROUGH..) {
        router.send(&trial.probe, id);
        let answers =
            router.sent().into_iter().filter_map(|(link, frame)| Probe::reply_to(link, &frame, &trial.probe));
        replies.extend(answers.filter(|(own, _)| *own == id).map(|(_, reply)| reply));
    }
    router.watch();
    replies.iter().zip(1..).for_each(|(reply, id)| router.send(reply, id));
    let seen = router.seen();
    let tracked = replies.into_iter().zip(1..).filter(|(_, id)| seen.state(*id) == State::Established);
    tracked
        .map(|(probe, id)| Trial {
            probe,
            view: View::Router,
            passed: seen.passed(id),
            routing: seen.routing(id),
        })
        .collect()
}

impl Imports {
    fn compare(&self, view: View, trials: &[Trial]) -> Comparison {
        let inexact = self.exact.as_ref().err().cloned();
        let mut result = Comparison {
            view,
            inexact,
            packets: 0,
            dropped: 0,
            shed: 0,
            kept: 0,
            broken_promises: Vec::new(),
        };
        let says = |text: &str| self.strict.report.contains(text);
        let is_about = |trial: &&Trial| match view {
            View::Router => true,
            View::Bare if says("as if it were for this host") => trial.view == View::Input,
            View::Bare => true,
            _ => trial.view == view,
        };
        for Trial { probe, passed, routing, .. } in trials.iter().filter(is_about) {
            result.packets += 1;
            result.dropped += usize::from(!passed);
            let policies = [
                (Mode::Permissive, Some(&self.permissive)),
                (Mode::Strict, Some(&self.strict)),
                (Mode::Exact, self.exact.as_ref().ok()),
            ];
            for (mode, compiled) in policies {
                let Some(Import { compiled, report }) = compiled else { continue };
                let verdict = probe.lookup(compiled, routing);
                let accepts = verdict.accepts;
                result.shed += usize::from(mode == Mode::Permissive && !passed && !accepts);
                result.kept += usize::from(mode == Mode::Strict && *passed && accepts);
                let is_kept = match (accepts, *passed) {
                    // A burst of probes exceeds any limit.
                    (true, false) => mode == Mode::Permissive || verdict.has_rate,
                    (false, true) => mode == Mode::Strict,
                    _ => true,
                };
                let is_exempt = routing.reverse_path != 0 && probe.is_never_spoofed();
                if !(is_kept || (is_exempt && report.contains("`reverse-path` passes"))) {
                    let rule = match verdict.rule {
                        RuleId::Rule(at) => compiled.policy.rules[at].to_string(),
                        RuleId::Default => "the default".to_owned(),
                    };
                    let kernel = if *passed { "passes" } else { "drops" };
                    result.broken_promises.push(format!(
                        "{view:?}, {mode:?}: the kernel {kernel} {probe:?}, {routing:?}, against: {rule}"
                    ));
                }
            }
        }
        result
    }
}
