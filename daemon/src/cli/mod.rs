//! The command line. Results go to stdout; logs, progress and errors to stderr.

mod analyse;
mod asking;
mod check;
mod import;
mod operate;
mod outcome;
mod resolve;
mod set;
mod size;
mod watch;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use miette::MietteHandlerOpts;

/// A packet filter for Linux gateways that resolves each packet in XDP through decision diagrams
#[derive(Parser)]
#[command(name = "inplay", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Check(check::Command),
    #[command(flatten)]
    Resolve(resolve::Command),
    #[command(flatten)]
    Operate(operate::Command),
    /// Change or list the live sets, with no reload
    #[command(subcommand)]
    Set(set::Command),
    #[command(flatten)]
    Watch(watch::Command),
    #[command(flatten)]
    Analyse(analyse::Command),
    #[command(flatten)]
    Size(size::Command),
    #[command(flatten)]
    Import(import::Command),
}

/// Runs the command in the process's arguments.
pub fn main() -> ExitCode {
    // Unwrapped lines keep paths and counter-examples whole for pasting. No other hook can be set yet.
    let _ = miette::set_hook(Box::new(|_| Box::new(MietteHandlerOpts::new().wrap_lines(false).build())));
    outcome::exit_code(match Cli::parse().command {
        Command::Check(command) => command.run(),
        Command::Resolve(command) => command.run(),
        Command::Operate(command) => command.run(),
        Command::Set(command) => command.run(),
        Command::Watch(command) => command.run(),
        Command::Analyse(command) => command.run(),
        Command::Size(command) => command.run(),
        Command::Import(command) => command.run(),
    })
}
